//! Chaotic runs in which every replica has a cold folder, which comes, goes and hangs.

use super::chaos::{Director, run_with};
use crate::common::cold::cold_files;
use crate::world::{Setup, World};
use iaccf::audit::Fact;
use iaccf::protocol::Parameters;

fn run(seed: u64) -> usize {
    let usual = super::setup(seed);
    let parameters = Parameters { request_window: 8, ..usual.parameters };
    let replicas = usual.replicas.min(5);
    let mut world = World::founded(Setup {
        parameters,
        replicas,
        segment_bytes: 6 << 10,
        keep_bytes: Some(1),
        ..usual
    });
    let mut director = Director::new(&mut world);
    world.start_all();
    world.put_many(20);
    let faulty = world.random.usize(..=director.budget);
    run_with(&mut world, &mut director, faulty);
    // Each correct opener of the oldest receipts must still be able to answer for them.
    for receipt in world
        .receipts()
        .iter()
        .step_by(7)
        .take(3)
        .filter(|_| world.nodes.iter().all(|node| !node.damaged))
    {
        world.demand(&Fact::of_receipt(receipt, &world.lineage).unwrap()[0]);
    }
    world.nodes.iter().map(|node| cold_files(&node.cold).len()).sum()
}

#[test]
fn no_receipt_is_lost_and_nobody_defaults_while_history_moves() {
    let seeds = if std::env::var("IACCF_SEEDS").is_ok() { super::seeds() } else { 0..12 };
    let moved: usize = seeds.map(run).sum();
    assert!(moved > 0);
}
