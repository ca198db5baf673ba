//! How a batch's transactions are encoded: a bundle once, with the outcomes of its calls.
//!
//! Any order of calls can be encoded, so that a quorum which signs a wrong one can be convicted.

use super::calls::AtMost;
use super::{Outcome, Request, Transaction};
use serde::de::{Error, MapAccess, SeqAccess, Visitor};
use serde::ser::{SerializeSeq as _, SerializeStruct as _};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::fmt;

const SINGLE: &[&str] = &["request", "outcome"];
const BUNDLED: &[&str] = &["request", "first", "outcomes"];

/// Cuts `transactions` into singly signed ones and runs of one bundle's consecutive calls.
pub(super) fn stretches(transactions: &[Transaction]) -> impl Iterator<Item = &[Transaction]> {
    transactions.chunk_by(|earlier, next| next.request.follows(&earlier.request))
}

/// Encodes transactions. Singly signed ones keep the encoding of format 1.
pub(super) struct Packed<'a>(pub &'a [Transaction]);

/// Decodes what [`Packed`] wrote, and no other spelling.
#[derive(Default)]
pub(super) struct Unpacked(pub Vec<Transaction>);

struct Stretch<'a>(&'a [Transaction]);

impl Serialize for Packed<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut list = serializer.serialize_seq(Some(stretches(self.0).count()))?;
        stretches(self.0).try_for_each(|stretch| list.serialize_element(&Stretch(stretch)))?;
        list.end()
    }
}

impl Serialize for Stretch<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let lead = &self.0[0];
        let Some(first) = lead.request.position() else { return lead.serialize(serializer) };
        let outcomes: Vec<&Outcome> = self.0.iter().map(|call| &call.outcome).collect();
        let mut fields = serializer.serialize_struct("Stretch", BUNDLED.len())?;
        fields.serialize_field("request", &lead.request.whole())?;
        fields.serialize_field("first", &(first as u16))?;
        fields.serialize_field("outcomes", &outcomes)?;
        fields.end()
    }
}

/// A stretch as it was read.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Fields {
    request: Request,
    outcome: Option<Outcome>,
    first: Option<u16>,
    outcomes: Option<AtMost<Outcome>>,
}

/// Reads [`Fields`]. Where they have no names, the request says which follow.
struct Entry(Fields);

struct EntryVisitor;

impl<'de> Deserialize<'de> for Entry {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Entry, D::Error> {
        deserializer.deserialize_struct("Stretch", BUNDLED, EntryVisitor).map(Entry)
    }
}

impl<'de> Visitor<'de> for EntryVisitor {
    type Value = Fields;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{SINGLE:?} or {BUNDLED:?}")
    }

    fn visit_map<A: MapAccess<'de>>(self, fields: A) -> Result<Fields, A::Error> {
        Fields::deserialize(serde::de::value::MapAccessDeserializer::new(fields))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut fields: A) -> Result<Fields, A::Error> {
        let request: Request =
            fields.next_element()?.ok_or_else(|| Error::missing_field("request"))?;
        let (outcome, first, outcomes) = if request.is_bundled() {
            (None, fields.next_element()?, fields.next_element()?)
        } else {
            (fields.next_element()?, None, None)
        };
        Ok(Fields { request, outcome, first, outcomes })
    }
}

impl Unpacked {
    fn push(&mut self, Fields { request, outcome, first, outcomes }: Fields) -> Option<()> {
        match (outcome, first, outcomes) {
            (Some(outcome), None, None) if !request.is_bundled() => {
                self.0.push(Transaction { request, outcome })
            }
            (None, Some(first), Some(AtMost(outcomes))) if !outcomes.is_empty() => {
                let lead = request.call(first.into())?;
                if self.0.last().is_some_and(|last| lead.follows(&last.request)) {
                    return None;
                }
                for (outcome, position) in outcomes.into_iter().zip(usize::from(first)..) {
                    self.0.push(Transaction { request: request.call(position)?, outcome });
                }
            }
            _ => return None,
        }
        Some(())
    }
}

impl<'de> Deserialize<'de> for Unpacked {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Unpacked, D::Error> {
        deserializer.deserialize_seq(Unpacked::default())
    }
}

impl<'de> Visitor<'de> for Unpacked {
    type Value = Unpacked;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a list of transactions")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut entries: A) -> Result<Unpacked, A::Error> {
        while let Some(Entry(fields)) = entries.next_element()? {
            self.push(fields)
                .ok_or_else(|| Error::custom("the outcomes do not fit their request"))?;
        }
        Ok(self)
    }
}
