//! The steps by which a segment moves, and comes back for repair. Those that take a view may wait
//! for the cold folder. The others change the log, and never do.

use super::ColdFolder;
use super::thin::thin;
use crate::disk::Disk;
use crate::ledger::log::{Format, Log};
use crate::ledger::records::Kind;
use crate::ledger::scan::Scan;
use crate::ledger::{Ledger, LedgerError};
use crate::protocol::{Header, SeqNo};
use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

/// What came of copying a segment to the cold folder.
pub(crate) enum Copied {
    /// The copy is durable, and has been read back.
    Safely,
    /// These batches must be repaired first.
    Not(Vec<LedgerError>),
    /// The cold folder failed.
    Failed(io::Error),
}

/// What reading a cold file through found.
pub(crate) enum Checked {
    Intact,
    /// What is left of it, as a segment.
    Damaged(Vec<u8>),
}

impl Ledger {
    /// The cold folder on `disk`, which this does not touch.
    pub(crate) fn cold_folder(&self, disk: Arc<dyn Disk>) -> Arc<ColdFolder> {
        Arc::new(ColdFolder::new(disk, self.log.id()))
    }

    /// Whether it has ever had a cold folder.
    pub(crate) fn has_cold_folder(&self) -> Result<bool, LedgerError> {
        Ok(self.log.has_named_cold_folder()? || self.log.is_moved(0)?)
    }

    /// The ledger as it is now, which must be synced, for reading on another thread. Unlike the
    /// ledger itself, it follows a stub into `cold`.
    pub(crate) fn view(&self, cold: &Arc<ColdFolder>) -> Ledger {
        Ledger {
            log: self.log.view(cold.clone()),
            index: self.index.view(),
            lineage: self.lineage.clone(),
            held: VecDeque::new(),
            lock_tail: self.lock_tail.clone(),
            handovers: self.handovers.clone(),
            committed: self.committed.clone(),
            history: self.history.clone(),
            unsynced: Vec::new(),
            pending: self.pending.clone(),
            ..*self
        }
    }

    /// Checks the cold folder in `disk`, as a start would, but changes nothing.
    pub(crate) fn check_cold_folder(log: Arc<dyn Disk>, disk: Arc<dyn Disk>) -> Result<(), String> {
        let log = Log::open(log).map_err(|error| error.to_string())?;
        let may_be_new = !log.has_named_cold_folder().map_err(|error| error.to_string())?;
        ColdFolder::new(disk, log.id())
            .is_ours(may_be_new)
            .map(drop)
            .map_err(|error| error.to_string())
    }

    /// Checks that `cold` is the right folder. Only the first that is ever named is taken on trust,
    /// so that a bare mount point never passes for it.
    pub(crate) fn claim(&self, cold: &ColdFolder) -> io::Result<()> {
        let is_first = !self.has_cold_folder().map_err(io::Error::other)?;
        if !cold.is_ours(is_first)? {
            cold.disk.open_or_create(&cold.marker())?.sync()?;
        }
        if is_first { self.log.name_cold_folder() } else { Ok(()) }
    }

    /// Whether `segment` is in the cold folder.
    pub(crate) fn is_moved(&self, segment: u32) -> Result<bool, LedgerError> {
        self.log.is_moved(segment)
    }

    /// The segment that holds committed batch `seq`.
    pub(crate) fn segment_of(&self, seq: SeqNo) -> Result<u32, LedgerError> {
        Ok(self.index.chain.get(seq.0)?.batch.segment)
    }

    /// The oldest segment that must stay, so that `keep` bytes of sealed ones do, and all that a start
    /// reads: the batches since the oldest state that is worth replaying, and that state's window.
    pub(crate) fn oldest_to_keep(&self, keep: u64) -> Result<u32, LedgerError> {
        let parameters = self.lineage.genesis().parameters;
        let state =
            parameters.named_checkpoint(self.committed_seq()) - parameters.checkpoint_interval;
        let window = self.index.chain.get(state.0)?.next_index - parameters.request_window;
        let needed = self.segment_of(self.seq_of(window)?.map_or(state, |seq| seq.min(state)))?;
        let pending = self.pending.values().map(|batch| batch.position.segment);
        let (mut oldest, mut kept) = (self.log.segment(), 0);
        while oldest > 0 && kept < keep {
            oldest -= 1;
            kept += self.log.size_of(oldest)?;
        }
        Ok(pending.fold(oldest.min(needed), u32::min))
    }

    /// Copies a sealed segment that is still at hand to `cold`.
    pub(crate) fn copy_out(&self, segment: u32, cold: &ColdFolder) -> Result<Copied, LedgerError> {
        let scan = self.log.scan(segment)?;
        let ends_well = scan.records().last().is_some_and(|record| record.0.is_promises());
        let is_whole = ends_well && !scan.has_lost_records() && !scan.is_torn();
        let hit = if is_whole { Vec::new() } else { self.batches_hit(segment, &scan)? };
        // A file that was brought back for repair may have been put right where it lies. It then also
        // has what no peer can replace.
        if !is_whole
            && let Ok(stored) = cold.scan(segment)
            && !stored.is_damaged()
            && stored.has_batches_of(&scan)
            && hit.iter().all(|seq| self.is_in(&stored, *seq))
        {
            return Ok(Copied::Safely);
        }
        if !hit.is_empty() {
            return Ok(Copied::Not(
                hit.into_iter().filter_map(|seq| self.batch(seq).err()).collect(),
            ));
        }
        let stored = cold.store(segment, &thin(scan, &self.lineage)?);
        Ok(stored.map_or_else(Copied::Failed, |()| Copied::Safely))
    }

    fn is_in(&self, scan: &Scan, seq: SeqNo) -> bool {
        self.index.chain.get(seq.0).is_ok_and(|row| {
            scan.record(row.batch).is_some_and(|(kind, payload)| {
                kind == Kind::Batch
                    && Header::decode_prefix(payload).is_ok_and(|header| header.id() == row.id)
            })
        })
    }

    /// Reads a cold file through. `lacks_batch` says that a read has already missed one in it.
    pub(crate) fn check_moved(
        &self,
        segment: u32,
        lacks_batch: bool,
    ) -> Result<Checked, LedgerError> {
        let scan = self.log.scan(segment)?;
        Ok(if scan.is_damaged() || lacks_batch {
            Checked::Damaged(self.log.rebuild(segment, &scan))
        } else {
            Checked::Intact
        })
    }

    /// Puts a stub in the place of a segment that was copied [safely](Copied::Safely). The ledger
    /// must be synced.
    pub(crate) fn release(&mut self, segment: u32) -> Result<(), LedgerError> {
        // Release 0.1.0 looks at the newest segment's version only, and would take a stub for damage.
        if self.log.format() == Format::First {
            self.format = Format::Second;
            self.start_segment(self.log.segment() + 1)?;
        }
        self.log.install_stub(segment)
    }

    /// Puts what is [left](Checked::Damaged) of a cold file back in its stub's place, to be repaired
    /// like any other segment.
    pub(crate) fn bring_back(&self, segment: u32, bytes: &[u8]) -> Result<(), LedgerError> {
        self.log.install(segment, bytes)
    }
}
