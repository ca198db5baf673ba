//! A layer of writes. Most work is lookups, so it is a hash map; its keys are put in order only once
//! something scans it, and are kept in order from then on.

use super::positions::Positions;
use super::{FETCHED_TOGETHER, Key, Value};
use hashbrown::DefaultHashBuilder;
use smallvec::SmallVec;
use std::collections::BTreeSet;
use std::hash::BuildHasher as _;
use std::ops::Bound;
use std::sync::OnceLock;

/// What an entry takes beyond its key and value.
const ENTRY_OVERHEAD: usize = 64;

/// Keys with their new values; `None` deletes.
#[derive(Clone, Debug, Default)]
pub struct WriteMap {
    writes: Vec<(Key, Option<Value>)>,
    positions: Positions,
    /// Keyed, because clients choose keys.
    hasher: DefaultHashBuilder,
    order: OnceLock<BTreeSet<Key>>,
    bytes: usize,
}

fn length(value: &Option<Value>) -> usize {
    value.as_ref().map_or(0, Value::len)
}

impl WriteMap {
    /// Makes room for so many further keys.
    pub(super) fn reserve(&mut self, keys: usize) {
        self.writes.reserve(keys);
        self.positions.reserve(keys);
    }

    /// What was written under `key`, if anything was.
    pub fn get(&self, key: &[u8]) -> Option<Option<&[u8]>> {
        self.find(key, self.hash(key)).map(|position| self.writes[position].1.as_deref())
    }

    /// Writes or deletes.
    pub fn insert(&mut self, key: Key, value: Option<Value>) {
        self.insert_hashed(self.hash(&key), key, value);
    }

    /// Forgets what was written under `key`, so that the layers below show through.
    pub(super) fn remove(&mut self, key: &[u8]) {
        let Some(position) = self.find(key, self.hash(key)) else { return };
        self.positions.remove(self.hash(key), position);
        self.bytes -= ENTRY_OVERHEAD + key.len() + length(&self.writes.swap_remove(position).1);
        self.order.get_mut().map(|order| order.remove(key));
        if let Some(moved) = self.writes.get(position).map(|(key, _)| self.hash(key)) {
            self.positions.remove(moved, self.writes.len());
            self.positions.insert(moved, position);
        }
    }

    /// Every write, in no order.
    pub(super) fn entries(&self) -> &[(Key, Option<Value>)] {
        &self.writes
    }

    /// Takes over the writes of a later layer.
    pub fn absorb(&mut self, later: WriteMap) {
        let mut writes = later.writes.into_iter();
        while let Some(group) = writes.as_slice().chunks(FETCHED_TOGETHER).next() {
            let hashes: SmallVec<[u32; FETCHED_TOGETHER]> =
                group.iter().map(|(key, _)| self.hash(key)).collect();
            let firsts: SmallVec<[_; FETCHED_TOGETHER]> =
                hashes.iter().map(|hash| self.positions.first(*hash)).collect();
            let held = firsts.into_iter().flatten().map(|position| &self.writes[position]);
            std::hint::black_box(held.map(|(key, value)| key.len() + length(value)).sum::<usize>());
            for (hash, (key, value)) in hashes.into_iter().zip(&mut writes) {
                self.insert_hashed(hash, key, value);
            }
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
        let mut writes: Vec<_> = self.writes.iter().map(|write| (start(&write.0), write)).collect();
        writes.sort_unstable_by(|one, other| {
            one.0.cmp(&other.0).then_with(|| one.1.0.cmp(&other.1.0))
        });
        writes.into_iter().map(|(_, (key, value))| (&key[..], value.as_deref())).collect()
    }

    /// The writes from `start` onwards, in key order.
    pub(super) fn range<'a>(
        &'a self,
        start: &[u8],
    ) -> impl Iterator<Item = (&'a [u8], Option<&'a [u8]>)> + use<'a> {
        let order =
            self.order.get_or_init(|| self.writes.iter().map(|(key, _)| key.clone()).collect());
        order
            .range::<[u8], _>((Bound::Included(start), Bound::Unbounded))
            .map(|key| (&key[..], self.get(key).expect("the order has only keys that are held")))
    }

    fn hash(&self, key: &[u8]) -> u32 {
        self.hasher.hash_one(key) as u32
    }

    fn find(&self, key: &[u8], hash: u32) -> Option<usize> {
        self.positions.find(hash).find(|position| self.writes[*position].0[..] == *key)
    }

    fn insert_hashed(&mut self, hash: u32, key: Key, value: Option<Value>) {
        self.bytes += length(&value);
        if let Some(position) = self.find(&key, hash) {
            self.bytes -= length(&std::mem::replace(&mut self.writes[position].1, value));
            return;
        }
        self.bytes += ENTRY_OVERHEAD + key.len();
        if let Some(order) = self.order.get_mut() {
            order.insert(key.clone());
        }
        self.positions.insert(hash, self.writes.len());
        self.writes.push((key, value));
    }
}

impl FromIterator<(Key, Option<Value>)> for WriteMap {
    fn from_iter<I: IntoIterator<Item = (Key, Option<Value>)>>(writes: I) -> WriteMap {
        let mut map = WriteMap::default();
        writes.into_iter().for_each(|(key, value)| map.insert(key, value));
        map
    }
}
