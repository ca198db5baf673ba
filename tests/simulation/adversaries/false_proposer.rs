//! As primary, proposes batches that no correct replica may vote for.

use crate::world::{Adversary, Conduct};
use iaccf::crypto::Digest;
use iaccf::net::PeerMessage;

#[derive(Clone, Copy, Debug)]
pub enum Lie {
    Result,
    History,
    Time,
    Checkpoint,
    NextConfiguration,
}

impl Lie {
    pub const ALL: [Lie; 5] =
        [Lie::Result, Lie::History, Lie::Time, Lie::Checkpoint, Lie::NextConfiguration];
}

pub struct FalseProposer(pub Lie);

impl Adversary for FalseProposer {
    fn send(&mut self, _: usize, message: PeerMessage, conduct: &mut Conduct) -> Vec<PeerMessage> {
        let wrong = Digest([9; 32]);
        match &message {
            PeerMessage::PrePrepare(proposal) if !proposal.header.first => {
                vec![super::altered(proposal, conduct, |header| match self.0 {
                    Lie::Result => header.transactions_root = wrong,
                    Lie::History => header.history_root = wrong,
                    Lie::Time => header.time += 3_600_000,
                    Lie::Checkpoint => header.new_checkpoint = Some(wrong),
                    Lie::NextConfiguration => header.next_configuration = Some(wrong),
                })]
            }
            _ => vec![message],
        }
    }
}
