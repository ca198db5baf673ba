use super::{four, four_with};
use crate::adversaries::FalseSource;
use crate::world::{T, World};
use iaccf::net::{CheckpointMessage, PeerMessage, ReplicaState};
use std::cell::Cell;
use std::rc::Rc;

/// Has node 3 miss `batches`, and come back to an idle service. Returns the last batch.
fn miss(world: &mut World, batches: usize) -> u64 {
    world.nodes[3].paused = true;
    let last = (0..batches).map(|_| world.put(20 * T).header().seq.0).max().unwrap();
    world.run_for(T);
    world.nodes[3].paused = false;
    last
}

/// Its state is right only if the service can go on with it in place of another.
fn assert_takes_over(world: &mut World, last: u64) {
    world.expect("it catches up", 40 * T, |world| {
        world.committed_everywhere(last) && world.status(3).state != ReplicaState::CatchingUp
    });
    world.crash(2);
    world.heal();
    (0..10).for_each(|_| _ = world.put(10 * T));
    world.conclude();
}

#[test]
fn a_replica_that_missed_several_checkpoints_catches_up_with_no_traffic() {
    let mut world = four();
    let last = miss(&mut world, 40);
    assert!(world.nodes[..3].iter().all(|node| node.waiting_requests == 0));
    assert_takes_over(&mut world, last);
    assert_eq!(world.counts.transfers, 1);
}

#[test]
fn with_no_checkpoint_yet_it_replays() {
    let mut world = four();
    let last = miss(&mut world, 5);
    assert_takes_over(&mut world, last);
    assert_eq!(world.counts.transfers, 0);
}

#[test]
fn a_lying_source_is_passed_over() {
    let mut world = four_with(0, FalseSource);
    let last = miss(&mut world, 40);
    assert_takes_over(&mut world, last);
    assert!(world.counts.transfers > 0);
}

#[test]
fn a_transfer_goes_on_where_it_was_when_its_source_dies_or_the_replica_restarts() {
    let mut world = four();
    let last = miss(&mut world, 40);
    let (first_chunks, reached) = (Rc::new(Cell::new(0)), Rc::new(Cell::new(0)));
    let (counted, seen) = (first_chunks.clone(), reached.clone());
    world.filter(move |from, _, message| {
        let PeerMessage::Checkpoint(CheckpointMessage::Chunk(_, position, _)) = message else {
            return true;
        };
        counted.set(counted.get() + u32::from(*position == 0));
        seen.set(*position);
        from != 0 || *position == 0
    });
    world.expect("the second chunk is lost", 5 * T, |_| reached.get() == 1);
    for name in iaccf::disk::Disk::list(&*world.nodes[3].checkpoints).unwrap() {
        world.nodes[3].checkpoints.edit(&name, |_| {});
    }
    world.restart(3);
    assert_takes_over(&mut world, last);
    assert_eq!((first_chunks.get(), world.counts.transfers > 0), (1, true));
}

#[test]
fn if_nobody_supplies_the_checkpoint_it_replays() {
    let mut world = four();
    let last = miss(&mut world, 40);
    world.filter(|_, _, message| {
        !matches!(message, PeerMessage::Checkpoint(CheckpointMessage::Chunk(_, 1.., _)))
    });
    assert_takes_over(&mut world, last);
}

#[test]
fn having_asked_for_a_pruned_checkpoint_it_fetches_the_newest_and_does_not_replay() {
    let mut world = four();
    let last = miss(&mut world, 200);
    // With one peer's word, it cannot tell how far behind the first piece of the chain leaves it.
    world.filter(|from, to, message| match message {
        _ if to != 3 => true,
        PeerMessage::Chain(piece) => piece.batches[0].header().seq.0 < 10,
        PeerMessage::Checkpoint(_) => false,
        _ => from == 0,
    });
    world.expect("it has the first piece", 10 * T, |world| world.committed_everywhere(10));
    world.run_for(T);
    assert!(!world.committed_everywhere(last));
    world.heal();
    assert_takes_over(&mut world, last);
    assert_eq!(world.counts.transfers, 1);
}
