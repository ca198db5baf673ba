//! A batch: its header, the evidence that it carries about earlier batches, and its transactions.

use super::malformed::require;
use super::stretch::{Packed, Unpacked, stretches};
use super::{
    BatchId, BatchRef, CommitCertificate, Handover, Header, Index, Lineage, Malformed, Request,
    Tail, Transaction, ViewChange,
};
use crate::crypto::{Claim, Digest, Tag, merkle};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::sync::OnceLock;

/// What a batch records about the batches before it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Evidence {
    /// The view is not yet P batches long.
    None,
    /// The certificate of the batch P places back.
    Commit(BatchRef, CommitCertificate),
    /// The right to start a view.
    First(Box<FirstEvidence>),
}

/// The evidence of a view's first batch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FirstEvidence {
    /// The parent's tail.
    pub tail: Tail,
    /// Present when the parent ended the previous configuration, genesis aside.
    pub handover: Option<Handover>,
    /// From a quorum, except in view 0.
    pub view_changes: Vec<ViewChange>,
}

/// The unit of ordering and of the ledger.
#[derive(Debug)]
pub struct Batch {
    header: Header,
    evidence: Evidence,
    transactions: Vec<Transaction>,
    reference: BatchRef,
    tree: OnceLock<merkle::Tree>,
}

impl Evidence {
    /// What a header commits to.
    pub fn digest(&self) -> Digest {
        Digest::of(Tag::Evidence, self)
    }

    /// Checks that this is the evidence of `header`, and collects its signatures. Whether it is the
    /// right evidence for that place in a chain is for [`ChainTip`](super::ChainTip) to say.
    pub fn claims(
        &self,
        header: &Header,
        lineage: &Lineage,
        claims: &mut Vec<Claim>,
    ) -> Result<(), Malformed> {
        require(
            self.digest() == header.evidence_hash,
            Malformed::Evidence("it does not match the header"),
        )?;
        let epoch = lineage.epoch(&header.configuration)?;
        let first = match self {
            Evidence::None => return Ok(()),
            Evidence::Commit(batch, openings) => return openings.claims(batch, epoch, claims),
            Evidence::First(first) => first,
        };
        if let Some(parent) = first.tail.head() {
            first.tail.check_shape(lineage.genesis().parameters.pipeline_depth)?;
            first.tail.claims(lineage.epoch(&parent.configuration)?, claims)?;
        }
        if let Some(handover) = &first.handover {
            handover.claims(lineage.epoch(&handover.header.configuration)?, claims)?;
        }
        if header.view.0 == 0 {
            return require(
                first.view_changes.is_empty(),
                Malformed::Evidence("view 0 needs no view-changes"),
            );
        }
        epoch.configuration.check_quorum(first.view_changes.iter().map(|change| change.replica))?;
        for change in &first.view_changes {
            require(
                change.view == header.view,
                Malformed::Evidence("a view-change is for another view"),
            )?;
            claims.push(change.claim(epoch)?);
        }
        Ok(())
    }
}

impl Batch {
    /// Joins the parts without checking them.
    pub fn new(header: Header, evidence: Evidence, transactions: Vec<Transaction>) -> Batch {
        Batch {
            reference: header.reference(),
            header,
            evidence,
            transactions,
            tree: OnceLock::new(),
        }
    }

    /// Joins the parts, first setting the header's `count` and `transactions_root` to match.
    pub fn seal(mut header: Header, evidence: Evidence, transactions: Vec<Transaction>) -> Batch {
        let tree = tree_of(header.first_index, &transactions);
        header.count = transactions.len() as u32;
        header.transactions_root = tree.root();
        Batch { tree: tree.into(), ..Batch::new(header, evidence, transactions) }
    }

    /// The header.
    pub fn header(&self) -> &Header {
        &self.header
    }

    /// The evidence.
    pub fn evidence(&self) -> &Evidence {
        &self.evidence
    }

