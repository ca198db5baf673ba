//! The calls of a bundle, held and encoded with no allocation for each.

use super::Refusal;
use super::limits::{MAX_BUNDLE_BYTES, MAX_BUNDLE_CALLS, MAX_PROCEDURE_BYTES};
use crate::crypto::{Digest, Tag, merkle};
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::borrow::Cow;

/// At least one call, and no more than a bundle may have.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Calls {
    /// In ascending order, and each used.
    procedures: Vec<String>,
    /// All the calls' arguments, joined.
    text: String,
    /// Each call's procedure, and where its arguments end.
    calls: Vec<(u16, u32)>,
    /// What counts against [`MAX_BUNDLE_BYTES`].
    bytes: usize,
}

/// One call in text formats.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Spelt<'a> {
    procedure: Cow<'a, str>,
    arguments: Cow<'a, str>,
}

/// One call in the canonical encoding, where it names its procedure by number.
#[derive(Deserialize)]
struct Numbered<'a>(u16, &'a str);

/// The leaf hash of a call in its bundle's tree.
pub(super) fn leaf(procedure: &str, arguments: &str) -> Digest {
    merkle::leaf_hash_of(&(Tag::Call.text(), procedure, arguments))
}

impl Calls {
    pub fn new(calls: &[(impl AsRef<str>, impl AsRef<str>)]) -> Result<Calls, Refusal> {
        let mut procedures: Vec<&str> = Vec::new();
        for (procedure, _) in calls.iter().take(MAX_BUNDLE_CALLS) {
            if let Err(place) = procedures.binary_search(&procedure.as_ref()) {
                procedures.insert(place, procedure.as_ref());
            }
        }
        let number = |name: &str| procedures.partition_point(|earlier| *earlier < name) as u16;
        let numbered =
            calls.iter().map(|(name, text)| Numbered(number(name.as_ref()), text.as_ref()));
        Calls::join(procedures.iter().map(|name| (*name).into()).collect(), numbered)
    }

    fn join<'a>(
        procedures: Vec<String>,
        numbered: impl ExactSizeIterator<Item = Numbered<'a>>,
    ) -> Result<Calls, Refusal> {
        if !(1..=MAX_BUNDLE_CALLS).contains(&numbered.len()) {
            return Err(Refusal::BadBundle);
        }
        // A name is sent once but hashed for each call, and that comes before any other check.
        if procedures.iter().any(|name| name.len() > MAX_PROCEDURE_BYTES) {
            return Err(Refusal::TooLarge);
        }
        let (mut text, mut calls) = (String::new(), Vec::with_capacity(numbered.len()));
        let (mut used, mut bytes) = (vec![false; procedures.len()], 0);
        for Numbered(number, arguments) in numbered {
            let procedure = procedures.get(usize::from(number)).ok_or(Refusal::BadBundle)?;
            bytes += procedure.len() + arguments.len();
            if bytes > MAX_BUNDLE_BYTES {
                return Err(Refusal::BadBundle);
            }
            used[usize::from(number)] = true;
            text.push_str(arguments);
            calls.push((number, text.len() as u32));
        }
        // One spelling only, so that a batch always encodes to the bytes that it came from.
        let is_canonical = !used.contains(&false) && procedures.is_sorted_by(|a, b| a < b);
        is_canonical.then_some(Calls { procedures, text, calls, bytes }).ok_or(Refusal::BadBundle)
    }

    pub fn len(&self) -> usize {
        self.calls.len()
    }

    /// No less than the encoded size.
    pub fn size(&self) -> usize {
        self.bytes + 8 * self.len()
    }

    pub fn procedure(&self, position: usize) -> &str {
        &self.procedures[usize::from(self.calls[position].0)]
    }

    pub fn arguments(&self, position: usize) -> &str {
        let start = position.checked_sub(1).map_or(0, |before| self.calls[before].1);
        &self.text[start as usize..self.calls[position].1 as usize]
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        (0..self.len()).map(|position| (self.procedure(position), self.arguments(position)))
    }

    pub fn tree(&self) -> merkle::Tree {
        merkle::Tree::new(self.iter().map(|(name, arguments)| leaf(name, arguments)).collect())
    }
}

impl Serialize for Calls {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            let spelt = |(procedure, arguments)| Spelt {
                procedure: Cow::Borrowed(procedure),
                arguments: Cow::Borrowed(arguments),
            };
            return serializer.collect_seq(self.iter().map(spelt));
        }
        let numbered = self.calls.iter().zip(0..).map(|(call, at)| (call.0, self.arguments(at)));
        (&self.procedures, numbered.collect::<Vec<_>>()).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Calls {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Calls, D::Error> {
        let calls = if deserializer.is_human_readable() {
            let AtMost(spelt) = AtMost::<Spelt>::deserialize(deserializer)?;
            Calls::new(
                &spelt.iter().map(|call| (&call.procedure, &call.arguments)).collect::<Vec<_>>(),
            )
        } else {
            let (AtMost(procedures), AtMost::<Numbered>(numbered)) =
                Deserialize::deserialize(deserializer)?;
            Calls::join(procedures, numbered.into_iter())
        };
        calls.map_err(D::Error::custom)
    }
}

/// A list that stops being read once it has more items than a bundle has calls.
pub(crate) struct AtMost<T>(pub Vec<T>);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for AtMost<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<AtMost<T>, D::Error> {
        deserializer.deserialize_seq(AtMost(Vec::new()))
    }
}

impl<'de, T: Deserialize<'de>> serde::de::Visitor<'de> for AtMost<T> {
    type Value = AtMost<T>;

    fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(formatter, "a list of {MAX_BUNDLE_CALLS} items at most")
    }

    fn visit_seq<A: serde::de::SeqAccess<'de>>(mut self, mut items: A) -> Result<Self, A::Error> {
        self.0.reserve(items.size_hint().unwrap_or(0).min(MAX_BUNDLE_CALLS));
        while let Some(item) = items.next_element()? {
            if self.0.len() == MAX_BUNDLE_CALLS {
                return Err(A::Error::custom(Refusal::BadBundle));
            }
            self.0.push(item);
        }
        Ok(self)
    }
}
