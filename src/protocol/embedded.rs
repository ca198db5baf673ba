//! JSON that a client or a module wrote, as part of the JSON that we print.

use serde::ser::SerializeMap;
use serde_json::value::{RawValue, to_raw_value};
use std::collections::HashSet;

/// jq stops at 128 levels of objects, some of which our own document uses.
const MAX_DEPTH: usize = 64;
/// Up to here, a double holds every integer.
const MAX_EXACT_INTEGER: u128 = 1 << 53;
/// The significant digits that it takes to write any double.
const DOUBLE_DIGITS: usize = 17;

/// How jq, Python and Node take some text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Reading {
    Exact,
    /// All parse it, but some round a number, or drop a repeated name.
    Lossy,
    /// It is no JSON, or one of them refuses it or reads something quite different.
    Unsafe,
}

/// Arguments or a result, exactly as signed.
#[derive(Debug)]
pub struct Embedded(pub(super) String);

impl Embedded {
    /// Adds the field `name`. Unless every reader gets that right, `<name>_text` has the exact text.
    pub(super) fn add_to<M: SerializeMap>(&self, name: &str, map: &mut M) -> Result<(), M::Error> {
        let json = self.one_line();
        let reading = json.as_ref().map_or(Reading::Unsafe, |_| reading(&self.0));
        match json.filter(|_| reading < Reading::Unsafe) {
            Some(json) => map.serialize_entry(name, &json)?,
            None => map.serialize_entry(name, &self.0)?,
        }
        if reading > Reading::Exact {
            map.serialize_entry(&format!("{name}_text"), &self.0)?;
        }
        Ok(())
    }

    /// With numbers and repeated names as they were signed; `None` if it is not JSON.
    fn one_line(&self) -> Option<Box<RawValue>> {
        let json: &RawValue = serde_json::from_str(&self.0).ok()?;
        // Valid JSON has these characters only between tokens.
        RawValue::from_string(json.get().replace(['\n', '\r', '\t'], "")).ok()
    }
}

impl std::fmt::Display for Embedded {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        let shown = self.one_line().or_else(|| to_raw_value(&self.0).ok());
        formatter.write_str(shown.ok_or(std::fmt::Error)?.get())
    }
}

/// The strings, numbers, words and punctuation of valid JSON.
fn tokens(mut json: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        json = json.trim_start();
        let mut escaped = false;
        let mut closes = |byte| {
            let closes = byte == b'"' && !escaped;
            escaped = byte == b'\\' && !escaped;
            closes
        };
        let length = match json.bytes().next()? {
            b'"' => json.bytes().skip(1).position(&mut closes)? + 2,
            b'[' | b']' | b'{' | b'}' | b':' | b',' => 1,
            _ => json.find([',', ']', '}', ' ', '\n', '\r', '\t']).unwrap_or(json.len()),
        };
        let token;
        (token, json) = json.split_at(length);
        Some(token)
    })
}

/// How many levels of arrays and objects valid JSON has.
pub fn nesting(json: &str) -> usize {
    let depths = tokens(json).scan(0usize, |depth, token| {
        *depth += usize::from(matches!(token, "[" | "{"));
        *depth = depth.saturating_sub(usize::from(matches!(token, "]" | "}")));
        Some(*depth)
    });
    depths.max().unwrap_or(0)
}

fn reading(json: &str) -> Reading {
    // The names seen in each open array or object.
    let mut open: Vec<HashSet<String>> = Vec::new();
    let (mut worst, mut string) = (Reading::Exact, String::new());
    for token in tokens(json) {
        match token.as_bytes()[0] {
            b'[' | b'{' if open.len() == MAX_DEPTH => return Reading::Unsafe,
            b'[' | b'{' => open.push(HashSet::new()),
            b']' | b'}' => drop(open.pop()),
            b'"' => match serde_json::from_str(token) {
                Ok(decoded) => string = decoded,
                // It has half of a surrogate pair.
                Err(_) => return Reading::Unsafe,
            },
            b':' => {
                let name = std::mem::take(&mut string);
                if open.last_mut().is_some_and(|names| !names.insert(name)) {
                    worst = worst.max(Reading::Lossy);
                }
            }
            b'-' | b'0'..=b'9' => worst = worst.max(reading_of_number(token)),
            _ => {}
        }
    }
    worst
}

fn reading_of_number(number: &str) -> Reading {
    if !number.contains(['.', 'e', 'E']) {
        // Applications count in 64 bits, and readers with exact integers rely on getting those.
        return match number.parse::<i128>().map(i128::unsigned_abs) {
            Ok(..=MAX_EXACT_INTEGER) => Reading::Exact,
            Ok(size) if size <= u64::MAX.into() => Reading::Lossy,
            _ => Reading::Unsafe,
        };
    }
    let digits = number.split(['e', 'E']).next().unwrap_or(number).replace(['-', '.'], "");
    match digits.trim_matches('0').len() {
        0 => Reading::Exact,
        _ if !number.parse().is_ok_and(f64::is_normal) => Reading::Unsafe,
        1..=DOUBLE_DIGITS => Reading::Exact,
        _ => Reading::Lossy,
    }
}
