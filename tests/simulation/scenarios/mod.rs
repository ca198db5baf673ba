//! Directed schedules: one test for each fault that the service must survive.

mod backup;
mod bundles;
mod catch_up;
mod clients;
mod crash;
mod departures;
mod membership;
mod network;
mod primary;
mod queries;

use crate::world::{Adversary, Setup, World};
use iaccf::net::PeerMessage;

/// Four running replicas.
fn four() -> World {
    World::running(Setup::default())
}

/// Four running replicas, of which `node` misbehaves from now on.
fn four_with(node: usize, adversary: impl Adversary + 'static) -> World {
    let mut world = four();
    world.nodes[node].faulty = true;
    world.nodes[node].adversary = Some(Box::new(adversary));
    world
}

/// The highest view that a correct replica is in.
fn highest_view(world: &World) -> u64 {
    world
        .nodes
        .iter()
        .filter(|node| !node.faulty)
        .filter_map(|node| Some(node.status.as_ref()?.view.0))
        .max()
        .unwrap()
}

fn carries_openings(message: &PeerMessage) -> bool {
    matches!(message, PeerMessage::Commit(..) | PeerMessage::Committed(..) | PeerMessage::Chain(_))
}
