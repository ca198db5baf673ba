//! From a call's JSON object to a function's parameters.

use crate::{Error, Result, error};
use alloc::borrow::Cow;
use alloc::string::ToString as _;
use alloc::vec::Vec;
use core::fmt;
use serde::Deserialize;
use serde::de::{DeserializeOwned, Deserializer as _, MapAccess, Visitor};
use serde_json::value::RawValue;

/// One parameter, and the JSON that the call has for it.
pub struct Argument<'a> {
    name: &'static str,
    json: Option<&'a RawValue>,
}

impl Argument<'_> {
    /// The argument as a `T`. One that is left out counts as null.
    pub fn read<T: DeserializeOwned>(&self) -> Result<T> {
        serde_json::from_str(self.json.map_or("null", RawValue::get))
            .map_err(|problem| self.refuse(problem))
    }

    #[cold]
    fn refuse(&self, problem: serde_json::Error) -> Error {
        if self.json.is_none() {
            return error!("argument \"{}\" is missing", self.name);
        }
        // The position counts from the argument's start, so it would mislead.
        let mut problem = problem.to_string();
        let position = problem.as_bytes().windows(9).rposition(|text| text == b" at line ");
        problem.truncate(position.unwrap_or(problem.len()));
        error!("argument \"{}\": {problem}", self.name)
    }
}

/// The arguments in `text`, in the order of `names`. Any other is refused.
pub fn bind<'a, const N: usize>(
    text: &'a str,
    names: [&'static str; N],
) -> Result<[Argument<'a>; N]> {
    let mut arguments = names.map(|name| Argument { name, json: None });
    fill(text, &mut arguments)?;
    Ok(arguments)
}

/// Not generic, since each call pays for the size of the module.
#[inline(never)]
fn fill<'a>(text: &'a str, arguments: &mut [Argument<'a>]) -> Result<()> {
    for (name, json) in fields(text)? {
        let Some(argument) = arguments.iter_mut().find(|argument| argument.name == name) else {
            let known: Vec<_> = arguments.iter().map(|argument| argument.name).collect();
            let known = if known.is_empty() { "nothing".into() } else { known.join(", ") };
            return Err(error!("unknown argument \"{name:.64}\"; this procedure takes: {known}"));
        };
        argument.json = Some(json);
    }
    Ok(())
}

type Fields<'a> = Vec<(Cow<'a, str>, &'a RawValue)>;

/// The names and values of a JSON object.
pub(crate) fn fields(text: &str) -> Result<Fields<'_>> {
    let mut parser = serde_json::Deserializer::from_str(text);
    let fields = parser.deserialize_map(Object).and_then(|fields| parser.end().map(|()| fields));
    fields.map_err(|_| error!("the arguments must be one JSON object"))
}

#[derive(Deserialize)]
struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

struct Object;

impl<'a> Visitor<'a> for Object {
    type Value = Fields<'a>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(self, mut object: M) -> Result<Fields<'a>, M::Error> {
        let mut fields = Vec::new();
        while let Some((Name(name), json)) = object.next_entry()? {
            fields.push((name, json));
        }
        Ok(fields)
    }
}
