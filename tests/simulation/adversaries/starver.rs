//! Sends nothing at all to one node.

use crate::world::{Adversary, Conduct};
use iaccf::net::PeerMessage;

pub struct Starver(pub usize);

impl Adversary for Starver {
    fn send(&mut self, to: usize, message: PeerMessage, _: &mut Conduct) -> Vec<PeerMessage> {
        if to == self.0 { Vec::new() } else { vec![message] }
    }
}
