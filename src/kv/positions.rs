//! Finds entries of a list by their hashes. A search and an insertion both use one cache line, which can
//! be fetched beforehand. General tables use two, one after the other, and do not say which.

#[derive(Clone, Debug, Default)]
pub(super) struct Positions {
    /// Their number is zero or a power of two, and at least a third of them are free. An entry's
    /// slot is at its hash, or after that with no free slot in between.
    slots: Vec<Slot>,
    filled: usize,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Slot {
    hash: u32,
    /// From 1, so that 0 is a free slot.
    number: u32,
}

impl Slot {
    fn new(hash: u32, position: usize) -> Slot {
        Slot { hash, number: (position + 1).try_into().expect("a layer is flushed long before") }
    }

    fn position(self) -> Option<usize> {
        (self.number as usize).checked_sub(1)
    }
}

impl Positions {
    /// Makes room for so many further entries.
    pub fn reserve(&mut self, more: usize) {
        let needed = ((self.filled + more) * 3).div_ceil(2);
        if needed > self.slots.len() {
            let larger = vec![Slot::default(); needed.next_power_of_two().max(4)];
            let old = std::mem::replace(&mut self.slots, larger);
            old.into_iter().filter(|slot| slot.number > 0).for_each(|slot| self.place(slot));
        }
    }

    /// What [`find`](Self::find) gives if it need read only one slot, as it mostly does.
    /// No branch depends on that slot, so many can be fetched at once.
    pub fn first(&self, hash: u32) -> Option<usize> {
        let slot = self.slots.get(self.wrap(hash as usize))?;
        (slot.number as usize * usize::from(slot.hash == hash)).checked_sub(1)
    }

    /// The positions of the entries that have `hash`.
    pub fn find(&self, hash: u32) -> impl Iterator<Item = usize> {
        let run = self.run(hash as usize).map(|place| self.slots[place]);
        run.filter(move |slot| slot.hash == hash).filter_map(Slot::position)
    }

    pub fn insert(&mut self, hash: u32, position: usize) {
        self.reserve(1);
        self.place(Slot::new(hash, position));
        self.filled += 1;
    }

    pub fn remove(&mut self, hash: u32, position: usize) {
        let is_it = |place: &usize| self.slots[*place] == Slot::new(hash, position);
        let Some(mut place) = self.run(hash as usize).find(is_it) else { return };
        (self.slots[place], self.filled) = (Slot::default(), self.filled - 1);
        // The gap would hide those after it, so they are placed anew.
        loop {
            place = self.wrap(place + 1);
            match std::mem::take(&mut self.slots[place]) {
                Slot { number: 0, .. } => return,
                slot => self.place(slot),
            }
        }
    }

    fn place(&mut self, slot: Slot) {
        let start = slot.hash as usize;
        let free = self.wrap(start.wrapping_add(self.run(start).count()));
        self.slots[free] = slot;
    }

    /// The places of the filled slots from `start` to the next free one.
    fn run(&self, start: usize) -> impl Iterator<Item = usize> {
        let places = (0..self.slots.len()).map(move |step| self.wrap(start.wrapping_add(step)));
        places.take_while(|place| self.slots[*place].number > 0)
    }

    fn wrap(&self, place: usize) -> usize {
        place & self.slots.len().wrapping_sub(1)
    }
}

#[cfg(test)]
mod tests {
    use super::Positions;
    use std::collections::BTreeSet;

    /// The hashes crowd around the table's end, so that runs are long and wrap.
    #[test]
    fn it_holds_what_a_set_does() {
        let hashes = || (-6..6i32).map(|hash| hash as u32);
        for mut random in (0..100).map(fastrand::Rng::with_seed) {
            let (mut table, mut set) = (Positions::default(), BTreeSet::new());
            for _ in 0..200 {
                let (hash, position) = (random.choice(hashes()).unwrap(), random.usize(..6));
                if set.remove(&(hash, position)) {
                    table.remove(hash, position);
                } else {
                    set.insert((hash, position));
                    table.insert(hash, position);
                }
                let held = |hash| table.find(hash).map(move |position| (hash, position));
                let mut all: Vec<_> = hashes().flat_map(held).collect();
                all.sort();
                assert!(all.iter().eq(&set));
            }
        }
    }
}
