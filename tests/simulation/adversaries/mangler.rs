//! Mangles bundles wherever they pass: in proposals, in what peers fetch, and in what clients are told.

use crate::common::bundles::unsigned;
use crate::world::{Adversary, Conduct};
use iaccf::net::{ChainPiece, PeerMessage, ServerMessage};
use iaccf::protocol::{Batch, Request};
use std::sync::Arc;

pub struct Mangler;

/// Either has the bundle's id, and a call has its digest too.
fn mangle(bundle: &mut Request, random: &mut fastrand::Rng) {
    if let Some(call) = bundle.call(random.usize(..bundle.calls())) {
        *bundle = if random.bool() { call } else { unsigned(bundle) };
    }
}

fn reordered(batch: &Arc<Batch>) -> Arc<Batch> {
    let mut transactions = batch.transactions().to_vec();
    transactions
        .chunk_by_mut(|a, b| a.request.digest() == b.request.digest())
        .for_each(<[_]>::reverse);
    Arc::new(Batch::new(batch.header().clone(), batch.evidence().clone(), transactions))
}

impl Adversary for Mangler {
    fn send(
        &mut self,
        _: usize,
        mut message: PeerMessage,
        conduct: &mut Conduct,
    ) -> Vec<PeerMessage> {
        match &mut message {
            PeerMessage::Requests(requests) | PeerMessage::Forward(requests) => {
                requests.iter_mut().for_each(|request| mangle(request, conduct.random))
            }
            PeerMessage::Batch(batch) => *batch = reordered(batch),
            PeerMessage::Chain(piece) => {
                let batches = piece.batches.iter().map(reordered).collect();
                *piece = Arc::new(ChainPiece { batches, proof: piece.proof.clone() })
            }
            PeerMessage::PrePrepare(proposal)
                if proposal.header.count as usize > proposal.requests.len() =>
            {
                let requests = &mut Arc::make_mut(proposal).requests;
                match conduct.random.u8(..8) {
                    0 => requests.push(requests[requests.len() - 1]),
                    1 => requests.reverse(),
                    2 => message = super::altered(proposal, conduct, |header| header.count -= 1),
                    _ => {}
                }
            }
            _ => {}
        }
        vec![message]
    }

    fn reply(
        &mut self,
        mut message: ServerMessage,
        random: &mut fastrand::Rng,
    ) -> Option<ServerMessage> {
        if let ServerMessage::BundleResults(_, entries) = &mut message {
            for entry in entries {
                match random.u8(..4) {
                    0 => drop(entry.outcomes.pop()),
                    1 => entry.outcomes.reverse(),
                    2 => entry.outcomes.push(entry.outcomes[0].clone()),
                    _ => {
                        entry.outcomes.remove(0);
                        entry.index.0 += 1
                    }
                }
            }
        }
        Some(message)
    }
}
