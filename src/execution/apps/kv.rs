//! A map from strings to strings.

use crate::execution::{Application, Arguments, Context, Failure};
use crate::protocol::limits::MAX_REPLY_BYTES;
use serde::Serialize;
use serde_json::json;

const DEFAULT_PAGE: usize = 100;
const MAX_PAGE: usize = 1000;
/// A page ends with the entry that takes it to this size.
const PAGE_BYTES: usize = 128 << 10;

/// `kv.put`, `kv.get`, `kv.delete`, `kv.cas` and `kv.scan`.
pub struct Kv;

#[derive(Serialize)]
struct Page {
    entries: Vec<Entry>,
    /// The `start` of the following page.
    next: Option<String>,
}

#[derive(Serialize)]
struct Entry {
    key: String,
    value: String,
}

impl Application for Kv {
    fn name(&self) -> &str {
        "kv"
    }

    fn call(
        &self,
        procedure: &str,
        arguments: &Arguments,
        context: &mut Context,
    ) -> Result<String, Failure> {
        match procedure {
            "put" => {
                arguments.only(&["key", "value"])?;
                context.put(
                    arguments.string("key")?.as_bytes(),
                    arguments.string("value")?.as_bytes(),
                )?;
                Ok("{}".into())
            }
            "get" => {
                arguments.only(&["key"])?;
                Ok(json!({ "value": context.get(arguments.string("key")?.as_bytes())?.map(text) })
                    .to_string())
            }
            "delete" => {
                arguments.only(&["key"])?;
                let key = arguments.string("key")?;
                let deleted = context.get(key.as_bytes())?.is_some();
                context.delete(key.as_bytes())?;
                Ok(json!({ "deleted": deleted }).to_string())
            }
            "cas" => compare_and_swap(arguments, context),
            "scan" => scan(arguments, context),
            _ => Err(Failure::unknown_procedure()),
        }
    }
}

/// A false checkpoint can hold a value of any size. What is left of it is still too long for a result.
fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(&bytes[..bytes.len().min(MAX_REPLY_BYTES)]).into_owned()
}

/// Null stands for an absent key, on either side.
fn compare_and_swap(arguments: &Arguments, context: &mut Context) -> Result<String, Failure> {
    arguments.only(&["key", "expected", "value"])?;
    let nullable = |name: &str| match arguments.raw(name) {
        Some(_) => arguments.optional::<String>(name, "a string or null"),
        None => arguments.required(name, "a string or null"),
    };
    let (key, expected, value) =
        (arguments.string("key")?, nullable("expected")?, nullable("value")?);
    if context.get(key.as_bytes())? != expected.as_ref().map(String::as_bytes) {
        return Err(Failure::new("the key does not hold the expected value"));
    }
    match value {
        Some(value) => context.put(key.as_bytes(), value.as_bytes())?,
        None => context.delete(key.as_bytes())?,
    }
    Ok("{}".into())
}

fn scan(arguments: &Arguments, context: &Context) -> Result<String, Failure> {
    arguments.only(&["prefix", "start", "limit"])?;
    let prefix: String = arguments.optional("prefix", "a string")?.unwrap_or_default();
    let start: String = arguments.optional("start", "a string")?.unwrap_or_default();
    let limit = arguments.optional("limit", "a whole number")?.unwrap_or(DEFAULT_PAGE);
    if !(1..=MAX_PAGE).contains(&limit) {
        return Err(Failure::new(format!("argument \"limit\" must be from 1 to {MAX_PAGE}")));
    }
    let (mut page, mut bytes) = (Page { entries: Vec::new(), next: None }, 0);
    for entry in context.scan(start.as_bytes().max(prefix.as_bytes()))? {
        let (key, value) = entry?;
        if !key.starts_with(prefix.as_bytes()) {
            break;
        }
        if page.entries.len() == limit || bytes >= PAGE_BYTES {
            page.next = Some(text(key));
            break;
        }
        bytes += key.len() + value.len();
        page.entries.push(Entry { key: text(key), value: text(value) });
    }
    Ok(serde_json::to_string(&page).expect("strings serialise"))
}
