//! A segment that has been read whole, and what its damage means.

use super::log::{Format, HOLE_BYTES, Position};
use super::records::Kind;
use std::ops::Range;

/// A whole segment in memory, divided into records and what lies between them.
pub(super) struct Scan {
    pub bytes: Vec<u8>,
    pub format: Format,
    pub records: Vec<(Kind, Position, Range<usize>)>,
    /// Stretches that are no record, though a record follows them.
    pub damaged: Vec<Range<u32>>,
    /// Whether one copy of the preamble is damaged.
    pub damaged_preamble: bool,
    /// Where the last good record ends.
    pub end: u32,
    /// Complete records of promises, after the last good one, whose payload is wrong.
    pub unreadable_promises: usize,
}

impl Scan {
    /// Some records of a segment of this `length`. Their payloads lie anywhere in `bytes`.
    pub fn thinned(
        bytes: Vec<u8>,
        records: Vec<(Kind, Position, Range<usize>)>,
        length: u32,
    ) -> Scan {
        Scan {
            bytes,
            format: Format::Moved,
            records,
            damaged: Vec::new(),
            damaged_preamble: false,
            end: length,
            unreadable_promises: 0,
        }
    }

    /// The same without the records at `spare`, which are in order, and without damaged bytes. That
    /// there was a `loss` is marked.
    pub fn without(mut self, spare: &[Position], loss: Option<u32>) -> Scan {
        self.records.retain(|record| spare.binary_search(&record.1).is_err());
        let first = self.records.first().map(|record| record.1);
        self.records.extend(
            first.zip(loss).map(|(first, offset)| (Kind::Void, Position { offset, ..first }, 0..0)),
        );
        self.records.sort_by_key(|record| record.1);
        self.records
            .iter_mut()
            .filter(|record| record.0 == Kind::Void)
            .for_each(|record| record.2 = 0..0);
        let length = self.bytes.len() as u32;
        Scan::thinned(self.bytes, self.records, length)
    }

    /// Whether each batch of `other`, a copy of the same segment, is intact here too.
    pub fn has_batches_of(&self, other: &Scan) -> bool {
        let mut batches = other.records().filter(|record| record.0 == Kind::Batch);
        batches.all(|(kind, at, payload)| self.record(at) == Some((kind, payload)))
    }

    /// Whether it comes from the cold folder.
    pub fn is_moved(&self) -> bool {
        self.format == Format::Moved
    }

    /// Whether it has damage that is not marked yet.
    pub fn is_damaged(&self) -> bool {
        !self.damaged.is_empty() || self.damaged_preamble
    }

    /// The good records, in order.
    pub fn records(&self) -> impl Iterator<Item = (Kind, Position, &[u8])> {
        self.records
            .iter()
            .map(|(kind, position, payload)| (*kind, *position, &self.bytes[payload.clone()]))
    }

    /// The good record that starts at `position`.
    pub fn record(&self, position: Position) -> Option<(Kind, &[u8])> {
        let found = self.records.binary_search_by_key(&position, |record| record.1).ok()?;
        let (kind, _, payload) = &self.records[found];
        Some((*kind, &self.bytes[payload.clone()]))
    }

    /// Whether there is damage before the last good record, be it marked or not.
    pub fn has_lost_records(&self) -> bool {
        !self.damaged.is_empty() || self.records.iter().any(|record| record.0 == Kind::Void)
    }

    /// Where the last group lost sectors, which read as zeros, though later ones reached the disk.
    /// All that lies before `synced` is known to be of earlier groups.
    pub fn tear_in_last_group(&self, synced: u32) -> Option<u32> {
        if self.is_moved() {
            return None;
        }
        let promises_after = |offset: u32| {
            self.records
                .iter()
                .filter(|record| record.0.is_promises() && record.1.offset > offset)
                .count()
        };
        // A start that was itself cut short has marked the stretch already.
        let marked = self.records.iter().filter(|record| record.0 == Kind::Void);
        let marked = marked.map(|(_, position, payload)| position.offset..payload.end as u32);
        let last_group = marked
            .chain(self.damaged.iter().cloned())
            .filter(|stretch| stretch.start >= synced)
            .filter(|stretch| promises_after(stretch.start) <= Kind::Promises.copies());
        let has_hole = |stretch: &Range<u32>| {
            self.bytes[stretch.start as usize..stretch.end as usize]
                .windows(HOLE_BYTES)
                .any(|bytes| bytes == [0; HOLE_BYTES])
        };
        last_group.clone().find(has_hole).and(last_group.map(|stretch| stretch.start).min())
    }

    /// Whether bytes follow the last good record. In a sealed segment, that is damage.
    pub fn is_torn(&self) -> bool {
        !self.is_moved() && (self.end as usize) < self.bytes.len()
    }
}
