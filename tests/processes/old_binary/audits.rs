//! The old auditor and enforcer blame no correct replica of a service with rules 2.

use super::{highest, mixed, run_old};
use crate::cheats::office;
use crate::cluster::{Cluster, Said};
use crate::common::forge::{Forge, SMALL};
use crate::common::founders::{client_key, founding, member_key};
use crate::enrolment::quota;
use crate::rules::set_rules;
use iaccf::disk::Disk as _;
use iaccf::execution::apps;
use iaccf::execution::governance::Action;
use iaccf::kv::{CheckpointId, Snapshots};
use iaccf::protocol::*;
use serde_json::json;
use std::sync::Arc;

/// The old audit may refuse, or give up, but neither finds misbehaviour nor vouches for the ledger.
#[track_caller]
pub fn assert_no_finding(cluster: &Cluster, options: &str) {
    let said = run_old(cluster, &format!("audit --genesis genesis.json {options}"));
    assert!(matches!(said.code, Some(1 | 5)), "{options}: {}{}", said.stdout, said.stderr);
    assert!(!cluster.path("proof.json").exists());
}

#[test]
#[ignore = "needs IACCF_OLD_BINARY"]
fn the_old_audit_blames_nobody_in_a_live_upgraded_service() {
    let cluster = mixed("--checkpoint-interval 4", &[]);
    cluster.run("call kv.scan --receipt before.json").json(0);
    run_old(&cluster, "audit before.json --genesis genesis.json --profile client.toml").json(0);
    cluster.pass(json!([set_rules(2)[0], quota(0, 1)]));
    for _ in 0..12 {
        cluster.run("gov enrol client.pub --key member-0.key").json(0);
    }
    let last = cluster.run("call kv.scan --receipt after.json").json(0)["index"].as_u64().unwrap();
    cluster.await_index(0..4, last);
    for checkpoint in (0..highest(&cluster, "committed_batch")).step_by(4) {
        let options = format!("before.json after.json --from-checkpoint {checkpoint}");
        assert_no_finding(
            &cluster,
            &format!("{options} --data replica-0/data --data replica-1/data"),
        );
    }
    assert_no_finding(&cluster, "before.json after.json --profile client.toml");
    cluster
        .run("audit before.json after.json --genesis genesis.json --profile client.toml")
        .json(0);
}

/// Has several checkpoints' worth of batches whose outcomes rules 1 would not give.
fn use_rules_2(forge: &mut Forge) {
    forge.pass(&[Action::SetEnrolmentQuota { member: "member-0".into(), keys: 20 }]);
    for client in 0..3 * SMALL.checkpoint_interval as usize {
        let keys = json!({ "keys": [client_key(client).public()] });
        forge.call(member_key(0), "gov.enrol", keys).unwrap();
    }
}

/// A correct chain that announces rules 2 after so many batches of padding.
fn upgraded(padding: usize) -> (Forge, SeqNo) {
    let mut forge = Forge::kv();
    forge.pad(padding);
    let body = forge.request(member_key(0), Request::ANNOUNCE, "{}").body().clone();
    forge.add(&[Request::announce(body, Rules(2), member_key(0))]);
    let switch = forge.height();
    forge.pass(&[Action::SetRules { version: Rules(2) }]);
    use_rules_2(&mut forge);
    (forge, switch)
}

fn header(forge: &Forge, seq: SeqNo) -> Header {
    let batch = seq.0.checked_sub(1).map(|place| &forge.batches[place as usize]);
    batch.map_or(forge.lineage.genesis().header(), |batch| batch.header().clone())
}

fn prepared(forge: &Forge, seq: SeqNo) -> Prepared {
    forge.tail(seq).0.pop().unwrap()
}

type Accusation = (Offence, Vec<ProofRecord>);

/// R3: the last batch's voters vouched for batch `seq`.
fn malformed_history(forge: &Forge, seq: SeqNo) -> Accusation {
    let (earlier, later) = forge.batches.split_at(seq.0 as usize - 1);
    let genesis = ChainTip::genesis(forge.lineage.genesis());
    let parent = earlier.iter().fold(genesis, |tip, batch| tip.followed_by(batch.header()));
    let ancestors = seq.0.saturating_sub(SMALL.pipeline_depth)..seq.0;
    let malformed = MalformedBatch {
        ancestors: ancestors.map(|place| header(forge, SeqNo(place))).collect(),
        peaks: parent.history().peaks().to_vec(),
        ended_by: None,
        header: later[0].header().clone(),
        evidence: later[0].evidence().clone(),
        voted: Voted::from(&prepared(forge, forge.height())),
    };
    let headers = later[1..].iter().map(|batch| ProofRecord::Header(batch.header().clone().into()));
    (Offence::MalformedHistory(malformed.into()), headers.collect())
}

