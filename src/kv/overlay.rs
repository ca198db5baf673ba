//! Writes that have not reached the store. They roll back by transaction and by batch.

use super::{Entries, Key, StoreError, StoreReader, Value, WriteMap};
use std::collections::VecDeque;
use std::ops::Bound;
use std::sync::Arc;

const ENTRY_OVERHEAD: usize = 64;

/// Everything between the store and the batch being executed.
#[derive(Default)]
pub struct Overlay {
    /// Committed writes that are shared with a flush or a snapshot, oldest first.
    frozen: Vec<Arc<WriteMap>>,
    /// The committed writes since.
    committed: WriteMap,
    /// Roughly the memory that each frozen layer takes, and that `committed` takes.
    frozen_bytes: Vec<usize>,
    committed_bytes: usize,
    /// One layer for each uncommitted batch, oldest first.
    batches: VecDeque<Arc<WriteMap>>,
}

/// A store seen through layers of writes.
pub struct Layers<'a> {
    newest_first: Vec<&'a WriteMap>,
    store: &'a dyn StoreReader,
}

/// The writes of the batch being executed, and of its current transaction.
pub struct Draft<'a> {
    below: Layers<'a>,
    batch: WriteMap,
    transaction: WriteMap,
}

impl Overlay {
    /// Starts a batch on top of everything so far.
    pub fn draft<'a>(&'a self, store: &'a dyn StoreReader) -> Draft<'a> {
        let frozen = self.frozen.iter().map(Arc::as_ref);
        let layers = frozen.chain([&self.committed]).chain(self.batches.iter().map(Arc::as_ref));
        Draft {
            below: Layers::new(store, layers),
            batch: WriteMap::new(),
            transaction: WriteMap::new(),
        }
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
            let size = |(key, value): (&Key, &Option<Value>)| {
                ENTRY_OVERHEAD + key.len() + value.as_ref().map_or(0, Value::len)
            };
            self.committed_bytes += writes.iter().map(size).sum::<usize>();
            self.committed.extend(Arc::unwrap_or_clone(writes));
        }
    }

    /// Roughly the memory taken by committed writes that have not been released.
    pub fn unflushed_bytes(&self) -> usize {
        self.committed_bytes + self.frozen_bytes.iter().sum::<usize>()
    }

    /// All committed layers, oldest first, for another thread to read.
    pub fn freeze(&mut self) -> Vec<Arc<WriteMap>> {
        if !self.committed.is_empty() {
            self.frozen.push(Arc::new(std::mem::take(&mut self.committed)));
            self.frozen_bytes.push(std::mem::take(&mut self.committed_bytes));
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
        self.frozen_bytes.drain(..count);
    }
}

impl<'a> Layers<'a> {
    /// `store` under `layers`, which come oldest first.
    pub fn new(
        store: &'a dyn StoreReader,
        layers: impl DoubleEndedIterator<Item = &'a WriteMap>,
    ) -> Layers<'a> {
        Layers { newest_first: layers.rev().filter(|layer| !layer.is_empty()).collect(), store }
    }

    /// The value under `key`.
    pub fn get(&self, key: &[u8]) -> Result<Option<&'a [u8]>, StoreError> {
        match self.newest_first.iter().find_map(|layer| layer.get(key)) {
            Some(written) => Ok(written.as_deref()),
            None => self.store.get(key),
        }
    }

    /// The entries from `start` onwards.
    pub fn scan(&self, start: &[u8]) -> Result<Entries<'a>, StoreError> {
        let bottom = self.store.scan(start)?;
        Ok(self.newest_first.iter().rfold(bottom, |below, layer| cover(below, layer, start)))
    }
}

/// The entries of `below` after the writes of `layer`.
fn cover<'a>(below: Entries<'a>, layer: &'a WriteMap, start: &[u8]) -> Entries<'a> {
    let mut below = below.peekable();
    let mut writes = layer.range::<[u8], _>((Bound::Included(start), Bound::Unbounded)).peekable();
    Box::new(std::iter::from_fn(move || {
        loop {
            let Some(&(key, value)) = writes.peek() else { return below.next() };
            match below.peek() {
                Some(Ok((old, _))) if *old == &key[..] => drop(below.next()),
                Some(Ok((old, _))) if *old > &key[..] => {}
                Some(_) => return below.next(),
                None => {}
            }
            writes.next();
            if let Some(value) = value {
                return Some(Ok((&key[..], &value[..])));
            }
        }
    }))
}

impl Draft<'_> {
    /// The value under `key`.
    pub fn get(&self, key: &[u8]) -> Result<Option<&[u8]>, StoreError> {
        match self.transaction.get(key).or_else(|| self.batch.get(key)) {
            Some(written) => Ok(written.as_deref()),
            None => self.below.get(key),
        }
    }

    /// The entries from `start` onwards.
    pub fn scan(&self, start: &[u8]) -> Result<Entries<'_>, StoreError> {
        Ok(cover(cover(self.below.scan(start)?, &self.batch, start), &self.transaction, start))
    }

    /// Writes or, with `None`, deletes.
    pub fn write(&mut self, key: Key, value: Option<Value>) {
        self.transaction.insert(key, value);
    }

    /// What the current transaction has written.
    pub fn transaction_writes(&self) -> &WriteMap {
        &self.transaction
    }

    /// Ends the current transaction, keeping its writes.
    pub fn keep_transaction(&mut self) {
        while let Some((key, value)) = self.transaction.pop_first() {
            self.batch.insert(key, value);
        }
    }

    /// Rolls back the current transaction.
    pub fn undo_transaction(&mut self) {
        self.transaction.clear();
    }

    /// The writes of the kept transactions.
    pub fn finish(self) -> WriteMap {
        self.batch
    }
}
