//! What a cheating quorum or primary can try at the edges of an audit, a receipt and the dues.

use crate::cluster::{Cluster, Process, eventually};
use crate::common::forge::{Forge, SMALL};
use crate::common::founders::{self, client_key, member_key, replica_key};
use crate::probes::post;
use iaccf::audit::{CaseKind, Docket, Response};
use iaccf::disk::Folder;
use iaccf::execution::apps;
use iaccf::execution::governance::Action;
use iaccf::files::{write_json, write_secret_key};
use iaccf::ledger::{Entry, Ledger, Promises};
use iaccf::net::*;
use iaccf::protocol::*;
use serde_json::{Value, json};
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

const FOUNDERS: [&str; 3] = ["replica-0", "replica-1", "replica-2"];
const QUIET: Duration = Duration::from_secs(60);

/// Replica `number` at the cluster's addresses, endorsed by member `owner`.
pub fn replica_in(cluster: &Cluster, number: usize, owner: usize) -> Replica {
    let [peer_address, client_address] = [0, 1].map(|offset| cluster.address(number, offset));
    Replica { peer_address, client_address, ..founders::replica(number, owner) }
}

fn forge_in(cluster: &Cluster) -> Forge {
    forge_of(cluster, 4, &[0, 1, 2])
}

/// A forge whose replicas have the cluster's addresses. The folder has its genesis, and a profile.
pub fn forge_of(cluster: &Cluster, size: usize, signers: &[usize]) -> Forge {
    let mut founding = founders::founding(size, SMALL);
    founding.configuration.replicas =
        (0..size).map(|number| replica_in(cluster, number, number)).collect();
    let mut forge = Forge::at_genesis(founders::found(founding, &apps::Kv), Arc::new(apps::Kv));
    forge.signers = signers.to_vec();
    forge.start_view(View(0));
    write_json(&cluster.path("genesis.json"), forge.lineage.genesis()).unwrap();
    if !cluster.path("client.key").exists() {
        write_secret_key(&cluster.path("client.key"), client_key(0)).unwrap();
    }
    cluster.write("client.toml", "genesis = 'genesis.json'\nkey = 'client.key'");
    forge
}

/// Writes the forge's ledger, as replica 0's, with only the entries that are `kept`.
fn write_data(cluster: &Cluster, name: &str, forge: &Forge, kept: impl Fn(&Entry) -> bool) {
    let disk = Arc::new(Folder::create(&cluster.path(name).join("ledger")).unwrap());
    Ledger::create(&*disk, Salt([1; 16])).unwrap();
    let (mut ledger, _) =
        Ledger::open(disk, &forge.lineage, replica_key(0).public(), u64::MAX).unwrap();
    forge.entries().into_iter().flatten().filter(kept).for_each(|entry| ledger.append(entry));
    ledger.sync(Promises::fresh(ledger.lineage().current().id)).unwrap();
}

/// Starts the real replica `number`, on an empty ledger unless one is there.
fn start_replica(cluster: &mut Cluster, number: usize) {
    let folder = cluster.path(format!("replica-{number}"));
    if !folder.exists() {
        let disk = Folder::create(&folder.join("data/ledger")).unwrap();
        Ledger::create(&disk, Salt([1; 16])).unwrap();
    }
    write_secret_key(&folder.join("replica.key"), replica_key(number)).unwrap();
    let [peer, client, admin] = [0, 1, 2].map(|offset| cluster.address(number, offset));
    let founder = cluster.address(0, 0);
    let settings = format!(
        "version = 1\ngenesis = '../genesis.json'\nkey = 'replica.key'\ndata = 'data'\npeer_listen = '{peer}'\nclient_listen = '{client}'\nadmin_listen = '{admin}'\njoin = ['{founder}']"
    );
    std::fs::write(cluster.config(number), settings).unwrap();
    cluster.start(number);
    eventually("it listens", || (cluster.status()[number]["reachable"] == true).then_some(()));
}

