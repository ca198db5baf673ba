//! What format version 1 stored must open for ever. Never change tests/fixtures/v1.

use crate::clients::{connect, receive, send};
use crate::cluster::{Cluster, Said, eventually};
use iaccf::crypto::Digest;
use iaccf::net::{ClientMessage, Interest, ServerMessage};
use iaccf::protocol::{Index, Reply, Request, RequestFile, Salt};
use serde_json::{Value, json};

const DATA: &str = "--data replica-1/data --genesis genesis.json";

fn copy_of_version_1() -> Cluster {
    let cluster = Cluster::unfounded();
    for entry in
        std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/v1")).unwrap()
    {
        let entry = entry.unwrap();
        cluster.copy(entry.path().to_str().unwrap(), entry.file_name().to_str().unwrap());
    }
    cluster
}

fn verify(cluster: &Cluster, receipt: &str) -> Said {
    cluster.run(&format!("receipt verify {receipt} --genesis genesis.json"))
}

#[test]
fn the_ledger_replays_and_its_receipts_and_proof_verify() {
    let cluster = copy_of_version_1();
    let summary: Value = serde_json::from_str(&cluster.read("summary.json")).unwrap();
    assert_eq!(cluster.run(&format!("ledger verify {DATA}")).json(0), summary);
    assert_eq!(
        verify(&cluster, "first.json").json(0)["signers"],
        json!(["replica-0", "replica-1"])
    );
    let second = verify(&cluster, "second.json").json(0);
    assert_eq!((&second["result"], &second["configuration"]), (&json!({ "count": 2 }), &json!(1)));
    assert!(verify(&cluster, "spin.json").stdout.contains("ran out of fuel"));
    for start in ["", "--from-checkpoint 12"] {
        let report =
            cluster.run(&format!("audit first.json spin.json second.json {DATA} {start}")).json(0);
        assert_eq!(report["verdict"], "consistent");
    }
    let verdict = cluster.run("enforcer verify proof.json --genesis genesis.json").json(0);
    assert_eq!(
        (&verdict["rule"], &verdict["blamed"][0]["member"]),
        (&json!("R1"), &json!("member-1"))
    );
    let profile = iaccf::client::Profile::load(&cluster.path("client.toml")).unwrap();
    assert_eq!(profile.governance(&profile.lineage().unwrap()).len(), 6);
}

#[test]
fn a_replica_carries_on_from_the_data_folder() {
    let mut cluster = copy_of_version_1();
    let mut command = cluster.replica_command(1);
    for (offset, port) in (0..).zip(["PEER", "CLIENT", "ADMIN"]) {
        command.env(format!("IACCF_REPLICA_{port}_LISTEN"), cluster.address(1, offset));
    }
    cluster.start_as(1, &mut command);
    let call = |request: &Request| {
        let mut connection = connect(&cluster, 1).ok()?;
        send(
            &cluster,
            &mut connection,
            &ClientMessage::Submit(Interest::Result, vec![request.clone()]),
        )
        .ok()?;
        loop {
            match receive(&cluster, &mut connection).ok()? {
                ServerMessage::Results(_, mut results, _) => {
                    return results.pop().map(|result| result.outcome.reply);
                }
                ServerMessage::Refused(..) => return None,
                _ => {}
            }
        }
    };
    let old =
        iaccf::files::read_json::<RequestFile>(&cluster.path("request.json")).unwrap().request;
    let key = iaccf::files::read_secret_key(&cluster.path("client.key")).unwrap();
    let new = iaccf::protocol::RequestBody {
        salt: Salt([1; 16]),
        min_index: Index(1),
        ..old.body().clone()
    }
    .sign(&key);
    for (request, count) in [(old, 2), (new, 3)] {
        let Reply::Result(result) = eventually("an answer", || call(&request)) else {
            panic!("an error")
        };
        assert_eq!(serde_json::from_str::<Value>(&result).unwrap(), json!({ "count": count }));
    }
    assert!(!cluster.log(1).contains("damaged"), "{}", cluster.log(1));
}

#[test]
fn a_newer_version_is_refused_by_name() {
    const REFUSAL: &str = "format version 2 is not supported";
    const RUN: &str = "replica run --config replica-1/replica.toml";
    let cluster = copy_of_version_1();
    for (file, words) in [
        ("genesis.json", "genesis show genesis.json"),
        ("first.json", "receipt verify first.json --genesis genesis.json"),
        ("proof.json", "enforcer verify proof.json --genesis genesis.json"),
        ("request.json", "submit request.json"),
        ("client.toml", "status"),
        ("replica-1/replica.toml", RUN),
    ] {
        let old = cluster.read(file);
        let (before, after) = old.split_at(old.find("version").unwrap());
        cluster.write(file, format!("{before}{}", after.replacen('1', "2", 1)));
        let said = cluster.run(words);
        assert!(said.code != Some(0) && said.stdout.contains(REFUSAL), "{file}: {}", said.stdout);
        cluster.write(file, old);
    }

    let (segment, store) = ("replica-1/data/ledger/00000000.log", "replica-1/data/store/data.mdb");
    let mut bytes = std::fs::read(cluster.path(segment)).unwrap();
    for preamble in bytes[..72].chunks_mut(36) {
        preamble[8] = 4;
        let sum = Digest::of_parts(&[&preamble[..28]]);
        preamble[28..].copy_from_slice(&sum.0[..8]);
    }
    cluster.write(segment, bytes);
    cluster.write(store, "a newer release's store");
    cluster.run(RUN).failed(1, &REFUSAL.replace('2', "4"));
    assert_eq!(cluster.read(store), "a newer release's store");
}
