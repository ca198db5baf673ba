//! The ids of recent requests: what makes each request run once at most.

use crate::protocol::{Index, RequestId};
use hashbrown::{DefaultHashBuilder, HashTable};
use std::collections::VecDeque;
use std::hash::BuildHasher as _;

/// The ids at a run of consecutive indices, searchable by id.
#[derive(Default)]
pub struct RequestWindow {
    /// The index of the oldest id.
    start: Index,
    ids: VecDeque<RequestId>,
    /// The low 32 bits of each id's index. Storing each id once saves over half the memory.
    table: HashTable<u32>,
    /// Keyed, because clients choose their ids.
    hasher: DefaultHashBuilder,
}

fn offset(start: Index, low_bits: u32) -> usize {
    low_bits.wrapping_sub(start.0 as u32) as usize
}

impl RequestWindow {
    /// Where the request with this id last ran.
    pub fn find(&self, id: &RequestId) -> Option<Index> {
        let candidates = self
            .table
            .iter_hash(self.hasher.hash_one(id.prefix()))
            .map(|low| offset(self.start, *low));
        candidates.filter(|at| self.ids[*at] == *id).max().map(|at| self.start + at as u64)
    }

    /// Adds the id at `index`, which must follow the newest.
    pub fn push(&mut self, index: Index, id: RequestId) {
        if self.ids.is_empty() {
            self.start = index;
        }
        assert_eq!(self.end(), index, "the request window has no gaps");
        self.ids.push_back(id);
        let hash = |low: &u32| self.hasher.hash_one(self.ids[offset(self.start, *low)].prefix());
        self.table.insert_unique(self.hasher.hash_one(id.prefix()), index.0 as u32, hash);
    }

    /// Forgets the ids at `index` and after.
    pub fn undo_from(&mut self, index: Index) {
        while self.end() > index
            && let Some(id) = self.ids.pop_back()
        {
            self.unlist(&id, self.end());
        }
    }

    /// Forgets the ids before `index`.
    pub fn forget_before(&mut self, index: Index) {
        while self.start < index
            && let Some(id) = self.ids.pop_front()
        {
            self.unlist(&id, self.start);
            self.start = self.start + 1;
        }
    }

    fn end(&self) -> Index {
        self.start + self.ids.len() as u64
    }

    fn unlist(&mut self, id: &RequestId, index: Index) {
        if let Ok(entry) =
            self.table.find_entry(self.hasher.hash_one(id.prefix()), |low| *low == index.0 as u32)
        {
            entry.remove();
        }
    }
}
