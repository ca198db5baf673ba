//! Small values that were written lately, kept in memory so that reading one costs a single cache miss.
//! Any of them may be dropped at any time.

use hashbrown::DefaultHashBuilder;
use std::hash::BuildHasher as _;

/// The table starts small, and doubles up to this size.
const MAX_BYTES: usize = 64 << 20;
const FIRST_SETS: usize = 16;
/// A key can lie in any slot of its set.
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

impl Default for Resident {
    fn default() -> Resident {
        Resident {
            sets: vec![[Slot::FREE; WAYS]; FIRST_SETS],
            filled: 0,
            hasher: Default::default(),
        }
    }
}

impl Resident {
    /// The value under `key`, if it is here.
    pub fn get(&self, key: &[u8]) -> Option<&[u8]> {
        let mut taken = self.sets[self.place(key).0].iter().take_while(|slot| !slot.is_free());
        taken.find(|slot| slot.key() == key).map(Slot::value)
    }

    /// Follows a write or, with `None`, a deletion.
    pub fn write(&mut self, key: &[u8], value: Option<&[u8]>) {
        if key.is_empty() || key.len() > SLOT_BYTES {
            return;
        }
        let (number, victim) = self.place(key);
        let set = &mut self.sets[number];
        let way = set.iter().position(|slot| slot.is_free() || slot.key() == key);
        match (value.and_then(|value| Slot::new(key, value)), way) {
            (Some(slot), Some(way)) => {
                self.filled += usize::from(std::mem::replace(&mut set[way], slot).is_free())
            }
            (Some(slot), None) => set[victim] = slot,
            (None, Some(way)) if !set[way].is_free() => {
                // Free slots come last, so that a search can stop at the first.
                set[way] = Slot::FREE;
                set[way..].rotate_left(1);
                self.filled -= 1;
            }
            (None, _) => {}
        }
        if 2 * self.filled > WAYS * self.sets.len() && size_of_val(&self.sets[..]) < MAX_BYTES {
            self.grow();
        }
    }

    /// The set of `key`, and the slot to give up for it if none is free.
    fn place(&self, key: &[u8]) -> (usize, usize) {
        let hash = self.hasher.hash_one(key);
        (hash as usize & (self.sets.len() - 1), (hash >> 32) as usize % WAYS)
    }

    fn grow(&mut self) {
        let doubled = vec![[Slot::FREE; WAYS]; 2 * self.sets.len()];
        self.filled = 0;
        for slot in std::mem::replace(&mut self.sets, doubled).as_flattened() {
            self.write(slot.key(), Some(slot.value()));
        }
    }
}
