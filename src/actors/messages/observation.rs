//! What actors report for operators. Nothing in the protocol depends on any of it.

use super::{LeaveReason, Millis};
use crate::crypto::Digest;
use crate::kv::CheckpointId;
use crate::net::{Release, ReplicaStatus};
use crate::protocol::{Batch, BatchRef, Lineage, Refusal, ReplicaId, Rules, SeqNo, View};
use std::sync::Arc;
use std::time::Duration;

/// Something that happened, or how things stand.
#[derive(Debug)]
#[non_exhaustive]
pub enum Observation {
    /// From consensus, with every heartbeat.
    Standing(Box<Standing>),
    /// A batch has committed, with these ballots seen.
    Committed(Arc<Batch>, Ballots),
    /// The replica has moved to a later view.
    LeftView {
        /// The new view.
        to: View,
        /// Why it moved.
        reason: LeaveReason,
    },
    /// A snapshot is on disk.
    CheckpointTaken(CheckpointId),
    /// Chunks fetched, and in all; or `None` once the transfer has ended.
    Transfer(SeqNo, Option<(usize, usize)>),
    /// So many requests were refused.
    Refused(Refusal, usize),
    /// How many requests took how long from arrival to commit.
    Latencies(Vec<(Millis, usize)>),
    /// A sync of the log took this long.
    Synced(Duration),
    /// A peer's message failed its checks.
    BadMessage,
    /// From execution: the rules in force, whenever they may have changed.
    Rules(Rules),
    /// A proof with this id is on disk.
    ProofSaved(Digest),
    /// A query was answered or refused.
    Query {
        /// Whether the procedure gave a result, or why it was not run.
        outcome: Result<bool, Refusal>,
        /// What it cost.
        fuel: u64,
        /// Since it came.
        waited: Millis,
    },
    /// From the ledger writer, if it has a cold folder, whenever this changes.
    Cold(ColdStatus),
}

/// How the cold folder stands.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ColdStatus {
    /// What is wrong with it, and what to do.
    pub trouble: Option<String>,
    /// How many of the log's segments have moved there.
    pub moved: u32,
    /// How many more are due to.
    pub waiting: u32,
}

/// How consensus stands.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Standing {
    /// The configurations that it knows.
    pub lineage: Lineage,
    /// What it tells clients.
    pub status: ReplicaStatus,
    /// One for each replica of the current configuration, this one too.
    pub replicas: Vec<PeerStanding>,
    /// This view's uncommitted batches, each with its number of transactions if that is known.
    pub in_flight: Vec<(BatchRef, Option<u32>, Ballots)>,
    /// By how many batches a correct replica is ahead.
    pub lag: u64,
    /// Requests in the pool.
    pub waiting_requests: usize,
    /// For how long the same request has been the oldest.
    pub oldest_waiting: Millis,
}

/// What this replica knows of one replica.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PeerStanding {
    /// Its view and its committed batch, by its own last word.
    pub position: Option<(View, SeqNo)>,
    /// By how many batches it was then behind the replica that reports.
    pub behind: u64,
    /// The highest batch that it was seen to vote for.
    pub last_vote: Option<BatchRef>,
    /// False if it says that it signs nothing, as when its data is lost or damaged.
    pub can_vote: bool,
    /// What it runs, if it has been heard from lately.
    pub release: Option<Release>,
}

/// Who voted for a batch, and who opened.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Ballots {
    /// Those whose vote has come.
    pub voted: Vec<ReplicaId>,
    /// Those whose nonce has come.
    pub opened: Vec<ReplicaId>,
}

/// Work to be done on an actor's own data, between its other jobs. It must be brief.
pub struct Probe<T: ?Sized>(Box<dyn FnOnce(&T) + Send>);

impl<T: ?Sized> Probe<T> {
    /// Wraps `look`.
    pub fn new(look: impl FnOnce(&T) + Send + 'static) -> Probe<T> {
        Probe(Box::new(look))
    }

    /// Runs it.
    pub fn run(self, subject: &T) {
        (self.0)(subject);
    }
}

impl<T: ?Sized> std::fmt::Debug for Probe<T> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("Probe")
    }
}