/// R4: replay from the checkpoint that batch `seq` names does not reproduce it.
fn wrong_execution(forge: &Forge, seq: SeqNo) -> Accusation {
    let batch = Box::new(prepared(forge, seq));
    let id = CheckpointId { seq: SMALL.named_checkpoint(seq), digest: batch.header.checkpoint };
    let snapshot = Snapshots::new(forge.checkpoints.clone()).open(&id).unwrap();
    assert_eq!(snapshot.is_some(), id.seq.0 > 0);
    let chunks = snapshot.iter().flat_map(|snapshot| snapshot.chunks());
    let batches = forge.batches[id.seq.0 as usize..seq.0 as usize].iter().cloned();
    let records = chunks.map(|chunk| ProofRecord::Chunk(Blob(chunk.unwrap())));
    let records = records.chain(batches.map(ProofRecord::Batch)).collect();
    (Offence::WrongExecution { batch, start: header(forge, id.seq).into() }, records)
}

/// R4: the request in batch `seq` is forged. With `disguise`, an announcement is shown as a plain
/// request, whose signature would not hold.
fn bad_request(forge: &Forge, seq: SeqNo, disguise: bool) -> Accusation {
    let batch = &forge.batches[seq.0 as usize - 1];
    let mut inclusion = Inclusion::of(batch, batch.header().first_index).unwrap();
    let request = &mut inclusion.transaction.request;
    if disguise {
        *request =
            Request::new(request.body().clone(), Authenticator::Ed25519(request.claim().signature));
    }
    (Offence::BadRequest { batch: prepared(forge, seq).into(), request: inclusion.into() }, vec![])
}

fn judge(office: &Cluster, (offence, records): Accusation) -> Said {
    let charge = json!(Charge { version: Version, handovers: Vec::new(), offence });
    let documents = std::iter::once(charge).chain(records.iter().map(|record| json!(record)));
    office
        .write("made.json", documents.map(|document| format!("{document}\n")).collect::<String>());
    run_old(office, "enforcer verify made.json --genesis genesis.json")
}

/// `switch` is the first batch that the old release must not be able to replay.
fn assert_nothing_is_upheld(forge: &Forge, switch: SeqNo) {
    let office = office(forge);
    std::fs::create_dir(office.path("data/checkpoints")).unwrap();
    for name in forge.checkpoints.list().unwrap() {
        office.write(&format!("data/checkpoints/{name}"), forge.checkpoints.bytes(&name));
    }
    office.run("audit --genesis genesis.json --data data").json(0);
    for checkpoint in (0..forge.height().0).step_by(SMALL.checkpoint_interval as usize) {
        assert_no_finding(&office, &format!("--data data --from-checkpoint {checkpoint}"));
    }
    for seq in (2..=forge.height().0).map(SeqNo) {
        let replayed = judge(&office, wrong_execution(forge, seq));
        assert_ne!(replayed.code, Some(0), "batch {seq}: {}", replayed.stdout);
        let was_replayed = replayed.stdout.contains("replaying reproduces every batch");
        assert_eq!(was_replayed, seq < switch, "batch {seq}: {}", replayed.stdout);
        judge(&office, malformed_history(forge, seq)).failed(3, "the batch is well-formed");
        for disguise in [false, true] {
            judge(&office, bad_request(forge, seq, disguise)).failed(3, "blames nobody");
        }
    }
}

#[test]
#[ignore = "needs IACCF_OLD_BINARY"]
fn the_old_enforcer_upholds_no_proof_across_the_switch_wherever_that_falls() {
    for padding in 8..8 + SMALL.checkpoint_interval as usize {
        let (forge, switch) = upgraded(padding);
        assert_nothing_is_upheld(&forge, switch);
    }
}

#[test]
#[ignore = "needs IACCF_OLD_BINARY"]
fn the_old_enforcer_upholds_no_proof_against_a_service_founded_with_rules_2() {
    let mut forge = Forge::new(founding(4, SMALL).under(Rules(2)), Arc::new(apps::Kv));
    use_rules_2(&mut forge);
    assert_nothing_is_upheld(&forge, SeqNo(0));
}

/// Otherwise the proofs above might fail only for being badly made.
#[test]
#[ignore = "needs IACCF_OLD_BINARY"]
fn the_old_enforcer_upholds_proofs_made_that_way_against_cheats() {
    let mut forge = Forge::kv();
    forge.pad(10);
    let request = forge.put_request("x");
    forge.add_altered(&[request], |_, evidence, transactions| {
        *evidence = Evidence::None;
        transactions[0].outcome.reply = Reply::Error("untrue".into());
    });
    let ([forged, ..], cheat) = (forge.bad_requests(), forge.height());
    forge.smuggle(forged);
    let office = Cluster::unfounded();
    iaccf::files::write_json(&office.path("genesis.json"), forge.lineage.genesis()).unwrap();
    for (accusation, rule) in [
        (malformed_history(&forge, cheat), "R3"),
        (wrong_execution(&forge, cheat), "R4"),
        (bad_request(&forge, cheat + 1, false), "R4"),
    ] {
        assert_eq!(judge(&office, accusation).json(0)["rule"], rule);
    }
}
