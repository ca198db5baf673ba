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
    /// Storing each id only once saves over half the memory.
    table: HashTable<Slot>,
    /// Keyed, because clients choose their ids.
    hasher: DefaultHashBuilder,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Slot {
    /// The low bits of the id's index.
    index: u32,
    /// Kept so that the table can grow without fetching a million ids from memory.
    hash: u32,
}

/// The table takes its buckets from the low bits, and its tags from the high ones.
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

fn offset(start: Index, low_bits: u32) -> usize {
    low_bits.wrapping_sub(start.0 as u32) as usize
}

impl RequestWindow {
    /// Where the request with this id last ran.
    pub fn find(&self, id: &RequestId) -> Option<Index> {
        let hash = self.hash(id);
        let slots = self.table.iter_hash(widen(hash)).filter(|slot| slot.hash == hash);
        let candidates = slots.map(|slot| offset(self.start, slot.index));
        candidates.filter(|at| self.ids[*at] == *id).max().map(|at| self.start + at as u64)
    }

    /// Adds the id at `index`, which must follow the newest.
    pub fn push(&mut self, index: Index, id: RequestId) {
        if self.ids.is_empty() {
            self.start = index;
        }
        assert_eq!(self.end(), index, "the request window has no gaps");
        self.ids.push_back(id);
        let slot = Slot { index: index.0 as u32, hash: self.hash(&id) };
        self.table.insert_unique(widen(slot.hash), slot, |slot| widen(slot.hash));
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

    fn hash(&self, id: &RequestId) -> u32 {
        self.hasher.hash_one(id.prefix()) as u32
    }

    fn end(&self) -> Index {
        self.start + self.ids.len() as u64
    }

    fn unlist(&mut self, id: &RequestId, index: Index) {
        let slot = Slot { index: index.0 as u32, hash: self.hash(id) };
        if let Ok(entry) = self.table.find_entry(widen(slot.hash), |held| *held == slot) {
            entry.remove();
        }
    }
}
