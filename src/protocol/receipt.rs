//! The receipt: a transaction with the proof that a quorum committed it.

use super::malformed::{require, require_signatures};
use super::{
    Batch, CommitProof, Epoch, Handover, Header, Inclusion, Index, Lineage, Malformed, Transaction,
    Version,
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

    /// Checks every field, trusting only the genesis of `lineage`. Returns the epoch that signed.
    pub fn verify(&self, lineage: &Lineage) -> Result<Arc<Epoch>, Malformed> {
        Ok(self.verified_lineage(lineage)?.current().clone())
    }

    /// Verifies, and gives the lineage that ends with the receipt's configuration.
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
