//! Single actors under more load than the service can order.

use crate::common::forge::Forge;
use crate::common::founders::{client_key, replica_key};
use iaccf::actors::consensus::ToConsensus;
use iaccf::actors::network::{ConnectionId, Network, ToNetwork};
use iaccf::actors::verifier::ToVerifier;
use iaccf::actors::view_change::{Progress, ToViewChange, ViewChanger};
use iaccf::actors::{Envelope, Machine as _, Now, Outbox};
use iaccf::net::{ClientMessage, Interest, ServerMessage};
use iaccf::protocol::{
    Batch, Evidence, Header, Index, Refusal, ReplicaId, Request, RequestBody, RequestId, Salt,
    SeqNo, Terms, View,
};
use std::collections::BTreeSet;

/// When a backup leaves the view, if its oldest request stays while batches of `size` commit.
fn patience_with_batches_of(size: u64) -> u64 {
    let epoch = Forge::kv().lineage.current().clone();
    let (mut changer, mut out, view) = (ViewChanger::default(), Outbox::default(), View(0));
    let leaves = |monotonic: &u64| {
        let (now, batches) = (Now { monotonic: *monotonic, wall: 0 }, monotonic / 250);
        let progress = Progress {
            epoch: epoch.clone(),
            me: Some(ReplicaId(1)),
            view,
            settled: true,
            committed: SeqNo(batches),
            next_index: Index(batches * size),
            batch_waits: true,
            oldest_request: Some(7),
            paused: false,
        };
        let heard = [0, 2].map(|peer| ToViewChange::Heard {
            configuration: epoch.id,
            replica: ReplicaId(peer),
            view,
        });
        for message in [ToViewChange::Progress(progress)].into_iter().chain(heard) {
            changer.handle(message, now, &mut out).unwrap();
        }
        changer.settle(now, &mut out).unwrap();
        out.drain().any(|sent| matches!(sent, Envelope::Consensus(ToConsensus::Leave { .. })))
    };
    (0..10_000).step_by(50).find(leaves).unwrap()
}

#[test]
fn full_batches_buy_the_primary_time_but_not_for_ever() {
    assert_eq!([1, 4096].map(patience_with_batches_of), [1000, 4000]);
}

#[test]
fn replicas_turn_away_much_the_same_requests_and_spare_a_modest_client() {
    let mut forge = Forge::kv();
    let model = forge.put_request("");
    let copy = |salt: u128| {
        Request::new(
            RequestBody { salt: Salt(salt.to_le_bytes()), ..model.body().clone() },
            model.authenticator(),
        )
    };
    let requests: Vec<Request> = (100..30_100).map(copy).collect();
    let admitted = |groups: Vec<(usize, &[Request])>| {
        let mut network = network(&forge);
        let (mut out, modest) = (Outbox::default(), [(8, std::slice::from_ref(&model))]);
        for (connection, group) in groups.into_iter().chain(modest) {
            let submit = ClientMessage::Submit(Interest::Opening, group.to_vec());
            let message = ToNetwork::FromClient(
                ConnectionId(connection as u64),
                client_key(0).public(),
                submit,
            );
            let now = Now { monotonic: 0, wall: 0 };
            network.handle(message, now, &mut out).unwrap();
            network.tick(now, &mut out).unwrap();
        }
        let passed = out.drain().flat_map(|sent| match sent {
            Envelope::Verifier(ToVerifier::Requests(_, requests)) => requests,
            _ => Vec::new(),
        });
        passed.map(|request| *request.id()).collect::<BTreeSet<RequestId>>()
    };
    let in_order: Vec<_> = (0..8).cycle().zip(requests.chunks(250)).collect();
    let reordered = in_order.chunks(8).flat_map(|round| round.iter().rev().copied()).collect();
    let (one, other) = (admitted(in_order), admitted(reordered));
    assert!((15_000..25_000).contains(&one.len()) && one.contains(model.id()));
    assert!(one.difference(&other).count() < one.len() / 20);

    let (flood, later) = requests[..20_000].split_at(16_000);
    let groups =
        flood.chunks(100).map(|group| (0, group)).chain(later.chunks(100).map(|group| (1, group)));
    assert_eq!(admitted(groups.collect()).len(), 20_001, "one connection got another refused");
}

