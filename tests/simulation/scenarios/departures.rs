//! Schedules under which the paper's pseudocode, followed literally, goes wrong.

use super::{carries_openings, four, four_with, highest_view};
use crate::adversaries::Noise;
use crate::world::T;
use iaccf::net::PeerMessage;
use iaccf::protocol::Evidence;

/// Two batches commit in view 0, known only to the client. View 1 prepares at one replica alone.
#[test]
fn a_later_view_that_prepares_at_one_replica_drops_no_commit() {
    let mut world = four();
    world.filter(|_, to, message| match message {
        PeerMessage::Prepare(batch, _) if batch.view.0 == 1 => to == 2,
        PeerMessage::Prepared(tail) | PeerMessage::ViewChange(_, _, tail) => {
            tail.head().is_none_or(|head| head.view.0 != 1)
        }
        PeerMessage::Commit(batch, _) => batch.view.0 >= 2,
        other => !carries_openings(other),
    });
    let answers = [world.put(T), world.put(T)];
    assert_eq!((answers[1].header().seq.0, world.status(0).committed_seq.0), (3, 1));
    world.expect("view 2 commits", 20 * T, |world| world.committed_everywhere(4));
    let openers_in_view_1 = world
        .witness
        .signed
        .values()
        .filter(|signed| signed.openings.keys().any(|batch| batch.view.0 == 1))
        .count();
    assert_eq!((highest_view(&world), openers_in_view_1), (2, 1));
    world.heal();

    // No replica ever saw these batches' own certificates, so their receipts take the second form.
    let retry = world.submit(1, answers[1].transaction().request.clone());
    let receipt = world.await_end(retry, 3 * T).answer().unwrap().receipt();
    assert!(receipt.commit.descendant.is_some() && receipt.header == *answers[1].header());
    receipt.verify(&world.lineage).unwrap();
    world.conclude();
}

#[test]
fn a_new_view_needs_a_quorum_of_view_changes_and_no_more() {
    let mut world = four();
    world.crash(0);
    world.put(3 * T);
    let first = world.witness.committed.values().find(|batch| batch.header().view.0 == 1).unwrap();
    assert!(matches!(first.evidence(), Evidence::First(first) if first.view_changes.len() == 3));
}

#[test]
fn a_different_prepare_for_each_peer_deposes_nobody_even_when_it_is_needed() {
    let mut world = four_with(1, Noise::default());
    world.crash(3);
    world.put_many(10);
    assert_eq!(highest_view(&world), 0);
    world.conclude();
}

#[test]
fn a_request_copied_from_the_ledger_does_not_run_again() {
    let mut world = four();
    let copied = world.put(T).transaction().request.clone();
    world.put_many(3);
    (0..4).for_each(|node| world.slip_to(node, vec![copied.clone()]));
    world.run_for(3 * T);
    assert_eq!((world.status(0).committed_index.0, highest_view(&world)), (4, 0));
    world.conclude();
}

/// The votes arrive only after the replica has left the view, and has restarted.
#[test]
fn a_restarted_replica_opens_nothing_in_a_view_that_it_has_left() {
    let mut world = four();
    world.filter(|_, to, message| {
        to != 3 || matches!(message, PeerMessage::PrePrepare(_) | PeerMessage::Heartbeat(_))
    });
    let batch = world.put(T).header().reference();
    world.expect("it leaves", 3 * T, |world| world.status(3).view.0 == 1);
    world.run_for(T / 4);
    world.restart(3);
    world.heal();
    world.expect("it follows", 3 * T, |world| world.committed_everywhere(batch.seq.0));
    let signed = &world.witness.signed[&world.nodes[3].key];
    assert!(signed.votes.contains_key(&batch) && !signed.openings.contains_key(&batch));
    world.conclude();
}

/// A view-change names one lock, and says nothing false about the batches before it.
#[test]
fn a_replica_that_opened_many_batches_hides_none_by_reporting_the_last() {
    let mut world = four();
    world.put_many(3);
    world.crash(0);
    world.put(3 * T);
    let signed = &world.witness.signed[&world.nodes[1].key];
    let change = signed.view_changes.values().next().unwrap()[0];
    assert_eq!(signed.openings.keys().filter(|batch| batch.view.0 == 0).count(), 4);
    for (batch, opening) in &signed.openings {
        let offence = iaccf::protocol::Offence::HiddenLock {
            batch: *batch,
            openings: vec![*opening],
            view_changes: vec![change],
        };
        let charge = iaccf::protocol::Charge {
            version: iaccf::protocol::Version,
            handovers: Vec::new(),
            offence,
        };
        let refusal = iaccf::audit::verify_proof(&charge, &mut std::iter::empty(), &world.bench())
            .unwrap_err();
        assert!(refusal.to_string().contains("does not hide"), "{refusal}");
    }
}
