//! Reading the durable, committed chain.

use super::expand::{Expander, Records};
use super::records::Kind;
use super::{Chain, Commit, Ledger, LedgerError, Position};
use crate::crypto::decode;
use crate::protocol::{
    Batch, BatchId, BatchRef, CommitCertificate, CommitProof, Header, Index, Lineage, Receipt,
    SeqNo,
};

const NEWER_BATCH: &str = concat!(
    "a newer release wrote this batch, which iaccf ",
    env!("CARGO_PKG_VERSION"),
    " cannot read; use that release"
);

impl Ledger {
    /// The genesis and the stored handovers.
    pub fn lineage(&self) -> &Lineage {
        &self.lineage
    }

    /// The promises of the last sync.
    pub fn promises(&self) -> super::Promises {
        self.promises
    }

    /// The newest committed header.
    pub fn committed(&self) -> Header {
        self.committed
            .as_ref()
            .map_or_else(|| self.lineage.origin().clone(), |(commit, _)| commit.header.clone())
    }

    /// The newest committed batch's sequence number.
    pub fn committed_seq(&self) -> SeqNo {
        self.committed.as_ref().map_or(SeqNo(0), |(commit, _)| commit.header.seq)
    }

    /// The id of committed batch `seq`.
    pub fn id_at(&self, seq: SeqNo) -> Result<Option<BatchId>, LedgerError> {
        (seq <= self.committed_seq()).then(|| Ok(self.index.chain.get(seq.0)?.id)).transpose()
    }

    /// The committed batch that holds `index`.
    pub fn seq_of(&self, index: Index) -> Result<Option<SeqNo>, LedgerError> {
        self.index.seq_of(index)
    }

    /// Committed batch `seq`. Genesis is not stored as a batch.
    pub fn batch(&self, seq: SeqNo) -> Result<Option<Batch>, LedgerError> {
        if seq.0 == 0 || seq > self.committed_seq() {
            return Ok(None);
        }
        let row = self.index.chain.get(seq.0)?;
        let damaged =
            || LedgerError::DamagedBatch { seq, id: row.id, place: row.batch.to_string() };
        self.batch_at(row.batch)?.filter(|batch| batch.id() == row.id).ok_or_else(damaged).map(Some)
    }

    /// Any stored batch: committed, pending or archived.
    pub fn find(&self, seq: SeqNo, id: &BatchId) -> Result<Option<Batch>, LedgerError> {
        if self.id_at(seq)? == Some(*id) {
            return self.batch(seq);
        }
        self.position_off_chain(id)?.map_or(Ok(None), |position| self.batch_at(position))
    }

    /// The proof that `header`, which must be on the committed chain, is committed.
    pub fn proof(&self, header: &Header) -> Result<Option<CommitProof>, LedgerError> {
        let recorded = self.commit_at(self.index.chain.get(header.seq.0)?.commit)?;
        let recorded = recorded
            .iter()
            .chain(self.committed.as_ref().map(|(commit, _)| commit))
            .map(|commit| (&commit.header, &commit.proof));
        let handovers =
            self.handovers.iter().map(|notice| (&notice.handover.header, &notice.handover.commit));
        let usable = recorded.chain(handovers).find(|(later, _)| {
            later.configuration == header.configuration
                && (header.seq..=self.committed_seq()).contains(&later.seq)
        });
        let chain = Chain::committed(self);
        usable.map(|(later, proof)| chain.proof(self, header.seq, later, proof)).transpose()
    }

    /// The receipt of the transaction at `index`, if that is committed.
    pub fn receipt(&self, index: Index) -> Result<Option<Receipt>, LedgerError> {
        let Some(batch) = self.seq_of(index)?.map(|seq| self.batch(seq)).transpose()?.flatten()
        else {
            return Ok(None);
        };
        Ok(self
            .proof(batch.header())?
            .and_then(|proof| Receipt::assemble(&batch, index, proof, &self.lineage)))
    }

    /// The certificate of committed batch `seq` itself, if this replica saw one.
    pub(super) fn own_certificate(
        &self,
        seq: SeqNo,
    ) -> Result<Option<(Header, CommitCertificate)>, LedgerError> {
        let commit = self.commit_at(self.index.chain.get(seq.0)?.commit)?;
        let direct =
            commit.filter(|commit| commit.header.seq == seq && commit.proof.descendant.is_none());
        Ok(direct.map(|commit| (commit.header, commit.proof.openings)))
    }

    /// Whether `batch` is on the committed chain.
    pub fn is_committed(&self, batch: &BatchRef) -> Result<bool, LedgerError> {
        Ok(self.id_at(batch.seq)? == Some(batch.id))
    }

    /// The batches that are stored and not yet committed.
    pub(crate) fn uncommitted(&self) -> impl Iterator<Item = Batch> {
        self.pending.values().filter_map(|batch| self.batch_at(batch.position).ok()?)
    }

    pub(super) fn position_off_chain(&self, id: &BatchId) -> Result<Option<Position>, LedgerError> {
        if let Some(pending) = self.pending.get(id) {
            return Ok(Some(pending.position));
        }
        for number in (0..self.index.archive.rows()).rev() {
            let archived = self.index.archive.get(number)?;
            if archived.id == *id {
                return Ok(Some(archived.position));
            }
        }
        Ok(None)
    }

    pub(super) fn batch_at(&self, position: Position) -> Result<Option<Batch>, LedgerError> {
        // Its checksum is good, so fetching it again would not help.
        let newer = |_| LedgerError::Segment(position.to_string(), NEWER_BATCH.into());
        let record = self.log.read(position)?.filter(|record| record.0 == Kind::Batch);
        record.map(|(_, bytes)| decode(&bytes).map_err(newer)).transpose()
    }

    fn commit_at(&self, at: Position) -> Result<Option<Commit>, LedgerError> {
        let Some((kind, payload)) = self.log.read(at)? else { return Ok(None) };
        Expander { records: Records::Stored(&self.log), lineage: &self.lineage, at }
            .commit(kind, &payload)
    }
}
