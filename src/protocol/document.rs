//! Reading a JSON document that carries handovers: a receipt, a charge, a demand or a case.
//!
//! A quorum can make any number of handovers, so under a fixed limit on size it could put the evidence
//! against itself out of reach. Each handover that verifies therefore earns the room that it takes.

use super::{Handover, Lineage};
use serde::de::{DeserializeOwned, DeserializeSeed, IgnoredAny, MapAccess, SeqAccess, Visitor};
use std::cell::Cell;
use std::io::{self, Read};

/// No sound handover is larger, however its text is escaped or indented.
const MAX_HANDOVER_BYTES: u64 = 1 << 20;
/// For a field's name, with the space before it.
const MAX_NAME_BYTES: u64 = 64 << 10;
/// The fields that lead to a list of handovers.
const WAY_IN: [&str; 3] = ["kind", "demand", "terms"];

/// Reads one object, and no byte more. It may take `limit` bytes besides its good handovers; past that,
/// the error is [`io::ErrorKind::FileTooLarge`].
pub fn read_document<T: DeserializeOwned>(
    reader: impl Read,
    limit: u64,
    lineage: &Lineage,
) -> serde_json::Result<T> {
    let (taken, allowed) = (Cell::new(0), Cell::new(limit));
    let mut meter = Meter { reader, text: Vec::new(), taken: &taken, allowed: &allowed };
    let mut scout = Scout { lineage: Some(lineage.founding()), taken: &taken, allowed: &allowed };
    scout.deserialize(&mut serde_json::Deserializer::from_reader(&mut meter))?;
    serde_json::from_slice(&meter.text)
}

/// Keeps what is read through it, as far as is allowed.
struct Meter<'a, R> {
    reader: R,
    text: Vec<u8>,
    taken: &'a Cell<u64>,
    allowed: &'a Cell<u64>,
}

impl<R: Read> Read for Meter<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.taken.get() >= self.allowed.get() {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        let length = self.reader.read(buffer)?;
        self.text.extend_from_slice(&buffer[..length]);
        self.taken.set(self.text.len() as u64);
        Ok(length)
    }
}

/// Skims a document, and raises the allowance as its handovers go by.
struct Scout<'a> {
    /// `None` once one has failed. What is wrong with it is for the caller to say.
    lineage: Option<Lineage>,
    taken: &'a Cell<u64>,
    allowed: &'a Cell<u64>,
}

impl<'de> DeserializeSeed<'de> for &mut Scout<'_> {
    type Value = ();

    fn deserialize<D: serde::Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for &mut Scout<'_> {
    type Value = ();

    fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("an object, or a list of handovers")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<(), A::Error> {
        loop {
            // A name is held twice while it is read, so it gets little room.
            let allowed = self.allowed.get();
            self.allowed.set(allowed.min(self.taken.get() + MAX_NAME_BYTES));
            let name = fields.next_key::<String>()?;
            self.allowed.set(allowed);
            let Some(name) = name else { return Ok(()) };
            if name == "handovers" || WAY_IN.contains(&name.as_str()) {
                fields.next_value_seed(&mut *self)?;
            } else {
                fields.next_value::<IgnoredAny>()?;
            }
        }
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        let mut start = self.taken.get();
        while let Some(handover) = items.next_element::<Handover>()? {
            let size = self.taken.get() - std::mem::replace(&mut start, self.taken.get());
            if let Some(lineage) = self.lineage.as_mut().filter(|it| it.current().number == 0) {
                *lineage = lineage.generation_of(&handover.header.configuration).founding();
            }
            self.lineage.take_if(|lineage| lineage.push(handover).is_err());
            if self.lineage.is_some() {
                self.allowed.update(|allowed| allowed + size.min(MAX_HANDOVER_BYTES));
            }
        }
        Ok(())
    }
}
