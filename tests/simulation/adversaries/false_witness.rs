//! Lies to clients: false results, false openings, false refusals and a false index.

use crate::world::Adversary;
use iaccf::net::ServerMessage;
use iaccf::protocol::{Refusal, Reply};

pub struct FalseWitness;

impl Adversary for FalseWitness {
    fn reply(
        &mut self,
        mut message: ServerMessage,
        random: &mut fastrand::Rng,
    ) -> Option<ServerMessage> {
        match &mut message {
            ServerMessage::Status(status) => {
                status.committed_index = status.committed_index + 1_000_000
            }
            ServerMessage::Opened(_, opening) => opening.nonce.0[0] ^= 1,
            ServerMessage::Results(_, entries, _) if random.bool() => {
                return Some(ServerMessage::Refused(
                    Refusal::Expired,
                    entries.iter().map(|entry| entry.request).collect(),
                ));
            }
            ServerMessage::Results(_, entries, _) => entries.iter_mut().for_each(|entry| {
                entry.outcome.reply = Reply::Result(r#"{"value":"false"}"#.into())
            }),
            _ => {}
        }
        Some(message)
    }
}
