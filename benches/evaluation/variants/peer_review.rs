//! A network that does PeerReview's cryptography: every message and reply is signed, and every one
//! received is checked and acknowledged with a signature. The wire has no room for these
//! signatures, so they are made and checked but not sent.

use iaccf::actors::Outbox;
use iaccf::actors::network::{Audience, ToNetwork};
use iaccf::crypto::{Claim, Digest, SecretKey, encode};
use iaccf::net::ClientMessage;
use serde::Serialize;
use std::hint::black_box;
use std::sync::Arc;

const PEERS: usize = 3;

fn sign(key: &SecretKey, message: &impl Serialize) {
    black_box(key.sign(&Digest::of_parts(&[&encode(message)])));
}

pub fn filter(key: Arc<SecretKey>) -> impl FnMut(ToNetwork, &mut Outbox) -> Option<ToNetwork> {
    let sample =
        Claim { key: key.public(), message: Digest::ZERO, signature: key.sign(&Digest::ZERO) };
    move |message, _| {
        match &message {
            ToNetwork::FromPeer(_, received) => {
                assert!(sample.holds());
                sign(&key, received);
            }
            ToNetwork::ToPeers(audience, sent) => {
                for _ in 0..if matches!(audience, Audience::One(_)) { 1 } else { PEERS } {
                    sign(&key, sent);
                    assert!(sample.holds());
                }
            }
            ToNetwork::FromClient(_, _, ClientMessage::Submit(_, requests)) => {
                requests.iter().for_each(|request| sign(&key, request.digest()))
            }
            ToNetwork::Opened(batch, _) => {
                batch.transactions().iter().for_each(|transaction| sign(&key, &transaction.outcome))
            }
            _ => {}
        }
        Some(message)
    }
}
