//! Ways for a replica to misbehave, one to a file.

mod censor;
mod colluders;
mod equivocator;
mod false_proposer;
mod false_reader;
mod false_source;
mod false_witness;
mod mangler;
mod noise;
mod replayer;
mod starver;
mod trickler;
mod withholder;

pub use censor::Censor;
pub use colluders::{Credulous, SloppySigner, Thief, forged};
pub use equivocator::Equivocator;
pub use false_proposer::{FalseProposer, Lie};
pub use false_reader::FalseReader;
pub use false_source::FalseSource;
pub use false_witness::FalseWitness;
pub use mangler::Mangler;
pub use noise::Noise;
pub use replayer::Replayer;
pub use starver::Starver;
pub use trickler::Trickler;
pub use withholder::Withholder;

use crate::world::{Adversary, Conduct};
use iaccf::net::{PeerMessage, PrePrepare};
use iaccf::protocol::{Header, Vote};
use std::sync::Arc;

/// One of the adversaries that can act alone, among `nodes` nodes.
pub fn any(random: &mut fastrand::Rng, nodes: usize) -> Box<dyn Adversary> {
    match random.u8(..9) {
        0 => Box::new(Censor(random.usize(..2))),
        1 => Box::new(Equivocator),
        2 => Box::new(FalseProposer(random.choice(Lie::ALL).unwrap())),
        3 => Box::new(FalseSource),
        4 => Box::new(FalseWitness),
        5 => Box::new(Noise::default()),
        6 => Box::new(Replayer),
        7 => Box::new(Starver(random.usize(..nodes))),
        _ => Box::new(Withholder),
    }
}

/// `proposal` with its header changed, and signed anew.
fn altered(
    proposal: &PrePrepare,
    conduct: &Conduct,
    alter: impl FnOnce(&mut Header),
) -> PeerMessage {
    let mut header = proposal.header.clone();
    alter(&mut header);
    let vote = Vote::sign(conduct.key, proposal.vote.replica, &header.reference());
    PeerMessage::PrePrepare(Arc::new(PrePrepare { header, vote, ..proposal.clone() }))
}
