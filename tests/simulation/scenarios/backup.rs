use super::{four, four_with, highest_view};
use crate::adversaries::{FalseWitness, Noise, Withholder, forged};
use crate::common::forge::blamed;
use crate::common::founders::client_key;
use crate::world::{AuditOutcome, Setup, T, World};
use iaccf::net::PeerMessage;
use serde_json::json;

#[test]
fn noise_from_a_backup_is_refused_and_good_votes_still_count() {
    let mut world = four_with(3, Noise::default());
    world.put_many(100);
    assert_eq!(highest_view(&world), 0);
    world.conclude();
}

#[test]
fn a_backup_that_lies_to_clients_misleads_none() {
    let mut world = four_with(3, FalseWitness);
    world.put_many(12);
    world.conclude();
}

/// Gives each of `twins` a double, and parts the world in two, with one client on each side.
fn split(twins: &[usize], other_side: &[usize]) -> World {
    let mut world = four();
    let mut side = other_side.to_vec();
    for node in twins {
        let twin = world.add_node(*node);
        (world.nodes[*node].faulty, world.nodes[twin].faulty) = (true, true);
        world.nodes[twin].ledger = world.nodes[*node].ledger.copy(&world.nodes[twin].power);
        world.start(twin);
        side.push(twin);
    }
    let nodes = world.nodes.len();
    world.lawless = twins.len() > 1;
    world.weather.isolate(&side, nodes);
    world.hide_from(0, &side);
    world.hide_from(1, &(0..nodes).filter(|node| !side.contains(node)).collect::<Vec<_>>());
    world.run_for(T / 2);
    (0..2).for_each(|client| _ = world.begin_put(client));
    world.run_for(5 * T);
    world
}

#[test]
fn one_pair_of_twins_makes_no_fork() {
    let mut world = split(&[0], &[3]);
    assert_eq!(
        world.operations.iter().map(|operation| operation.answer().is_some()).collect::<Vec<_>>(),
        [true, false]
    );
    world.heal();
    world.hide_from(1, &[]);
    world.await_end(1, 10 * T);
    world.conclude();
}

#[test]
fn two_pairs_of_twins_make_a_fork_that_the_audit_convicts() {
    let world = split(&[0, 1], &[3]);
    assert!(world.receipts_conflict());
    let AuditOutcome::Convicted(proof) = world.audit(&|_| false) else { panic!("no proof") };
    assert_eq!(blamed(&proof.verdict), [0, 1]);
}

/// The primary needs the certificate of each batch, so a slow backup must not skip its vote for one
/// that a faulty backup has left unopened.
#[test]
fn a_backup_that_opens_only_the_later_batch_deposes_nobody() {
    let mut world = four_with(3, Withholder);
    world.filter(|_, to, message| {
        to != 2 || !matches!(message, PeerMessage::PrePrepare(_) | PeerMessage::Batch(_))
    });
    for _ in 0..2 {
        world.begin_put(0);
        world.run_for(5);
    }
    world.expect("batch 3 commits", T / 2, |world| world.status(0).committed_seq.0 == 3);
    world.run_for(T / 3);
    world.heal();
    world.put_many(4);
    assert_eq!(highest_view(&world), 0);
    world.conclude();
}

#[test]
fn a_backup_that_floods_the_primary_with_forwards_starves_no_other() {
    let mut world = World::running(Setup { max_batch: 2, ..Setup::default() });
    world.nodes[3].faulty = true;
    let flood = (0..1000)
        .map(|_| world.sign(1, client_key(5), "kv.get", json!({ "key": "k" })).unwrap())
        .collect();
    world.inject(3, 0, PeerMessage::Forward(flood));
    world.hide_from(0, &[0]);
    world.run_for(T / 4);
    assert_eq!(world.put(2 * T).header().view.0, 0);
    assert!(world.nodes[0].waiting_requests > 0, "the flood was over too soon to starve anyone");
}

#[test]
fn an_oversized_forward_of_forgeries_costs_no_signature_check() {
    let mut world = four();
    let mut forgery =
        || forged(&world.sign(0, client_key(5), "kv.get", json!({ "key": "k" })).unwrap());
    let flood = (0..2000).map(|_| forgery()).collect();
    let before = world.signatures.distinct();
    world.inject(3, 1, PeerMessage::Forward(flood));
    world.run_for(T / 2);
    assert_eq!(world.signatures.distinct(), before);
}
