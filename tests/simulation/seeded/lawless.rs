//! One run with any number of faulty replicas, ending in an audit.

use super::chaos::{self, Director};
use crate::adversaries::{Credulous, SloppySigner, Thief, forged};
use crate::common::founders::client_key;
use crate::world::{AuditOutcome, Setup, T, World};
use std::sync::Arc;

pub fn run(setup: Setup) -> (World, AuditOutcome) {
    let mut world = World::founded(setup);
    let mut director = Director::new(&mut world);
    let count = world.random.usize(..=setup.replicas).max(world.random.usize(..=setup.replicas));
    if count <= director.budget {
        chaos::run_with(&mut world, &mut director, count);
        return (world, AuditOutcome::Consistent);
    }
    (world.lawless, director.budget) = (true, 0);
    let faulty = world.random.choose_multiple(0..setup.replicas, count);
    faulty.iter().for_each(|node| world.nodes[*node].faulty = true);
    match world.random.u8(..9) {
        0..=2 => split_brain(&mut world, &mut director, &faulty),
        3..=4 => roll_back(&mut world, &mut director, &faulty),
        plot => collude(&mut world, &mut director, &faulty, plot),
    }
    world.heal();
    director.play(&mut world, T, false);
    let withheld = world.random.u64(..) & world.random.u64(..);
    let outcome = world.audit(&|node| withheld >> node & 1 == 0);
    (world, outcome)
}

fn start_everyone(world: &mut World) {
    (0..world.nodes.len()).for_each(|node| world.start(node));
}

/// Each faulty replica runs twice, once on each side of a partition with a client of its own.
fn split_brain(world: &mut World, director: &mut Director, faulty: &[usize]) {
    start_everyone(world);
    let together = world.random.u64(..2 * T);
    director.play(world, together, false);
    let mut side: Vec<usize> =
        (0..world.nodes.len()).filter(|node| !faulty.contains(node)).step_by(2).collect();
    for node in faulty {
        let twin = world.add_node(*node);
        world.nodes[twin].faulty = true;
        world.nodes[twin].ledger = world.nodes[*node].ledger.copy(&world.nodes[twin].power);
        side.push(twin);
    }
    let nodes = world.nodes.len();
    world.weather.isolate(&side, nodes);
    world.hide_from(0, &side);
    world.hide_from(1, &(0..nodes).filter(|node| !side.contains(node)).collect::<Vec<_>>());
    start_everyone(world);
    director.play(world, 4 * T, false);
}

/// The faulty replicas put back old data, and carry on without the correct ones that know better.
fn roll_back(world: &mut World, director: &mut Director, faulty: &[usize]) {
    start_everyone(world);
    director.play(world, T, false);
    let backups: Vec<_> = faulty
        .iter()
        .map(|node| world.nodes[*node].ledger.copy(&world.nodes[*node].power))
        .collect();
    let (nodes, correct) = (
        world.nodes.len(),
        (0..world.nodes.len()).filter(|node| !faulty.contains(node)).collect::<Vec<_>>(),
    );
    let (unaware, aware) = correct.split_at(correct.len() / 2);
    unaware.iter().for_each(|node| world.crash(*node));
    director.play(world, 2 * T, false);
    for (node, backup) in faulty.iter().zip(backups) {
        world.crash(*node);
        world.nodes[*node].restore(backup);
    }
    world.weather.isolate(aware, nodes);
    world.hide_from(1, aware);
    world.reset_client(1);
    start_everyone(world);
    let chaotic = world.random.bool();
    director.play(world, 4 * T, chaotic);
}

/// They all run the same crooked code, or each misbehaves in its own way.
fn collude(world: &mut World, director: &mut Director, faulty: &[usize], plot: u8) {
    for node in faulty {
        match plot {
            5 => world.nodes[*node].application = Arc::new(Thief),
            6 | 7 => world.nodes[*node].signatures = Some(Arc::new(Credulous)),
            _ => chaos::corrupt(world, *node),
        }
        if plot == 7 {
            world.nodes[*node].adversary = Some(Box::new(SloppySigner));
        }
    }
    start_everyone(world);
    director.play(world, T, false);
    if let Some(request) = world
        .sign(0, client_key(5), "kv.put", serde_json::json!({ "key": "k0", "value": "forged" }))
        .filter(|_| plot == 6)
    {
        faulty.iter().for_each(|node| world.slip_to(*node, vec![forged(&request)]));
    }
    let chaotic = world.random.bool();
    director.play(world, 4 * T, chaotic);
}
