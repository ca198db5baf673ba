//! `Idempotency-Key`.

use super::contract::Contract;
use super::harness::{Connection, Gateway, Response};
use super::{DEPOSIT, ONE, level};
use crate::cluster::{Cluster, eventually};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

const KILLS: usize = 8;
const BANK: &str = "--replicas 1 --app smallbank --accounts 1";

#[test]
fn each_key_runs_once_through_kills_and_concurrent_repeats() {
    let cluster = Cluster::running(BANK);
    // In the cluster's own block of ports, so that nothing else takes it between two lives.
    let address = cluster.address(0, 3);
    let start = || {
        Gateway::spawn(
            &mut cluster.command(&format!("gateway --sign --timeout 170 --listen {address}")),
        )
    };
    let (indices, done) =
        (Mutex::new(BTreeMap::<String, BTreeSet<u64>>::new()), AtomicBool::new(false));
    let call = |key: String| {
        let header = format!("Idempotency-Key: {key}");
        let attempt = || {
            Connection::open(&address)?.ask(&format!("POST {DEPOSIT}"), &[&header], ONE.as_bytes())
        };
        let index = eventually("an answer", || attempt().ok()).json()["index"].as_u64().unwrap();
        indices.lock().unwrap().entry(key).or_default().insert(index);
    };
    let _last = std::thread::scope(|scope| {
        // Two callers race for each key.
        for caller in 0..6 {
            let keys = (0..).take_while(|_| !done.load(Relaxed));
            scope.spawn(move || keys.for_each(|number| call(format!("{}-{number}", caller / 2))));
        }
        for _ in 0..KILLS {
            let (_gateway, before) = (start(), indices.lock().unwrap().len());
            eventually("calls are under way", || {
                (indices.lock().unwrap().len() > before + 3).then_some(())
            });
        }
        done.store(true, Relaxed);
        start()
    });
    let keys: Vec<String> = indices.lock().unwrap().keys().cloned().collect();
    keys.iter().cloned().for_each(call);
    let indices = indices.into_inner().unwrap();
    assert!(indices.values().all(|seen| seen.len() == 1), "{indices:?}");
    assert_eq!(indices.values().flatten().collect::<BTreeSet<_>>().len(), keys.len());
    assert_eq!(level(&cluster), keys.len() as u64);
}

#[test]
fn a_key_is_stored_first_stands_for_one_call_and_gives_way_only_when_old() {
    let (cluster, api) = (Cluster::running(BANK), Contract::new());
    let ask = |gateway: &Gateway, key: &str, path: &str, body: &str| -> Response {
        api.ask(gateway, &format!("POST {path}"), &[&format!("Idempotency-Key: {key}")], body)
    };
    let index =
        |gateway: &Gateway, key: &str| ask(gateway, key, DEPOSIT, ONE).json()["index"].take();
    let gateway = Gateway::start(&cluster, "--sign --max-keys 2");
    cluster.run("gateway --sign --listen 127.0.0.1:0").failed(1, "is in use by another process");
    assert_eq!(index(&gateway, "a"), 1);
    ask(&gateway, "a", DEPOSIT, &format!("{ONE} ")).problem(422, "key_reused");
    ask(&gateway, "a", "/v1/call/smallbank.write_check", ONE).problem(422, "key_reused");
    for key in ["", &"k".repeat(256), "b\r\nIdempotency-Key: c"] {
        ask(&gateway, key, DEPOSIT, ONE).problem(400, "malformed");
    }

    // While nothing can be stored, a new key runs nothing, and a call with no key is not held up.
    let database = rusqlite::Connection::open(cluster.path("client.gateway/keys.db")).unwrap();
    database.execute_batch("BEGIN IMMEDIATE").unwrap();
    ask(&gateway, "b", DEPOSIT, ONE).problem(503, "unavailable");
    assert_eq!(api.post(&gateway, DEPOSIT, ONE).json()["index"], 2);
    drop(database);
    assert_eq!(index(&gateway, "b"), 3);

    ask(&gateway, "c", DEPOSIT, ONE).problem(503, "busy");
    assert_eq!([index(&gateway, "a"), index(&gateway, "b")], [1, 3]);
    drop(gateway);
    let other_signer = Gateway::start(&cluster, "--sign --key member-0.key");
    ask(&other_signer, "a", DEPOSIT, ONE).problem(422, "key_reused");
    drop(other_signer);

    // Both keys are now too old, but only one's room is needed.
    let gateway = Gateway::start(&cluster, "--sign --max-keys 2 --key-lifetime 0.001");
    assert_eq!([index(&gateway, "a"), index(&gateway, "c"), index(&gateway, "b")], [1, 4, 3]);
    assert_eq!(index(&gateway, "a"), 5);
    drop(gateway);

    // To start afresh would be to forget a promise.
    std::fs::remove_dir_all(cluster.path("client.gateway")).unwrap();
    std::fs::create_dir(cluster.path("client.gateway")).unwrap();
    for length in [4096, 0] {
        cluster.write("client.gateway/keys.db", vec![7; length]);
        cluster.run("gateway --sign --listen 127.0.0.1:0").failed(1, "keys.db");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_store_that_cannot_grow_refuses_only_new_keys() {
    use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};
    let (cluster, api) = (Cluster::running(BANK), Contract::new());
    let gateway = Gateway::start(&cluster, "--sign");
    let ask = |key: &str| {
        api.ask(&gateway, &format!("POST {DEPOSIT}"), &[&format!("Idempotency-Key: {key}")], ONE)
    };
    let (pid, usual) = (Pid::from_raw(gateway.process.0.id() as i32), getrlimit(Resource::Fsize));
    assert_eq!(ask("a").json()["index"], 1);
    prlimit(pid, Resource::Fsize, Rlimit { current: Some(0), ..usual }).unwrap();
    ask("b").problem(503, "unavailable");
    assert_eq!(ask("a").json()["index"], 1);
    prlimit(pid, Resource::Fsize, usual).unwrap();
    assert_eq!(ask("b").json()["index"], 2);
}
