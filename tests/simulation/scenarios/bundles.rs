use crate::common::bundles::{PUT, pick};
use crate::forger::Forger;
use crate::world::{AuditOutcome, Setup, T, World};
use iaccf::protocol::{Parameters, Rules};

fn under_rules_2(max_batch: u32, request_window: u64) -> World {
    let setup = Setup { rules: Rules(2), max_batch, ..Setup::default() };
    World::running(Setup { parameters: Parameters { request_window, ..setup.parameters }, ..setup })
}

fn puts(count: usize) -> Vec<(String, String)> {
    vec![(PUT.0.into(), PUT.1.into()); count]
}

/// The one correct replica, and a forger with the others' keys.
fn seized(world: &mut World) -> (usize, Forger) {
    let chain: Vec<_> = world.witness.committed.values().cloned().collect();
    let forger = Forger::seize(world, &chain);
    forger.impersonate(world);
    (world.nodes.iter().position(|node| !node.faulty).unwrap(), forger)
}

#[test]
fn every_call_of_a_bundle_that_is_cut_again_and_again_runs_once() {
    let mut world = under_rules_2(4, 1000);
    let bundle = world.sign_bundle(0, &puts(10)).unwrap();
    world.submit(0, bundle);
    world.expect("all is answered", 20 * T, |world| {
        world.operations.iter().all(|it| it.ended.is_some())
    });
    let ran = world.operations.iter().map(|operation| operation.answer().unwrap().each().len());
    assert_eq!(ran.collect::<Vec<_>>(), [4, 4, 2]);
    world.conclude();
}

#[test]
fn a_retry_after_the_window_gets_the_results_of_a_bundle_longer_than_the_window() {
    let mut world = under_rules_2(64, 4);
    let bundle = world.sign_bundle(0, &puts(20)).unwrap();
    let [first, again] = [0, 1].map(|client| {
        let operation = world.submit(client, bundle.clone());
        let answer = world.await_end(operation, 20 * T).answer().unwrap().clone();
        world.put_many(6);
        answer.each().map(|call| (call.index(), call.transaction().clone())).collect::<Vec<_>>()
    });
    assert!(first.len() == 20 && first == again);
    world.conclude();
}

/// Its voters would be convicted by a short proof, so it must refuse on what it saw in the skipped batch.
#[test]
fn a_replica_that_skipped_a_bundles_tail_does_not_vote_for_the_bundle() {
    for is_repeat in [false, true] {
        let mut world = under_rules_2(64, 1000);
        let (correct, mut forger) = seized(&mut world);
        let key = crate::common::founders::client_key(7);
        let [skipped, fresh] = [(); 2].map(|()| forger.forge.bundle(key, &[PUT; 3]));
        let broken = forger.forge.add_arranged(&pick(&skipped, [2, 1]));
        world.forgeries.tainted.insert(broken.id());
        forger.forge.pad(4 * world.setup.parameters.checkpoint_interval as usize);
        forger.publish(&mut world);
        forger.take_the_lead(&world);
        let batch =
            forger.forge.add_arranged(&pick(if is_repeat { &skipped } else { &fresh }, 0..3));
        forger.propose(&mut world);
        let votes = &world.witness.signed[&world.nodes[correct].key].votes;
        assert_eq!(
            votes.contains_key(&batch.reference()),
            !is_repeat,
            "a correct replica voted for a repeat, or not for a fresh bundle"
        );
        forger.leave_evidence(&mut world);
        assert!(matches!(world.audit(&|_| true), AuditOutcome::Convicted(_)));
    }
}

/// It could not hand the batch over as text, and would be found in default.
#[test]
fn a_replica_stores_no_batch_whose_bundles_spell_out_to_more_than_a_package_holds() {
    for (bytes, is_stored) in [(1 << 20, true), (iaccf::net::MAX_FRAME_BYTES, false)] {
        let mut world = under_rules_2(64, 1000);
        let (correct, mut forger) = seized(&mut world);
        let batch = forger.forge.add_inflating(bytes);
        forger.forge.pad(4 * world.setup.parameters.checkpoint_interval as usize);
        forger.publish(&mut world);
        assert_eq!(world.status(correct).committed_seq >= batch.header().seq, is_stored);
    }
}
