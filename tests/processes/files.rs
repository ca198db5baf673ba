//! Files as people really save them.

use crate::cluster::Cluster;
use serde_json::{Value, json};

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

#[test]
fn marks_encodings_and_line_ends_change_nothing() {
    let cluster = Cluster::running("--replicas 1");
    cluster.run("call kv.scan --receipt receipt.json").json(0);
    cluster.write("proposal.json", json!({ "actions": [{ "add_member": { "name": "Банк 東京", "key": cluster.run("key show client.key").json(0)["public_key"].as_str().unwrap().to_uppercase() } }] }).to_string());
    let names = [
        "receipt.json",
        "genesis.json",
        "proposal.json",
        "client.toml",
        "client.key",
        "member-0.key",
        "replica-0/replica.toml",
    ];
    let originals = names.map(|name| cluster.read(name));
    let savings: [fn(&str) -> Vec<u8>; 5] = [
        |text| format!("\u{feff}{text}").into_bytes(),
        |text| text.replace('\n', "\r\n").into_bytes(),
        |text| utf16(&format!("\u{feff}{text}"), u16::to_le_bytes),
        |text| utf16(&format!("\u{feff}{text}"), u16::to_be_bytes),
        |text| {
            serde_json::from_str::<Value>(text)
                .map_or(text.into(), |sorted| sorted.to_string())
                .into_bytes()
        },
    ];
    for save in savings {
        names.iter().zip(&originals).for_each(|(name, text)| cluster.write(name, save(text)));
        assert_eq!(
            cluster.run("receipt verify receipt.json --genesis genesis.json").json(0)["index"],
            1
        );
        let id = cluster.run("gov propose proposal.json --key member-0.key").json(0)["proposal"]
            .as_str()
            .unwrap()
            .to_uppercase();
        assert!(
            cluster.run(&format!("gov show {id}")).json(0)["changes"][0]
                .as_str()
                .unwrap()
                .contains("Add member Банк 東京")
        );
        assert_eq!(
            cluster.run("replica check --config replica-0/replica.toml").json(1)["checks"][1]["result"],
            "ok"
        );
    }
}

#[test]
fn an_ambiguous_or_newer_file_is_refused_by_its_cause() {
    let cluster = Cluster::init("--replicas 1");
    let genesis = cluster.read("genesis.json");
    for (from, to, cause) in [
        ("\"version\": 1,", "\"version\": 2, \"novelty\": 0,", "format version 2 is not supported"),
        (
            "\"pipeline_depth\": 2,",
            "\"pipeline_depth\": 2, \"pipeline_depth\": 3,",
            "duplicate field `pipeline_depth`",
        ),
        ("\"request_window\": 1000000", "\"request_window\": 1e6", "floating point"),
        (
            "\"request_window\": 1000000",
            "\"request_window\": 18446744073709551616",
            "floating point",
        ),
    ] {
        cluster.write("changed.json", genesis.replacen(from, to, 1));
        cluster.run("genesis show changed.json").failed(1, cause);
    }
}

#[test]
fn a_true_proof_saved_as_utf16_does_not_count_against_its_auditor() {
    let cluster = Cluster::unfounded();
    cluster.write("genesis.json", include_str!("../fixtures/v1/genesis.json"));
    let proof = format!("\u{feff}{}", include_str!("../fixtures/v1/proof.json"));
    cluster.write("proof.json", utf16(&proof, u16::to_le_bytes));
    for words in ["verify proof.json", "file proof.json --auditor a"] {
        cluster.run(&format!("enforcer {words} --genesis genesis.json")).failed(1, "it is UTF-16");
    }
    assert_eq!(cluster.run("enforcer record").json(0)["penalties"], json!([]));
}
