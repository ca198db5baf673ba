//! A layer of writes. Most work is lookups, so it is a hash map; its keys are put in order only once
//! something scans it, and are kept in order from then on.

use super::{FETCHED_TOGETHER, Key, Value};
use hashbrown::DefaultHashBuilder;
use indexmap::IndexMap;
use indexmap::map::RawEntryApiV1 as _;
use std::collections::BTreeSet;
use std::hash::BuildHasher as _;
use std::ops::Bound;
use std::sync::OnceLock;

/// What an entry takes beyond its key and value.
const ENTRY_OVERHEAD: usize = 64;

/// Keys with their new values; `None` deletes.
#[derive(Clone, Debug, Default)]
pub struct WriteMap {
    /// A new key goes at the end of a list, so only the small table of positions misses the cache.
    writes: IndexMap<Key, Option<Value>, DefaultHashBuilder>,
    order: OnceLock<BTreeSet<Key>>,
    bytes: usize,
}

impl WriteMap {
    /// Makes room for so many further keys.
    pub(super) fn reserve(&mut self, keys: usize) {
        self.writes.reserve(keys);
    }

    /// How many keys were written.
    pub(super) fn len(&self) -> usize {
        self.writes.len()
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
        if let Some(value) = self.writes.swap_remove(key) {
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
        let mut writes = later.writes.into_iter();
        while let upcoming = writes.as_slice()
            && !upcoming.is_empty()
        {
            let mut hashes = [0; FETCHED_TOGETHER];
            for (hash, key) in hashes.iter_mut().zip(upcoming.keys()) {
                *hash = self.writes.hasher().hash_one(key);
            }
            let fetch = |hash: &&u64| {
                self.writes.raw_entry_v1().index_from_hash(**hash, |key| !key.is_empty()).is_some()
            };
            std::hint::black_box(hashes.iter().take(upcoming.len()).filter(fetch).count());
            writes.by_ref().take(FETCHED_TOGETHER).for_each(|(key, value)| self.insert(key, value));
        }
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
        // With each key's start beside it, few comparisons have to fetch a key from memory.
        let start = |key: &[u8]| {
            let (mut padded, length) = ([0; 24], key.len().min(24));
            padded[..length].copy_from_slice(&key[..length]);
            let [a, b, c] = [0, 1, 2].map(|word| u64::from_be_bytes(padded.as_chunks().0[word]));
            (a, b, c)
        };
        let mut writes: Vec<_> = self.iter().map(|write| (start(write.0), write)).collect();
        writes.sort_unstable_by(|one, other| {
            one.0.cmp(&other.0).then_with(|| one.1.0.cmp(other.1.0))
        });
        writes.into_iter().map(|(_, (key, value))| (&key[..], value.as_deref())).collect()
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
