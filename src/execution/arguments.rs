//! A procedure's JSON arguments.
//!
//! Error messages end up in the ledger, where a replay must reproduce them. So they are all
//! written here, and none comes from a JSON library whose wording could change.

use super::Failure;
use crate::protocol::limits::MAX_ARGUMENT_NESTING;
use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;
use smallvec::SmallVec;
use std::borrow::Cow;

/// More than this many arguments would make the search for repeats slow.
const MAX_ARGUMENTS: usize = 64;

/// The fields of a JSON object.
pub struct Arguments<'a> {
    fields: SmallVec<[(Name<'a>, &'a RawValue); 4]>,
}

#[derive(Deserialize)]
struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

struct Fields;

impl<'a> Visitor<'a> for Fields {
    type Value = Arguments<'a>;

    fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(self, mut map: M) -> Result<Arguments<'a>, M::Error> {
        let mut fields = SmallVec::new();
        while let Some(field) = map.next_entry()? {
            fields.push(field);
        }
        Ok(Arguments { fields })
    }
}

/// Checks that JSON text nests no deeper than the limit.
pub(super) fn check_nesting(text: &str) -> Result<(), Failure> {
    // Counting is many times faster than following strings, and nearly always enough.
    if text.bytes().filter(|byte| matches!(byte, b'[' | b'{')).count() <= MAX_ARGUMENT_NESTING {
        return Ok(());
    }
    let (mut depth, mut in_string, mut escaped) = (0usize, false, false);
    for byte in text.bytes() {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = in_string,
            b'"' => in_string = !in_string,
            b'[' | b'{' if !in_string => depth += 1,
            b']' | b'}' if !in_string => depth = depth.saturating_sub(1),
            _ => {}
        }
        if depth > MAX_ARGUMENT_NESTING {
            return Err(Failure::new(format!(
                "JSON may nest {MAX_ARGUMENT_NESTING} levels deep at most"
            )));
        }
    }
    Ok(())
}

impl<'a> Arguments<'a> {
    /// Parses one JSON object with no repeated name.
    pub fn parse(text: &'a str) -> Result<Arguments<'a>, Failure> {
        check_nesting(text)?;
        let mut parser = serde_json::Deserializer::from_str(text);
        let parsed =
            parser.deserialize_map(Fields).and_then(|arguments| parser.end().map(|()| arguments));
        let arguments =
            parsed.map_err(|_| Failure::new("the arguments must be one JSON object"))?;
        if arguments.fields.len() > MAX_ARGUMENTS {
            return Err(Failure::new(format!("a call may have {MAX_ARGUMENTS} arguments at most")));
        }
        let repeated = arguments
            .names()
            .enumerate()
            .find(|(at, name)| arguments.names().take(*at).any(|earlier| earlier == *name));
        match repeated
            .map(|(_, name)| Failure::new(format!("argument \"{name:.64}\" is given twice")))
        {
            Some(failure) => Err(failure),
            None => Ok(arguments),
        }
    }

    /// The same arguments, but for `name`.
    pub(super) fn without(mut self, name: &str) -> Arguments<'a> {
        self.fields.retain(|field| field.0.0 != name);
        self
    }

    /// Refuses any argument that is not in `known`, so that a misspelt one is not ignored.
    pub fn only(&self, known: &[&str]) -> Result<(), Failure> {
        match self.names().find(|name| !known.contains(name)) {
            Some(name) => Err(Failure::new(format!(
                "unknown argument \"{name:.64}\"; this procedure takes: {}",
                known.join(", ")
            ))),
            None => Ok(()),
        }
    }

    /// The argument `name`, or `None` if it is absent or null. `kind` says what it must be.
    pub fn optional<T: Deserialize<'a>>(
        &self,
        name: &str,
        kind: &str,
    ) -> Result<Option<T>, Failure> {
        let Some(raw) = self.raw(name) else { return Ok(None) };
        serde_json::from_str(raw)
            .map_err(|_| Failure::new(format!("argument \"{name}\" must be {kind}")))
    }

    /// The argument `name`, which must be `kind`.
    pub fn required<T: Deserialize<'a>>(&self, name: &str, kind: &str) -> Result<T, Failure> {
        self.optional(name, kind)?.ok_or_else(|| {
            Failure::new(format!("argument \"{name}\" is missing; it must be {kind}"))
        })
    }

    /// A string.
    pub fn string(&self, name: &str) -> Result<String, Failure> {
        self.required(name, "a string")
    }

    /// A signed 64-bit integer, read exactly.
    pub fn integer(&self, name: &str) -> Result<i64, Failure> {
        match self.raw(name).map(str::parse) {
            Some(Ok(integer)) => Ok(integer),
            _ => self.required(name, "a whole number that fits in 64 bits"),
        }
    }

    /// The JSON text of the argument `name`.
    pub fn raw(&self, name: &str) -> Option<&'a str> {
        self.fields.iter().find(|field| field.0.0 == name).map(|field| field.1.get())
    }

    fn names(&self) -> impl Iterator<Item = &str> {
        self.fields.iter().map(|field| &*field.0.0)
    }
}
