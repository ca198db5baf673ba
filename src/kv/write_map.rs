//! A layer of writes. Most work is lookups, so it is a hash map; its keys are put in order only once
//! something scans it, and are kept in order from then on.

use super::{Key, Value};
use hashbrown::HashMap;
use std::collections::BTreeSet;
use std::ops::Bound;
use std::sync::OnceLock;

/// What an entry takes beyond its key and value.
const ENTRY_OVERHEAD: usize = 64;

/// Keys with their new values; `None` deletes.
#[derive(Clone, Debug, Default)]
pub struct WriteMap {
    writes: HashMap<Key, Option<Value>>,
    order: OnceLock<BTreeSet<Key>>,
    bytes: usize,
}

impl WriteMap {
    /// Makes room for so many further keys.
    pub(super) fn reserve(&mut self, keys: usize) {
        self.writes.reserve(keys);
    }

    /// What was written under `key`, if anything was.
    pub fn get(&self, key: &[u8]) -> Option<Option<&[u8]>> {
        self.writes.get(key).map(Option::as_deref)
    }

    /// Writes or deletes.
    pub fn insert(&mut self, key: Key, value: Option<Value>) {
        let length = |value: &Option<Value>| value.as_ref().map_or(0, Value::len);
        let key_bytes = ENTRY_OVERHEAD + key.len();
        self.bytes += key_bytes + length(&value);
        if let Some(order) = self.order.get_mut() {
            order.insert(key.clone());
        }
        if let Some(replaced) = self.writes.insert(key, value) {
            self.bytes -= key_bytes + length(&replaced);
        }
    }

    /// Forgets what was written under `key`, so that the layers below show through.
    pub(super) fn remove(&mut self, key: &[u8]) {
        if let Some(value) = self.writes.remove(key) {
            self.bytes -= ENTRY_OVERHEAD + key.len() + value.map_or(0, |value| value.len());
            self.order.get_mut().map(|order| order.remove(key));
        }
    }

    /// Every write, in no order.
    pub(super) fn iter(&self) -> impl Iterator<Item = (&Key, &Option<Value>)> {
        self.writes.iter()
    }

    /// Takes over the writes of a later layer.
    pub fn absorb(&mut self, later: WriteMap) {
        later.writes.into_iter().for_each(|(key, value)| self.insert(key, value));
    }

    /// Whether nothing was written.
    pub fn is_empty(&self) -> bool {
        self.writes.is_empty()
    }

    /// Roughly the memory that it takes.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Every write, in key order.
    pub fn sorted(&self) -> Vec<(&[u8], Option<&[u8]>)> {
        let mut writes: Vec<_> =
            self.writes.iter().map(|(key, value)| (&key[..], value.as_deref())).collect();
        writes.sort_unstable_by_key(|(key, _)| *key);
        writes
    }

    /// The writes from `start` onwards, in key order.
    pub(super) fn range<'a>(
        &'a self,
        start: &[u8],
    ) -> impl Iterator<Item = (&'a [u8], Option<&'a [u8]>)> + use<'a> {
        let order = self.order.get_or_init(|| self.writes.keys().cloned().collect());
        order
            .range::<[u8], _>((Bound::Included(start), Bound::Unbounded))
            .map(|key| (&key[..], self.writes[key].as_deref()))
    }
}

impl FromIterator<(Key, Option<Value>)> for WriteMap {
    fn from_iter<I: IntoIterator<Item = (Key, Option<Value>)>>(writes: I) -> WriteMap {
        let mut map = WriteMap::default();
        writes.into_iter().for_each(|(key, value)| map.insert(key, value));
        map
    }
}
