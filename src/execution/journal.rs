//! A record of what each transaction wrote, for those who want more than the hash.

use crate::kv::{Key, Value};
use crate::protocol::Index;
use std::collections::BTreeMap;

/// One write of one transaction.
pub(crate) struct Change {
    pub index: Index,
    /// As it is stored, with its space.
    pub key: Key,
    /// `None` deletes.
    pub value: Option<Value>,
}

/// The changes of the batch executed last. It keeps none until it is turned on.
#[derive(Default)]
pub(crate) struct Journal(Option<Vec<Change>>);

impl Change {
    /// Roughly the memory that it takes.
    pub fn size(&self) -> usize {
        size_of::<Change>() + self.key.len() + self.value.as_ref().map_or(0, Value::len)
    }
}

impl Journal {
    pub fn turn_on(&mut self) {
        self.0.get_or_insert_default();
    }

    /// Empties it. `None` if it is off.
    pub fn take(&mut self) -> Option<Vec<Change>> {
        self.0.as_mut().map(std::mem::take)
    }

    pub(super) fn note(&mut self, index: Index, writes: &BTreeMap<Key, Option<Value>>) {
        let Some(changes) = &mut self.0 else { return };
        let change = |(key, value): (&Key, &Option<Value>)| Change {
            index,
            key: key.clone(),
            value: value.clone(),
        };
        changes.extend(writes.iter().map(change));
    }
}
