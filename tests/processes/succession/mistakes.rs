//! Where a member or a client could be led to do what cannot be undone.

use super::forged::estate;
use crate::cluster::{Cluster, Process, eventually};
use crate::common::bundles::PUT;
use crate::common::forge::{Forge, SMALL};
use crate::common::founders::{client_key, founding};
use iaccf::crypto::Digest;
use iaccf::execution::apps::Kv;
use iaccf::execution::governance::Action;
use iaccf::files::write_json;
use iaccf::protocol::{Parameters, RequestFile, Rules, Version};
use serde_json::{Value, json};
use std::sync::Arc;

#[test]
fn a_ledger_that_cannot_be_used_stops_a_draft_and_a_signature_unless_it_is_given_up() {
    let cluster = estate(&Forge::kv());
    std::fs::create_dir(cluster.path("empty")).unwrap();
    cluster.draft("next", "--data data --data empty").failed(1, "--give-up");
    cluster.draft("next", "--data data --give-up empty").json(0);
    cluster.run("successor sign next --key member-0.key --data dta").failed(1, "dta");
    cluster.run("successor finish next").failed(1, "3 signatures are missing");
}

#[test]
fn a_member_is_warned_of_replicas_that_few_members_run() {
    let cluster = estate(&Forge::kv());
    cluster.draft("next", "--data data").json(0);
    cluster.run("successor check next --data data").failed(0, "member-1 runs 2 of 4");
}

#[test]
fn a_batch_that_does_not_match_its_header_costs_none_before_it() {
    let mut forge = Forge::new(founding(4, Parameters::default()), Arc::new(Kv));
    forge.pad(5);
    let good = forge.tip.id();
    forge.mismatch = Some(|header| header.transactions_root = Digest::ZERO);
    let request = forge.put_request("x");
    forge.add(&[request]);
    let drafted = estate(&forge).draft("next", "--give-up data").json(0);
    assert_eq!(drafted["cut"]["id"], json!(good));
}

#[test]
fn a_draft_must_name_the_earliest_fork_that_a_member_can_show_and_no_other() {
    let [mut kept, mut late, mut early] = [Forge::kv(), Forge::kv(), Forge::kv()];
    for forge in [&mut kept, &mut late] {
        forge.pass(&[Action::RemoveReplica { name: "replica-3".into() }]);
    }
    kept.pad(6);
    let cluster = estate(&kept);
    cluster.save("late.json", &late.put("late"));
    cluster.save("early.json", &early.put("early"));
    early.pad(6);
    cluster.save("retired.json", &early.put("retired"));

    cluster.draft("later", "--data data --give-up late.json").json(0);
    cluster.run("successor check later --give-up late.json").json(0);
    cluster.run("successor check later --give-up early.json").failed(3, "names no fork");
    // No draft can name this one, and the handover alone refutes the receipt.
    let evidence = "--data data --give-up retired.json";
    cluster.draft("plain", evidence).json(0);
    cluster.run(&format!("successor check plain {evidence}")).json(0);
}

#[test]
fn a_bundle_that_was_cut_before_the_succession_is_not_said_never_to_have_run() {
    let mut founding = founding(4, SMALL).under(Rules(2));
    founding.configuration.settings.max_batch_transactions = 2;
    let mut forge = Forge::new(founding, Arc::new(Kv));
    let request = forge.bundle(client_key(0), &[PUT; 3]);
    assert_eq!(forge.add(std::slice::from_ref(&request)).transactions().len(), 2);
    let cluster = estate(&forge);
    cluster.draft("next", "--data data").json(0);
    cluster.ratify("next", 0..3, "");
    write_json(&cluster.path("bundle.json"), &RequestFile { version: Version, request }).unwrap();
    cluster.write("client.toml", "genesis = 'next/genesis.json'\nkey = 'enforcer.key'");
    let fetch = "receipt fetch --request bundle.json --past data --out found.json --call";
    assert_eq!(cluster.run(&format!("{fetch} 2")).json(0)["index"], 2);
    cluster.run(&format!("{fetch} 3")).failed(1, "after 2 of its 3 calls");
}

/// A lone replica's successor, running. It keeps the load of `lines`, and loses `lost.json`.
fn lone_successor() -> Cluster {
    let mut cluster = Cluster::running("--replicas 1");
    cluster.write("lines", r#"{"key":"k","value":"v"}"#);
    cluster.run("call kv.put --each lines --journal journal").lines(0);
    cluster.await_index(0..1, 1);
    cluster.run("ledger export --data replica-0/data --out old").json(0);
    cluster.run("call kv.scan --receipt lost.json").json(0);
    cluster.kill(0);
    let heir = cluster.heirs(4..5);
    cluster
        .run(&format!("successor draft --genesis genesis.json --data old {heir} --out next"))
        .json(0);
    cluster.ratify("next", [0], "");
    cluster.copy_files("next", "replica-4", |_| true);
    cluster.start(4);
    cluster.run("successor adopt next/genesis.json").json(0);
    cluster.run("call kv.scan --receipt new.json").json(0);
    cluster
}

#[test]
fn a_journal_of_the_old_service_does_not_advise_running_its_lines_again() {
    let said = lone_successor().run("call kv.put --each lines --journal journal");
    said.failed(1, "--past");
    assert!(!format!("{}{}", said.stdout, said.stderr).contains("from the first line"));
}

#[test]
fn a_mirror_that_began_with_the_successor_does_not_pretend_to_have_the_past() {
    let cluster = lone_successor();
    cluster.run("mirror --db own.db --until-level").json(0);
    cluster.run("mirror --db own.db --until-level --past old").failed(1, "another path");
    for _ in 0..2 {
        cluster.run("mirror --db all.db --until-level --past old").json(0);
    }
}

#[test]
fn a_lost_receipt_does_not_keep_an_audit_from_following_the_successor() {
    let cluster = lone_successor();
    let [output, log] =
        ["follow.out", "follow.log"].map(|name| std::fs::File::create(cluster.path(name)).unwrap());
    let words =
        "audit lost.json new.json --follow --genesis next/genesis.json --profile client.toml";
    let mut follower = Process::spawn(cluster.command(words).stdout(output).stderr(log));
    eventually("it has checked a batch", || {
        cluster.run("call kv.scan").json(0);
        assert_eq!(cluster.read("follow.out"), "", "it gave a verdict without following");
        cluster.read("follow.log").contains("Consistent up to").then_some(())
    });
    assert!(cluster.read("follow.log").contains("lost.json"));
    follower.signal(libc::SIGTERM);
    assert_eq!(follower.exit_code(), Some(3));
    let report: Value = serde_json::from_str(&cluster.read("follow.out")).unwrap();
    assert_eq!(report["verdict"], "lost");
    assert!(report["transactions"].as_u64() >= Some(2));
}
