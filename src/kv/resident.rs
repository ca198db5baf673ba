//! Small values that were written lately, kept in memory so that reading one costs a single cache miss.
//! Any of them may be dropped at any time.

use super::{FETCHED_TOGETHER, WriteMap};
use hashbrown::DefaultHashBuilder;
use smallvec::SmallVec;
use std::hash::BuildHasher as _;

/// The table starts small, and doubles up to this size.
const MAX_BYTES: usize = 64 << 20;
const FIRST_SETS: usize = 16;
/// A key can lie in any slot of its set, but takes its home slot if that is free.
const WAYS: usize = 4;
/// For a key and its value together.
const SLOT_BYTES: usize = 62;

type Set = [Slot; WAYS];

/// One cache line. It is free if the key is empty.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Slot {
    key_length: u8,
    value_length: u8,
    bytes: [u8; SLOT_BYTES],
}

pub(super) struct Resident {
    /// Their number is a power of two.
    sets: Vec<Set>,
    filled: usize,
    /// Keyed, because clients choose keys.
    hasher: DefaultHashBuilder,
}

impl Slot {
    const FREE: Slot = Slot { key_length: 0, value_length: 0, bytes: [0; SLOT_BYTES] };

    fn new(key: &[u8], value: &[u8]) -> Option<Slot> {
        let mut bytes = [0; SLOT_BYTES];
        let (front, back) = bytes.get_mut(..key.len() + value.len())?.split_at_mut(key.len());
        front.copy_from_slice(key);
        back.copy_from_slice(value);
        Some(Slot { key_length: key.len() as u8, value_length: value.len() as u8, bytes })
    }

    fn key(&self) -> &[u8] {
        &self.bytes[..self.key_length.into()]
    }

    fn value(&self) -> &[u8] {
        &self.bytes[self.key_length.into()..][..self.value_length.into()]
    }

    fn is_free(&self) -> bool {
        self.key_length == 0
    }
}

/// A key's set, and its home slot there.
#[derive(Clone, Copy)]
struct Place(usize, usize);

impl Place {
    /// The slots of the set, from the home slot on.
    fn ways(self) -> impl Iterator<Item = usize> {
        (0..WAYS).map(move |step| self.1 ^ step)
    }
}

impl Default for Resident {
    fn default() -> Resident {
        Resident { sets: free_sets(FIRST_SETS), filled: 0, hasher: Default::default() }
    }
}

impl Resident {
    /// The value under `key`, if it is here.
    pub fn get(&self, key: &[u8]) -> Option<&[u8]> {
        let place = self.place(key);
        self.find(key, place).map(|way| self.sets[place.0][way].value())
    }

    /// Follows a layer's writes and deletions.
    pub fn follow(&mut self, layer: &WriteMap) {
        for group in layer.entries().chunks(FETCHED_TOGETHER) {
            let places: SmallVec<[_; FETCHED_TOGETHER]> =
                group.iter().map(|(key, _)| self.place(key)).collect();
            let slots = places.iter().flat_map(|place| &self.sets[place.0]);
            std::hint::black_box(slots.fold(0, |any, slot| any | slot.key_length));
            for ((key, value), place) in group.iter().zip(places) {
                self.write(key, value.as_deref(), place);
            }
            if 2 * self.filled > WAYS * self.sets.len() && size_of_val(&self.sets[..]) < MAX_BYTES {
                self.grow();
            }
        }
    }

    fn write(&mut self, key: &[u8], value: Option<&[u8]>, place: Place) {
        let new = value.and_then(|value| Slot::new(key, value)).unwrap_or(Slot::FREE);
        let vacancy = || {
            let free = place.ways().find(|way| self.sets[place.0][*way].is_free());
            (!new.is_free()).then(|| free.unwrap_or(place.1))
        };
        let Some(way) = self.find(key, place).or_else(vacancy) else { return };
        let old = std::mem::replace(&mut self.sets[place.0][way], new);
        self.filled = self.filled + usize::from(old.is_free()) - usize::from(new.is_free());
    }

    fn find(&self, key: &[u8], place: Place) -> Option<usize> {
        place.ways().find(|way| self.sets[place.0][*way].key() == key).filter(|_| !key.is_empty())
    }

    fn place(&self, key: &[u8]) -> Place {
        let hash = self.hasher.hash_one(key);
        Place(hash as usize & (self.sets.len() - 1), (hash >> 32) as usize % WAYS)
    }

    fn grow(&mut self) {
        let doubled = free_sets(2 * self.sets.len());
        self.filled = 0;
        for slot in std::mem::replace(&mut self.sets, doubled).as_flattened() {
            self.write(slot.key(), Some(slot.value()), self.place(slot.key()));
        }
    }
}

/// In huge pages where Linux has them. In small ones, finding a slot's page is a second cache miss.
fn free_sets(count: usize) -> Vec<Set> {
    let mut sets: Vec<Set> = Vec::with_capacity(count);
    #[cfg(target_os = "linux")]
    {
        const HUGE_PAGE: usize = 2 << 20;
        let room = sets.spare_capacity_mut();
        let (start, bytes) = (room.as_mut_ptr().cast::<u8>(), size_of_val(room));
        let skipped = start.align_offset(HUGE_PAGE);
        if let Some(bytes) = bytes.checked_sub(skipped) {
            let pages = start.wrapping_add(skipped).cast();
            // SAFETY: the range lies in the vector, and this advice changes no contents.
            unsafe { libc::madvise(pages, bytes / HUGE_PAGE * HUGE_PAGE, libc::MADV_HUGEPAGE) };
        }
    }
    sets.resize(count, [Slot::FREE; WAYS]);
    sets
}
