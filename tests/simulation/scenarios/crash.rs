use super::{four, highest_view};
use crate::common::founders::{client_key, replica_key};
use crate::common::memory::MemoryStore;
use crate::world::{Setup, T, World};
use iaccf::audit::{OfflineLedger, verify_ledger};
use iaccf::disk::Disk as _;
use iaccf::net::{PeerMessage, ReplicaState};

/// The model checks every message, and every restart, against all that the replica sent before.
#[test]
fn a_crash_at_any_sync_boundary_breaks_no_promise() {
    for (node, syncs, kill_primary) in
        (1..=14).flat_map(|syncs| [(0, syncs, false), (1, syncs, true), (2, syncs, true)])
    {
        let mut world = World::running(Setup { seed: syncs.into(), ..Setup::default() });
        world.put_many(4);
        world.nodes[node].power.fail_after(Some(syncs));
        if kill_primary {
            world.crash(0);
        }
        while world.nodes[node].is_up() {
            world.begin_put(0);
            world.run_for(T / 10);
        }
        world.start(node);
        world.put(10 * T);
        world.conclude();
    }
}

#[test]
fn all_replicas_crashing_at_once_lose_no_receipt() {
    for delay in 0..8 {
        let mut world = World::running(Setup { seed: delay, ..Setup::default() });
        let operations: Vec<usize> = (0..40).map(|_| world.begin_put(0)).collect();
        world.run_for(delay);
        (0..4).for_each(|node| world.restart(node));
        operations.into_iter().for_each(|operation| _ = world.await_end(operation, 10 * T));
        world.conclude();
    }
}

fn ledger_verifies(world: &World, node: usize) -> bool {
    let (node, bench) = (&world.nodes[node], world.bench());
    OfflineLedger::on_disks(String::new(), node.ledger.clone(), node.checkpoints.clone(), &bench)
        .is_ok_and(|ledger| verify_ledger(&ledger, &bench, &|_| {}).is_ok())
}

#[test]
fn a_flipped_bit_in_a_batch_is_repaired_from_a_peer() {
    for value in ["3", "39"] {
        let mut world = World::running(Setup { segment_bytes: 100 << 10, ..Setup::default() });
        let last = world.put_many(40);
        world.run_for(T);
        world.crash(2);
        let (disk, needle) = (world.nodes[2].ledger.clone(), format!("\"value\":\"{value}\""));
        let find = |name: String| {
            Some((
                disk.bytes(&name)
                    .windows(needle.len())
                    .position(|window| window == needle.as_bytes())?,
                name,
            ))
        };
        let (at, name) = disk.list().unwrap().into_iter().find_map(find).unwrap();
        disk.edit(&name, |bytes| bytes[at] ^= 4);
        assert!(!ledger_verifies(&world, 2));
        world.start(2);
        world.run_for(5 * T);
        assert!(
            ledger_verifies(&world, 2) && world.committed_everywhere(last),
            "{}",
            world.describe()
        );
        world.crash(3);
        world.put(4 * T);
        world.conclude();
    }
}

#[test]
fn a_lost_store_is_rebuilt_even_if_the_snapshots_are_damaged_too() {
    let mut world = four();
    world.put_many(30);
    world.run_for(T);
    world.crash(2);
    let (good, disk) = (world.nodes[1].checkpoints.clone(), world.nodes[2].checkpoints.clone());
    disk.list().unwrap().iter().for_each(|name| disk.edit(name, |bytes| bytes[40] ^= 1));
    world.nodes[2].store = MemoryStore::on(&world.nodes[2].power);
    world.start(2);
    world.run_for(5 * T);
    assert!(
        good.list().unwrap().len() > 1
            && good.list().unwrap().iter().all(|name| disk.bytes(name) == good.bytes(name))
    );
    world.crash(3);
    assert_eq!(world.put(2 * T).header().view.0, 0);
    world.conclude();
}

#[test]
fn a_replica_restored_from_a_backup_stops_signing_when_shown_its_own_votes() {
    let mut world = four();
    let backup = world.nodes[1].ledger.copy(&world.nodes[1].power);
    world.put_many(6);
    world.crash(1);
    (world.nodes[1].ledger, world.nodes[1].faulty) = (backup, true);
    world.start(1);
    world.expect("it notices", 3 * T, |world| world.status(1).state == ReplicaState::DataLost);
    world.run_for(T);
    world.restart(1);
    let votes = world.witness.signed[&replica_key(1).public()].votes.len();
    world.put_many(3);
    world.run_for(T);
    assert_eq!(
        (world.witness.signed[&replica_key(1).public()].votes.len(), world.status(1).state),
        (votes, ReplicaState::DataLost)
    );
    assert_eq!(highest_view(&world), 0);
}

/// Puts back the ledger that `node` had before `meanwhile`. It stays correct, so the model fails
/// the test if it contradicts itself.
fn restore_after(world: &mut World, node: usize, meanwhile: impl FnOnce(&mut World)) {
    let backup = world.nodes[node].ledger.copy(&world.nodes[node].power);
    meanwhile(world);
    world.crash(node);
    world.nodes[node].restore(backup);
}

#[test]
fn a_restored_primary_signs_nothing_before_it_has_heard_from_its_peers() {
    let mut world = four();
    let request = world.sign(1, client_key(1), "kv.scan", serde_json::json!({})).unwrap();
    restore_after(&mut world, 0, |world| _ = world.put_many(3));
    world.filter(|_, to, _| to != 0);
    world.start(0);
    world.run_for(T / 4);
    let call = world.submit(1, request);
    world.run_for(T / 4);
    world.heal();
    world.expect("it notices", 3 * T, |world| world.status(0).state == ReplicaState::DataLost);
    assert!(world.await_end(call, 5 * T).answer().is_some());
    world.conclude();
}

/// No certificate holds the vote, so only a peer's own word can remind the primary of it.
#[test]
fn a_restored_primary_is_reminded_of_a_proposal_that_never_prepared() {
    let mut world = four();
    restore_after(&mut world, 0, |world| {
        world.filter(|from, to, message| {
            matches!(message, PeerMessage::Heartbeat(_)) || (from, to) == (0, 3)
        });
        world.begin_put(0);
        world.run_for(T / 10);
        world.reset_client(0);
    });
    world.heal();
    world.start(0);
    world.begin_put(1);
    world.expect("it notices", 3 * T, |world| world.status(0).state == ReplicaState::DataLost);
}

/// It remembers its vote, but its next view-change would hide the lock that it opened on.
#[test]
fn a_replica_restored_between_its_vote_and_its_opening_notices() {
    let mut world = four();
    world.filter(|_, to, message| to != 1 || matches!(message, PeerMessage::PrePrepare(_)));
    world.put(T);
    world.run_for(T / 10);
    restore_after(&mut world, 1, |world| {
        world.heal();
        world.expect("it opens", 2 * T, |world| {
            world.witness.signed[&replica_key(1).public()].openings.len() == 2
        });
        world.run_for(T / 10);
    });
    world.filter(|_, to, message| {
        to != 1 || !super::carries_openings(message) && !matches!(message, PeerMessage::Prepared(_))
    });
    world.start(1);
    world.expect("it notices", 3 * T, |world| world.status(1).state == ReplicaState::DataLost);
}
