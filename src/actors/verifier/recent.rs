//! A bounded memory of what has verified.

use hashbrown::HashSet;
use std::hash::Hash;

/// Holds the last `generation` items at least, and twice as many at most.
pub(super) struct Recent<T> {
    generation: usize,
    newer: HashSet<T>,
    older: HashSet<T>,
}

impl<T: Eq + Hash> Recent<T> {
    pub fn new(generation: usize) -> Recent<T> {
        Recent { generation, newer: HashSet::new(), older: HashSet::new() }
    }

    pub fn contains(&self, item: &T) -> bool {
        self.newer.contains(item) || self.older.contains(item)
    }

    pub fn insert(&mut self, item: T) {
        if self.newer.len() >= self.generation {
            std::mem::swap(&mut self.newer, &mut self.older);
            self.newer.clear();
        }
        self.newer.insert(item);
    }
}
