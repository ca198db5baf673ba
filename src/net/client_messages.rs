//! What clients and replicas say to each other. A variant's position is its number on the wire.

use super::{ChainPiece, CheckpointMessage, Query, QueryAnswer, Release};
use crate::crypto::Digest;
use crate::protocol::{
    Authenticator, Batch, BatchId, BatchRef, CommitProof, Demand, Handover, Header, Index, Opening,
    Outcome, Receipt, Refusal, Request, RequestId, Rules, Seal, SeqNo, Tail, View,
};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// From a client.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ClientMessage {
    /// Asks where the replica stands.
    Status,
    /// Asks for these requests to be ordered, or looked up.
    Submit(Interest, Vec<Request>),
    /// Asks for the handovers after this many.
    FetchHandovers(u64),
    /// Asks for the receipt of a committed transaction.
    FetchReceipt(Index),
    /// Asks for the committed batches after this one.
    FetchChain(SeqNo),
    /// Asks for any stored batch, committed or not.
    FetchBatch(SeqNo, BatchId),
    /// Asks for the tail that the replica opened a batch on.
    FetchTail(SeqNo, BatchId),
    /// Asks for part of a checkpoint.
    Checkpoint(CheckpointMessage),
    /// Asks the replica to seal the package that the enforcer has fetched from it.
    Demand(Box<Demand>),
    /// Asks what the replica runs. Only one whose greeting has a revision understands it.
    Release,
    /// Asks for a procedure to be run without ordering it. This too needs a revision.
    Query(Arc<Query>),
}

/// What a client wants from one replica for the requests that it sends there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Interest {
    /// Only the replica's opening.
    Opening,
    /// Also header, outcome and path.
    Result,
    /// The result of a request that has run. One that has not is left unordered.
    Lookup,
}

/// From a replica.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ServerMessage {
    /// Where the replica stands.
    Status(ReplicaStatus),
    /// This replica's part of the commit certificate for a batch with the client's requests.
    Opened(BatchRef, Opening),
    /// Results in one batch. The proof comes with them, or later in a message with no entries.
    Results(Box<Header>, Vec<ResultEntry>, Option<Box<CommitProof>>),
    /// These requests will not be ordered here.
    Refused(Refusal, Vec<RequestId>),
    /// The handovers asked for, or the first few of them.
    Handovers(Vec<Handover>),
    /// The answer to `FetchReceipt`.
    Receipt(Index, Result<Box<Receipt>, Refusal>),
    /// `NotFound` says that nothing later is committed.
    Chain(SeqNo, Result<Arc<ChainPiece>, Refusal>),
    /// The answer to `FetchBatch`.
    Batch(BatchId, Result<Arc<Batch>, Refusal>),
    /// The answer to `FetchTail`.
    Tail(BatchId, Result<Tail, Refusal>),
    /// Part of a checkpoint.
    Checkpoint(Result<CheckpointMessage, Refusal>),
    /// With the demand's hash.
    Seal(Digest, Result<Box<Seal>, Refusal>),
    /// What the replica runs, and the rules in force there, once it has a state.
    Release(Release, Option<Rules>),
    /// With the query's `id` and `at`. `NotFound` says that the state there is no longer kept.
    Query(u64, Option<SeqNo>, Result<Box<QueryAnswer>, Refusal>),
}

/// What a client lacks to complete one receipt, the certificate aside.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ResultEntry {
    /// Which request ran.
    pub request: RequestId,
    /// The one in the ledger, which may not be the one that this client sent.
    pub authenticator: Authenticator,
    /// Where it ran.
    pub index: Index,
    /// What came of it.
    pub outcome: Outcome,
    /// From the transaction to the header's `transactions_root`.
    pub path: Vec<Digest>,
}

/// What a replica is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ReplicaState {
    /// Voting in a view that works.
    Active,
    /// Waiting for a view's first batch to commit.
    ChangingView,
    /// Keeping up without voting, until the next view change.
    Following,
    /// Fetching or replaying the ledger or a checkpoint.
    CatchingUp,
    /// Hearing from too few replicas to commit anything.
    NoQuorum,
    /// Not voted in yet.
    Joining,
    /// Voted out, and serving data until its successors commit.
    Retiring,
    /// Signing nothing until peers have replaced damaged batches.
    Repairing,
    /// Signing nothing ever again, because it has forgotten something that it signed.
    DataLost,
}

/// One replica's account of itself. Nobody else vouches for it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReplicaStatus {
    /// What it is doing.
    pub state: ReplicaState,
    /// How many handovers it holds.
    pub epoch: u64,
    /// The view that it is in.
    pub view: View,
    /// Whether it is that view's primary.
    pub primary: bool,
    /// Its newest committed batch.
    pub committed_seq: SeqNo,
    /// Its newest committed transaction.
    pub committed_index: Index,
    /// The replicas that it has not heard from lately, with the milliseconds since it last did.
    pub missing: Vec<(String, u64)>,
    /// What its operator should know, in plain words.
    pub warnings: Vec<String>,
}

impl ClientMessage {
    /// The answer that refuses this query, if it is one that reads ledger data.
    pub fn refused(&self, refusal: Refusal) -> Option<ServerMessage> {
        Some(match self {
            ClientMessage::Status
            | ClientMessage::Submit(..)
            | ClientMessage::Release
            | ClientMessage::FetchHandovers(_) => return None,
            ClientMessage::FetchReceipt(index) => ServerMessage::Receipt(*index, Err(refusal)),
            ClientMessage::FetchChain(after) => ServerMessage::Chain(*after, Err(refusal)),
            ClientMessage::FetchBatch(_, id) => ServerMessage::Batch(*id, Err(refusal)),
            ClientMessage::FetchTail(_, id) => ServerMessage::Tail(*id, Err(refusal)),
            ClientMessage::Checkpoint(_) => ServerMessage::Checkpoint(Err(refusal)),
            ClientMessage::Demand(demand) => ServerMessage::Seal(demand.digest(), Err(refusal)),
            ClientMessage::Query(query) => ServerMessage::Query(query.id, query.at, Err(refusal)),
        })
    }
}

impl ServerMessage {
    /// Whether this is the answer to the query `question`.
    pub fn answers(&self, question: &ClientMessage) -> bool {
        match (self, question) {
            (ServerMessage::Receipt(index, _), ClientMessage::FetchReceipt(asked)) => {
                index == asked
            }
            (ServerMessage::Chain(after, _), ClientMessage::FetchChain(asked)) => after == asked,
            (ServerMessage::Batch(id, _), ClientMessage::FetchBatch(_, asked))
            | (ServerMessage::Tail(id, _), ClientMessage::FetchTail(_, asked)) => id == asked,
            (ServerMessage::Checkpoint(_), ClientMessage::Checkpoint(_))
            | (ServerMessage::Release(..), ClientMessage::Release) => true,
            (ServerMessage::Seal(demand, _), ClientMessage::Demand(asked)) => {
                *demand == asked.digest()
            }
            _ => false,
        }
    }
}

impl ReplicaState {
    /// The state's name, as in JSON.
    pub fn as_str(self) -> &'static str {
        match self {
            ReplicaState::Active => "active",
            ReplicaState::ChangingView => "changing_view",
            ReplicaState::Following => "following",
            ReplicaState::CatchingUp => "catching_up",
            ReplicaState::NoQuorum => "no_quorum",
            ReplicaState::Joining => "joining",
            ReplicaState::Retiring => "retiring",
            ReplicaState::Repairing => "repairing",
            ReplicaState::DataLost => "data_lost",
        }
    }
}
