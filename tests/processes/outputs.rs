//! No output destroys anything.

use crate::cluster::{Cluster, Process};
use serde_json::Value;
use std::collections::BTreeSet;
use std::fs::File;
use std::os::unix::fs::symlink;
use std::process::Stdio;

const DEMAND: &str = "enforcer demand receipt.json --genesis genesis.json --key client.key";

fn index_in(cluster: &Cluster, name: &str) -> u64 {
    let verified = cluster.run(&format!("receipt verify {name} --genesis genesis.json"));
    verified.json(0)["index"].as_u64().unwrap()
}

#[test]
fn no_command_writes_over_a_file_of_another_kind() {
    let cluster = Cluster::running("--replicas 1");
    cluster.run("call kv.scan --sign-only request.json").json(0);
    cluster.run("submit request.json --receipt receipt.json").json(0);
    cluster.run(DEMAND).json(0);
    let answer = "enforcer answer demand.json --genesis genesis.json --data replica-0/data --key member-0.key --out";
    cluster.run(&format!("{answer} package.json")).json(0);
    cluster.write("proof.json", include_str!("../fixtures/v1/proof.json"));
    cluster.write("notes.txt", "mine");
    symlink("client.key", cluster.path("link.json")).unwrap();
    let precious = [
        ("client.key", "holds a key"),
        ("link.json", "holds a key"),
        ("genesis.json", "holds a genesis"),
        ("client.toml", "holds settings"),
        ("replica-0/endorsement.json", "holds an endorsement"),
        ("replica-0/data/ledger/00000000.log", "data folder"),
        ("replica-0/data/ledger/00000001.log", "data folder"),
        ("replica-0/data/retired", "data folder"),
        ("replica-0/data/store/data.mdb", "holds something else"),
        ("notes.txt", "holds something else"),
        ("receipt.json", "holds a receipt"),
        ("request.json", "holds a signed request"),
        ("demand.json", "holds a demand"),
        ("package.json", "holds a package"),
        ("proof.json", "holds a proof"),
    ];
    for (command, own) in [
        ("call kv.scan --receipt", "receipt.json"),
        ("submit request.json --receipt", "receipt.json"),
        ("receipt fetch 1 --out", "receipt.json"),
        ("call kv.scan --sign-only", "request.json"),
        (&format!("{DEMAND} --out"), "demand.json"),
        (answer, "package.json"),
    ] {
        for (name, cause) in precious.into_iter().filter(|(name, _)| *name != own) {
            // The running replica writes to its own files.
            let content = || {
                let exists = cluster.path(name).exists();
                (exists, (exists && !name.contains("/data/")).then(|| cluster.read(name)))
            };
            let before = content();
            cluster.run(&format!("{command} {name}")).failed(1, cause);
            assert_eq!(content(), before, "{command} {name}");
        }
    }
    assert_eq!(cluster.run("call kv.scan").json(0)["index"], 2);
    assert_eq!(cluster.run("enforcer record").json(0)["cases"].as_array().unwrap().len(), 1);
}

#[test]
fn an_output_that_cannot_be_written_is_found_out_before_anything_is_sent() {
    let cluster = Cluster::running("--replicas 1");
    cluster.run("call kv.scan --sign-only request.json").json(0);
    symlink("absent/receipt.json", cluster.path("dangling")).unwrap();
    symlink("loop", cluster.path("loop")).unwrap();
    for path in ["absent/r.json", "absent/", "replica-0", "dangling", "loop", &"n".repeat(300)] {
        for command in ["call kv.scan", "submit request.json"] {
            cluster.run(&format!("{command} --receipt {path}")).failed(1, path);
        }
    }
    assert_eq!(cluster.run("call kv.scan").json(0)["index"], 1);
}

