//! Clients that misbehave or overload, on raw connections.

use crate::cluster::{Cluster, PATIENCE, restrict};
use iaccf::actors::execution::{Origin, ToExecution};
use iaccf::actors::network::ToNetwork;
use iaccf::actors::verifier::{SignaturePool, ToVerifier, Verifier};
use iaccf::actors::{Envelope, Machine as _, Now, Outbox, ReplicaBuilder, ReplicaSettings};
use iaccf::crypto::{Digest, SecretKey};
use iaccf::net::{
    ClientMessage, Connection, ConnectionError, Endpoint, Frame, Interest, MAX_FRAME_BYTES,
    ServerMessage,
};
use iaccf::protocol::{Authenticator, Index, Refusal, Request, RequestBody, Salt};
use serde_json::json;

pub fn connect(cluster: &Cluster, number: usize) -> Result<Connection, ConnectionError> {
    cluster.runtime.block_on(
        Endpoint::new(&SecretKey::generate(), *cluster.genesis().service())
            .connect(&cluster.address(number, 1), None),
    )
}

pub fn send(
    cluster: &Cluster,
    connection: &mut Connection,
    message: &impl serde::Serialize,
) -> Result<(), ConnectionError> {
    cluster.runtime.block_on(connection.writer.send(&Frame::of(message)))
}

pub fn receive(
    cluster: &Cluster,
    connection: &mut Connection,
) -> Result<ServerMessage, ConnectionError> {
    cluster.runtime.block_on(async {
        tokio::time::timeout(PATIENCE, connection.reader.receive(MAX_FRAME_BYTES, PATIENCE))
            .await
            .expect("an answer, or the end")
    })
}

fn requests(cluster: &Cluster, count: u64, forged: bool) -> Vec<Request> {
    let (key, service) = (SecretKey::generate(), *cluster.genesis().service());
    let body = |salt: u64| RequestBody {
        service,
        client: key.public(),
        procedure: "kv.get".into(),
        arguments: r#"{"key":"a"}"#.into(),
        min_index: Index(1),
        salt: Salt(u128::from(salt).to_le_bytes()),
    };
    let misplaced = Authenticator::Ed25519(key.sign(&Digest::ZERO));
    (0..count)
        .map(
            |salt| if forged { Request::new(body(salt), misplaced) } else { body(salt).sign(&key) },
        )
        .collect()
}

#[test]
fn load_with_no_quorum_is_answered_busy() {
    let mut cluster = Cluster::running("");
    (1..4).for_each(|number| cluster.kill(number));
    let mut connection = connect(&cluster, 0).unwrap();
    for group in requests(&cluster, 17_000, false).chunks(1000) {
        send(&cluster, &mut connection, &ClientMessage::Submit(Interest::Opening, group.to_vec()))
            .unwrap();
    }
    assert!(
        matches!(receive(&cluster, &mut connection), Ok(ServerMessage::Refused(Refusal::Busy, ids)) if ids.len() == 17_000 - 16_384)
    );
}

#[test]
fn a_flood_of_good_or_bad_signatures_leaves_others_served() {
    let cluster = Cluster::running("--replicas 1");
    for forged in [false, true] {
        let (mut connection, flood) =
            (connect(&cluster, 0).unwrap(), requests(&cluster, 8000, forged));
        let done = std::sync::atomic::AtomicBool::new(false);
        std::thread::scope(|scope| {
            let Connection { reader, writer, .. } = &mut connection;
            let frame = Frame::of(&ClientMessage::Submit(Interest::Opening, flood));
            let (cluster, done) = (&cluster, &done);
            let keep_sending = async move {
                while !done.load(std::sync::atomic::Ordering::Relaxed) {
                    writer.send(&frame).await.unwrap();
                }
            };
            let keep_reading = async {
                while reader.receive::<ServerMessage>(MAX_FRAME_BYTES, PATIENCE).await.is_ok() {}
            };
            scope.spawn(move || cluster.runtime.block_on(async { tokio::select! { () = keep_sending => {}, () = keep_reading => panic!("the flood was cut off") } }));
            let codes = [0; 3].map(|_| cluster.run("call kv.scan").code);
            done.store(true, std::sync::atomic::Ordering::Relaxed);
            assert_eq!(codes, [Some(0); 3]);
        });
    }
}

