//! The consensus actor's mailbox.

use crate::actors::Letter;
use crate::actors::verifier::Verified;
use crate::crypto::PublicKey;
use crate::execution::Invalid;
use crate::net::PeerMessage;
use crate::protocol::{
    Batch, BatchId, Configuration, Index, Request, SeqNo, Tail, View, ViewChange,
};
use std::sync::Arc;

/// A message for consensus.
#[derive(Debug)]
#[non_exhaustive]
pub enum ToConsensus {
    /// From the verifier: a peer's message.
    Peer(PublicKey, Verified<PeerMessage>),
    /// From the verifier: the first transaction of a batch with a forged signature, if any.
    SignaturesChecked(BatchId, Verified<Option<Index>>),
    /// From the network: a link to this peer is up.
    Connected(PublicKey),
    /// From execution: requests that have not run on its chain, and may.
    Fresh { requests: Verified<Vec<Request>>, forwarder: Option<PublicKey> },
    /// From execution: waiting requests that can no longer run.
    Stale(Vec<Request>),
    /// From execution: what may run has changed, so every waiting request must be screened again.
    Recheck,
    /// From execution: this batch is valid, clients' signatures aside, and is now its head.
    Executed(Arc<Batch>),
    /// From execution: this batch, which it was told to run in `view`, is invalid.
    Invalid { batch: BatchId, view: View, reason: Invalid },
    /// From execution: the one answer to each `Propose`.
    Proposed { batch: Option<Arc<Batch>>, rejected: Vec<Request> },
    /// From execution: the configuration in its state, whenever that may have changed.
    Configuration(Box<Configuration>),
    /// From execution: the next index, or `None` while it is far behind the ledger.
    ExecutionReady(Option<Index>),
    /// From the ledger writer: every write up to this ticket is durable.
    Synced(u64),
    /// From the ledger writer: all the committed batches that it knows to be damaged.
    Damaged(Vec<(SeqNo, BatchId)>),
    /// From view change: move to `view`.
    Leave { configuration: BatchId, view: View, reason: LeaveReason },
    /// From view change: as primary, start the view like this.
    NewView(Box<NewView>),
    /// From view change: pass the oldest waiting requests to the primary.
    Forward,
}

/// A quorum of view-changes, and the tail of the highest lock among them.
#[derive(Clone, Debug)]
pub struct NewView {
    pub configuration: BatchId,
    pub view: View,
    pub view_changes: Vec<ViewChange>,
    pub tail: Tail,
}

/// Why a replica left a view.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LeaveReason {
    #[error("the primary is silent")]
    Silence,
    #[error("a batch did not commit in time")]
    StuckBatch,
    #[error("the oldest requests are not being served")]
    StarvedRequest,
    #[error("the view did not start in time")]
    NoNewView,
    #[error("other replicas are in a later view")]
    OthersAhead,
    #[error("the primary proposed two batches for one place")]
    Equivocation,
    #[error("the primary proposed a bad batch: {0}")]
    BadBatch(String),
    #[error("a batch's time is ahead of this machine's clock")]
    Clock,
}

impl Letter for ToConsensus {
    fn droppable_size(&self) -> Option<usize> {
        match self {
            // The verifier has already moved on to the new configuration, and would not pass it again.
            ToConsensus::Peer(_, message) if matches!(**message, PeerMessage::Handovers(_)) => None,
            ToConsensus::Peer(_, message) => Some(message.size()),
            ToConsensus::Fresh { requests, .. } => Some(requests.iter().map(Request::size).sum()),
            _ => None,
        }
    }
}
