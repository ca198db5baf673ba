//! One run in which a real service falls to the forger, ending in an audit.

use super::chaos::Director;
use crate::forger::Forger;
use crate::world::{AuditOutcome, Setup, T, World};

pub fn run(setup: Setup) -> (World, AuditOutcome) {
    let mut world = World::founded(setup);
    let mut director = Director::new(&mut world);
    world.start_all();
    let duration = world.random.u64(T / 2..3 * T);
    director.play(&mut world, duration, false);
    world.run_for(T / 2);

    // It can take up the chain at any batch that did not end its configuration.
    let chain: Vec<_> = world.witness.committed.values().cloned().collect();
    let is_open = |length: &usize| {
        let header = chain[length - 1].header();
        header.next_configuration.is_none() && world.lineage.epoch(&header.configuration).is_ok()
    };
    let lengths: Vec<usize> = (1..=chain.len()).filter(is_open).collect();
    let plot = world.random.u8(..12);
    let length = if plot < 4 { world.random.choice(&lengths) } else { lengths.last() };
    let mut forger = Forger::seize(&mut world, &chain[..*length.unwrap()]);

    // One client has seen every handover so far, and the other may have only the genesis.
    if world.random.bool() {
        let everyone: Vec<usize> = (0..world.nodes.len()).collect();
        world.hide_from(1, &everyone);
        world.reset_client(1);
    }
    match plot {
        0..=1 => rewrite(&mut forger, &mut world),
        11 => swap_a_module(&mut forger, &mut world),
        _ => mislead(&mut forger, &mut world),
    }
    forger.answer_clients(&mut world);
    forger.leave_evidence(&mut world);
    world.counts.skipped_faults += u64::from(forger.check_votes(&world));

    let withheld =
        world.random.u64(..) & world.random.u64(..) | world.random.u64(..2) << world.nodes.len();
    let outcome = world.audit(&|node| withheld >> node & 1 == 0);
    (world, outcome)
}

/// A few steps of history, of which some are crooked.
fn write_history(forger: &mut Forger, world: &mut World) {
    for _ in 0..world.random.u8(1..4) {
        let batches = world.random.u64(..3);
        forger.carry_on(world, batches);
        match world.random.u8(..10) {
            0 => forger.reconfigure(world),
            1..=2 => forger.usurp(world),
            3 => {}
            _ => forger.cheat(world),
        }
    }
}

/// The service goes on, while the keys also sign another history for its clients.
fn rewrite(forger: &mut Forger, world: &mut World) {
    forger.carry_on(world, 2);
    write_history(forger, world);
    forger.carry_on(world, 2);
}

/// The correct replicas catch up with a forged history, and are then asked to vote on it.
fn mislead(forger: &mut Forger, world: &mut World) {
    forger.impersonate(world);
    if world.random.bool() {
        forger.take_the_lead(world);
    }
    write_history(forger, world);
    let is_buried = world.random.u8(..4) > 0;
    forger.carry_on(
        world,
        if is_buried { 3 * world.setup.parameters.checkpoint_interval } else { 1 },
    );
    forger.publish(world);

    forger.take_the_lead(world);
    for _ in 0..world.random.u8(1..5) {
        forger.carry_on(world, 1);
        if world.random.u8(..8) == 0 {
            forger.cheat(world);
        }
        forger.propose(world);
    }
}

fn swap_a_module(forger: &mut Forger, world: &mut World) {
    forger.impersonate(world);
    forger.misfile_a_module();
    forger.carry_on(world, 4 * world.setup.parameters.checkpoint_interval);
    forger.publish(world);
    forger.take_the_lead(world);
    forger.upgrade_the_module(world);
    forger.propose(world);
}
