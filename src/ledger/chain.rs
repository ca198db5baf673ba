//! The chain that ends with any stored batch: the committed trunk, then perhaps a branch.

use super::{Ledger, LedgerError};
use crate::crypto::Digest;
use crate::crypto::merkle::{self, Frontier};
use crate::protocol::{Batch, BatchId, CommitProof, Descendant, Header, SeqNo};
use std::ops::Range;

/// Where the batches of one chain lie in a ledger. Places count from genesis along the parent
/// links, and in a well-formed chain they are the sequence numbers.
#[derive(Clone, Debug)]
pub struct Chain {
    /// The last place that is on the committed chain.
    trunk: SeqNo,
    branch: Vec<BatchId>,
}

impl Chain {
    /// The chain of batch `id`, if `ledger` holds all of it.
    pub fn to(
        ledger: &Ledger,
        mut seq: SeqNo,
        mut id: BatchId,
    ) -> Result<Option<Chain>, LedgerError> {
        let (genesis, mut branch) = (ledger.lineage().epochs()[0].id, Vec::new());
        while id != genesis && ledger.id_at(seq)? != Some(id) {
            let Some(batch) = ledger.find(seq, &id)?.filter(|batch| batch.id() == id) else {
                return Ok(None);
            };
            branch.push(id);
            (seq, id) = (batch.header().seq - 1, batch.header().parent);
        }
        branch.reverse();
        Ok(Some(Chain { trunk: if id == genesis { SeqNo(0) } else { seq }, branch }))
    }

    /// The committed chain.
    pub(super) fn committed(ledger: &Ledger) -> Chain {
        Chain { trunk: ledger.committed_seq(), branch: Vec::new() }
    }

    /// The last place.
    pub fn end(&self) -> SeqNo {
        self.trunk + self.branch.len() as u64
    }

    /// The id at `place`.
    pub fn id(&self, ledger: &Ledger, place: SeqNo) -> Result<Option<BatchId>, LedgerError> {
        if place <= self.trunk {
            ledger.id_at(place)
        } else {
            Ok(self.branch.get((place.0 - self.trunk.0 - 1) as usize).copied())
        }
    }

    /// The batch at `place`.
    pub fn batch(&self, ledger: &Ledger, place: SeqNo) -> Result<Option<Batch>, LedgerError> {
        self.id(ledger, place)?.map_or(Ok(None), |id| ledger.find(place, &id))
    }

    /// The root of the history tree's subtree over these places.
    pub fn subtree(&self, ledger: &Ledger, places: Range<u64>) -> Result<Digest, LedgerError> {
        self.subtree_with(ledger, places, &[])
    }

    /// The same, where `known` gives subtrees beyond the end of the chain.
    fn subtree_with(
        &self,
        ledger: &Ledger,
        places: Range<u64>,
        known: &[(Range<u64>, Digest)],
    ) -> Result<Digest, LedgerError> {
        if let Some((_, hash)) = known.iter().find(|(range, _)| *range == places) {
            return Ok(*hash);
        }
        if places.end <= self.trunk.0 + 1 {
            return ledger.index.subtree(places, known);
        }
        if places.end - places.start == 1 {
            return Ok(merkle::leaf_hash(
                &self.id(ledger, SeqNo(places.start))?.ok_or(LedgerError::DamagedIndex)?.0,
            ));
        }
        let (left, right) = merkle::split(&places);
        let hash = |half| self.subtree_with(ledger, half, known);
        Ok(merkle::node_hash(&hash(left)?, &hash(right)?))
    }

    /// Turns the proof of `later` into one for its ancestor at `place`. The certified header may lie
    /// beyond the chain; the path in `proof` then supplies the subtrees that it lacks.
    pub(crate) fn proof(
        &self,
        ledger: &Ledger,
        place: SeqNo,
        later: &Header,
        proof: &CommitProof,
    ) -> Result<CommitProof, LedgerError> {
        if place == later.seq {
            return Ok(proof.clone());
        }
        let certified = proof.certified(later);
        let known_path =
            proof.descendant.iter().flat_map(|descendant| descendant.path.iter().copied());
        let known: Vec<_> =
            merkle::path_ranges(later.seq.0, certified.seq.0).into_iter().zip(known_path).collect();
        let ranges = merkle::path_ranges(place.0, certified.seq.0).into_iter();
        let path = ranges
            .map(|range| self.subtree_with(ledger, range, &known))
            .collect::<Result<_, _>>()?;
        Ok(CommitProof {
            descendant: Some(Descendant { header: certified.clone(), path }),
            openings: proof.openings.clone(),
        })
    }

    /// The path from the batch at `place` to the history root of the batch at `later`.
    pub fn history_path(
        &self,
        ledger: &Ledger,
        place: SeqNo,
        later: SeqNo,
    ) -> Result<Vec<Digest>, LedgerError> {
        merkle::path_ranges(place.0, later.0)
            .into_iter()
            .map(|places| self.subtree(ledger, places))
            .collect()
    }

    /// The history tree over the batches before `place`.
    pub fn history_before(&self, ledger: &Ledger, place: SeqNo) -> Result<Frontier, LedgerError> {
        Frontier::rebuild(place.0, |places| self.subtree(ledger, places))
    }
}
