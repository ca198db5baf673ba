//! Appending and syncing.

use super::index::ChainRow;
use super::records::{Kind, Summary};
use super::{Commit, Entry, Format, Ledger, LedgerError, Log, Pending, Position, Promises};
use crate::crypto::merkle;
use crate::disk::Disk;
use crate::protocol::{Batch, BatchId, HandoverNotice, Salt, Tail};
use std::sync::Arc;

impl Ledger {
    /// Writes an empty ledger. `salt` must be random and is never shown to clients.
    pub fn create(disk: &dyn Disk, salt: Salt) -> Result<(), LedgerError> {
        Log::create(disk, salt)
    }

    /// Checks that there is a ledger on `disk`, in a format that this release reads.
    pub(crate) fn check_format(disk: Arc<dyn Disk>) -> Result<(), LedgerError> {
        Log::open(disk).map(drop)
    }

    /// Appends `entry`. It is durable after the next [`sync`](Self::sync).
    pub fn append(&mut self, entry: Entry) {
        match entry {
            Entry::Batch(batch) => {
                self.note_announcement(&batch);
                let position = self.log.append(Kind::Batch, &batch);
                self.pending.insert(batch.id(), Pending::new(batch.header(), position));
            }
            Entry::Tail(tail) => {
                self.append_tail(&tail);
                self.note_tail(tail);
            }
            Entry::Commit(commit) => {
                let position = self.append_commit(&commit);
                self.unsynced.push((commit, position));
            }
            Entry::Handover(notice) => {
                self.log.append(Kind::Handover, &notice);
                self.note_handover(notice);
            }
            Entry::Conflict(batch, openings) => {
                self.log.append(Kind::Conflict, &(batch, openings));
            }
        }
    }

    /// Whether an entry waits for a sync.
    pub fn is_dirty(&self) -> bool {
        self.log.is_dirty()
    }

    /// Makes every entry durable, together with `promises`.
    pub fn sync(&mut self, promises: Promises) -> Result<(), LedgerError> {
        // Every group ends with the promises, so recovery never has to guess what damage hides.
        self.promises = promises;
        self.append_promises(&promises);
        self.log.sync(self.segment_bytes)?;
        for (commit, position) in std::mem::take(&mut self.unsynced) {
            let missing = self.apply_commit(commit, position)?;
            assert!(missing.is_none(), "a batch was committed without being stored");
        }
        if self.log.size() >= self.segment_bytes || self.log.format() != self.format {
            self.start_segment(self.log.segment() + 1)?;
        }
        Ok(())
    }

    pub(super) fn start_segment(&mut self, number: u32) -> Result<(), LedgerError> {
        self.index.sync()?;
        let summary = Summary {
            service: *self.lineage.service(),
            replica: self.replica,
            committed: self.committed.clone(),
            pending: self.pending.values().cloned().collect(),
            archived: self.index.archive.rows(),
            lock_tail: self.lock_tail.clone(),
            handovers: self.handovers.clone(),
        };
        self.held.clear();
        self.log.start_segment(number, self.format, |log| {
            log.append(Kind::Summary, &summary);
            if number == 0 {
                log.append(Kind::Genesis, &self.lineage.document());
            }
            log.append(Kind::Promises, &self.promises);
        })
    }

    /// Release 0.1.0 cannot read an announcement, so from there on the log need not suit it.
    pub(super) fn note_announcement(&mut self, batch: &Batch) {
        if self.format == Format::First
            && batch.requests().any(|request| request.announces().is_some())
        {
            self.format = Format::Second;
        }
    }

    /// A nonce may be opened below the lock, so the newest tail is not always the lock's.
    pub(super) fn note_tail(&mut self, tail: Tail) {
        let order = |tail: &Tail| {
            tail.head().map(|head| {
                (
                    self.lineage.epoch(&head.configuration).ok().map(|epoch| epoch.number),
                    head.view,
                    head.seq,
                )
            })
        };
        if order(&tail) > order(&self.lock_tail) {
            self.lock_tail = tail;
        }
    }

    pub(super) fn note_handover(&mut self, notice: Arc<HandoverNotice>) {
        if notice.handover.header.configuration == self.lineage.current().id {
            self.lineage.push_verified(notice.handover.clone());
            self.handovers.push(notice);
        }
    }

    /// Indexes the batches that `commit` commits. If one is not stored, does nothing and names it.
    pub(super) fn apply_commit(
        &mut self,
        commit: Commit,
        position: Position,
    ) -> Result<Option<BatchId>, LedgerError> {
        let (next, tip) =
            (self.index.chain.rows(), self.index.chain.get(self.committed_seq().0)?.id);
        if commit.header.seq.0 < next {
            return Ok(None);
        }
        let mut path = Vec::new();
        let mut id = commit.header.id();
        while id != tip {
            let Some(batch) = self.pending.get(&id).filter(|_| path.len() < self.pending.len())
            else {
                return Ok(Some(id));
            };
            path.push(id);
            id = batch.parent;
        }
        for batch in path.iter().rev().filter_map(|id| self.pending.remove(id)) {
            let peak = self.history.push(merkle::leaf_hash(&batch.id.0));
            self.index.chain.push(&ChainRow {
                id: batch.id,
                peak,
                next_index: batch.next_index,
                batch: batch.position,
                commit: position,
            })?;
        }
        let seq = commit.header.seq;
        self.committed = Some((commit, position));
        for (_, abandoned) in self.pending.extract_if(.., |_, batch| batch.seq <= seq) {
            self.index.archive.push(&abandoned)?;
        }
        Ok(None)
    }
}
