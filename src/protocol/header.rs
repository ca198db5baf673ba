//! The header: everything that a vote for a batch commits to.

use super::{Index, Rank, SeqNo, View};
use crate::crypto::{Digest, Tag, merkle};
use serde::{Deserialize, Serialize};

/// The hash of a header.
pub type BatchId = Digest;

/// Describes a batch and, through `history_root`, the whole ledger before it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Header {
    /// The id of the batch that created the configuration.
    pub configuration: BatchId,
    /// The view that it was proposed in.
    pub view: View,
    /// Its place in the chain.
    pub seq: SeqNo,
    /// Whether this batch starts its view.
    pub first: bool,
    /// The id of the batch before.
    pub parent: BatchId,
    /// M: the Merkle root over the ids of all earlier batches.
    pub history_root: Digest,
    /// G: the Merkle root over this batch's transactions.
    pub transactions_root: Digest,
    /// The index of its first transaction.
    pub first_index: Index,
    /// How many transactions it has.
    pub count: u32,
    /// Agreed time, in milliseconds since 1970.
    pub time: u64,
    /// The hash of its evidence.
    pub evidence_hash: Digest,
    /// d_C: the digest of the checkpoint from which this batch can be replayed.
    pub checkpoint: Digest,
    /// The digest of the checkpoint C batches back, on every C-th batch.
    pub new_checkpoint: Option<Digest>,
    /// The hash of the next configuration, on the batch that ends this one.
    pub next_configuration: Option<Digest>,
    /// i_g: the index of the last governance transaction before this batch.
    pub last_governance: Index,
}

/// The name under which replicas vote for a batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct BatchRef {
    /// The id of the batch that created the configuration.
    pub configuration: BatchId,
    /// The view that it was proposed in.
    pub view: View,
    /// Its place in the chain.
    pub seq: SeqNo,
    /// The hash of its header.
    pub id: BatchId,
}

impl Header {
    /// The batch's id.
    pub fn id(&self) -> BatchId {
        Digest::of(Tag::Header, self)
    }

    /// Decodes the header at the start of an encoded batch, leaving the rest unread.
    pub(crate) fn decode_prefix(bytes: &[u8]) -> Result<Header, bcs::Error> {
        // Only the two optional digests vary in length; they follow the fixed fields.
        const FIXED_BYTES: usize = 229;
        let optional = |at: usize| at + if bytes.get(at) == Some(&1) { 33 } else { 1 };
        let end = optional(optional(FIXED_BYTES)) + 8;
        crate::crypto::decode(bytes.get(..end).unwrap_or(bytes))
    }

    /// The name that votes for this batch sign.
    pub fn reference(&self) -> BatchRef {
        BatchRef {
            configuration: self.configuration,
            view: self.view,
            seq: self.seq,
            id: self.id(),
        }
    }

    /// The index after this batch's last transaction.
    pub fn next_index(&self) -> Index {
        self.first_index + self.count.into()
    }

    /// Whether `path` shows the transaction with hash `leaf` at `index` in this batch.
    pub fn includes(&self, index: Index, leaf: &Digest, path: &[Digest]) -> bool {
        index.0.checked_sub(self.first_index.0).is_some_and(|position| {
            merkle::verify_inclusion(
                leaf,
                position,
                self.count.into(),
                path,
                &self.transactions_root,
            )
        })
    }

    /// Whether `path` shows batch `id` at `seq` among this batch's ancestors.
    pub fn descends_from(&self, seq: SeqNo, id: &BatchId, path: &[Digest]) -> bool {
        merkle::verify_inclusion(
            &merkle::leaf_hash(&id.0),
            seq.0,
            self.seq.0,
            path,
            &self.history_root,
        )
    }
}

impl BatchRef {
    /// The batch's rank within its configuration.
    pub fn rank(&self) -> Rank {
        Rank { view: self.view, seq: self.seq }
    }
}
