//! The mailbox of the consensus actor.

use super::{Letter, Verified};
use crate::crypto::PublicKey;
use crate::execution::Invalid;
use crate::net::PeerMessage;
use crate::protocol::{
    Batch, BatchId, Configuration, Index, Request, RequestId, SeqNo, Tail, View, ViewChange,
};
use std::sync::Arc;

/// A message for consensus.
///
/// # Contract
///
/// | Receives | Must send |
/// |---|---|
/// | `Fresh`, `Stale`, `Recheck` | As primary, `Propose` to execution; `Refuse` to the network when full; the pool to execution for a `Recheck` |
/// | `Peer`, `Connected` | `Execute` to execution, `CheckSignatures` to the verifier, `Heard` to view change, whatever a peer lacks, and a `Reminder` to one that is recalling |
/// | `Executed`, `Proposed`, `Invalid`, `SignaturesChecked` | A `Write` to the ledger writer, for a vote or for leaving the view |
/// | `Costly` | Nothing. It counts towards the primary's dues (`docs/protocol.md`). |
/// | `Synced` | The votes, openings and view-changes that waited for it, and `Opened` to the network |
/// | `Leave`, `NewView`, `Forward` | A view-change, a first batch, or the oldest requests |
/// | `Configuration`, `ExecutionReady`, `Damaged` | The handover when it is due; `Repair` to the ledger writer with a peer's copy |
/// | `TellLock` | Exactly one `Lock` to the network, no lower than any batch that it has opened |
/// | Ticks and commits | Heartbeats; `Progress` to view change; `Committed`, `Status` and `Membership` to the network; `Sources` to checkpoint |
///
/// It must never break the ordering rules (`docs/protocol.md`), send a signed message before
/// its sync (`docs/protocol.md`), or sign while a batch is damaged. A mistake here gets the replica's member blamed.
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
    Fresh {
        /// In the order that they came.
        requests: Verified<Vec<Request>>,
        /// The backup that passed them on, if one did.
        forwarder: Option<PublicKey>,
    },
    /// From execution: waiting requests that can no longer run.
    Stale(Vec<Request>),
    /// From execution: what may run has changed, so every waiting request must be screened again.
    Recheck,
    /// From execution, just before it reports their batch: the requests that took more of it than one
    /// transaction's place, each with its share in millionths.
    Costly(Vec<(RequestId, u32)>),
    /// From execution: this batch is valid, clients' signatures aside, and is now its head.
    Executed(Arc<Batch>),
    /// From execution: this batch, which it was told to run in `view`, is invalid.
    Invalid {
        /// Its id.
        batch: BatchId,
        /// The view in the order.
        view: View,
        /// The first thing wrong with it.
        reason: Invalid,
    },
    /// From execution: the one answer to each `Propose`.
    Proposed {
        /// `None` if no request could run.
        batch: Option<Arc<Batch>>,
        /// The requests that cannot run on this chain.
        rejected: Vec<Request>,
    },
    /// From execution: the configuration in its state, whenever that may have changed.
    Configuration(Box<Configuration>),
    /// From execution: the next index, or `None` while it is far behind the ledger.
    ExecutionReady(Option<Index>),
    /// From the ledger writer: every write up to this ticket is durable.
    Synced(u64),
    /// From the ledger writer: all the committed batches that it knows to be damaged.
    Damaged(Vec<(SeqNo, BatchId)>),
    /// From view change: move to `view`.
    Leave {
        /// Advice for any other configuration is ignored.
        configuration: BatchId,
        /// The view to enter.
        view: View,
        /// For the log and the dashboard.
        reason: LeaveReason,
    },
    /// From view change: as primary, start the view like this.
    NewView(Box<NewView>),
    /// From view change: pass the oldest waiting requests to the primary.
    Forward,
    /// From the network: queries wait to learn the lock.
    TellLock,
}

/// A quorum of view-changes, and the tail of the highest lock among them.
#[derive(Clone, Debug)]
pub struct NewView {
    /// The configuration that they are for.
    pub configuration: BatchId,
    /// The view to start.
    pub view: View,
    /// In order of replica.
    pub view_changes: Vec<ViewChange>,
    /// Empty if none of them has a lock.
    pub tail: Tail,
}

/// Why a replica left a view.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LeaveReason {
    /// Nothing came from the primary within the timeout.
    #[error("the primary is silent")]
    Silence,
    /// A batch stayed uncommitted for too long.
    #[error("a batch did not commit in time")]
    StuckBatch,
    /// Forwarding a request did not get it ordered.
    #[error("the oldest requests are not being served")]
    StarvedRequest,
    /// The new view's first batch did not commit.
    #[error("the view did not start in time")]
    NoNewView,
    /// The service has moved on.
    #[error("other replicas are in a later view")]
    OthersAhead,
    /// Two pre-prepares contradict each other.
    #[error("the primary proposed two batches for one place")]
    Equivocation,
    /// A batch is malformed or invalid, for this reason.
    #[error("the primary proposed a bad batch: {0}")]
    BadBatch(String),
    /// A batch's time is beyond the tolerance.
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
