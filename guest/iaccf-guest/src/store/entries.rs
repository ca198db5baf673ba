//! Walking over a map.

use super::{Key, load, raw, unreadable};
use crate::Result;
use alloc::vec::Vec;
use core::marker::PhantomData;
use core::ops::Bound;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// Entries of a [`Map`](crate::Map), in the order of their keys. Each step sees the call's writes so
/// far, so the map may be changed on the way.
pub struct Entries<K, V> {
    /// What all the map's keys start with.
    prefix: Vec<u8>,
    /// The least key not yet given.
    next: Vec<u8>,
    end: Bound<Vec<u8>>,
    kinds: PhantomData<fn() -> (K, V)>,
}

/// Part of a listing. In JSON it is `{"items": […], "next": …}`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Page<T, K> {
    /// In the order of their keys.
    pub items: Vec<T>,
    /// The `after` for the next page, or `None` if this is the last.
    pub next: Option<K>,
}

impl<T, K> Page<T, K> {
    /// The same page with other items.
    pub fn map<U>(self, change: impl FnMut(T) -> U) -> Page<U, K> {
        Page { items: self.items.into_iter().map(change).collect(), next: self.next }
    }
}

fn just_past(mut key: Vec<u8>) -> Vec<u8> {
    key.push(0);
    key
}

impl<K: Key, V: DeserializeOwned> Entries<K, V> {
    pub(super) fn new(prefix: Vec<u8>, start: Bound<Vec<u8>>, end: Bound<Vec<u8>>) -> Self {
        let next = match start {
            Bound::Included(key) => key,
            Bound::Excluded(key) => just_past(key),
            Bound::Unbounded => prefix.clone(),
        };
        Entries { prefix, next, end, kinds: PhantomData }
    }

    /// Only the keys, which burns less fuel.
    pub fn keys(mut self) -> impl Iterator<Item = Result<K>> {
        core::iter::from_fn(move || self.advance().map(|place| self.key(&place)))
    }

    pub(super) fn page(mut self, limit: usize) -> Result<Page<(K, V), K>> {
        let items = self.by_ref().take(limit).collect::<Result<Vec<_>>>()?;
        let has_more = items.len() == limit && self.peek().is_some();
        let next = has_more.then(|| self.key(&self.next[..self.next.len() - 1])).transpose()?;
        Ok(Page { items, next })
    }

    fn peek(&self) -> Option<Vec<u8>> {
        let is_inside = |place: &Vec<u8>| match &self.end {
            Bound::Included(end) => place <= end,
            Bound::Excluded(end) => place < end,
            Bound::Unbounded => true,
        };
        raw::seek(&self.next).filter(|place| place.starts_with(&self.prefix) && is_inside(place))
    }

    fn advance(&mut self) -> Option<Vec<u8>> {
        let place = self.peek()?;
        self.next.clone_from(&place);
        self.next.push(0);
        Some(place)
    }

    fn key(&self, place: &[u8]) -> Result<K> {
        let mut rest = &place[self.prefix.len()..];
        let key = K::take_from(&mut rest, true).filter(|_| rest.is_empty());
        key.ok_or_else(|| unreadable(place, &"its key is of another type"))
    }
}

impl<K: Key, V: DeserializeOwned> Iterator for Entries<K, V> {
    type Item = Result<(K, V)>;

    fn next(&mut self) -> Option<Result<(K, V)>> {
        let place = self.advance()?;
        let value = load(&place).transpose()?;
        Some(self.key(&place).and_then(|key| Ok((key, value?))))
    }
}
