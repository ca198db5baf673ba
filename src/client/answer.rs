//! A committed transaction whose receipt has verified.

use crate::crypto::Digest;
use crate::protocol::{
    BatchId, CommitProof, Handover, Header, Index, Receipt, Reply, Transaction, Version,
};
use std::sync::Arc;

/// What came of a request. Answers from one batch share its header and certificate.
#[derive(Clone, Debug)]
pub struct Answer {
    pub(super) included: Included,
    pub(super) batch: Arc<Certified>,
}

/// A transaction whose path matches some header.
#[derive(Clone, Debug)]
pub(super) struct Included {
    pub index: Index,
    pub transaction: Transaction,
    pub path: Vec<Digest>,
}

/// A header whose commit proof has verified.
#[derive(Debug)]
pub(super) struct Certified {
    pub id: BatchId,
    pub header: Header,
    pub commit: CommitProof,
    pub handovers: Vec<Handover>,
}

impl Answer {
    /// Where the request ran.
    pub fn index(&self) -> Index {
        self.included.index
    }

    /// The procedure's result or error.
    pub fn reply(&self) -> &Reply {
        &self.included.transaction.outcome.reply
    }

    /// The request and its outcome.
    pub fn transaction(&self) -> &Transaction {
        &self.included.transaction
    }

    /// The header of the transaction's batch.
    pub fn header(&self) -> &Header {
        &self.batch.header
    }

    /// The self-contained receipt.
    pub fn receipt(&self) -> Receipt {
        let Included { index, transaction, path } = self.included.clone();
        let Certified { header, commit, handovers, .. } = &*self.batch;
        Receipt {
            version: Version,
            index,
            transaction,
            path,
            header: header.clone(),
            commit: commit.clone(),
            handovers: handovers.clone(),
        }
    }
}