/// Of 1,000 more, once 16,000 requests wait on eight connections, and `pace` commit at each tick.
fn refused_at(pace: u32) -> usize {
    let mut forge = Forge::kv();
    let (model, mut network) = (forge.put_request(""), network(&forge));
    let (now, mut header) = (Now { monotonic: 0, wall: 0 }, forge.tip.header().clone());
    let passed = |network: &mut Network, connection: u64, salts: std::ops::Range<u128>| {
        let copy = |salt: u128| {
            let body = RequestBody { salt: Salt(salt.to_le_bytes()), ..model.body().clone() };
            Request::new(body, model.authenticator())
        };
        let submit = ClientMessage::Submit(Interest::Opening, salts.map(copy).collect());
        let (key, mut out) = (client_key(0).public(), Outbox::default());
        let message = ToNetwork::FromClient(ConnectionId(connection), key, submit);
        network.handle(message, now, &mut out).unwrap();
        let passed = out.drain().map(|sent| match sent {
            Envelope::Verifier(ToVerifier::Requests(_, requests)) => requests.len(),
            _ => 0,
        });
        passed.sum::<usize>()
    };
    for (connection, first) in (0..8).zip((0..).step_by(2000)) {
        passed(&mut network, connection, first..first + 2000);
    }
    for _ in 0..500 {
        header = Header { first_index: header.next_index(), count: pace, ..header };
        let batch = Batch::new(header.clone(), Evidence::None, Vec::new());
        let mut out = Outbox::default();
        network.handle(ToNetwork::Committed(batch.into(), None), now, &mut out).unwrap();
        network.tick(now, &mut out).unwrap();
    }
    1000 - passed(&mut network, 0, 20_000..21_000)
}

#[test]
fn a_backlog_that_a_slow_service_must_shed_is_a_moment_to_a_fast_one() {
    let [slow, fast] = [10, 600].map(refused_at);
    assert!((600..800).contains(&slow) && (50..150).contains(&fast), "{slow}, {fast}");
}

fn network(forge: &Forge) -> Network {
    Network::new(forge.lineage.clone(), replica_key(0).public(), forge.tip.header())
}

#[test]
fn requests_that_are_parked_ahead_of_the_ledger_get_nobody_else_refused() {
    let mut forge = Forge::kv();
    let (model, mut network, now) =
        (forge.put_request(""), network(&forge), Now { monotonic: 0, wall: 0 });
    let mut submit = |connection: u64, count: u128, ahead: u64| {
        let copy = |salt: u128| {
            let salt = Salt((u128::from(connection) << 64 | salt).to_le_bytes());
            let body = RequestBody {
                salt,
                min_index: model.body().min_index + ahead,
                ..model.body().clone()
            };
            Request::new(body, model.authenticator())
        };
        let submit = ClientMessage::Submit(Interest::Opening, (0..count).map(copy).collect());
        let (key, mut out) = (client_key(0).public(), Outbox::default());
        network
            .handle(ToNetwork::FromClient(ConnectionId(connection), key, submit), now, &mut out)
            .unwrap();
        (0..100).for_each(|_| network.tick(now, &mut out).unwrap());
        let passed = out.drain().map(|sent| match sent {
            Envelope::Verifier(ToVerifier::Requests(_, requests)) => requests.len(),
            _ => 0,
        });
        passed.sum::<usize>()
    };
    for connection in 0..12 {
        submit(connection, 16_000, [1, 1_000_000][connection as usize % 2]);
    }
    assert_eq!(submit(12, 4096, 0), 4096);
}

#[test]
fn one_reader_has_only_one_package_sealed_at_a_time() {
    let mut forge = Forge::kv();
    let receipt = forge.put("x");
    let terms = Terms {
        enforcer: client_key(0).public(),
        handovers: Vec::new(),
        batch: receipt.header.reference(),
        openings: receipt.commit.openings,
        deadline: 0,
    };
    let (demand, mut network) = (terms.sign(client_key(0)), network(&forge));
    let mut reaches_the_ledger = |message: ToNetwork| {
        let mut out = Outbox::default();
        network.handle(message, Now { monotonic: 0, wall: 0 }, &mut out).unwrap();
        out.drain().any(|sent| matches!(sent, Envelope::Ledger(_)))
    };
    let ask = |connection: u64, key: usize| {
        let message = ClientMessage::Demand(Box::new(demand.clone()));
        ToNetwork::FromClient(ConnectionId(connection), client_key(key).public(), message)
    };
    reaches_the_ledger(ToNetwork::Readers(forge.lineage.genesis().access.clone()));
    assert_eq!(
        [ask(0, 0), ask(0, 0), ask(1, 0), ask(2, 1)].map(&mut reaches_the_ledger),
        [true, false, false, true]
    );
    let answer = ServerMessage::Seal(demand.digest(), Err(Refusal::NotFound));
    reaches_the_ledger(ToNetwork::ToClient(ConnectionId(0), answer));
    assert!(reaches_the_ledger(ask(1, 0)));
}
