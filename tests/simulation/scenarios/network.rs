use super::{four, highest_view};
use crate::world::{T, Weather};
use iaccf::net::ReplicaState;

#[test]
fn loss_delay_reordering_and_duplicates_are_survived() {
    let mut world = four();
    world.weather = Weather {
        loss: 0.15,
        duplication: 0.2,
        jitter: 20,
        slow_actors: true,
        ..Weather::default()
    };
    let last = (0..30).map(|_| world.put(100 * T).header().seq.0).max().unwrap();
    world.expect("all converge", 50 * T, |world| world.committed_everywhere(last));
    world.conclude();
}

#[test]
fn a_replica_that_only_sends_or_only_hears_forces_no_view_change() {
    for deaf in [true, false] {
        let mut world = four();
        world.filter(move |from, to, _| 3 != if deaf { to } else { from });
        world.run_for(10 * T);
        assert_eq!(world.put(T).header().view.0, 0);
        world.heal();
        let last = world.put(T).header().seq.0;
        world.expect("all converge", 3 * T, |world| world.committed_everywhere(last));
        assert_eq!(world.status(0).view.0, 0);
        world.conclude();
    }
}

#[test]
fn backups_that_reached_only_the_primary_commit_soon_after_healing() {
    let mut world = four();
    world.filter(|from, to, _| from == 0 || to == 0);
    let operation = world.begin_put(0);
    world.run_for(5 * T);
    world.heal();
    world.await_end(operation, 4 * T);
    world.conclude();
}

#[test]
fn recovery_does_not_depend_on_the_length_of_an_outage() {
    let views_after = |outage: u64| {
        let mut world = four();
        [2, 3].into_iter().for_each(|node| world.crash(node));
        let operation = world.begin_put(0);
        world.run_for(outage);
        let missing: Vec<&str> =
            world.status(0).missing.iter().map(|(name, _)| name.as_str()).collect();
        assert_eq!(
            (world.status(0).state, missing),
            (ReplicaState::NoQuorum, vec!["replica-2", "replica-3"])
        );
        [2, 3].into_iter().for_each(|node| world.start(node));
        world.await_end(operation, 3 * T);
        world.conclude();
        highest_view(&world)
    };
    assert_eq!(views_after(5 * T), views_after(100 * T));
}

#[test]
fn a_backup_that_left_the_view_alone_follows_and_is_there_when_needed() {
    let mut world = four();
    world.filter(|from, to, _| (from, to) != (0, 3));
    world.expect("the backup leaves", 3 * T, |world| world.status(3).view.0 == 1);
    world.heal();
    let last = world.put_many(5);
    world.expect("it follows", 2 * T, |world| {
        world.committed_everywhere(last) && world.status(3).state == ReplicaState::Following
    });
    assert_eq!(world.status(0).view.0, 0);
    world.crash(2);
    assert_eq!(world.put(4 * T).header().view.0, 1);
    world.conclude();
}
