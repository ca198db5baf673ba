//! Votes for every batch, but opens only every other one.

use crate::world::{Adversary, Conduct};
use iaccf::net::PeerMessage;

pub struct Withholder;

impl Adversary for Withholder {
    fn send(&mut self, _: usize, message: PeerMessage, _: &mut Conduct) -> Vec<PeerMessage> {
        match &message {
            PeerMessage::Commit(batch, _) | PeerMessage::Committed(batch, _)
                if batch.seq.0.is_multiple_of(2) =>
            {
                Vec::new()
            }
            _ => vec![message],
        }
    }
}
