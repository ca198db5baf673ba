//! What a newer release leaves behind is refused by name, and never taken for damage.

use crate::cluster::{Cluster, eventually};
use crate::common::forge::{Forge, SMALL};
use crate::common::founders::{founding, member_key, replica_key};
use iaccf::crypto::Digest;
use iaccf::execution::governance::Action;
use iaccf::kv::{LmdbStore, Store as _};
use iaccf::protocol::{Request, Rules};
use serde_json::json;
use std::sync::Arc;

const AUDIT: &str = "audit --genesis genesis.json --data replica-0/data";
const SEGMENT: &str = "replica-0/data/ledger/00000000.log";

/// A stopped replica whose store has reached its newest snapshot, and the path of that. With the store
/// further back, a start would take the snapshot again, and might never read the old file.
fn stopped_with_a_snapshot() -> (Cluster, String) {
    let mut cluster = Cluster::running("--replicas 1 --checkpoint-interval 3");
    (0..7).for_each(|_| drop(cluster.run("call kv.scan").json(0)));
    let newest = eventually("the store reaches the newest snapshot", || {
        cluster.start_all();
        cluster.run("call kv.scan").json(0);
        cluster.kill(0);
        let store = LmdbStore::open(&cluster.path("replica-0/data/store"), 1 << 30).unwrap();
        let reached = store.position().unwrap()?.seq.0;
        cluster.checkpoints(0).pop().filter(|name| name[..20].parse::<u64>().unwrap() <= reached)
    });
    (cluster, format!("replica-0/data/checkpoints/{newest}"))
}

/// `bytes` with the 1 that follows each `marker` changed to `version`.
fn with_version(bytes: &[u8], marker: &[u8], version: u8) -> Vec<u8> {
    let (mut changed, field) = (bytes.to_vec(), [marker, &1u32.to_le_bytes()].concat());
    for (at, _) in bytes.windows(field.len()).enumerate().filter(|(_, found)| *found == field) {
        changed[at + marker.len()] = version;
    }
    assert!(changed != bytes);
    changed
}

#[test]
fn a_newer_store_or_snapshot_is_refused_by_name_and_a_flipped_bit_is_still_damage() {
    let (mut cluster, snapshot) = stopped_with_a_snapshot();
    cluster.copy("replica-0/data", "kept");
    for (file, marker, name) in [
        (&*snapshot, "iaccfsnp", "checkpoint file"),
        ("replica-0/data/store/data.mdb", "seal", "the store in"),
    ] {
        let good = std::fs::read(cluster.path(file)).unwrap();
        let newer = with_version(&good, marker.as_bytes(), 2);
        cluster.write(file, &newer);
        for verb in ["check", "run"] {
            let said = cluster.run(&format!("replica {verb} --config replica-0/replica.toml"));
            said.failed(1, "format version 2 is not supported");
            said.failed(1, name);
        }
        assert!(std::fs::read(cluster.path(file)).unwrap() == newer);

        cluster.write(file, with_version(&good, marker.as_bytes(), 3));
        cluster.start_all();
        eventually("it is taken for damage", || {
            let log = cluster.log(0);
            log.lines().any(|line| line.contains(name) && line.contains("damaged")).then_some(())
        });
        cluster.kill(0);
        cluster.copy("kept", "replica-0/data");
    }
}

/// A lone replica's folder, in whose ledger its member has voted for rules 3, and a request from after that.
fn with_rules_3() -> (Cluster, Request) {
    let (founding, member) = (founding(1, SMALL).under(Rules(2)), member_key(0));
    let mut forge = Forge::new(founding, Arc::new(iaccf::execution::apps::Kv));
    let body = forge.request(member, Request::ANNOUNCE, "{}").body().clone();
    forge.add(&[Request::announce(body, Rules(3), member)]);
    let proposal = forge.propose(0, &[Action::SetRules { version: Rules(3) }]).unwrap();
    let vote = forge.request(member, "gov.vote", json!({ "proposal": proposal, "approve": true }));
    forge.smuggle(vote);
    let later = forge.put("later").transaction.request;
    forge.pad(1);

    let cluster = Cluster::init("--replicas 1");
    iaccf::files::write_json(&cluster.path("genesis.json"), forge.lineage.genesis()).unwrap();
    cluster.write("replica-0/replica.key", replica_key(0).to_pem());
    let ledger = cluster.path("replica-0/data/ledger");
    std::fs::remove_dir_all(&ledger).unwrap();
    forge.write_ledger(Arc::new(iaccf::disk::Folder::create(&ledger).unwrap()), 1 << 20);
    (cluster, later)
}

#[track_caller]
fn assert_stops(cluster: &mut Cluster, words: &str) {
    cluster.start(0);
    eventually("it stops, or sees damage", || {
        let has_ended = cluster.replicas.get_mut(&0).unwrap().0.try_wait().unwrap().is_some();
        (has_ended || cluster.log(0).contains("damaged")).then_some(())
    });
    let log = cluster.log(0);
    assert!(log.contains(words) && !log.contains("damaged"), "{log}");
    assert_eq!(cluster.replicas.get_mut(&0).unwrap().exit_code(), Some(1));
}

#[test]
fn unknown_rules_stop_a_replica_and_an_audit() {
    let (mut cluster, _) = with_rules_3();
    for words in [AUDIT, "ledger verify --genesis genesis.json --data replica-0/data"] {
        cluster.run(words).failed(1, "use a release that knows rules 3. Nobody is blamed");
    }
    assert_stops(&mut cluster, "use a release that knows rules 3");
}

/// Gives `request` an unknown kind of authenticator in the log, and its record the right checksums.
fn make_unreadable(log: &mut [u8], request: &Request) {
    const FRAME: usize = 24;
    let signature = request.claim().signature.0;
    let kind = log.windows(signature.len()).position(|bytes| bytes == signature).unwrap() - 1;
    log[kind] = 99;
    let end = |start: usize| {
        start + FRAME + u32::from_le_bytes(*log[start + 4..].first_chunk().unwrap()) as usize
    };
    let mut records =
        std::iter::successors(Some(72..end(72)), |last| Some(last.end..end(last.end)));
    let record = records.find(|record| record.contains(&kind)).unwrap();
    let (salt, position) = (log[12..28].to_vec(), [0, record.start as u32].map(u32::to_le_bytes));
    let (frame, payload) = log[record].split_at_mut(FRAME);
    frame[8..16].copy_from_slice(&Digest::of_parts(&[payload]).0[..8]);
    let sum = Digest::of_parts(&[&salt, position.as_flattened(), &frame[..16]]);
    frame[16..].copy_from_slice(&sum.0[..8]);
}

#[test]
fn a_batch_that_only_a_newer_release_can_read_is_not_damage() {
    let (mut cluster, later) = with_rules_3();
    let mut log = std::fs::read(cluster.path(SEGMENT)).unwrap();
    make_unreadable(&mut log, &later);
    cluster.write(SEGMENT, &log);
    let audit = cluster.run(AUDIT);
    assert!(audit.code != Some(3) && audit.stdout.contains("a newer release"), "{}", audit.stdout);
    assert_stops(&mut cluster, "a newer release");
    // A start may write in the zeros that the log ends with, and nowhere else.
    let used = log.iter().rposition(|byte| *byte != 0).unwrap();
    assert!(std::fs::read(cluster.path(SEGMENT)).unwrap().starts_with(&log[..=used]));
}
