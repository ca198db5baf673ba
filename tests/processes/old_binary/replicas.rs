//! Old and new replicas and clients in one service.

use super::{highest, mixed, run_old, start, upgrade};
use crate::cluster::{Cluster, PATIENCE, eventually};
use crate::enrolment::quota;
use crate::governance::newcomer;
use crate::rules::{RELEASE, admin, await_releases, await_rules, releases, set_rules};
use crate::traffic::{BANK, Traffic};
use serde_json::json;
use std::collections::BTreeSet;

const INTERVAL: u64 = 10;
const TRAPS: &str = r#"(module
  (memory (export "memory") 1)
  (func (export "unreachable") unreachable)
  (func (export "divide") (drop (i32.div_u (i32.const 1) (i32.load (i32.const 0)))))
  (func (export "stray") (i32.store (i32.const 70000) (i32.const 1)))
  (func $deep (export "recurse") (call $deep))
  (func (export "spin") (loop $forever (br $forever))))"#;

fn bank(old: &[usize]) -> Cluster {
    mixed(&format!("{BANK} --checkpoint-interval {INTERVAL}"), old)
}

fn await_batches(cluster: &Cluster, count: u64) {
    let target = highest(cluster, "committed_batch") + count;
    eventually("more batches", || (highest(cluster, "committed_batch") >= target).then_some(()));
}

fn await_level(cluster: &Cluster) {
    cluster.await_index(cluster.replicas.keys().copied(), highest(cluster, "committed_index"));
}

/// No replica has saved a proof, and all their ledgers together yield none.
fn assert_blameless(cluster: &Cluster, replicas: usize) {
    let mut audit = String::from("audit --genesis genesis.json");
    for data in (0..replicas).map(|number| format!("replica-{number}/data")) {
        assert_eq!(std::fs::read_dir(cluster.path(&data).join("proofs")).unwrap().count(), 0);
        audit += &format!(" --data {data}");
    }
    assert_eq!(cluster.run(&audit).json(0)["verdict"], "consistent");
}

#[test]
#[ignore = "needs IACCF_OLD_BINARY"]
fn two_old_and_two_new_replicas_agree_through_view_changes_transfers_a_handover_and_traps() {
    let is_old = |number: usize| number.is_multiple_of(2);
    let mut cluster = bank(&[0, 2]);
    let traffic = Traffic::start(&cluster);
    let expected = json!([["0.1.0", 1], [RELEASE, 2], ["0.1.0", 1], [RELEASE, 2]]);
    await_releases(&cluster, &expected);
    eventually("a new replica knows what its peers run", || {
        (releases(&admin(&cluster, 1, "/api/status")) == expected).then_some(())
    });

    let mut changes = BTreeSet::new();
    eventually("a view change each way", || {
        let before = cluster.primary();
        cluster.kill(before);
        changes.insert((is_old(before), is_old(cluster.primary())));
        traffic.await_more(20);
        start(&mut cluster, before, is_old(before));
        await_level(&cluster);
        (changes.contains(&(true, false)) && changes.contains(&(false, true))).then_some(())
    });

    // With its like away, only the other release can supply the laggard, and nothing commits without it.
    for (laggard, like) in [(0, 2), (1, 3)] {
        let transfers =
            |cluster: &Cluster| cluster.log(laggard).matches("fetched checkpoint").count();
        cluster.kill(laggard);
        let earlier = transfers(&cluster);
        await_batches(&cluster, 5 * INTERVAL);
        cluster.kill(like);
        start(&mut cluster, laggard, is_old(laggard));
        eventually("a transfer", || (transfers(&cluster) > earlier).then_some(()));
        await_batches(&cluster, INTERVAL);
        start(&mut cluster, like, is_old(like));
        await_level(&cluster);
    }

    let endorsement = newcomer(&cluster, 4, 0, 1);
    start(&mut cluster, 4, true);
    cluster.write("traps.wat", TRAPS);
    cluster.pass(json!([
        { "remove_replica": { "name": "replica-0" } },
        { "add_replica": endorsement },
        { "install_module": { "name": "traps", "path": "traps.wat" } },
    ]));
    assert_eq!(cluster.replicas.get_mut(&0).unwrap().exit_code(), Some(0));
    cluster.kill(0);

    // A quorum has both releases, so each of these outcomes is the same in both.
    let client = cluster.client();
    let configuration = cluster.runtime.block_on(client.survey(PATIENCE)).lineage.current().id;
    let unannounced = json!({ "configuration": configuration, "actions": set_rules(2) });
    for (call, words) in [
        ("traps.unreachable", "the module stopped after"),
        ("traps.divide", "the module stopped after"),
        ("traps.stray", "the module stopped after"),
        ("traps.recurse", "the module stopped after"),
        ("traps.spin", "ran out of fuel"),
        ("gov.enrol", "unknown procedure"),
        ("gov.announce_rules", "unknown procedure"),
        (&format!("gov.propose {unannounced}"), "must be a list of actions"),
    ] {
        cluster.run(&format!("call {call} --key member-1.key")).failed(4, words);
    }
    traffic.finish(&cluster, 1);
    await_level(&cluster);
    assert_blameless(&cluster, 5);
    let audit = run_old(&cluster, "audit --genesis genesis.json --data replica-1/data");
    assert_eq!(audit.json(0)["verdict"], "consistent");
}

