//! What the log holds.

use super::{Pending, Position};
use crate::crypto::{Digest, PublicKey};
use crate::protocol::{Batch, BatchId, BatchRef, CommitProof, HandoverNotice, Header, Tail, View};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// What a replica has bound itself to in one configuration. None of it ever decreases.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Promises {
    /// The configuration that they are made in.
    pub configuration: BatchId,
    /// The highest view that it has entered.
    pub view: View,
    /// The highest batch that it has voted for.
    pub last_vote: Option<BatchRef>,
    /// The highest batch that it has seen prepared and opened.
    pub lock: Option<BatchRef>,
    /// Set for good once the replica is shown a signature of its own that it does not remember.
    pub amnesia: bool,
}

/// Says that a batch, and so each of its ancestors, is committed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Commit {
    /// The committed batch.
    pub header: Header,
    /// How many batches of its view end with it, P at most.
    pub run: u64,
    /// What shows that it is.
    pub proof: CommitProof,
}

/// Something that consensus asks to have stored.
#[derive(Clone, Debug)]
#[expect(
    clippy::large_enum_variant,
    reason = "every batch has a commit, so a box would save nothing"
)]
#[non_exhaustive]
pub enum Entry {
    /// Comes after its parent.
    Batch(Arc<Batch>),
    /// The tail of a batch whose nonce is about to be opened.
    Tail(Tail),
    /// Comes after the batches that it commits.
    Commit(Commit),
    /// The end of a configuration.
    Handover(Arc<HandoverNotice>),
    /// A certificate that contradicts the committed chain, kept for an audit.
    Conflict(BatchRef, crate::protocol::CommitCertificate),
}

/// Opens each segment, so that a restart needs no earlier one.
#[derive(Serialize, Deserialize)]
pub(super) struct Summary {
    pub service: Digest,
    pub replica: PublicKey,
    pub committed: Option<(Commit, Position)>,
    pub pending: Vec<Pending>,
    pub archived: u64,
    pub lock_tail: Tail,
    pub handovers: Vec<Arc<HandoverNotice>>,
}

/// A record's type, as stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Kind {
    /// Bytes that were found damaged and reported.
    Void,
    Summary,
    Promises,
    Batch,
    Tail,
    Commit,
    Handover,
    Conflict,
    /// Follows the first summary, so that a ledger can be read by itself.
    Genesis,
    ShortPromises,
    ShortTail,
    ShortCommit,
}

impl Promises {
    /// The promises of a replica that has signed nothing in `configuration`.
    pub fn fresh(configuration: BatchId) -> Promises {
        Promises { configuration, view: View(0), last_vote: None, lock: None, amnesia: false }
    }
}

impl Kind {
    pub fn is_promises(self) -> bool {
        matches!(self, Kind::Promises | Kind::ShortPromises)
    }

    /// Peers can replace a batch. Everything else is written twice.
    pub fn copies(self) -> usize {
        if self == Kind::Batch { 1 } else { 2 }
    }
}
