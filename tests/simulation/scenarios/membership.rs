use super::{carries_openings, four, highest_view};
use crate::common::founders::{member_key, replica};
use crate::world::{Setup, T, World};
use iaccf::actors::Halt;
use iaccf::execution::governance::Action;
use iaccf::net::{ChainPiece, PeerMessage};
use iaccf::protocol::{Batch, CommitProof, Evidence, Rules};
use serde_json::json;
use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

/// Starts the node, and returns the action that adds it.
fn add(world: &mut World) -> Action {
    let node = world.add_node(world.nodes.len());
    world.start(node);
    Action::AddReplica(replica(node, 0))
}

fn remove(number: usize) -> Action {
    Action::RemoveReplica { name: format!("replica-{number}") }
}

#[test]
fn four_grow_to_seven_and_shrink_back_under_load_losing_the_primary() {
    let mut world = four();
    for step in 0..6 {
        (0..20).for_each(|_| _ = world.begin_put(1));
        let action = if step < 3 { add(&mut world) } else { remove(step - 3) };
        world.reconfigure(&[action]);
    }
    world.expect("all are served and three retire", 10 * T, |world| {
        world.operations.iter().all(|operation| operation.ended.is_some())
            && world.nodes[..3].iter().all(|node| node.halt == Some(Halt::Retired))
    });
    assert_eq!(world.put(T).receipt().handovers.len(), 6);
    world.conclude();
}

#[test]
fn a_dead_primary_on_either_side_of_a_handover_only_delays_it() {
    for delay in 0..8 {
        let mut world = four();
        let actions = [add(&mut world)];
        let proposal = world.almost_pass(&actions);
        let deciding = world.begin_vote(1, &proposal).unwrap();
        world.run_for(delay);
        world.crash(0);
        assert_eq!(world.await_end(deciding, 10 * T).result().unwrap()["state"], "passed");
        assert_eq!(world.put(10 * T).receipt().handovers.len(), 1);
        world.conclude();
    }
}

#[test]
fn a_replica_and_a_client_that_slept_through_two_changes_follow_the_handovers() {
    let mut world = four();
    world.crash(3);
    world.hide_from(1, &[0, 1, 2, 3, 4, 5]);
    for leaving in 0..2 {
        let actions = [add(&mut world), remove(leaving)];
        world.reconfigure(&actions);
    }
    world.run_for(4 * T);
    assert_eq!(world.client_lineage(1).current().number, 0);
    world.start(3);
    world.hide_from(1, &[]);
    world.crash(4);
    let operation = world.begin_put(1);
    assert_eq!(world.await_end(operation, 10 * T).answer().unwrap().receipt().handovers.len(), 2);
    world.conclude();
}

#[test]
fn racing_votes_and_rival_proposals_make_one_change_and_no_view_change() {
    let mut world = four();
    let winner = world.almost_pass(&[remove(3), Action::RemoveMember { name: "member-3".into() }]);
    let rival = world.almost_pass(&[remove(2)]);
    let votes = [(1, &winner), (2, &winner), (1, &rival)].map(|(member, proposal)| {
        let request = world
            .sign(
                0,
                member_key(member),
                "gov.vote",
                json!({ "proposal": proposal, "approve": true }),
            )
            .unwrap();
        world.slip_to(0, vec![request.clone()]);
        world.submit(0, request)
    });
    let [first, second, third] = votes.map(|vote| world.await_end(vote, 3 * T).result());
    assert_eq!(first.unwrap()["state"], "passed");
    assert!(second.unwrap_err().contains("passed") && third.unwrap_err().contains("lapsed"));
    let by_removed = world.begin_vote(3, &rival).unwrap();
    assert!(world.await_end(by_removed, T).result().unwrap_err().contains("only a member"));
    world.run_for(3 * T);
    assert_eq!((world.lineage.current().number, world.counts.view_changes), (1, 0));
    world.conclude();
}

