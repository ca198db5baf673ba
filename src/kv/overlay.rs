//! Writes that have not reached the store. They roll back by transaction and by batch.

use super::gaps::{Gaps, Marked};
use super::resident::Resident;
use super::{Entries, Key, StoreError, StoreReader, Value, WriteMap};
use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound;
use std::sync::Arc;

/// Everything between the store and the batch being executed.
#[derive(Default)]
pub struct Overlay {
    /// Committed writes that are shared with a flush or a snapshot, oldest first.
    frozen: Vec<Arc<WriteMap>>,
    /// The committed writes since.
    committed: WriteMap,
    /// One layer for each uncommitted batch, oldest first.
    batches: VecDeque<Arc<WriteMap>>,
    /// Part of the committed state, whether or not the store has it yet.
    resident: Resident,
}

/// A store seen through layers of writes.
pub struct Layers<'a> {
    newest_first: Vec<&'a WriteMap>,
    /// Stands for the store under all but so many of the newest layers.
    resident: Option<(usize, &'a Resident)>,
    store: &'a dyn StoreReader,
}

/// The writes of the batch being executed, and of its current transaction.
pub struct Draft<'a> {
    below: Layers<'a>,
    batch: WriteMap,
    /// Ordered, since its hash is.
    transaction: BTreeMap<Key, Option<Value>>,
    /// In the state before the current transaction, so that undoing it costs them nothing.
    batch_gaps: Gaps,
    /// In the state that the current transaction sees.
    transaction_gaps: Gaps,
}

impl Overlay {
    /// Starts a batch on top of everything so far.
    pub fn draft<'a>(&'a self, store: &'a dyn StoreReader) -> Draft<'a> {
        let frozen = self.frozen.iter().map(Arc::as_ref);
        let layers = frozen.chain([&self.committed]).chain(self.batches.iter().map(Arc::as_ref));
        let uncommitted = self.batches.iter().filter(|layer| !layer.is_empty()).count();
        Layers { resident: Some((uncommitted, &self.resident)), ..Layers::new(store, layers) }
            .draft()
    }

    /// The writes of each uncommitted batch, oldest first.
    pub(crate) fn uncommitted(&self) -> &VecDeque<Arc<WriteMap>> {
        &self.batches
    }

    /// Adds an executed batch.
    pub fn push(&mut self, writes: WriteMap) {
        self.batches.push_back(Arc::new(writes));
    }

    /// Rolls back the newest uncommitted batch.
    pub fn undo(&mut self) {
        self.batches.pop_back();
    }

    /// Marks the oldest uncommitted batch as committed.
    pub fn commit(&mut self) {
        if let Some(writes) = self.batches.pop_front() {
            self.resident.follow(&writes);
            self.committed.absorb(Arc::unwrap_or_clone(writes));
        }
    }

    /// Roughly the memory taken by committed writes that have not been released.
    pub fn unflushed_bytes(&self) -> usize {
        self.committed.bytes() + self.frozen.iter().map(|layer| layer.bytes()).sum::<usize>()
    }

    /// All committed layers, oldest first, for another thread to read.
    pub fn freeze(&mut self) -> Vec<Arc<WriteMap>> {
        if !self.committed.is_empty() {
            let layer = std::mem::take(&mut self.committed);
            // Growing to that size again would hold execution up, at the same moment on every replica.
            self.committed.reserve(layer.entries().len());
            self.frozen.push(Arc::new(layer));
        }
        self.frozen.clone()
    }

    /// All layers, committed or not, oldest first.
    pub fn freeze_all(&mut self) -> Vec<Arc<WriteMap>> {
        self.freeze().into_iter().chain(self.batches.iter().cloned()).collect()
    }

    /// Drops the oldest `count` frozen layers, which the store now holds.
    pub fn release(&mut self, count: usize) {
        self.frozen.drain(..count);
    }
}

