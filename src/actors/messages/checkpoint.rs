//! The mailbox of the checkpoint actor.

use super::{ConnectionId, Letter};
use crate::crypto::PublicKey;
use crate::kv::{CheckpointId, StorePosition, WriteMap};
use crate::net::CheckpointMessage;
use crate::protocol::{BatchId, SeqNo};
use std::sync::Arc;

/// A message for the checkpoint actor.
///
/// # Contract
///
/// | Receives | Must send |
/// |---|---|
/// | `Flush`, `Snapshot`, `Load` | `Flushed`, `Digested` and `Loaded` to execution |
/// | `Peer`, `Client` | Manifests and chunks, through the network |
/// | `Sources`, `Prune` | Nothing; they say whom to fetch from, and what to delete |
///
/// It must never reorder flushes and snapshots, or load a state that is partial or does not match its digest.
#[derive(Debug)]
#[non_exhaustive]
pub enum ToCheckpoint {
    /// From execution: write these committed layers to the store, and answer `Flushed`.
    Flush(Vec<Arc<WriteMap>>, StorePosition),
    /// From execution: save the store under these layers as a checkpoint, and answer `Digested`.
    Snapshot {
        /// The checkpoint's place.
        seq: SeqNo,
        /// The batch that it follows.
        batch: BatchId,
        /// Oldest first.
        layers: Vec<Arc<WriteMap>>,
    },
    /// From execution: put this checkpoint in the store, from wherever it is, and answer `Loaded`.
    Load(CheckpointId),
    /// From execution: checkpoints before this one are no longer needed.
    Prune(SeqNo),
    /// From consensus: the peers to fetch from.
    Sources(Vec<PublicKey>),
    /// From the network: a message from a peer that has the right to read.
    Peer(PublicKey, CheckpointMessage),
    /// From the network: a question from a client that has the right to read.
    Client(ConnectionId, CheckpointMessage),
}

impl Letter for ToCheckpoint {
    fn droppable_size(&self) -> Option<usize> {
        match self {
            ToCheckpoint::Peer(_, message) | ToCheckpoint::Client(_, message) => {
                bcs::serialized_size(message).ok()
            }
            _ => None,
        }
    }
}