/// The paper's run of empty batches cannot finish with one crash, and looks like a fork after two
/// view changes. Here any later certificate proves the end of the configuration.
#[test]
fn a_handover_that_spans_two_view_changes_is_no_fork() {
    let mut world = four();
    let actions = [add(&mut world)];
    let (proposal, founding) = (world.almost_pass(&actions), world.lineage.current().id);
    let last_empty = Rc::new(RefCell::new(None));
    let noted = last_empty.clone();
    world.filter(move |_, _, message| match message {
        PeerMessage::PrePrepare(proposal) if proposal.header.view.0 == 2 => {
            noted.replace(Some(proposal.clone())).is_some() | true
        }
        PeerMessage::Commit(batch, _) => batch.view.0 == 2 || batch.configuration != founding,
        other => !carries_openings(other),
    });
    world.begin_vote(1, &proposal);
    world.expect("the handover", 20 * T, |world| world.lineage.current().number == 1);
    world.heal();
    let handover = world.lineage.current().handover.clone().unwrap();
    assert_eq!(handover.commit.certified(&handover.header).seq, handover.header.seq + 2);
    world.expect("the new configuration starts", 5 * T, |world| {
        world.committed_everywhere(handover.header.seq.0 + 1)
    });

    // A faulty replica passes the archived empty batch off as the next of the chain.
    let proposal = last_empty.borrow().clone().unwrap();
    assert!(matches!(proposal.evidence, Evidence::First(_)));
    let batches =
        vec![Arc::new(Batch::new(proposal.header.clone(), proposal.evidence.clone(), Vec::new()))];
    let piece =
        Arc::new(ChainPiece { batches, proof: CommitProof::direct(handover.commit.openings) });
    (0..3).for_each(|to| world.inject(3, to, PeerMessage::Chain(piece.clone())));
    world.run_for(T);
    world.put(2 * T);
    assert_eq!(highest_view(&world), 0);
    world.conclude();
}

/// Node 4 starts empty, with more of the first configuration's chain before it than one piece holds.
fn late_newcomer(rules: Rules, is_lost: fn(&PeerMessage) -> bool) -> World {
    let mut world = World::running(Setup { rules, ..Setup::default() });
    (0..300).for_each(|_| _ = world.put(T));
    let node = world.add_node(4);
    world.reconfigure(&[Action::AddReplica(replica(node, 0))]);
    world.put(5 * T);
    // Until it holds the handover, it cannot know that the founders have retired.
    world.filter(|_, _, message| {
        !matches!(message, PeerMessage::Chain(_) | PeerMessage::Anchor(..))
    });
    world.start(node);
    world.run_for(2 * T);
    world.filter(move |_, to, message| to != node || !is_lost(message));
    world
}

#[test]
fn a_newcomer_takes_an_ended_configurations_chain_only_with_anchors() {
    let mut world =
        late_newcomer(Rules::FIRST, |message| matches!(message, PeerMessage::Anchor(..)));
    world.run_for(5 * T);
    assert!(!world.committed_everywhere(1));
    world.heal();
    world.expect("it catches up", 3 * T, |world| world.committed_everywhere(300));
    world.conclude();
}

#[test]
fn a_newcomer_goes_without_anchors_only_where_its_peers_may_run_format_1() {
    for (rules, catches_up) in [(Rules::FIRST, true), (Rules(2), false)] {
        let mut world = late_newcomer(rules, |message| {
            matches!(message, PeerMessage::Anchor(..) | PeerMessage::Release(_))
        });
        world.run_for(6 * T);
        assert_eq!(world.committed_everywhere(300), catches_up);
        world.heal();
        world.expect("it catches up", 3 * T, |world| world.committed_everywhere(300));
        world.conclude();
    }
}

#[test]
fn a_view_change_that_drops_the_switch_of_rules_undoes_it() {
    let mut world = four();
    world.put(T);
    // Heartbeats must first tell each replica which rules the others know.
    world.run_for(T / 2);
    let announcing = world.begin_announcement(Rules(2)).unwrap();
    world.await_end(announcing, 3 * T).result().unwrap();
    let proposal = world.almost_pass(&[Action::SetRules { version: Rules(2) }]);
    // Only the primary ever executes the deciding vote, and it is cut off until the rest have moved on.
    let arguments = json!({ "proposal": proposal, "approve": true });
    let deciding = world.sign(0, member_key(1), "gov.vote", arguments).unwrap();
    world.filter(|from, to, _| from != 0 && to != 0);
    world.slip_to(0, vec![deciding]);
    world.hide_from(1, &[0]);
    world.run_for(3 * T);
    let ask = |world: &mut World| {
        let arguments = json!({ "key": member_key(0).public() });
        let request = world.sign(1, member_key(0), "gov.enroller", arguments).unwrap();
        let operation = world.submit(1, request);
        world.await_end(operation, 10 * T).result()
    };
    assert!(ask(&mut world).unwrap_err().contains("unknown procedure"));

    // It takes their batch under the old rules, and then queues the vote again.
    world.heal();
    world.run_for(5 * T);
    assert!(world.counts.undos > 0);
    assert_eq!(ask(&mut world), Ok(json!({ "member": null })));
    world.conclude();
}
