//! The receipt: a transaction with the proof that a quorum committed it.

use super::malformed::{require, require_signatures};
use super::{
    Batch, BatchId, CommitProof, Descent, Epoch, Fate, Handover, Header, Inclusion, Index, Lineage,
    Malformed, Refusal, Transaction, Version,
};
use crate::crypto::Digest;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// Verifies with nothing but the genesis. As JSON, this is a receipt file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Receipt {
    /// The file's format.
    pub version: Version,
    /// Where the transaction ran.
    pub index: Index,
    /// The request and its outcome.
    pub transaction: Transaction,
    /// From the transaction to the header's `transactions_root`.
    pub path: Vec<Digest>,
    /// The header of its batch.
    pub header: Header,
    /// Shows that a quorum committed that batch.
    pub commit: CommitProof,
    /// From genesis to the header's configuration.
    pub handovers: Vec<Handover>,
}

impl Receipt {
    /// The receipt of the transaction at `index`, if `batch` holds it.
    pub fn assemble(
        batch: &Batch,
        index: Index,
        commit: CommitProof,
        lineage: &Lineage,
    ) -> Option<Receipt> {
        let header = batch.header().clone();
        let Inclusion { transaction, path, .. } = Inclusion::of(batch, index)?;
        let handovers = lineage.handovers_to(lineage.epoch(&header.configuration).ok()?.number);
        Some(Receipt { version: Version, index, transaction, path, header, commit, handovers })
    }

    /// Checks every field, and returns the epoch that signed. It also refuses what lies past a handover
    /// in `lineage`. With only the genesis there, it cannot know whether the signers were still in office.
    ///
    /// A receipt of an earlier service verifies too, unless it is [lost](Malformed::Lost) or
    /// [contested](Malformed::Contested).
    pub fn verify(&self, lineage: &Lineage) -> Result<Arc<Epoch>, Malformed> {
        self.verify_with(lineage, |_| None)
    }

    /// The same, where `is_kept` may know whether a successor's history has the receipt's batch.
    pub(crate) fn verify_with(
        &self,
        lineage: &Lineage,
        is_kept: impl FnOnce(&Descent) -> Option<bool>,
    ) -> Result<Arc<Epoch>, Malformed> {
        let descent = lineage.descent_after(self.founders());
        let lineage = descent.map_or(lineage, Descent::predecessor);
        let own = self.verified_lineage(lineage)?;
        self.check_request(lineage)?;
        // A branch that was given up is lost, though the kept one has handed over since.
        let has_forked = descent.is_some_and(|descent| descent.has_forked_by(&own));
        let known = if has_forked { &own } else { lineage };
        let ends = self.handovers.iter().map(|handover| &handover.header);
        for batch in ends.chain([&self.header]) {
            known.check_in_office(batch).and_then(|()| own.check_in_office(batch))?;
        }
        if let Some(descent) = descent {
            let fate = descent.fate(&self.header, &own);
            let is_lost = matches!(fate, Fate::Beyond | Fate::Forked);
            match if is_lost { Some(false) } else { is_kept(descent) } {
                Some(false) => return Err(descent.loss()),
                None if fate == Fate::Contested => return Err(Malformed::Contested),
                _ => {}
            }
        }
        Ok(own.current().clone())
    }

    /// The first configuration of the service that it says it is from.
    pub(crate) fn founders(&self) -> &BatchId {
        &self.handovers.first().map_or(&self.header, |first| &first.header).configuration
    }

    /// Checks what the signers should have checked before they ordered the request.
    pub(crate) fn check_request(&self, lineage: &Lineage) -> Result<(), Malformed> {
        let (request, window) =
            (&self.transaction.request, lineage.genesis().parameters.request_window);
        request.check_form(lineage.service()).map_err(|refusal| match refusal {
            Refusal::WrongService => Malformed::Request("is for another service"),
            Refusal::BadBundle => Malformed::Request("may not be in a bundle"),
            _ => Malformed::Request("is too large"),
        })?;
        let in_window = request.may_run_at(self.index, window);
        require(in_window, Malformed::Request("does not allow that index"))?;
        require(request.claim().holds(), Malformed::Request("was not signed by its client"))
    }

    /// Checks only that a quorum signed it, which makes it evidence whatever it says. Gives the lineage
    /// that ends with that quorum's configuration.
    pub(crate) fn verified_lineage(&self, lineage: &Lineage) -> Result<Lineage, Malformed> {
        let own = lineage.follow(&self.handovers)?;
        require(
            self.header.includes(self.index, &self.transaction.leaf(self.index), &self.path),
            Malformed::TransactionPath,
        )?;
        let mut claims = Vec::new();
        self.commit.claims(&self.header, own.current(), &mut claims)?;
        require_signatures(&claims)?;
        Ok(own)
    }
}
