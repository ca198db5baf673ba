//! As primary, gives half of the backups another valid batch for the same place.

use crate::world::{Adversary, Conduct};
use iaccf::net::PeerMessage;

pub struct Equivocator;

impl Adversary for Equivocator {
    fn send(&mut self, to: usize, message: PeerMessage, conduct: &mut Conduct) -> Vec<PeerMessage> {
        let PeerMessage::PrePrepare(proposal) = &message else { return vec![message] };
        if to.is_multiple_of(2) || proposal.header.seq.0 < 3 {
            return vec![message];
        }
        let twin = super::altered(proposal, conduct, |header| header.time += 1);
        let PeerMessage::PrePrepare(signed) = &twin else { unreachable!() };
        let batch = signed.header.reference();
        let opened = PeerMessage::Commit(batch, signed.vote.open(conduct.key, &batch));
        vec![twin, opened]
    }
}
