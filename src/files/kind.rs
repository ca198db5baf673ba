//! Telling what a file is by its content, even if it is cut short.

use super::{MAX_FILE_BYTES, decode_text};
use serde::de::{Deserializer as _, IgnoredAny, MapAccess, Visitor};
use std::fs::File;
use std::io::{self, Read as _};
use std::path::Path;

/// What a file holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Empty,
    Key,
    Genesis,
    Settings,
    Storage,
    Endorsement,
    Proposal,
    Request,
    Receipt,
    Proof,
    Demand,
    Package,
    Cache,
    Unknown,
}

/// For each kind of JSON file, a top-level field that the kinds after it lack.
const TELLING_FIELDS: [(&str, Kind); 12] = [
    ("successions", Kind::Genesis),
    ("rivals", Kind::Proof),
    ("parameters", Kind::Genesis),
    ("endorsement", Kind::Endorsement),
    ("actions", Kind::Proposal),
    ("transaction", Kind::Receipt),
    ("offence", Kind::Proof),
    ("terms", Kind::Demand),
    ("governance", Kind::Cache),
    ("request", Kind::Request),
    ("batch", Kind::Package),
    ("seal", Kind::Package),
];

impl Kind {
    pub(super) fn of_file(path: &Path) -> io::Result<Kind> {
        let mut bytes = Vec::new();
        File::open(path)?.take(MAX_FILE_BYTES).read_to_end(&mut bytes)?;
        if bytes.starts_with(b"iaccflog") || bytes.starts_with(b"iaccfsnp") {
            return Ok(Kind::Storage);
        }
        // The limit, or whatever cut the file short, may have split a character.
        if let Err(error) = str::from_utf8(&bytes)
            && error.error_len().is_none()
            && error.valid_up_to() > 0
        {
            bytes.truncate(error.valid_up_to());
        }
        Ok(decode_text(bytes).map_or(Kind::Unknown, |text| Kind::of_text(&text)))
    }

    pub(super) fn of_text(text: &str) -> Kind {
        let mut names = Vec::new();
        // The names before any error are enough.
        let _ = serde_json::Deserializer::from_str(text).deserialize_map(FieldNames(&mut names));
        match TELLING_FIELDS.iter().find(|(field, _)| names.iter().any(|name| name == field)) {
            Some((_, kind)) => *kind,
            None if text.trim().is_empty() => Kind::Empty,
            None if text.contains("-----BEGIN ") => Kind::Key,
            None if text.lines().any(|line| line.starts_with("genesis")) => Kind::Settings,
            None => Kind::Unknown,
        }
    }

    /// Completes "it holds ...".
    pub(super) fn noun(self) -> &'static str {
        match self {
            Kind::Empty => "nothing",
            Kind::Key => "a key",
            Kind::Genesis => "a genesis",
            Kind::Settings => "settings",
            Kind::Storage => "a ledger's data",
            Kind::Endorsement => "an endorsement",
            Kind::Proposal => "a proposal",
            Kind::Request => "a signed request",
            Kind::Receipt => "a receipt",
            Kind::Proof => "a proof",
            Kind::Demand => "a demand",
            Kind::Package => "a package",
            Kind::Cache => "a client's cache",
            Kind::Unknown => "something else",
        }
    }
}

struct FieldNames<'a>(&'a mut Vec<String>);

impl<'de> Visitor<'de> for FieldNames<'_> {
    type Value = ();

    fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<M: MapAccess<'de>>(self, mut map: M) -> Result<(), M::Error> {
        while let Some(name) = map.next_key()? {
            self.0.push(name);
            map.next_value::<IgnoredAny>()?;
        }
        Ok(())
    }
}