/// Stands in for replica `number` at its client port. It serves the forge's chain as one piece, and
/// gives any other message to `answer`.
fn stand_in(
    cluster: &Cluster,
    number: usize,
    forge: &Forge,
    answer: impl Fn(ClientMessage) -> Option<ServerMessage> + Send + Sync + 'static,
) {
    let (batches, head) = (forge.batches.clone(), forge.tip.header().clone());
    let proof = CommitProof::direct(forge.certificate(&head.id()));
    let answer = Arc::new(move |question| match question {
        ClientMessage::Status => Some(ServerMessage::Status(ReplicaStatus {
            state: ReplicaState::Active,
            epoch: 0,
            view: head.view,
            primary: false,
            committed_seq: head.seq,
            committed_index: head.next_index() - 1,
            missing: Vec::new(),
            warnings: Vec::new(),
        })),
        ClientMessage::FetchChain(after) if after < head.seq => {
            let batches = batches[after.0 as usize..].to_vec();
            let piece = ChainPiece { batches, proof: proof.clone() };
            Some(ServerMessage::Chain(after, Ok(Arc::new(piece))))
        }
        ClientMessage::Watch(after) if after < head.seq => {
            let piece = Arc::new(ChainPiece {
                batches: batches[after.0 as usize..].to_vec(),
                proof: proof.clone(),
            });
            Some(ServerMessage::Pushed(Ok(PushedPiece { piece, anchor: None })))
        }
        other => answer(other),
    });
    let endpoint = Endpoint::new(replica_key(number), *forge.lineage.service());
    let listener = tokio::net::TcpListener::bind(cluster.address(number, 1));
    let listener = cluster.runtime.block_on(listener).unwrap();
    cluster.runtime.spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let (endpoint, answer) = (endpoint.clone(), answer.clone());
            tokio::spawn(async move {
                let Ok(mut link) = endpoint.accept(socket).await else { return };
                while let Ok(question) = link.reader.receive(MAX_FRAME_BYTES, QUIET).await {
                    if let Some(reply) = answer(question) {
                        let _ = link.writer.send(&Frame::of(&reply)).await;
                    }
                }
            });
        }
    });
}

fn has_nothing(question: ClientMessage) -> Option<ServerMessage> {
    question.refused(Refusal::NotFound)
}

