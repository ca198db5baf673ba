//! Just past each limit comes a clear refusal, with little memory and processor time to spare.

use crate::clients::{connect, receive, send};
use crate::cluster::{Cluster, Said, restrict};
use iaccf::crypto::SecretKey;
use iaccf::net::{ClientMessage, Interest, ServerMessage};
use iaccf::protocol::{Index, Refusal};
use serde_json::json;
use std::process::Command;

const MAX_CLIENTS: usize = 8;

fn capped(mut command: Command) -> Command {
    restrict(&mut command, libc::RLIMIT_DATA as i32, 400 << 20);
    restrict(&mut command, libc::RLIMIT_CPU as i32, 20);
    command
}

fn run(cluster: &Cluster, words: &str) -> Said {
    Cluster::finish(&mut capped(cluster.command(words)))
}

fn capped_service() -> Cluster {
    let mut cluster = Cluster::init("--replicas 1");
    let mut command = capped(cluster.replica_command(0));
    command
        .env("IACCF_REPLICA_MAX_CLIENTS", MAX_CLIENTS.to_string())
        .env("IACCF_REPLICA_VERIFIER_THREADS", "2");
    cluster.start_as(0, &mut command);
    cluster.await_index([0], 0);
    cluster
}

#[test]
fn requests_keys_values_nesting_and_modules() {
    let cluster = capped_service();
    let put = |key: usize, value: usize| {
        json!({ "key": "k".repeat(key), "value": "v".repeat(value) }).to_string()
    };
    let nested = |levels: usize| {
        format!(r#"{{"key":{}{}}}"#, "[".repeat(levels - 1), "]".repeat(levels - 1))
    };
    for (arguments, code, words) in [
        (put(256, 65_536), 0, "result"),
        (put(257, 1), 4, "a key may have 256 bytes"),
        (put(1, 65_537), 4, "a value may have 65536 bytes"),
        (put(1, 131_072), 1, "too large"),
        (nested(32), 4, "must be a string"),
        (nested(33), 4, "32 levels"),
        (nested(60_000), 4, "32 levels"),
    ] {
        cluster.write("arguments.json", arguments);
        run(&cluster, "call kv.put @arguments.json").failed(code, words);
    }
    let module = format!(
        r#"(module (memory 11) (func (export "f")) (data (i32.const 0) "{}"))"#,
        "a".repeat(640 << 10)
    );
    cluster.write("large.wat", module);
    cluster.write(
        "proposal.json",
        r#"{"actions": [{"install_module": {"name": "large", "path": "large.wat"}}]}"#,
    );
    for words in ["module check large.wat", "gov propose proposal.json --key member-0.key"] {
        run(&cluster, words).failed(1, "655360 bytes");
    }
}

#[test]
fn frames_connections_and_waiting_requests() {
    let cluster = capped_service();
    let (client, key) = (cluster.client(), SecretKey::generate());
    let request =
        |arguments: &str, min_index| client.sign_with(&key, "kv.scan", arguments, Index(min_index));
    let mut connection = connect(&cluster, 0).unwrap();
    let mut refusal = |requests| {
        send(&cluster, &mut connection, &ClientMessage::Submit(Interest::Result, requests)).ok()?;
        match receive(&cluster, &mut connection).ok()? {
            ServerMessage::Refused(refusal, ids) => Some((refusal, ids.len())),
            other => panic!("{other:?}"),
        }
    };
    assert_eq!(refusal(vec![request(&" ".repeat(131_073), 1)]), Some((Refusal::TooLarge, 1)));
    assert_eq!(refusal(vec![request(&" ".repeat(2 << 20), 1)]), None);

    // These can never run, so they stay.
    let mut connection = connect(&cluster, 0).unwrap();
    for group in [8000, 8000, 385] {
        let early = (0..group).map(|_| request("{}", 1 << 40)).collect();
        send(&cluster, &mut connection, &ClientMessage::Submit(Interest::Opening, early)).unwrap();
    }
    assert!(
        matches!(receive(&cluster, &mut connection), Ok(ServerMessage::Refused(Refusal::Busy, ids)) if ids.len() == 1)
    );

    cluster.runtime.block_on(client.call("kv.scan", "{}")).unwrap();
    let further: Vec<_> = (0..2 * MAX_CLIENTS).filter_map(|_| connect(&cluster, 0).ok()).collect();
    assert_eq!(further.len(), MAX_CLIENTS - 2);
    cluster.runtime.block_on(client.call("kv.scan", "{}")).unwrap();
}

#[test]
fn files_and_the_records_of_a_proof() {
    let cluster = Cluster::init("--replicas 1");
    run(&cluster, "receipt verify /dev/zero --genesis genesis.json")
        .failed(3, "limit of 67108864 bytes");
    for start in [r#"{""#, r#"{"offence":""#] {
        cluster.write("proof.json", start.to_owned() + &"a".repeat(128 << 20));
        run(&cluster, "enforcer verify proof.json --genesis genesis.json")
            .failed(3, "over the limit of 134217728 bytes");
    }
}
