//! Claims to be far ahead, and serves damaged batches and checkpoints.

use crate::world::{Adversary, Conduct};
use iaccf::net::{ChainPiece, CheckpointMessage, PeerMessage};
use iaccf::protocol::Batch;
use std::sync::Arc;

pub struct FalseSource;

fn emptied(batch: &Arc<Batch>) -> Arc<Batch> {
    Arc::new(Batch::new(batch.header().clone(), batch.evidence().clone(), Vec::new()))
}

impl Adversary for FalseSource {
    fn send(&mut self, _: usize, mut message: PeerMessage, _: &mut Conduct) -> Vec<PeerMessage> {
        match &mut message {
            PeerMessage::Heartbeat(heartbeat) => heartbeat.committed = heartbeat.committed + 1000,
            PeerMessage::Batch(batch) => *batch = emptied(batch),
            PeerMessage::Chain(piece) => {
                *piece = Arc::new(ChainPiece {
                    batches: piece.batches.iter().map(emptied).collect(),
                    proof: piece.proof.clone(),
                })
            }
            PeerMessage::Checkpoint(CheckpointMessage::Chunk(_, 1.., Some(chunk))) => chunk[0] ^= 1,
            _ => {}
        }
        vec![message]
    }
}