#[test]
fn earlier_evidence_is_kept_under_a_numbered_name() {
    let cluster = Cluster::running("--replicas 1");
    // As `mktemp` leaves it.
    cluster.write("receipt.json", "");
    symlink("receipt.json", cluster.path("link")).unwrap();
    assert_eq!(cluster.run("call kv.scan --receipt receipt.json").stderr, "");
    cluster.run("call kv.scan --receipt receipt.json").failed(0, "kept as receipt.json.1");
    cluster.run("call kv.scan --receipt link").failed(0, "receipt.json.2");
    assert_eq!(cluster.run("receipt fetch 3 --out receipt.json").stderr, "");
    let names = ["receipt.json.1", "receipt.json.2", "receipt.json", "link"];
    assert_eq!(names.map(|name| index_in(&cluster, name)), [1, 2, 3, 3]);

    let start = |_| {
        Process::spawn(
            cluster
                .command("call kv.scan --receipt race")
                .stdout(Stdio::null())
                .stderr(Stdio::null()),
        )
    };
    for mut racer in (0..8).map(start).collect::<Vec<_>>() {
        assert_eq!(racer.exit_code(), Some(0));
    }
    let saved: BTreeSet<u64> = std::fs::read_dir(cluster.path(""))
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .filter(|name| name.starts_with("race"))
        .map(|name| index_in(&cluster, &name))
        .collect();
    assert_eq!(saved, (4..12).collect());
}

#[test]
fn a_receipt_goes_to_stdout_without_cutting_off_what_is_there() {
    let cluster = Cluster::running("--replicas 1");
    let count = |text: &str| {
        serde_json::Deserializer::from_str(text).into_iter::<Value>().map(Result::unwrap).count()
    };
    for (round, path) in (1..).zip(["/dev/stdout", "-", "/dev/fd/1"]) {
        let words = format!("call kv.scan --receipt {path}");
        assert_eq!(count(&cluster.run(&words).stdout), 2);
        let log = File::options().create(true).append(true).open(cluster.path("log")).unwrap();
        assert_eq!(Process::spawn(cluster.command(&words).stdout(log)).exit_code(), Some(0));
        assert_eq!(count(&cluster.read("log")), 2 * round);
    }
    cluster.run("call kv.scan --receipt /dev/null").json(0);
}

#[test]
fn neither_a_cache_nor_a_new_replica_replaces_a_genesis() {
    let (cluster, other) = (Cluster::running("--replicas 1"), Cluster::init("--replicas 1"));
    let genesis = cluster.read("genesis.json");
    cluster.write("other.json", other.read("genesis.json"));
    cluster
        .run("replica init --dir . --name new --member-key member-0.key --genesis other.json --peer-addr 127.0.0.1:1 --client-addr 127.0.0.1:2 --admin-addr 127.0.0.1:3")
        .failed(1, "genesis.json already exists");
    cluster.pass(serde_json::json!([{ "set_threshold": { "votes": 1 } }]));
    cluster.write("client.cache.json", "damaged");
    cluster.run("gov history").json(0);
    cluster.write("client.toml", cluster.read("client.toml") + "cache = \"genesis.json\"\n");
    cluster.run("gov history").failed(1, "holds a genesis");
    assert_eq!(cluster.read("genesis.json"), genesis);
}

#[test]
fn a_proof_replaces_no_key_and_no_earlier_proof() {
    let mut cluster = Cluster::init("--replicas 1");
    cluster.copy("replica-0/data", "unused");
    for (value, receipt) in ["one.json", "other.json"].iter().enumerate() {
        cluster.kill(0);
        cluster.copy("unused", "replica-0/data");
        cluster.start_all();
        let put = format!(r#"call kv.put {{"key":"a","value":"{value}"}} --receipt {receipt}"#);
        cluster.run(&put).json(0);
    }
    let audit = "audit one.json other.json --genesis genesis.json --data replica-0/data";
    let (key, earlier) = (cluster.read("client.key"), include_str!("../fixtures/v1/proof.json"));
    cluster.run(&format!("{audit} --proof client.key")).failed(1, "holds a key");
    cluster.write("proof.json", earlier);
    cluster.run(audit).failed(3, "kept as proof.json.1");
    assert_eq!((cluster.read("client.key"), &*cluster.read("proof.json.1")), (key, earlier));
    cluster.run("enforcer verify proof.json --genesis genesis.json").json(0);
}
