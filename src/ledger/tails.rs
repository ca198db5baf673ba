//! Finding the tail of a batch that the replica opened, as a demand requires.

use super::expand::{Expander, Records, votes_in};
use super::records::Kind;
use super::scan::Scan;
use super::{Ledger, LedgerError};
use crate::crypto::decode;
use crate::protocol::{
    Batch, BatchId, Evidence, Header, PrepareCertificate, Prepared, SeqNo, Tail,
};
use std::collections::BTreeMap;
use std::ops::RangeInclusive;

type Certificates = BTreeMap<BatchId, PrepareCertificate>;

impl Ledger {
    /// The tail that this replica stored before opening its nonce for a batch, though perhaps with
    /// another quorum's votes. After damage, it is put together from any certificates that are left.
    pub fn opened_tail(&self, seq: SeqNo, id: &BatchId) -> Result<Option<Tail>, LedgerError> {
        let position = if self.id_at(seq)? == Some(*id) {
            Some(self.index.chain.get(seq.0)?.batch)
        } else {
            self.position_off_chain(id)?
        };
        let Some(position) = position else { return Ok(None) };
        // Consensus forgets a batch once 2P more have committed, so its tail comes before that. It comes
        // after the batch, unless that was damaged and stored again.
        let reach = 2 * self.depth() + 1;
        let commit_of = |seq: SeqNo| {
            let row =
                (seq <= self.committed_seq()).then(|| self.index.chain.get(seq.0)).transpose()?;
            Ok::<_, LedgerError>(row.map_or(self.log.segment(), |row| row.commit.segment))
        };
        let (first, last) = (commit_of(seq - reach)?, commit_of(seq + reach)?);
        let segments = (position.segment..=last).chain((first..position.segment).rev());
        let (mut is_damaged, mut awaits_repair) = (false, None);
        for segment in segments.clone() {
            let scan = self.log.scan(segment)?;
            for (kind, at, payload) in scan.records() {
                let record =
                    Expander { records: Records::Scanned(&scan), lineage: &self.lineage, at };
                if let Some(tail) = record.tail(kind, payload)?
                    && tail.head().is_some_and(|head| head.seq == seq && head.id() == *id)
                {
                    return Ok(Some(tail));
                }
            }
            awaits_repair =
                awaits_repair.or((scan.is_moved() && scan.is_damaged()).then_some(segment));
            is_damaged |=
                scan.has_lost_records() || (segment < self.log.segment() && scan.is_torn());
        }
        let mut found = Certificates::new();
        for segment in segments.filter(|_| is_damaged) {
            self.gather(&self.log.scan(segment)?, seq + 1 - self.depth()..=seq, &mut found)?;
        }
        match (self.tail_from(found, seq, *id)?, awaits_repair) {
            (None, Some(segment)) => Err(self.damaged_cold_file(segment)),
            (tail, _) => Ok(tail),
        }
    }

    pub(super) fn depth(&self) -> u64 {
        self.lineage.genesis().parameters.pipeline_depth
    }

    /// Collects the certificates for batches at `places`, from tails, commits and later batches' evidence.
    fn gather(
        &self,
        scan: &Scan,
        places: RangeInclusive<SeqNo>,
        found: &mut Certificates,
    ) -> Result<(), LedgerError> {
        let may_carry =
            |header: Header| header.first || places.contains(&(header.seq - self.depth()));
        for (kind, at, payload) in scan.records() {
            let record = Expander { records: Records::Scanned(scan), lineage: &self.lineage, at };
            let mut parts = record.tail(kind, payload)?.unwrap_or_default().0;
            parts.extend(record.holding(kind, payload)?);
            if let Some(commit) = record.commit(kind, payload)? {
                let header = commit.proof.certified(&commit.header).clone();
                parts.push(Prepared { header, votes: votes_in(&commit.proof.openings) });
            }
            if kind == Kind::Batch
                && Header::decode_prefix(payload).is_ok_and(may_carry)
                && let Ok(batch) = decode::<Batch>(payload)
            {
                match batch.evidence() {
                    Evidence::None => {}
                    Evidence::Commit(name, openings) => {
                        drop(found.insert(name.id, votes_in(openings)))
                    }
                    Evidence::First(first) => parts.extend(first.tail.0.iter().cloned()),
                }
            }
            parts.retain(|part| places.contains(&part.header.seq));
            found.extend(parts.into_iter().map(|part| (part.header.id(), part.votes)));
        }
        Ok(())
    }

    fn tail_from(
        &self,
        mut certificates: Certificates,
        mut seq: SeqNo,
        mut id: BatchId,
    ) -> Result<Option<Tail>, LedgerError> {
        let mut parts = Vec::new();
        loop {
            let Some(votes) = certificates.remove(&id) else { return Ok(None) };
            let Some(batch) = self.find(seq, &id)? else { return Ok(None) };
            let header = batch.header();
            parts.insert(0, Prepared { header: header.clone(), votes });
            if header.first || parts.len() as u64 == self.depth() {
                return Ok(Some(Tail(parts)));
            }
            (seq, id) = (seq - 1, header.parent);
        }
    }
}
