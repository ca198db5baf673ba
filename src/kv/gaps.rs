//! Ranges known to hold no live key, so that scans need not step over the same deleted keys again.
//!
//! How many deleted keys wait for a flush differs between replicas, so fuel cannot charge for them.
//! Instead each step is paid for once: a long run of steps leaves one gap in place of all the keys and
//! gaps that it crossed, and a write adds one key and one gap at most.

use super::{Entries, Key, StoreError};
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Bound;

/// Stepping over this many deleted keys is cheaper than jumping, which searches every layer.
const SHORT_RUN: usize = 4;

/// Entries in ascending key order, among them deleted keys, which have no value.
pub(super) type Marked<'a> =
    Box<dyn Iterator<Item = Result<(&'a [u8], Option<&'a [u8]>), StoreError>> + 'a>;

/// The gaps in one view of the state. It must hear of every key that comes to life there.
#[derive(Default)]
pub(super) struct Gaps {
    /// Where each starts, and the first key past it. They do not overlap.
    ranges: RefCell<BTreeMap<Key, Key>>,
    steps: Cell<u64>,
}

fn successor(key: &[u8]) -> Key {
    key.iter().copied().chain([0]).collect()
}

impl Gaps {
    /// The live entries from `start` onwards. `open` scans the view from any key.
    pub fn scan<'a>(
        &'a self,
        start: &[u8],
        open: impl Fn(&[u8]) -> Result<Marked<'a>, StoreError> + 'a,
    ) -> Result<Entries<'a>, StoreError> {
        let mut entries = open(start)?;
        let mut next_live = move || {
            let (mut run, mut first, mut last) = (0, &[][..], &[][..]);
            let live = loop {
                match entries.next().transpose()? {
                    None => break None,
                    Some((key, Some(value))) => break Some((key, value)),
                    Some((key, None)) => last = key,
                }
                if run == 0 {
                    first = last;
                }
                run += 1;
                if run > SHORT_RUN
                    && let Some((_, end)) = self.around(last)
                {
                    entries = open(&end)?;
                }
            };
            self.steps.update(|steps| steps + run as u64);
            if run > SHORT_RUN {
                self.add(first, last);
            }
            Ok(live)
        };
        Ok(Box::new(std::iter::from_fn(move || next_live().transpose())))
    }

    /// Notes that `key` now has a value.
    pub fn fill(&mut self, key: &[u8]) {
        let Some((start, end)) = self.around(key) else { return };
        let (ranges, next) = (self.ranges.get_mut(), successor(key));
        ranges.remove(&start);
        let halves = [(start, key.into()), (next, end)];
        ranges.extend(halves.into_iter().filter(|(start, end)| start < end));
    }

    /// Forgets every gap.
    pub fn clear(&mut self) {
        // Even clearing an empty tree shows in a profile.
        if !self.ranges.get_mut().is_empty() {
            self.ranges.get_mut().clear();
        }
    }

    /// How many deleted keys scans have stepped on.
    pub fn steps(&self) -> u64 {
        self.steps.get()
    }

    /// The gap that `key` lies in.
    fn around(&self, key: &[u8]) -> Option<(Key, Key)> {
        let ranges = self.ranges.borrow();
        let mut before = ranges.range::<[u8], _>((Bound::Unbounded, Bound::Included(key)));
        let (start, end) = before.next_back()?;
        (key < &end[..]).then(|| (start.clone(), end.clone()))
    }

    /// Makes one gap of the keys from `first` to `last`, and of the gaps that they touch.
    fn add(&self, first: &[u8], last: &[u8]) {
        let start = self.around(first).map_or_else(|| first.into(), |(start, _)| start);
        let end = self.around(last).map_or_else(|| successor(last), |(_, end)| end);
        let mut ranges = self.ranges.borrow_mut();
        ranges.extract_if(&start..&end, |_, _| true).for_each(drop);
        ranges.insert(start, end);
    }
}
