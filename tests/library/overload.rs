//! Single actors under more load than the service can order.

use crate::common::forge::Forge;
use crate::common::founders::{client_key, replica_key};
use iaccf::actors::consensus::ToConsensus;
use iaccf::actors::network::{ConnectionId, Network, ToNetwork};
use iaccf::actors::verifier::ToVerifier;
use iaccf::actors::view_change::{Progress, ToViewChange, ViewChanger};
use iaccf::actors::{Envelope, Machine as _, Now, Outbox};
use iaccf::net::{ClientMessage, Interest};
use iaccf::protocol::{Index, ReplicaId, Request, RequestBody, RequestId, Salt, SeqNo, View};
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
        let mut network =
            Network::new(forge.lineage.clone(), replica_key(0).public(), forge.tip.header());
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
