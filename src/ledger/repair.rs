//! Finding damage before a reader does, and mending it with a peer's copy.

use super::log::Log;
use super::records::Kind;
use super::scan::Scan;
use super::{Ledger, LedgerError, Position};
use crate::disk::Disk;
use crate::protocol::{Batch, SeqNo};
use std::sync::Arc;

impl Ledger {
    /// How many segments there are.
    pub fn segments(&self) -> u32 {
        self.log.segment() + 1
    }

    /// Checks one segment, and returns the committed batches that its damage may have hit.
    pub fn scrub(&self, segment: u32) -> Result<Vec<SeqNo>, LedgerError> {
        if self.log.is_moved(segment)? {
            return self.log.install_stub(segment).map(|()| Vec::new());
        }
        let scan = self.log.scan(segment)?;
        self.report_damage(segment, &scan)?;
        if !scan.has_lost_records() && !scan.is_torn() {
            return Ok(Vec::new());
        }
        self.batches_hit(segment, &scan)
    }

    /// The committed batches that should be in `scan`, and are not.
    pub(super) fn batches_hit(&self, segment: u32, scan: &Scan) -> Result<Vec<SeqNo>, LedgerError> {
        let intact: Vec<Position> = scan
            .records()
            .filter(|record| record.0 == Kind::Batch)
            .map(|record| record.1)
            .collect();
        let mut hit = Vec::new();
        for seq in 1..=self.committed_seq().0 {
            let position = self.index.chain.get(seq)?.batch;
            if position.segment == segment && intact.binary_search(&position).is_err() {
                hit.push(SeqNo(seq));
            }
        }
        Ok(hit)
    }

    /// Whether `segment` lacks a batch that an `earlier` copy of the ledger has. Each is given as its
    /// log and its cold folder. A segment that was cut short shows no damage, so none is asked for.
    pub(crate) fn has_lost_since(
        now: [Arc<dyn Disk>; 2],
        earlier: [Arc<dyn Disk>; 2],
        segment: u32,
    ) -> Result<bool, LedgerError> {
        let scan = |[disk, cold]: [Arc<dyn Disk>; 2]| {
            let mut log = Log::open(disk)?;
            log.reach(Some(cold));
            log.scan(segment)
        };
        Ok(!scan(now)?.has_batches_of(&scan(earlier)?))
    }

    /// Writes a committed batch back in its place. Its body and evidence must match its header.
    pub fn repair(&self, batch: &Batch) -> Result<(), LedgerError> {
        // Only a whole segment moves, so one that has moved meanwhile needs nothing.
        if self.is_committed(&batch.reference())?
            && !self.is_moved(self.segment_of(batch.header().seq)?)?
        {
            self.log.restore(
                Kind::Batch,
                self.index.chain.get(batch.header().seq.0)?.batch,
                batch,
            )?;
        }
        Ok(())
    }

    pub(super) fn report_damage(&self, segment: u32, scan: &Scan) -> Result<(), LedgerError> {
        // The ledger writer finds a cold file's damage again, and brings the file back to repair it.
        if scan.is_moved() {
            return Ok(());
        }
        for stretch in &scan.damaged {
            tracing::warn!(
                "{} damaged bytes in ledger segment {}",
                stretch.len(),
                Position { segment, offset: stretch.start }
            );
        }
        self.log.mark_damage(segment, scan)
    }
}
