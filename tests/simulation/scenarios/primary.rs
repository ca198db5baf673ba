use super::{four, four_with, highest_view};
use crate::adversaries::{
    Censor, Credulous, Equivocator, FalseProposer, Lie, Starver, Trickler, forged,
};
use crate::common::founders::{client_key, replica_key};
use crate::world::{Setup, T, World};
use iaccf::disk::Disk as _;
use iaccf::execution::governance::Action;
use iaccf::protocol::Blob;
use serde_json::json;
use std::sync::Arc;

#[test]
fn a_killed_or_frozen_primary_is_replaced_whether_busy_or_idle() {
    for (frozen, busy) in [(false, false), (false, true), (true, false), (true, true)] {
        let mut world = four();
        let operations: Vec<usize> =
            (0..if busy { 40 } else { 0 }).map(|_| world.begin_put(0)).collect();
        world.run_for(3);
        if frozen {
            world.nodes[0].paused = true
        } else {
            world.crash(0)
        }
        world.expect("a new view", 2 * T, |world| highest_view(world) == 1);
        operations.into_iter().for_each(|operation| _ = world.await_end(operation, 3 * T));
        assert_eq!(world.put(3 * T).header().view.0, 1);
        world.conclude();
    }
}

#[test]
fn several_dead_primaries_in_a_row_are_passed_over() {
    let mut world = World::running(Setup { replicas: 10, ..Setup::default() });
    (0..3).for_each(|node| world.crash(node));
    assert_eq!(world.put(8 * T).header().view.0, 3);
    world.conclude();
}

#[test]
fn a_request_that_missed_the_primary_is_forwarded_without_a_view_change() {
    let mut world = four();
    world.hide_from(0, &[0]);
    world.run_for(T / 4);
    assert_eq!(world.put(T).header().view.0, 0);
}

#[test]
fn a_primary_that_ignores_one_client_is_deposed() {
    let mut world = four_with(0, Censor(0));
    let ignored = world.begin_put(0);
    for _ in 0..12 {
        world.begin_put(1);
        world.run_for(T / 4);
    }
    assert_eq!(world.operations[ignored].answer().unwrap().header().view.0, 1);
    world.conclude();
}

#[test]
fn a_primary_that_serves_one_request_in_each_timeout_is_deposed() {
    let mut world = World::running(Setup { max_batch: 64, ..Setup::default() });
    world.nodes[0].faulty = true;
    world.nodes[0].adversary = Some(Box::new(Trickler::default()));
    for _ in 0..40 {
        world.begin_put(0);
        world.run_for(1);
    }
    world.expect("every request is served", 4 * T, |world| {
        world.operations.iter().all(|operation| operation.ended.is_some())
    });
    world.conclude();
}

/// Each batch has room for one of these calls, and far fewer than 1/(2N) of `max_batch` fit in a timeout.
#[test]
fn a_queue_of_calls_that_each_fill_a_batch_deposes_nobody() {
    [1, 30, 45, 56, 59].into_iter().for_each(serve_a_costly_queue);
}

/// Each replica gets the calls in another order, so each backup depends on its turn among the forwarders.
fn serve_a_costly_queue(seed: u64) {
    let mut world = World::running(Setup { seed, max_batch: 4096, ..Setup::default() });
    let spin = wat::parse_str(r#"(module (func (export "spin") (loop (br 0))))"#).unwrap();
    let (fuel, batch_fuel) = (Some(1000), Some(1000));
    let proposal = world.almost_pass(&[
        Action::InstallModule { name: "m".into(), code: Blob(spin) },
        Action::SetModuleLimits { fuel, batch_fuel, memory_pages: None, call_depth: None },
    ]);
    let voting = world.begin_vote(1, &proposal).unwrap();
    world.await_end(voting, T);
    world.weather.jitter = T / 20;
    let (start, calls) = (world.now(), 200);
    for _ in 0..calls {
        let request = world.sign(0, client_key(0), "m.spin", json!({})).unwrap();
        world.submit(0, request);
    }
    world.expect("every call is served", 100 * T, |world| {
        world.operations.iter().all(|operation| operation.ended.is_some())
    });
    assert!(world.now() > start + 3 * T, "the queue was too short to matter");
    assert_eq!(highest_view(&world), 0);
}

#[test]
fn a_starved_backup_catches_up_from_the_others() {
    let mut world = four_with(0, Starver(3));
    let last = world.put_many(20);
    world.expect("it catches up", 2 * T, |world| world.committed_everywhere(last));
    world.conclude();
}

#[test]
fn an_equivocating_primary_gets_one_branch_at_most_and_leaves_a_proof() {
    let mut world = four_with(0, Equivocator);
    world.put_many(6);
    world.conclude();
    assert!(world.nodes[1..].iter().any(|node| !node.proofs.list().unwrap().is_empty()));
}

/// Whether a correct replica voted for a batch of view 0 after the first.
fn anyone_was_fooled(world: &World) -> bool {
    (1..4)
        .flat_map(|number| world.witness.signed[&replica_key(number).public()].votes.keys())
        .any(|batch| batch.view.0 == 0 && batch.seq.0 > 1)
}

#[test]
fn no_correct_replica_votes_for_a_wrong_result_root_time_or_digest() {
    for lie in Lie::ALL {
        let mut world = four_with(0, FalseProposer(lie));
        assert_eq!(world.put(3 * T).header().view.0, 1, "{lie:?}");
        assert!(!anyone_was_fooled(&world), "{lie:?}");
        world.conclude();
    }
}

#[test]
fn no_correct_replica_votes_for_a_forged_request() {
    let mut world = World::founded(Setup::default());
    world.nodes[0].faulty = true;
    world.nodes[0].signatures = Some(Arc::new(Credulous));
    world.start_all();
    let request =
        world.sign(0, client_key(5), "kv.put", json!({ "key": "k", "value": "forged" })).unwrap();
    world.slip_to(0, vec![forged(&request)]);
    world.expect("the primary is deposed", 3 * T, |world| highest_view(world) == 1);
    world.put(3 * T);
    assert!(!anyone_was_fooled(&world));
    assert!(
        world
            .witness
            .committed
            .values()
            .flat_map(|batch| batch.requests())
            .all(|ran| ran.id() != request.id())
    );
    world.conclude();
}

#[test]
fn a_wall_clock_that_is_an_hour_off_is_reported_and_stops_nothing() {
    for (node, hours, word) in
        [(0, 1, "ahead of"), (0, -1, "behind"), (2, 1, "ahead of"), (2, -1, "behind")]
    {
        let mut world = four();
        world.nodes[node].clock_error = hours * 3_600_000;
        let last = world.put_many(4);
        world.expect("all keep up", 3 * T, |world| world.committed_everywhere(last));
        world.run_for(T);
        assert!(
            world.status(node).warnings.concat().contains(&format!("about 60 minutes {word}")),
            "{:?}",
            world.status(node)
        );
        assert!(world.status(1).warnings.is_empty());
        world.conclude();
    }
}
