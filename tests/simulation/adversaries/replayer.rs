//! Sends again what anyone has sent before, and reports no lock in its view-changes.

use crate::world::{Adversary, Conduct};
use iaccf::net::PeerMessage;
use iaccf::protocol::{Tail, ViewChange};

pub struct Replayer;

impl Adversary for Replayer {
    fn send(&mut self, _: usize, message: PeerMessage, conduct: &mut Conduct) -> Vec<PeerMessage> {
        if let PeerMessage::ViewChange(configuration, change, _) = &message {
            return vec![PeerMessage::ViewChange(
                *configuration,
                ViewChange::sign(conduct.key, change.replica, configuration, change.view, None),
                Tail::default(),
            )];
        }
        let old = conduct
            .random
            .choice(&conduct.witness.old_messages)
            .filter(|_| conduct.random.u8(..4) == 0);
        std::iter::once(message).chain(old.cloned()).collect()
    }
}
