//! Old keys, old data and forged evidence, against the binary.

use crate::cluster::{Cluster, eventually};
use crate::common::forge::Forge;
use crate::common::founders::replica_key;
use crate::governance::newcomer;
use crate::probes::{await_metric, await_warning, post};
use iaccf::files::write_json;
use iaccf::protocol::{Charge, Offence, ReplicaId, Version, Vote, Voted};
use serde_json::{Value, json};

fn each<'a>(list: &'a Value, field: &str) -> Vec<&'a str> {
    list.as_array().unwrap().iter().map(|item| item[field].as_str().unwrap()).collect()
}

/// A folder with the forge's genesis, its ledger in `data`, and a key for the enforcer.
pub fn office(forge: &Forge) -> Cluster {
    let cluster = Cluster::unfounded();
    write_json(&cluster.path("genesis.json"), forge.lineage.genesis()).unwrap();
    let ledger = iaccf::disk::Folder::create(&cluster.path("data/ledger")).unwrap();
    forge.write_ledger(std::sync::Arc::new(ledger), 1 << 20);
    cluster.run("key new enforcer.key").json(0);
    cluster
}

#[test]
fn a_founder_on_its_old_data_fools_no_client_that_knows_of_its_successors() {
    let mut cluster = Cluster::running("--replicas 1");
    cluster.run(r#"call kv.put {"key":"k","value":"old"} --receipt old.json"#).json(0);
    cluster.kill(0);
    cluster.copy("replica-0/data", "backup");
    cluster.start_all();
    for number in 1..4 {
        let endorsement = newcomer(&cluster, number, 0, 0);
        cluster.start(number);
        cluster.pass(json!([{ "add_replica": endorsement }]));
    }
    cluster.run(r#"call kv.put {"key":"k","value":"new"}"#).json(0);
    cluster.await_index(0..4, 8);
    cluster.run("receipt fetch 1 --out again.json").json(0);

    // Only the founder answers, so nothing but the client's own knowledge protects it.
    cluster.replicas.clear();
    cluster.copy("backup", "replica-0/data");
    cluster.start(0);
    cluster.write("naive.toml", "genesis = 'genesis.json'\nkey = 'client.key'");
    for index in 2..=4 {
        let call =
            format!(r#"call kv.get {{"key":"k"}} --profile naive.toml --receipt {index}.json"#);
        assert_eq!(cluster.run(&call).json(0)["result"]["value"], "old");
    }
    cluster.run("call kv.scan --profile naive.toml --sign-only request.json").json(0);
    let refused = [
        "submit request.json",
        "receipt fetch 2 --out false.json",
        "receipt fetch 4 --out false.json",
    ];
    for command in refused {
        assert_eq!(cluster.run(&format!("{command} --timeout 1")).code, Some(5), "{command}");
    }
    cluster.run("receipt verify old.json --genesis genesis.json").json(0);
    cluster.run("receipt verify 4.json --genesis genesis.json").failed(3, "had handed over");
    let mut bare = cluster.command("receipt verify 4.json --genesis genesis.json");
    assert_eq!(Cluster::finish(bare.env_remove("IACCF_PROFILE")).json(0)["known_handovers"], 0);

    cluster.kill(0);
    cluster.start(1);
    for (name, is_true) in [("old.json", true), ("2.json", false), ("4.json", false)] {
        let checked = eventually("the dashboard knows the handovers", || {
            let (_, text) = post(&cluster, 1, "/api/receipts/verify", &cluster.read(name))?;
            serde_json::from_str::<Value>(&text).ok()?["valid"].as_bool()
        });
        assert_eq!(checked, is_true, "{name}");
    }
    let audit = cluster.run("audit 2.json --genesis genesis.json --data replica-1/data").json(3);
    assert_eq!(each(&audit["blamed"], "replica"), ["replica-0"]);
}

#[test]
fn a_receipt_for_a_request_that_was_not_allowed_is_refused_and_convicts_alone() {
    let mut forge = Forge::kv();
    let cluster = office(&forge);
    for request in forge.bad_requests() {
        write_json(&cluster.path("receipt.json"), &forge.smuggle(request)).unwrap();
        cluster.run("receipt verify receipt.json --genesis genesis.json").failed(3, "iaccf audit");
        let audit = cluster.run("audit receipt.json --genesis genesis.json").json(3);
        assert_eq!(each(&audit["blamed"], "replica"), ["replica-0", "replica-1", "replica-2"]);
        cluster.run("enforcer verify proof.json --genesis genesis.json").json(0);
    }
}

#[test]
fn founders_who_hand_over_to_a_key_of_their_own_are_named_and_demanded() {
    let (mut forge, founders) = (Forge::kv(), ["replica-0", "replica-1", "replica-2"]);
    forge.pad(2);
    let cluster = office(&forge);
    forge.usurp(9);
    write_json(&cluster.path("false.json"), &forge.put("false")).unwrap();
    let [unsigned, ..] = forge.bad_requests();
    write_json(&cluster.path("decoy.json"), &forge.smuggle(unsigned)).unwrap();

    for (receipts, exit) in [("false.json", 5), ("false.json decoy.json", 3)] {
        let audit = cluster.run(&format!("audit {receipts} --genesis genesis.json --data data"));
        assert_eq!(audit.json(exit)["openers"], json!(founders));
        for sources in ["", "--data data"] {
            let demand = format!(
                "enforcer demand {receipts} {sources} --genesis genesis.json --key enforcer.key"
            );
            assert_eq!(each(&cluster.run(&demand).json(0)["responses"], "replica"), founders);
        }
    }
}

#[test]
fn an_audit_reports_the_proofs_that_a_data_folder_holds() {
    let (mut forge, mut rival) = (Forge::kv(), Forge::kv());
    let voted = |forge: &mut Forge, value: &str| {
        let batch = forge.put(value).header.reference();
        Voted { batch, votes: vec![Vote::sign(replica_key(0), ReplicaId(0), &batch)] }
    };
    let offence = Offence::two_branches(voted(&mut forge, "a"), voted(&mut rival, "b"), None);
    let charge = Charge { version: Version, handovers: Vec::new(), offence: offence.unwrap() };
    let cluster = office(&forge);
    std::fs::create_dir(cluster.path("data/proofs")).unwrap();
    cluster.write("data/proofs/forged.json", "{}");
    cluster.run("audit --genesis genesis.json --data data").json(0);

    write_json(&cluster.path(format!("data/proofs/{}.json", charge.digest())), &charge).unwrap();
    let audit = cluster.run("audit --genesis genesis.json --data data").json(3);
    assert_eq!(each(&audit["blamed"], "replica"), ["replica-0"]);
    cluster.run("enforcer verify proof.json --genesis genesis.json").json(0);
}

#[test]
fn a_primary_that_is_started_from_a_backup_signs_nothing() {
    let mut cluster = Cluster::running("--view-timeout-ms 10000");
    cluster.run("call kv.scan --sign-only request.json").json(0);
    cluster.kill(0);
    cluster.copy("replica-0/data", "backup");
    cluster.start_all();
    cluster.run("call kv.scan").json(0);
    cluster.await_index(0..4, 1);
    cluster.kill(0);
    cluster.copy("backup", "replica-0/data");

    // The peers are up, but a client is quicker than they are.
    (1..4).for_each(|number| cluster.replicas[&number].signal(libc::SIGSTOP));
    cluster.start(0);
    eventually("it listens", || (cluster.status()[0]["reachable"] == true).then_some(()));
    assert_eq!(cluster.run("submit request.json --timeout 1").code, Some(5));
    // It stores a batch before it votes for it.
    let log = std::fs::read(cluster.path("replica-0/data/ledger/00000000.log")).unwrap();
    assert!(!log.windows(7).any(|bytes| bytes == b"kv.scan"), "it voted a second time");

    (1..4).for_each(|number| cluster.replicas[&number].signal(libc::SIGCONT));
    eventually("it notices", || (cluster.status()[0]["state"] == "data_lost").then_some(()));
    cluster.run("audit --genesis genesis.json --data replica-1/data --data replica-2/data").json(0);

    // It still answers, but no further replica may fail.
    await_warning(&cluster, 1, "replica-0 answers but cannot vote");
    await_metric(&cluster, 1, "iaccf_fault_margin", 0.0);
}

#[test]
fn a_replica_whose_newest_segment_is_gone_does_not_start() {
    let mut cluster = Cluster::running("--replicas 1");
    let (client, newest) = (cluster.client(), cluster.path("replica-0/data/ledger/00000001.log"));
    let arguments = json!({ "key": "k", "value": "x".repeat(60_000) }).to_string();
    while !newest.exists() {
        cluster.runtime.block_on(client.call("kv.put", &arguments)).unwrap();
    }
    // The file is made before the older segment says that it goes on there.
    cluster.runtime.block_on(client.call("kv.scan", "{}")).unwrap();
    cluster.kill(0);
    std::fs::remove_file(newest).unwrap();
    cluster.start(0);
    assert_eq!(cluster.replicas.get_mut(&0).unwrap().exit_code(), Some(1));
    assert!(cluster.log(0).contains("00000001.log is missing"), "{}", cluster.log(0));
}
