//! The state after each of a run of batches, seen through a few layers however long the run is.

use super::{Key, Layers, StoreReader, Value, WriteMap};
use std::sync::Arc;

/// So many batches are read as layers of their own, so that going back among them costs nothing.
const LOOSE_BATCHES: usize = 16;

/// What a layer held under each key before a batch was merged into it.
type Displaced = Vec<(Key, Option<Option<Value>>)>;

/// Layers that hold all that the store lacked at some batch, and the writes of each batch since.
pub(crate) struct Timeline {
    base: Vec<Arc<WriteMap>>,
    batches: Vec<Arc<WriteMap>>,
    /// The writes of the first `displaced.len()` batches.
    merged: WriteMap,
    displaced: Vec<Displaced>,
}

impl Timeline {
    /// Starts from `base`, which comes oldest first.
    pub fn new(base: Vec<Arc<WriteMap>>) -> Timeline {
        Timeline { base, batches: Vec::new(), merged: WriteMap::default(), displaced: Vec::new() }
    }

    /// Adds the next batch.
    pub fn push(&mut self, writes: Arc<WriteMap>) {
        self.batches.push(writes);
    }

    /// The state after the first `count` batches, and how many writes were undone to reach it. The
    /// store may hold any state from the one that the base covers up to that one, but no later one.
    pub fn after<'a>(&'a mut self, count: usize, store: &'a dyn StoreReader) -> (Layers<'a>, u64) {
        let mut undone = 0;
        for (key, before) in self.displaced.drain(count.min(self.displaced.len())..).rev().flatten()
        {
            undone += 1;
            match before {
                Some(write) => self.merged.insert(key, write),
                None => self.merged.remove(&key),
            }
        }
        while self.displaced.len() + LOOSE_BATCHES < count {
            let merge = |(key, write): &(Key, Option<Value>)| {
                let before = self.merged.get(key).map(|before| before.map(Value::from_slice));
                self.merged.insert(key.clone(), write.clone());
                (key.clone(), before)
            };
            let displaced =
                self.batches[self.displaced.len()].entries().iter().map(merge).collect();
            self.displaced.push(displaced);
        }
        let base = self.base.iter().map(Arc::as_ref);
        let loose = self.batches[self.displaced.len()..count].iter().map(Arc::as_ref);
        (Layers::new(store, base.chain([&self.merged]).chain(loose)), undone)
    }
}