impl<'a> Layers<'a> {
    /// `store` under `layers`, which come oldest first.
    pub fn new(
        store: &'a dyn StoreReader,
        layers: impl DoubleEndedIterator<Item = &'a WriteMap>,
    ) -> Layers<'a> {
        Layers {
            newest_first: layers.rev().filter(|layer| !layer.is_empty()).collect(),
            resident: None,
            store,
        }
    }

    /// Starts a batch on top.
    pub fn draft(self) -> Draft<'a> {
        Draft {
            below: self,
            batch: WriteMap::default(),
            transaction: BTreeMap::new(),
            batch_gaps: Gaps::default(),
            transaction_gaps: Gaps::default(),
        }
    }

    /// The value under `key`.
    pub fn get(&self, key: &[u8]) -> Result<Option<&'a [u8]>, StoreError> {
        let written = |layers: &[&'a WriteMap]| layers.iter().find_map(|layer| layer.get(key));
        let (above, below) =
            self.newest_first.split_at(self.resident.map_or(0, |(above, _)| above));
        let resident = || self.resident?.1.get(key).map(Some);
        match written(above).or_else(resident).or_else(|| written(below)) {
            Some(written) => Ok(written),
            None => self.store.get(key),
        }
    }

    /// The entries from `start` onwards.
    pub fn scan(&self, start: &[u8]) -> Result<Entries<'a>, StoreError> {
        Ok(Box::new(self.marked(start)?.filter_map(|entry| {
            entry.map(|(key, value)| value.map(|value| (key, value))).transpose()
        })))
    }

    fn marked(&self, start: &[u8]) -> Result<Marked<'a>, StoreError> {
        let bottom = all_live(self.store.scan(start)?);
        Ok(self.newest_first.iter().rfold(bottom, |below, layer| cover(below, layer.range(start))))
    }
}

fn all_live(entries: Entries) -> Marked {
    Box::new(entries.map(|entry| entry.map(|(key, value)| (key, Some(value)))))
}

/// The entries of `below` after `writes`, which come in key order.
fn cover<'a>(
    below: Marked<'a>,
    writes: impl Iterator<Item = (&'a [u8], Option<&'a [u8]>)> + 'a,
) -> Marked<'a> {
    let (mut below, mut writes) = (below.peekable(), writes.peekable());
    Box::new(std::iter::from_fn(move || {
        let Some(&(key, _)) = writes.peek() else { return below.next() };
        match below.peek() {
            Some(Ok((old, _))) if *old == key => drop(below.next()),
            Some(Ok((old, _))) if *old > key => {}
            Some(_) => return below.next(),
            None => {}
        }
        writes.next().map(Ok)
    }))
}

impl Draft<'_> {
    /// The value under `key`.
    pub fn get(&self, key: &[u8]) -> Result<Option<&[u8]>, StoreError> {
        match self.transaction.get(key).map(Option::as_deref).or_else(|| self.batch.get(key)) {
            Some(written) => Ok(written),
            None => self.below.get(key),
        }
    }

    /// The entries from `start` onwards.
    pub fn scan(&self, start: &[u8]) -> Result<Entries<'_>, StoreError> {
        let kept = |start: &[u8]| {
            self.batch_gaps
                .scan(start, |start| Ok(cover(self.below.marked(start)?, self.batch.range(start))))
        };
        if self.transaction.is_empty() {
            return kept(start);
        }
        self.transaction_gaps.scan(start, move |start| {
            let own = self.transaction.range::<[u8], _>((Bound::Included(start), Bound::Unbounded));
            Ok(cover(all_live(kept(start)?), own.map(|(key, value)| (&key[..], value.as_deref()))))
        })
    }

    /// How many deleted keys its scans have stepped over. That depends on when the store was last
    /// written, so no outcome may.
    pub fn skipped(&self) -> u64 {
        self.batch_gaps.steps() + self.transaction_gaps.steps()
    }

    /// Makes room for the batch to write so many keys.
    pub(crate) fn reserve(&mut self, keys: usize) {
        self.batch.reserve(keys);
    }

    /// Writes or, with `None`, deletes.
    pub fn write(&mut self, key: Key, value: Option<Value>) {
        if value.is_some() {
            self.transaction_gaps.fill(&key);
        }
        self.transaction.insert(key, value);
    }

    /// What the current transaction has written.
    pub fn transaction_writes(&self) -> &BTreeMap<Key, Option<Value>> {
        &self.transaction
    }

    /// Ends the current transaction, keeping its writes.
    pub fn keep_transaction(&mut self) {
        while let Some((key, value)) = self.transaction.pop_first() {
            if value.is_some() {
                self.batch_gaps.fill(&key);
            }
            self.batch.insert(key, value);
        }
        self.transaction_gaps.clear();
    }

    /// Rolls back the current transaction.
    pub fn undo_transaction(&mut self) {
        self.transaction.clear();
        self.transaction_gaps.clear();
    }

    /// The writes of the kept transactions.
    pub fn finish(self) -> WriteMap {
        self.batch
    }
}