#[test]
#[ignore = "needs IACCF_OLD_BINARY"]
fn a_rolling_upgrade_and_the_vote_fail_no_call() {
    let mut cluster = bank(&[0, 1, 2, 3]);
    let traffic = Traffic::start(&cluster);
    await_rules(&cluster, 1);
    cluster.write("rules.json", json!({ "actions": set_rules(2) }).to_string());
    for (number, flag, words) in [
        (3, "--force", "even with --force"),
        (2, "--force", "even with --force"),
        (1, "--force", "replica-0 (release 0.1.0), replica-1 (release 0.1.0); 3 of the 4"),
        (0, "", "not known to replica-0 (release 0.1.0). Even if"),
    ] {
        cluster.run(&format!("gov propose rules.json --key member-0.key {flag}")).failed(1, words);
        upgrade(&mut cluster, number);
        traffic.await_more(20);
    }
    // Until the proposal there is a way back.
    cluster.kill(3);
    start(&mut cluster, 3, true);
    cluster.await_index([3], highest(&cluster, "committed_index") + 20);
    assert!(!cluster.log(3).contains("damaged"));
    upgrade(&mut cluster, 3);

    cluster.pass(set_rules(2));
    await_rules(&cluster, 2);
    await_batches(&cluster, 3 * INTERVAL);
    traffic.finish(&cluster, 0);
    await_level(&cluster);
    assert_blameless(&cluster, 4);

    // From the announcement on, the old release refuses the log by name, and leaves it as it is.
    let segment = cluster.path("replica-3/data/ledger/00000001.log");
    eventually("a segment of the new format", || segment.exists().then_some(()));
    cluster.kill(3);
    let before = std::fs::read(&segment).unwrap();
    for (words, code) in [
        ("replica run --config replica-3/replica.toml", 1),
        ("ledger show --data replica-3/data", 3),
    ] {
        run_old(&cluster, words).failed(code, "format version 2 is not supported");
    }
    assert!(std::fs::read(&segment).unwrap() == before);
}

#[test]
#[ignore = "needs IACCF_OLD_BINARY, and Python's cryptography"]
fn old_clients_call_and_verify_an_upgraded_service_and_a_new_one() {
    let upgraded = mixed("", &[]);
    upgraded.pass(set_rules(2));
    for cluster in [upgraded, Cluster::running("")] {
        await_rules(&cluster, 2);
        // A handover too, after which the key is admitted only by its enrolment.
        cluster.pass(json!([quota(0, 1), { "set_open": { "open": false } }, { "set_threshold": { "votes": 2 } }]));
        cluster.run("gov enrol client.pub --key member-0.key").json(0);
        await_level(&cluster);

        run_old(&cluster, r#"call kv.put {"key":"k","value":"v"} --receipt old.json"#).json(0);
        assert_eq!(run_old(&cluster, "status").json(0)["configuration"], 1);
        run_old(&cluster, "gov history").json(0);
        let mut python = std::process::Command::new("/usr/bin/python3");
        python.args(["-B", concat!(env!("CARGO_MANIFEST_DIR"), "/tests/manual/client.py")]);
        python.args(["genesis.json", "client.key", "kv.get", r#"{"key":"k"}"#]);
        let receipt = Cluster::finish(python.current_dir(cluster.path("."))).json(0);
        cluster.write("python.json", receipt.to_string());
        for (name, result) in [("old.json", json!({})), ("python.json", json!({ "value": "v" }))] {
            let verify = format!("receipt verify {name} --genesis genesis.json");
            assert_eq!(run_old(&cluster, &verify).json(0)["result"], result);
            assert_eq!(cluster.run(&verify).json(0)["result"], result);
        }
    }
}

fn strand_and_upgrade(old: usize) {
    let mut cluster = bank(&[old]);
    let traffic = Traffic::start(&cluster);
    cluster.write("rules.json", json!({ "actions": set_rules(2) }).to_string());
    let proposed = cluster.run("gov propose rules.json --key member-0.key --force");
    assert!(proposed.stderr.contains(&format!("replica-{old} (release")), "{}", proposed.stderr);
    let (id, proposed_at) = (&proposed.json(0)["proposal"], highest(&cluster, "committed_index"));
    for member in 0..3 {
        let id = id.as_str().unwrap();
        cluster.run(&format!("gov vote {id} yes --key member-{member}.key")).json(0);
    }
    await_rules(&cluster, 2);
    cluster.pass(json!([quota(0, 1)]));
    cluster.run("gov enrol client.pub --key member-0.key").json(0);
    await_batches(&cluster, 5 * INTERVAL);

    // Nor does a restart take it past the proposal.
    cluster.kill(old);
    start(&mut cluster, old, true);
    eventually("it answers", || cluster.status()[old]["committed_index"].as_u64());
    await_batches(&cluster, 5 * INTERVAL);
    let reached = eventually("it answers", || cluster.status()[old]["committed_index"].as_u64());
    assert!(reached < proposed_at);

    upgrade(&mut cluster, old);
    cluster.kill((old + 1) % 4);
    await_batches(&cluster, 2 * INTERVAL);
    traffic.finish(&cluster, old);
    assert_blameless(&cluster, 4);
}

#[test]
#[ignore = "needs IACCF_OLD_BINARY"]
fn an_old_backup_stops_at_the_proposal_and_rejoins_once_upgraded() {
    strand_and_upgrade(3);
}

#[test]
#[ignore = "needs IACCF_OLD_BINARY"]
fn an_old_primary_stops_at_the_proposal_and_rejoins_once_upgraded() {
    strand_and_upgrade(0);
}