/// Gives a verifier all of `groups` at once, and returns the requests that each round then judges.
fn rounds_of(cluster: &Cluster, groups: Vec<Vec<Request>>) -> Vec<Vec<Request>> {
    let builder = ReplicaBuilder::open(ReplicaSettings::load(&cluster.config(0)).unwrap()).unwrap();
    let pool = std::sync::Arc::new(SignaturePool::new(1).unwrap());
    let mut verifier = Verifier::new(cluster.genesis(), pool, builder.verifier_token());
    let (now, mut out) = (Now { monotonic: 0, wall: 0 }, Outbox::default());
    for group in groups {
        verifier.handle(ToVerifier::Requests(Origin::Client, group), now, &mut out).unwrap();
    }
    let round = || {
        verifier.settle(now, &mut out).unwrap();
        let (mut sent, mut judged) = (out.drain().collect::<Vec<_>>(), Vec::new());
        while let Some(envelope) = sent.pop() {
            match envelope {
                Envelope::Chore(chore) => sent.extend(chore.run().drain()),
                Envelope::Verifier(done) => verifier.handle(done, now, &mut out).unwrap(),
                Envelope::Execution(ToExecution::Screen(_, good)) => {
                    judged.extend(good.into_inner())
                }
                Envelope::Network(ToNetwork::Refuse(Refusal::BadSignature, bad)) => {
                    judged.extend(bad)
                }
                _ => panic!("a request was turned away"),
            }
        }
        Some(judged).filter(|judged| !judged.is_empty())
    };
    std::iter::from_fn(round).collect()
}

#[test]
fn a_lone_request_overtakes_a_flood_in_the_verifier() {
    let cluster = Cluster::init("--replicas 1");
    let (flood, lone) = (requests(&cluster, 1500, true), requests(&cluster, 1, false));
    let rounds = rounds_of(&cluster, vec![flood, lone.clone()]);
    assert!(rounds.len() > 1 && rounds[0].contains(&lone[0]));
}

#[test]
fn lone_requests_do_not_starve_a_large_group_in_the_verifier() {
    let cluster = Cluster::init("--replicas 1");
    let (group, lone) = (requests(&cluster, 100, false), requests(&cluster, 1500, false));
    let groups = std::iter::once(group.clone()).chain(lone.into_iter().map(|one| vec![one]));
    let rounds = rounds_of(&cluster, groups.collect());
    assert!(group.iter().all(|request| rounds[0].contains(request)));
    assert_eq!(rounds.concat().len(), 1600);
}

#[test]
fn repeats_of_a_request_that_waits_for_the_verifier_take_no_room() {
    let cluster = Cluster::init("--replicas 1");
    let rounds = rounds_of(&cluster, vec![requests(&cluster, 100, true); 400]);
    assert_eq!(rounds.concat().len(), 100);
}

#[test]
fn a_client_that_never_reads_is_dropped() {
    let cluster = Cluster::running("--replicas 1");
    Cluster::finish(
        cluster
            .command("call kv.put")
            .arg(json!({ "key": "a", "value": "x".repeat(60_000) }).to_string()),
    )
    .json(0);
    let mut connection = connect(&cluster, 0).unwrap();
    crate::cluster::eventually("it is dropped", || {
        (0..16).find_map(|_| {
            send(&cluster, &mut connection, &ClientMessage::FetchReceipt(Index(1))).err()
        })
    });
    cluster.run("call kv.scan").json(0);
}

#[test]
fn more_connections_than_descriptors_are_refused_and_commits_go_on() {
    let mut cluster = Cluster::init("--replicas 1 --checkpoint-interval 3");
    let mut command = cluster.replica_command(0);
    restrict(&mut command, libc::RLIMIT_NOFILE as i32, 128);
    cluster.start_as(0, &mut command);
    let client = cluster.client();
    let call = || cluster.runtime.block_on(client.call("kv.scan", "{}")).unwrap();
    call();
    let accepted: Vec<Connection> = (0..200).filter_map(|_| connect(&cluster, 0).ok()).collect();
    assert!((10..100).contains(&accepted.len()), "{} were accepted", accepted.len());
    (0..10).for_each(|_| drop(call()));
}

#[test]
fn garbage_an_oversized_frame_another_service_or_another_key_ends_the_connection() {
    let cluster = Cluster::running("--replicas 1");
    for frame in [vec![0xffu8; 9], vec![1; 3 << 20]] {
        let mut connection = connect(&cluster, 0).unwrap();
        let _ = send(&cluster, &mut connection, &frame);
        assert!(matches!(receive(&cluster, &mut connection), Err(ConnectionError::Io(_))));
    }
    let (key, address) = (SecretKey::generate(), cluster.address(0, 1));
    let attempt = |service, pinned| {
        cluster.runtime.block_on(Endpoint::new(&key, service).connect(&address, pinned)).err()
    };
    assert!(matches!(attempt(Digest::ZERO, None), Some(ConnectionError::WrongService(_))));
    assert!(matches!(
        attempt(*cluster.genesis().service(), Some(key.public())),
        Some(ConnectionError::WrongKey(_))
    ));
    cluster.run("call kv.scan").json(0);
}
