use super::{carries_openings, four, four_with};
use crate::adversaries::FalseReader;
use crate::common::founders::{client_key, member_key, replica};
use crate::world::{Setup, T, World};
use iaccf::execution::governance::Action;
use iaccf::kv::Store as _;
use iaccf::net::PeerMessage;
use iaccf::protocol::{Index, Parameters, Reply};
use serde_json::json;

fn begin_write(world: &mut World) -> usize {
    let arguments = json!({ "key": "hot", "value": world.operations.len().to_string() });
    let request = world.sign(0, client_key(0), "kv.put", arguments).unwrap();
    world.submit(0, request)
}

#[track_caller]
fn write(world: &mut World) -> Index {
    let operation = begin_write(world);
    world.await_end(operation, 10 * T).answer().unwrap().index()
}

#[track_caller]
fn read(world: &mut World) -> Index {
    let reading = world.begin_get(1, "hot");
    world.await_reading(reading, 10 * T).index
}

/// Lets a query that must not be answered yet try for a while, and then heals the network.
fn read_through_trouble(world: &mut World) {
    let reading = world.begin_get(1, "hot");
    world.run_for(T / 2);
    let is_early = world.readings[reading].ended.is_some();
    world.heal();
    world.hide_from(1, &[]);
    world.await_reading(reading, 20 * T);
    world.conclude();
    assert!(!is_early, "the schedule held nothing back");
}

#[test]
fn a_query_sees_a_receipt_that_no_replica_knows_to_be_one() {
    let mut world = four();
    write(&mut world);
    read(&mut world);
    world.filter(|_, _, message| !carries_openings(message));
    write(&mut world);
    read_through_trouble(&mut world);
}

#[test]
fn a_stale_replica_and_a_liar_that_agrees_with_it_fool_nobody() {
    let mut world = four_with(2, FalseReader::Frozen(None));
    write(&mut world);
    read(&mut world);
    world.run_for(T / 10);
    world.weather.isolate(&[3], 4);
    write(&mut world);
    world.hide_from(1, &[0]);
    world.run_for(T / 10);
    read_through_trouble(&mut world);
}

#[test]
fn a_query_outlives_a_locked_batch_that_is_dropped() {
    let mut world = four();
    let before = write(&mut world);
    world.hide_from(1, &[0]);
    world.run_for(T / 10);
    // Only replica 3 sees the batch prepare, and the next view begins without its word.
    world.filter(|from, to, message| match message {
        PeerMessage::PrePrepare(proposal) => proposal.header.view.0 > 0 || to >= 2,
        PeerMessage::Prepare(batch, _) => batch.view.0 > 0 || to == 3,
        PeerMessage::Heartbeat(_) => true,
        PeerMessage::ViewChange(..) => from != 3,
        _ => from != 3 && !matches!(message, PeerMessage::Prepared(_) | PeerMessage::Batch(_)),
    });
    begin_write(&mut world);
    world.run_for(T / 10);
    let opened = &world.witness.signed[&world.nodes[3].key].openings;
    let locked = *opened.keys().last().unwrap();
    assert!(locked.seq > world.status(3).committed_seq);
    let reading = world.begin_get(1, "hot");
    let answer = world.await_reading(reading, 20 * T);
    assert!(answer.batch.view > locked.view && answer.index >= before);
    assert_ne!(world.witness.committed[&locked.seq].id(), locked.id);
    world.heal();
    world.conclude();
}

#[test]
fn a_far_client_reads_a_key_that_every_batch_changes_with_f_replicas_down_or_lying() {
    for (replicas, lying) in [(4, false), (4, true), (7, true)] {
        let mut world = World::running(Setup { replicas, ..Setup::default() });
        for node in (1..replicas).step_by(3) {
            if lying {
                world.nodes[node].faulty = true;
                world.nodes[node].adversary = Some(Box::new(FalseReader::Fickle));
            } else {
                world.crash(node);
            }
        }
        // No two replicas get the query at the same batch, and several flushes fall due meanwhile.
        world.weather.query_lag = (0..replicas).map(|node| (node, 30 + 8 * node as u64)).collect();
        for _ in 0..3 {
            let (reading, start) = (world.begin_get(1, "hot"), world.now());
            while world.readings[reading].ended.is_none() {
                write(&mut world);
                assert!(world.now() < start + 280, "the query needed more than its first try");
            }
        }
        assert!(world.counts.named_queries >= 3);
        world.conclude();
    }
}

#[test]
fn a_query_to_a_configuration_that_has_ended_is_answered_by_the_next() {
    let mut world = four();
    read(&mut world);
    world.hide_from(1, &[0, 1, 2, 3, 4]);
    let node = world.add_node(4);
    world.start(node);
    world.reconfigure(&[Action::AddReplica(replica(node, 0))]);
    write(&mut world);
    assert_eq!(world.client_lineage(1).current().number, 0);
    world.hide_from(1, &[]);
    let reading = world.begin_get(1, "hot");
    assert_eq!(world.await_reading(reading, T).batch.configuration, world.lineage.current().id);
    world.conclude();
}

#[test]
fn a_key_that_floods_gets_its_allowance_and_delays_nobody_else() {
    let mut world = four();
    // Each of these is charged half of a second's allowance.
    let (member, costly) = (member_key(0).public(), json!({}));
    let flood: Vec<usize> =
        (0..12).map(|_| world.begin_query(0, member, "gov.vote", costly.clone())).collect();
    world.run_for(1900);
    let answered = flood.iter().filter(|reading| world.readings[**reading].ended.is_some());
    assert!((2..=6).contains(&answered.count()));
    let start = world.now();
    assert_eq!(write(&mut world), read(&mut world));
    assert!(world.now() < start + T / 4);
    for reading in flood {
        assert!(matches!(world.await_reading(reading, 100 * T).reply, Reply::Error(_)));
    }
    world.conclude();
}

#[test]
fn what_is_kept_for_queries_is_let_go_once_it_is_large_even_if_they_never_stop() {
    let parameters = Parameters { checkpoint_interval: 10_000, ..Setup::default().parameters };
    let mut world = World::running(Setup { replicas: 1, parameters, ..Setup::default() });
    let arguments = json!({ "key": "large", "value": "v".repeat(64_000) });
    // The store lacks only one value, but each of its versions is kept.
    for _ in 0..560 {
        let request = world.sign(0, client_key(0), "kv.put", arguments.clone()).unwrap();
        world.submit(0, request);
        read(&mut world);
    }
    let flushed = |world: &World| world.nodes[0].store.position().unwrap().unwrap().seq.0;
    assert_eq!(flushed(&world), 0, "the flush did not wait for queries");
    for _ in 0..15 {
        world.run_for(T);
        read(&mut world);
    }
    assert!(flushed(&world) > 0);
}
