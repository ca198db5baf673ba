//! The module's own keys and values. Typed values are stored as JSON.

mod entries;
mod item;
mod key;
mod map;
pub mod raw;

pub use entries::{Entries, Page};
pub use item::Item;
pub use key::{AsKey, Key};
pub use map::Map;

use crate::{Error, Result, error};
use serde::Serialize;
use serde::de::DeserializeOwned;

const SEPARATOR: u8 = b'/';

/// With no separator in a name, one map's keys cannot pass for another's, or for an item's.
const fn checked_name(name: &'static str) -> &'static str {
    let mut rest = name.as_bytes();
    while let [byte, tail @ ..] = rest {
        assert!(*byte != SEPARATOR, "the name of a map or an item must not contain `/`");
        rest = tail;
    }
    name
}

fn load<V: DeserializeOwned>(key: &[u8]) -> Result<Option<V>> {
    let Some(json) = raw::get(key) else { return Ok(None) };
    // Reading text, as arguments do, keeps a second copy of the parser out of the module.
    let json = core::str::from_utf8(&json).map_err(|problem| unreadable(key, &problem))?;
    serde_json::from_str(json).map(Some).map_err(|problem| unreadable(key, &problem))
}

fn save<V: Serialize>(key: &[u8], value: &V) -> Result<()> {
    raw::put(key, &serde_json::to_vec(value)?);
    Ok(())
}

#[cold]
fn unreadable(key: &[u8], problem: &dyn core::fmt::Display) -> Error {
    error!("the entry under {} cannot be read: {problem}", key.escape_ascii())
}
