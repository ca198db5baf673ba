//! Stored maps, in the order of their keys.

use super::{AsKey, Entries, Key, Page, SEPARATOR, checked_name, load, raw, save};
use crate::{Result, ensure};
use alloc::vec::Vec;
use core::marker::PhantomData;
use core::ops::{Bound, RangeBounds};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// A stored map, in the order of its keys: `const BALANCES: Map<PublicKey, u64> = Map::new("balance");`.
///
/// Reading an entry that is not a `K` and a `V` is an error.
pub struct Map<K, V> {
    name: &'static str,
    /// The parts of the key that [`prefix`](Self::prefix) has fixed.
    fixed: Vec<u8>,
    kinds: PhantomData<fn() -> (K, V)>,
}

impl<K: Key, V: Serialize + DeserializeOwned> Map<K, V> {
    /// The map of this name, which has no `/`.
    pub const fn new(name: &'static str) -> Map<K, V> {
        Map { name: checked_name(name), fixed: Vec::new(), kinds: PhantomData }
    }

    /// The value under `key`.
    pub fn get(&self, key: impl AsKey<K>) -> Result<Option<V>> {
        load(&self.place(&key))
    }

    /// Whether there is a value under `key`.
    pub fn contains(&self, key: impl AsKey<K>) -> bool {
        raw::contains(&self.place(&key))
    }

    /// Stores `value` under `key`, in place of any other.
    pub fn insert(&self, key: impl AsKey<K>, value: &V) -> Result<()> {
        save(&self.place(&key), value)
    }

    /// Stores and returns what `change` makes of the value under `key`.
    pub fn update(
        &self,
        key: impl AsKey<K>,
        change: impl FnOnce(Option<V>) -> Result<V>,
    ) -> Result<V> {
        let place = self.place(&key);
        let value = change(load(&place)?)?;
        save(&place, &value).map(|()| value)
    }

    /// Removes `key`, if it is there.
    pub fn remove(&self, key: impl AsKey<K>) {
        raw::delete(&self.place(&key));
    }

    /// All entries. One call has the fuel for only so many, so prefer [`page`](Self::page).
    pub fn iter(&self) -> Entries<K, V> {
        self.range::<K>(..)
    }

    /// The entries whose keys lie in `range`.
    pub fn range<Q: AsKey<K>>(&self, range: impl RangeBounds<Q>) -> Entries<K, V> {
        let [start, end] =
            [range.start_bound(), range.end_bound()].map(|bound| bound.map(|key| self.place(key)));
        Entries::new(self.start(), start, end)
    }

    /// Up to `limit` entries from the start, or from just past the key `after`.
    pub fn page(&self, after: Option<K>, limit: usize) -> Result<Page<(K, V), K>> {
        ensure!(limit > 0, "a page needs a limit of 1 or more");
        self.range((after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded)).page(limit)
    }

    fn start(&self) -> Vec<u8> {
        // With room for most keys, since growing burns fuel.
        let mut start = Vec::with_capacity(128);
        start.extend_from_slice(self.name.as_bytes());
        start.push(SEPARATOR);
        start.extend_from_slice(&self.fixed);
        start
    }

    fn place(&self, key: &impl AsKey<K>) -> Vec<u8> {
        let mut place = self.start();
        key.append_to(&mut place, true);
        place
    }

    fn within<First, Rest>(&self, first: impl AsKey<First>) -> Map<Rest, V> {
        let mut fixed = self.fixed.clone();
        first.append_to(&mut fixed, false);
        Map { name: self.name, fixed, kinds: PhantomData }
    }
}

impl<A: Key, B: Key, V: Serialize + DeserializeOwned> Map<(A, B), V> {
    /// The entries whose keys start with `first`, as a map from the rest of the key.
    pub fn prefix(&self, first: impl AsKey<A>) -> Map<B, V> {
        self.within(first)
    }
}

impl<A: Key, B: Key, C: Key, V: Serialize + DeserializeOwned> Map<(A, B, C), V> {
    /// The entries whose keys start with `first`, as a map from the rest of the key.
    pub fn prefix(&self, first: impl AsKey<A>) -> Map<(B, C), V> {
        self.within(first)
    }
}