/// Speaks to the real replica `to` as replica `from`, and ignores what it says.
fn peer_link(cluster: &Cluster, from: usize, to: usize) -> impl FnMut(&PeerMessage) + use<> {
    let endpoint = Endpoint::new(replica_key(from), *cluster.genesis().service());
    let Connection { mut reader, writer, .. } =
        cluster.runtime.block_on(endpoint.connect(&cluster.address(to, 0), None)).unwrap();
    cluster.runtime.spawn(async move {
        while reader.receive::<PeerMessage>(MAX_FRAME_BYTES, QUIET).await.is_ok() {}
    });
    // A replica closes a link that is silent for a few seconds.
    let writer = Arc::new(tokio::sync::Mutex::new(writer));
    let (runtime, idle) = (cluster.runtime.handle().clone(), writer.clone());
    runtime.spawn(async move {
        while idle.lock().await.send(&Frame::of(&())).await.is_ok() {
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
    });
    move |message| {
        runtime.block_on(async { writer.lock().await.send(&Frame::of(message)).await }).unwrap()
    }
}

/// One batch that records `reply` in place of the true one. Returns its receipt.
fn lie(forge: &mut Forge, reply: Reply) -> Receipt {
    let request = forge.put_request("x");
    forge.add_altered(&[request], |_, _, transactions| transactions[0].outcome.reply = reply);
    forge.receipt(forge.tip.header().first_index)
}

/// A false outcome, and then a batch that commits it. Returns the false batch's place.
fn lie_and_cover(forge: &mut Forge) -> SeqNo {
    let place = lie(forge, Reply::Error("no".into())).header.seq;
    forge.pad(1);
    place
}

/// What a replica stores that has caught up past `place` in one piece.
fn caught_up_past(place: SeqNo) -> impl Fn(&Entry) -> bool {
    move |entry| match entry {
        Entry::Tail(_) => false,
        Entry::Commit(commit) => commit.header.seq != place,
        _ => true,
    }
}

#[test]
fn a_receipt_that_a_client_takes_is_never_too_large_to_audit() {
    let cluster = Cluster::unfounded();
    let mut forge = forge_in(&cluster);
    write_data(&cluster, "data", &forge, |_| true);
    // This fits a frame, but JSON spells each of its bytes with six.
    let padded = Reply::Error(format!("no funds{}", "\0".repeat(11 << 20)));
    let Receipt { index, transaction, path, header, commit, .. } = lie(&mut forge, padded);
    let Transaction { request, outcome } = transaction;
    let authenticator = request.authenticator();
    let entry = ResultEntry { request: *request.id(), authenticator, index, outcome, path };
    write_json(&cluster.path("request.json"), &RequestFile { version: Version, request }).unwrap();
    let results = ServerMessage::Results(Box::new(header), vec![entry], Some(Box::new(commit)));
    stand_in(&cluster, 0, &forge, move |question| {
        matches!(question, ClientMessage::Submit(..)).then(|| results.clone())
    });

    let mut submit = cluster.command("submit request.json --receipt receipt.json --timeout 10");
    let code = Cluster::finish(submit.stdout(Stdio::null())).code;
    if cluster.path("receipt.json").exists() {
        let audit = cluster.run("audit receipt.json --genesis genesis.json --data data");
        assert!(audit.stdout.contains("verdict"), "submit gave {code:?}; then {}", audit.stderr);
    } else {
        assert_eq!(code, Some(5));
    }
}

#[test]
fn a_ledger_with_a_false_outcome_is_not_consistent_beside_a_shorter_one() {
    let cluster = Cluster::unfounded();
    let mut forge = forge_in(&cluster);
    forge.pad(2);
    write_data(&cluster, "behind", &forge, |_| true);
    let place = lie_and_cover(&mut forge);
    write_data(&cluster, "ahead", &forge, caught_up_past(place));

    let alone = cluster.run("audit --genesis genesis.json --data ahead");
    assert_eq!(alone.json(5)["openers"], json!(FOUNDERS));
    let both = cluster.run("audit --genesis genesis.json --data ahead --data behind");
    assert_eq!(both.json(5)["openers"], json!(FOUNDERS));
}

#[test]
fn a_ledger_with_a_false_outcome_is_not_consistent_after_a_handover() {
    let cluster = Cluster::unfounded();
    let mut forge = forge_in(&cluster);
    forge.pass(&[Action::AddMember(founders::member(4))]);
    let place = lie_and_cover(&mut forge);
    write_data(&cluster, "data", &forge, caught_up_past(place));
    let audit = cluster.run("audit --genesis genesis.json --data data");
    assert_eq!(audit.json(5)["owed_by_configuration"], 1);
}

#[test]
fn a_follower_that_meets_a_false_outcome_does_not_end_as_consistent() {
    let cluster = Cluster::unfounded();
    let mut forge = forge_in(&cluster);
    forge.pad(2);
    stand_in(&cluster, 3, &forge, has_nothing);
    lie_and_cover(&mut forge);
    (0..3).for_each(|number| stand_in(&cluster, number, &forge, has_nothing));
    let audit = cluster.run("audit --follow --genesis genesis.json --profile client.toml");
    assert_eq!(audit.json(5)["openers"], json!(FOUNDERS));
}

#[test]
fn a_package_with_a_false_outcome_is_not_consistent_on_its_own() {
    let cluster = Cluster::unfounded();
    let mut forge = forge_in(&cluster);
    let receipt = lie(&mut forge, Reply::Error("no".into()));
    write_json(&cluster.path("receipt.json"), &receipt).unwrap();
    write_data(&cluster, "data", &forge, |_| true);
    write_secret_key(&cluster.path("member.key"), member_key(0)).unwrap();
    for words in [
        "enforcer demand receipt.json --genesis genesis.json --key client.key",
        "enforcer answer demand.json --genesis genesis.json --data data --key member.key --out answer",
    ] {
        cluster.run(words).json(0);
    }
    let audit = cluster.run("audit --genesis genesis.json --package answer");
    assert_ne!(audit.code, Some(0), "{}", audit.stdout);
}

#[test]
fn a_saved_proof_against_a_usurper_does_not_excuse_the_founders() {
    let cluster = Cluster::unfounded();
    let mut forge = forge_in(&cluster);
    forge.pad(2);
    write_data(&cluster, "honest", &forge, |_| true);
    write_data(&cluster, "cheat", &forge, |_| true);
    forge.usurp(9);
    let [one, other] = [1, 2].map(|byte| {
        let batch = BatchRef { id: iaccf::crypto::Digest([byte; 32]), ..forge.tip.reference() };
        Voted { batch, votes: vec![Vote::sign(replica_key(9), ReplicaId(0), &batch)] }
    });
    let offence = Offence::two_branches(one, other, None).unwrap();
    let charge = Charge { version: Version, handovers: forge.lineage.handovers_to(1), offence };
    std::fs::create_dir(cluster.path("cheat/proofs")).unwrap();
    write_json(&cluster.path("cheat/proofs/decoy.json"), &charge).unwrap();

    let audit = cluster.run("audit --genesis genesis.json --data honest --data cheat").json(3);
    assert_eq!(audit["openers"], json!(FOUNDERS), "{audit}");
}

#[test]
fn a_receipt_from_before_its_signers_took_office_is_refused() {
    let cluster = Cluster::unfounded();
    let mut forge = forge_in(&cluster);
    forge.pad(2);
    forge.pass(&[Action::AddMember(founders::member(4))]);
    let mut receipt = forge.put("rewritten");
    let body = RequestBody { min_index: Index(1), ..receipt.transaction.request.body().clone() };
    receipt.transaction.request = body.sign(client_key(0));
    let header = Header { seq: SeqNo(2), first_index: Index(1), ..receipt.header };
    let batch = Batch::seal(header, Evidence::None, vec![receipt.transaction]);
    let openings = (0..3).map(|number| {
        let (key, name) = (replica_key(number), batch.reference());
        Vote::sign(key, ReplicaId(number as u8), &name).open(key, &name)
    });
    let proof = CommitProof::direct(Certificate(openings.collect()));
    let receipt = Receipt::assemble(&batch, Index(1), proof, &forge.lineage).unwrap();
    // Its own handover shows that the founders filled that index.
    assert!(receipt.index < receipt.handovers[0].header.first_index);
    write_json(&cluster.path("receipt.json"), &receipt).unwrap();
    cluster.run("receipt verify receipt.json --genesis genesis.json").failed(3, "iaccf audit");
}

#[test]
fn the_dashboard_refuses_a_receipt_for_an_index_that_its_ledger_fills_otherwise() {
    let mut cluster = Cluster::unfounded();
    let mut forge = forge_in(&cluster);
    let mut rival = Forge::at_genesis(forge.lineage.clone(), forge.application.clone());
    rival.start_view(View(0));
    let true_receipt = forge.put("true");
    rival.mismatch = Some(|header| header.seq = SeqNo(1000));
    let false_receipt = rival.put("false");
    assert_eq!(true_receipt.index, false_receipt.index);
    write_data(&cluster, "replica-0/data", &forge, |_| true);
    start_replica(&mut cluster, 0);

    for (receipt, is_true) in [(true_receipt, true), (false_receipt, false)] {
        let body = serde_json::to_string(&receipt).unwrap();
        let checked = eventually("the dashboard answers", || {
            let (_, text) = post(&cluster, 0, "/api/receipts/verify", &body)?;
            serde_json::from_str::<Value>(&text).ok()?["valid"].as_bool()
        });
        assert_eq!(checked, is_true);
    }
}

#[test]
fn an_opener_that_stalls_a_collection_costs_no_other_opener_its_answer() {
    let cluster = Cluster::unfounded();
    let mut forge = forge_in(&cluster);
    write_json(&cluster.path("receipt.json"), &forge.put("x")).unwrap();
    stand_in(&cluster, 0, &forge, |question| {
        Some(question).filter(|it| !matches!(it, ClientMessage::Demand(_))).and_then(has_nothing)
    });
    let tail = forge.tail(forge.height());
    stand_in(&cluster, 1, &forge, move |question| match question {
        ClientMessage::FetchTail(_, id) => Some(ServerMessage::Tail(id, Ok(tail.clone()))),
        other => has_nothing(other),
    });
    let demand = "enforcer demand receipt.json --genesis genesis.json --key client.key";
    let opened = cluster.run(demand).json(0);
    let (case, deadline) = (opened["case"].as_str().unwrap(), opened["deadline"].as_u64().unwrap());

    let mut collect = cluster.command(&format!("enforcer collect {case} --profile client.toml"));
    let mut collecting = Process::spawn(collect.stdout(Stdio::null()));
    eventually("an answer is recorded", || {
        cluster.read(&format!("iaccf-enforcer/{case}.case.json")).find("answered")
    });
    assert!(collecting.0.try_wait().unwrap().is_none(), "nothing has stalled it");
    drop(collecting);
    let docket = Docket::open(&cluster.path("iaccf-enforcer"), forge.bench()).unwrap();
    let closed = docket.close(&case.parse().unwrap(), deadline + 1).unwrap();
    let CaseKind::Demand { responses, .. } = closed.kind else { panic!("no demand") };
    assert_eq!([responses[0].1, responses[1].1], [Response::MissedDeadline, Response::Answered]);
}

/// Plays a primary that serves one of its own `BACKLOG` requests in each half of a timeout, while a
/// client's request waits behind them. Says whether the backups had left its view after `SERVED`.
fn is_trickler_deposed(own_call: impl Fn(&Forge) -> (&'static str, Value)) -> bool {
    eventually("the trickle begins within a timeout of the start", || trickle(&own_call))
}

/// `None` if the backups gave up on their primary before it had begun.
fn trickle(own_call: impl Fn(&Forge) -> (&'static str, Value)) -> Option<bool> {
    const BACKLOG: u64 = 40;
    const SERVED: usize = 24;
    let mut cluster = Cluster::unfounded();
    let mut forge = forge_of(&cluster, 4, &[1, 2, 3]);
    let mut waiting = Vec::new();
    for salt in 0..BACKLOG {
        let (name, arguments) = own_call(&forge);
        let own = founders::request(&forge.lineage, member_key(0), name, arguments, Index(1), salt);
        forge.add(std::slice::from_ref(&own));
        waiting.push(own);
    }
    waiting.push(founders::request(&forge.lineage, client_key(0), "kv.scan", "{}", Index(1), 0));
    (1..4).for_each(|number| start_replica(&mut cluster, number));
    let backups_views = || cluster.status()[1..].iter().map(|it| it["view"].as_u64()).max();
    let mut links: Vec<_> = (1..4).map(|to| peer_link(&cluster, 0, to)).collect();
    let client = cluster.client();
    let mut calls = Vec::new();
    for (place, batch) in forge.batches.iter().enumerate().take(1 + SERVED) {
        let vote = Vote::sign(replica_key(0), ReplicaId(0), &batch.reference());
        let proposal = PeerMessage::PrePrepare(Arc::new(PrePrepare::of(batch, vote)));
        links.iter_mut().for_each(|send| send(&proposal));
        // This is the pace of the trickle; nothing is being waited for.
        std::thread::sleep(Duration::from_millis(500));
        let statuses = client.overview().replicas.into_values().flatten().collect::<Vec<_>>();
        if statuses.iter().any(|status| status.view > View(0)) {
            return (place > 0).then_some(true);
        }
        for request in std::mem::take(&mut waiting) {
            calls.push(cluster.runtime.block_on(client.send(request)).unwrap());
        }
    }
    let is_deposed = backups_views().flatten() > Some(0);
    cluster.await_index([1], SERVED as u64 - 1);
    Some(is_deposed)
}

#[test]
fn a_primary_that_trickles_its_own_small_calls_is_deposed() {
    assert!(is_trickler_deposed(|_| ("kv.scan", json!({}))));
}

#[test]
fn a_primary_that_trickles_its_own_proposals_is_deposed() {
    assert!(is_trickler_deposed(|forge| {
        let last = forge.batches.last().unwrap().transactions().last();
        match last.filter(|last| last.request.body().procedure == "gov.propose") {
            Some(proposed) => {
                let summary: Value = serde_json::from_str(proposed.outcome.reply.text()).unwrap();
                ("gov.withdraw", json!({ "proposal": summary["proposal"] }))
            }
            None => {
                let actions = [Action::AddMember(founders::member(4))];
                let configuration = forge.lineage.current().id;
                ("gov.propose", json!({ "configuration": configuration, "actions": actions }))
            }
        }
    }));
}

/// A service that one founder has grown to four replicas, with replica 1 running on an empty ledger.
/// The second forge is the founder's old data.
fn grown_service() -> (Cluster, Forge, Forge) {
    let mut cluster = Cluster::unfounded();
    let mut forge = forge_of(&cluster, 1, &[0, 1, 2, 3]);
    let mut old = Forge::at_genesis(forge.lineage.clone(), forge.application.clone());
    old.start_view(View(0));
    forge.pad(2);
    (1..4).for_each(|number| forge.pass(&[Action::AddReplica(replica_in(&cluster, number, 0))]));
    // The forge has signed for replica 1, which therefore only follows. The rest needs no vote of its.
    forge.signers = vec![0, 2, 3];
    forge.pass(&[Action::AddMember(founders::member(1))]);
    let cache = json!({ "version": 1, "handovers": forge.lineage.handovers_to(u64::MAX), "governance": [] });
    cluster.write("client.cache.json", cache.to_string());
    start_replica(&mut cluster, 1);
    (cluster, forge, old)
}

fn piece(forge: &Forge) -> PeerMessage {
    let proof = CommitProof::direct(forge.certificate(&forge.tip.id()));
    PeerMessage::Chain(Arc::new(ChainPiece { batches: forge.batches.clone(), proof }))
}

/// Has replica 2 offer its chain to replica 1, until that has it or has stopped.
fn assert_catches_up(cluster: &Cluster, forge: &mut Forge) {
    forge.pad(1);
    let index = (forge.tip.header().next_index() - 1).0;
    let endpoint = Endpoint::new(replica_key(2), *forge.lineage.service());
    eventually("it catches up", || {
        assert!(!cluster.log(1).contains("contradicts"), "it has stopped at index {index}");
        let link = cluster.runtime.block_on(endpoint.connect(&cluster.address(1, 0), None));
        let mut link = link.ok()?;
        cluster.runtime.block_on(link.writer.send(&Frame::of(&piece(forge)))).ok()?;
        (cluster.status()[1]["committed_index"] == index).then_some(())
    });
}

/// Tells replica 1 of every handover, as the founder, and returns the founder's link.
fn founders_link(cluster: &Cluster, forge: &Forge) -> impl FnMut(&PeerMessage) + use<> {
    let mut send = peer_link(cluster, 0, 1);
    send(&PeerMessage::Handovers(forge.handovers.clone()));
    eventually("it knows them", || cluster.log(1).contains("configuration 4 begins").then_some(()));
    send
}

#[test]
fn a_founder_cannot_stop_a_replica_with_a_certificate_of_its_old_configuration() {
    let (cluster, mut forge, old) = grown_service();
    let mut send = founders_link(&cluster, &forge);
    assert_catches_up(&cluster, &mut forge);

    // Two batches that nobody has signed, and after them one of configuration 0 with a low `seq`.
    let mut parent = iaccf::crypto::Digest::ZERO;
    let next = forge.tip.draft(forge.lineage.current().id, View(0), 0, &Evidence::None);
    let last = old.tip.draft(old.lineage.current().id, View(0), 0, &Evidence::None);
    let batches = [next.clone(), next, last].map(|header| {
        let batch = Batch::seal(Header { parent, ..header }, Evidence::None, Vec::new());
        parent = batch.id();
        Arc::new(batch)
    });
    let (key, name) = (replica_key(0), batches[2].reference());
    let opening = Vote::sign(key, ReplicaId(0), &name).open(key, &name);
    let proof = CommitProof::direct(Certificate(vec![opening]));
    send(&PeerMessage::Chain(Arc::new(ChainPiece { batches: batches.into(), proof })));
    (0..3).for_each(|_| assert_catches_up(&cluster, &mut forge));
}

#[test]
fn a_founder_cannot_lead_a_newcomer_that_knows_of_its_successors_astray() {
    let (cluster, mut forge, mut old) = grown_service();
    let mut send = founders_link(&cluster, &forge);
    old.put("false");
    send(&piece(&old));
    (0..3).for_each(|_| assert_catches_up(&cluster, &mut forge));
}
