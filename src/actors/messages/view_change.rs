//! The mailbox of the view-change actor.

use super::{Letter, Verified};
use crate::protocol::{BatchId, Epoch, Index, ReplicaId, SeqNo, Tail, View, ViewChange};
use std::sync::Arc;

/// A message for the view-change actor.
///
/// # Contract
///
/// | Receives | Must send to consensus |
/// |---|---|
/// | `Progress`, `Heard` | `Forward` when requests wait; `Leave` on a timeout, or when f+1 replicas are in later views |
/// | `Own`, `Peer` | As the new primary, `NewView` with q view-changes and the tail of their highest lock |
///
/// It must never time out while `Progress` says that the replica is paused. It signs nothing, so a mistake costs only progress.
#[derive(Debug)]
#[non_exhaustive]
pub enum ToViewChange {
    /// From consensus, on every tick and whenever its view changes.
    Progress(Progress),
    /// From consensus: a replica says that it is in `view`.
    Heard {
        /// The configuration that it spoke in.
        configuration: BatchId,
        /// Who spoke.
        replica: ReplicaId,
        /// The view that it is in.
        view: View,
    },
    /// From consensus: our own view-change, now durable.
    Own {
        /// The configuration that it is for.
        configuration: BatchId,
        /// What we signed.
        change: ViewChange,
        /// The tail of its lock.
        tail: Tail,
    },
    /// From the verifier: a peer's view-change, with the tail of its lock, which is from an earlier view.
    Peer(Verified<(BatchId, ViewChange, Tail)>),
}

/// Where consensus stands.
#[derive(Clone, Debug)]
pub struct Progress {
    /// The current configuration.
    pub epoch: Arc<Epoch>,
    /// This replica's place in it.
    pub me: Option<ReplicaId>,
    /// This replica's view.
    pub view: View,
    /// Whether a batch of this view has committed.
    pub settled: bool,
    /// The newest committed batch.
    pub committed: SeqNo,
    /// The index after the committed transactions.
    pub next_index: Index,
    /// Whether this view owes a commit.
    pub batch_waits: bool,
    /// While requests wait that could run, this stays the same until the oldest of them are served:
    /// all that waited when it last changed, or 1/(2N) of a full batch.
    pub oldest_request: Option<u64>,
    /// Whether the replica is in no state to judge the primary.
    pub paused: bool,
}

impl Letter for ToViewChange {
    fn droppable_size(&self) -> Option<usize> {
        match self {
            ToViewChange::Peer(message) => Some(8192 * (1 + message.2.0.len())),
            _ => None,
        }
    }
}