    /// The transactions, in order.
    pub fn transactions(&self) -> &[Transaction] {
        &self.transactions
    }

    /// The transactions with their indices.
    pub fn indexed(&self) -> impl Iterator<Item = (Index, &Transaction)> {
        (0..).map(|offset| self.header.first_index + offset).zip(&self.transactions)
    }

    /// The transactions' requests.
    pub fn requests(&self) -> impl Iterator<Item = &Request> {
        self.transactions.iter().map(|transaction| &transaction.request)
    }

    /// The transactions under each client signature, with the index of the first: one that was singly
    /// signed, or consecutive calls of a bundle.
    pub fn stretches(&self) -> impl Iterator<Item = (Index, &[Transaction])> {
        let mut next = self.header.first_index;
        stretches(&self.transactions).map(move |stretch| {
            let after = next + stretch.len() as u64;
            (std::mem::replace(&mut next, after), stretch)
        })
    }

    /// The first request of each [stretch](Self::stretches), with its index.
    pub(crate) fn leads(&self) -> impl Iterator<Item = (Index, &Request)> {
        self.stretches().map(|(index, stretch)| (index, &stretch[0].request))
    }

    /// The requests as their clients sent them, with bundles whole.
    pub(crate) fn sent(&self) -> impl Iterator<Item = Request> {
        self.leads().map(|(_, request)| request.whole())
    }

    /// The hash of the header.
    pub fn id(&self) -> BatchId {
        self.reference.id
    }

    /// The name that votes sign.
    pub fn reference(&self) -> BatchRef {
        self.reference
    }

    /// The Merkle tree over the transactions.
    pub fn tree(&self) -> &merkle::Tree {
        self.tree.get_or_init(|| tree_of(self.header.first_index, &self.transactions))
    }

    /// Whether the batch ends with a governance transaction.
    pub fn has_governance(&self) -> bool {
        self.transactions.last().is_some_and(Transaction::is_governance)
    }

    /// No less than the encoded size of the transactions, plus a typical header and evidence.
    pub fn size(&self) -> usize {
        let outcomes = self.transactions.iter().map(|call| call.outcome.reply.text().len() + 40);
        1024 + self.leads().map(|(_, request)| request.size()).chain(outcomes).sum::<usize>()
    }

    /// Whether it is within `bytes`, and so within about six times that as text. A bundle counts once
    /// more, spelt out: its encoding has each procedure's name once, and its text has it for each call.
    pub(crate) fn fits_in(&self, bytes: usize) -> bool {
        let bundles = self.leads().filter(|(_, request)| request.is_bundled());
        let spelt: usize = bundles.map(|(_, request)| request.size()).sum();
        bcs::serialized_size(self).is_ok_and(|size| size + spelt <= bytes)
    }

    /// Checks that the transactions and the evidence are the ones that the header commits to.
    pub fn check_hashes(&self) -> Result<(), Malformed> {
        require(
            self.evidence.digest() == self.header.evidence_hash,
            Malformed::Evidence("it does not match the header"),
        )?;
        self.check_body()
    }

    /// Checks that the transactions are the ones that the header commits to.
    pub fn check_body(&self) -> Result<(), Malformed> {
        require(
            self.transactions.len() == self.header.count as usize
                && self.tree().root() == self.header.transactions_root,
            Malformed::Body,
        )
    }
}

fn tree_of(first_index: Index, transactions: &[Transaction]) -> merkle::Tree {
    merkle::Tree::new(
        transactions
            .iter()
            .zip(0..)
            .map(|(transaction, offset)| transaction.leaf(first_index + offset))
            .collect(),
    )
}

impl Serialize for Batch {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (&self.header, &self.evidence, Packed(&self.transactions)).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Batch {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Batch, D::Error> {
        Deserialize::deserialize(deserializer).map(|(header, evidence, Unpacked(transactions))| {
            Batch::new(header, evidence, transactions)
        })
    }
}
