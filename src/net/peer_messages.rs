//! What replicas say to each other. A variant's position is its number on the wire.

use crate::crypto::Digest;
use crate::protocol::{
    Batch, BatchId, BatchRef, CheckpointId, CommitCertificate, CommitProof, Evidence,
    HandoverNotice, Header, Manifest, Opening, Request, Rules, SeqNo, Tail, View, ViewChange, Vote,
};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use std::sync::Arc;

/// Requests in one `Forward`. Longer ones are refused.
pub const MAX_FORWARDED_REQUESTS: usize = 1024;
/// Batches in one piece of the chain. Longer ones are refused.
pub const MAX_PIECE_BATCHES: usize = 128;

/// A message between replicas.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum PeerMessage {
    /// Where the sender stands.
    Heartbeat(Heartbeat),
    /// The primary's proposal, with its vote.
    PrePrepare(Arc<PrePrepare>),
    /// A backup's vote.
    Prepare(BatchRef, Vote),
    /// The sender's opened nonce.
    Commit(BatchRef, Opening),
    /// Prepare certificates, for a peer that missed votes.
    Prepared(Tail),
    /// A commit certificate, for a peer that missed openings.
    Committed(BatchRef, CommitCertificate),
    /// A view-change in this configuration, with the tail of its lock.
    ViewChange(BatchId, ViewChange, Tail),
    /// Handovers that the receiver seems to lack.
    Handovers(Vec<Arc<HandoverNotice>>),
    /// Requests that have waited too long, for the primary.
    Forward(Vec<Request>),
    /// Asks for the requests at these positions of a batch.
    FetchRequests(BatchId, Vec<u32>),
    /// The answer to `FetchRequests`.
    Requests(Vec<Request>),
    /// Asks for one whole batch.
    FetchBatch(SeqNo, BatchId),
    /// The answer to `FetchBatch`.
    Batch(Arc<Batch>),
    /// Asks for the committed batches after this one.
    FetchChain(SeqNo),
    /// The answer to `FetchChain`.
    Chain(Arc<ChainPiece>),
    /// A step of state transfer.
    Checkpoint(CheckpointMessage),
    /// Goes with each heartbeat of a replica that signs nothing at present.
    Abstaining {
        /// Whether it has just started, and waits for a `Reminder`.
        recalling: bool,
    },
    /// The answer to a replica that is recalling.
    Reminder(Box<Reminder>),
    /// What the sender runs. It goes with each heartbeat.
    Release(Release),
    /// Goes before a `Chain` that ends with this batch, if its configuration has ended: the path from the
    /// batch to the history of that configuration's handover.
    Anchor(BatchRef, Vec<Digest>),
}

/// What a replica runs, by its own word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Release {
    /// Major, minor and patch.
    pub version: [u16; 3],
    /// The highest rules that it knows.
    pub knows: Rules,
}

impl Release {
    /// That of a replica which cannot say.
    pub const FORMAT_1: Release = Release { version: [0, 1, 0], knows: Rules::FIRST };

    /// This one.
    pub fn own() -> Release {
        let parts = [
            env!("CARGO_PKG_VERSION_MAJOR"),
            env!("CARGO_PKG_VERSION_MINOR"),
            env!("CARGO_PKG_VERSION_PATCH"),
        ];
        Release {
            version: parts.map(|part| part.parse().unwrap_or(u16::MAX)),
            knows: Rules::NEWEST,
        }
    }
}

impl std::fmt::Display for Release {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        let [major, minor, patch] = self.version;
        write!(formatter, "{major}.{minor}.{patch}")
    }
}

/// The latest of the receiver's signatures that the sender holds.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Reminder {
    /// How many handovers the sender holds.
    pub epoch: u64,
    /// The receiver's highest vote.
    pub vote: Option<(BatchRef, Vote)>,
    /// Its highest opening.
    pub opening: Option<(BatchRef, Opening)>,
    /// Its highest view-change, with the configuration.
    pub view_change: Option<(BatchId, ViewChange)>,
    /// The tail of the sender's lock. Its primary voted for it, though the certificates may not say so.
    pub lock: Tail,
}

/// Where a replica stands. Only its connection vouches for it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Heartbeat {
    /// How many handovers the sender holds.
    pub epoch: u64,
    /// The view that it is in.
    pub view: View,
    /// Its newest committed batch.
    pub committed: SeqNo,
    /// The sender's clock, in milliseconds since 1970.
    pub clock: u64,
    /// Asks peers to resend what they have for the batches in flight.
    pub stalled: bool,
}

/// The primary's proposal. Clients sent the requests to everyone, so it only names them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PrePrepare {
    /// The proposed batch's header.
    pub header: Header,
    /// The primary's vote for it.
    pub vote: Vote,
    /// What it carries about earlier batches.
    pub evidence: Evidence,
    /// The digest of each request or bundle, with its signature.
    pub requests: Vec<Digest>,
}

/// Consecutive committed batches, with the proof that the last is committed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ChainPiece {
    /// Oldest first.
    pub batches: Vec<Arc<Batch>>,
    /// For the last batch.
    pub proof: CommitProof,
}

/// State transfer. `None` says that the sender lacks what was asked for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum CheckpointMessage {
    /// Asks for the list of chunks.
    FetchManifest(CheckpointId),
    /// The list of chunks.
    Manifest(CheckpointId, Option<Manifest>),
    /// Asks for the chunk at this position.
    FetchChunk(CheckpointId, u32),
    /// The chunk at this position.
    Chunk(CheckpointId, u32, Option<ByteBuf>),
}

impl PrePrepare {
    /// The proposal of `batch`.
    pub fn of(batch: &Batch, vote: Vote) -> PrePrepare {
        let requests = batch.leads().map(|(_, request)| *request.digest()).collect();
        PrePrepare {
            header: batch.header().clone(),
            vote,
            evidence: batch.evidence().clone(),
            requests,
        }
    }
}

impl PeerMessage {
    /// The first revision of the wire that can decode this message.
    pub(crate) fn revision(&self) -> u32 {
        let is_new = |request: &Request| request.announces().is_some() || request.is_bundled();
        u32::from(match self {
            PeerMessage::Abstaining { .. }
            | PeerMessage::Reminder(_)
            | PeerMessage::Release(_)
            | PeerMessage::Anchor(..) => true,
            PeerMessage::Forward(requests) | PeerMessage::Requests(requests) => {
                requests.iter().any(is_new)
            }
            PeerMessage::Batch(batch) => batch.requests().any(is_new),
            PeerMessage::Chain(piece) => {
                piece.batches.iter().flat_map(|batch| batch.requests()).any(is_new)
            }
            _ => false,
        })
    }

    /// Roughly the memory that this takes, for queues' limits.
    pub fn size(&self) -> usize {
        let encoded = |size: Result<usize, bcs::Error>| size.unwrap_or(usize::MAX / 2);
        256 + match self {
            PeerMessage::Heartbeat(_) | PeerMessage::Prepare(..) | PeerMessage::Commit(..) => 0,
            PeerMessage::Forward(requests) | PeerMessage::Requests(requests) => {
                requests.iter().map(Request::size).sum()
            }
            other => encoded(bcs::serialized_size(other)),
        }
    }
}
