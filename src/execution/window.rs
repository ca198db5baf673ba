//! The ids of recent requests: what makes each request run once at most.

use crate::protocol::{Batch, Index, RequestId};
use hashbrown::{DefaultHashBuilder, HashTable};
use std::collections::VecDeque;
use std::hash::BuildHasher as _;

/// Recent ids in the order that they ran, searchable by id. A bundle has one for all its calls.
#[derive(Default)]
pub struct RequestWindow {
    /// How many ids have been forgotten, modulo 2^32.
    forgotten: u32,
    ids: VecDeque<(Index, RequestId)>,
    /// Storing each id only once saves over half the memory.
    table: HashTable<Slot>,
    /// Keyed, because clients choose their ids.
    hasher: DefaultHashBuilder,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Slot {
    /// How many ids came before this one, modulo 2^32.
    number: u32,
    /// Kept so that the table can grow without fetching a million ids from memory.
    hash: u32,
}

/// The table takes its buckets from the low bits, and its tags from the high ones.
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl RequestWindow {
    /// Where the request with this id last ran.
    pub fn find(&self, id: &RequestId) -> Option<Index> {
        let hash = self.hash(id);
        let slots = self.table.iter_hash(widen(hash)).filter(|slot| slot.hash == hash);
        let held = slots.map(|slot| &self.ids[slot.number.wrapping_sub(self.forgotten) as usize]);
        held.filter(|(_, other)| other == id).map(|(index, _)| *index).max()
    }

    /// Adds the id at `index`, which must be later than the newest.
    pub fn push(&mut self, index: Index, id: RequestId) {
        assert!(self.ids.back().is_none_or(|(newest, _)| *newest < index), "ids come in order");
        let slot = self.slot(self.ids.len(), &id);
        self.ids.push_back((index, id));
        self.table.insert_unique(widen(slot.hash), slot, |slot| widen(slot.hash));
    }

    /// Adds what ran in the next batch of the ledger, however a quorum arranged its bundles' calls.
    pub(crate) fn push_batch(&mut self, batch: &Batch) {
        batch.leads().for_each(|(index, request)| self.push(index, *request.signed_id()));
    }

    /// Forgets the ids at `index` and after.
    pub fn undo_from(&mut self, index: Index) {
        while let Some((_, id)) = self.ids.pop_back_if(|(newest, _)| *newest >= index) {
            self.unlist(self.slot(self.ids.len(), &id));
        }
    }

    /// Forgets the ids before `index`.
    pub fn forget_before(&mut self, index: Index) {
        while let Some((_, id)) = self.ids.pop_front_if(|(oldest, _)| *oldest < index) {
            self.unlist(self.slot(0, &id));
            self.forgotten = self.forgotten.wrapping_add(1);
        }
    }

    fn hash(&self, id: &RequestId) -> u32 {
        self.hasher.hash_one(id.prefix()) as u32
    }

    fn slot(&self, offset: usize, id: &RequestId) -> Slot {
        Slot { number: self.forgotten.wrapping_add(offset as u32), hash: self.hash(id) }
    }

    fn unlist(&mut self, slot: Slot) {
        if let Ok(entry) = self.table.find_entry(widen(slot.hash), |held| *held == slot) {
            entry.remove();
        }
    }
}
