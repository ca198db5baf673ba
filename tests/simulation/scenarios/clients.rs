use super::four;
use crate::adversaries::forged;
use crate::common::founders::{client_key, request};
use crate::world::{Setup, T, World};
use iaccf::protocol::{Index, Parameters, Refusal};
use serde_json::json;

#[test]
fn a_retry_gets_the_original_answer_after_a_view_change_a_restart_and_its_window() {
    let mut world = World::running(Setup {
        parameters: Parameters { request_window: 5, ..Setup::default().parameters },
        ..Setup::default()
    });
    let original = world.put(T);
    let upsets: [fn(&mut World); 4] = [
        |_| {},
        |world| world.crash(0),
        |world| (0..4).for_each(|node| world.restart(node)),
        |world| _ = world.put_many(30),
    ];
    for upset in upsets {
        upset(&mut world);
        world.run_for(3 * T);
        let retry = world.submit(1, original.transaction().request.clone());
        let again = world.await_end(retry, 5 * T).answer().unwrap();
        assert_eq!(
            (again.index(), again.transaction(), again.header()),
            (original.index(), original.transaction(), original.header())
        );
    }
    let never_sent =
        request(&world.lineage, client_key(1), "kv.get", json!({ "key": "k" }), Index(1), 0);
    let late = world.submit(1, never_sent);
    assert!(matches!(world.await_end(late, 5 * T).ended, Some((_, Err(Refusal::Expired)))));
    world.conclude();
}

#[test]
fn a_request_waits_for_its_min_index_without_deposing_anyone() {
    let mut world = four();
    let early =
        request(&world.lineage, client_key(1), "kv.get", json!({ "key": "k" }), Index(4), 0);
    let operation = world.submit(1, early);
    world.run_for(5 * T);
    assert!(world.operations[operation].ended.is_none());
    world.put_many(3);
    let answer = world.await_end(operation, T).answer().unwrap();
    assert_eq!((answer.index(), answer.header().view.0), (Index(4), 0));
}

#[test]
fn a_forgery_with_the_same_id_costs_the_real_request_nothing() {
    let mut world = four();
    let real = world.sign(0, client_key(0), "kv.get", json!({ "key": "k" })).unwrap();
    let (fake, genuine) = (world.submit(1, forged(&real)), world.submit(0, real));
    assert!(matches!(world.await_end(fake, T).ended, Some((_, Err(Refusal::BadSignature)))));
    assert_eq!(world.await_end(genuine, T / 4).answer().unwrap().index(), Index(1));
}

#[test]
fn overload_alone_deposes_nobody() {
    let mut world = World::running(Setup { max_batch: 1, ..Setup::default() });
    let last = (0..1500).map(|_| world.begin_put(0)).last().unwrap();
    world.run_for(5 * T);
    assert!(
        world.operations[last].ended.is_none(),
        "the queue was too short to outlast the timeouts"
    );
    world.expect("all are served", 100 * T, |world| {
        world.operations.iter().all(|operation| operation.ended.is_some())
    });
    assert_eq!(super::highest_view(&world), 0);
}

#[test]
fn a_request_that_comes_after_its_connection_closed_is_still_counted_right() {
    use iaccf::actors::network::{ConnectionId, ToNetwork};
    use iaccf::net::{ClientMessage, Interest};
    let (mut world, connection) = (four(), ConnectionId(u64::MAX));
    let [first, second] = ["a", "b"].map(|key| {
        let request = world.sign(0, client_key(0), "kv.get", json!({ "key": key })).unwrap();
        ToNetwork::FromClient(
            connection,
            client_key(0).public(),
            ClientMessage::Submit(Interest::Result, vec![request]),
        )
    });
    for message in [first, ToNetwork::ClientGone(connection), second] {
        world.tell_network(0, 0, message);
    }
    world.run_for(T);
    assert_eq!(world.put(T).index(), Index(3));
}
