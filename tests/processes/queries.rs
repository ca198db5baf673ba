//! Queries, from the command line, from the library and on the wire.

use crate::clients::{connect, receive, send};
use crate::cluster::Cluster;
use crate::governance::newcomer;
use crate::probes::{found_alone, metric};
use iaccf::client::QueryAnswer;
use iaccf::crypto::PublicKey;
use iaccf::net::{ClientMessage, Connection, Query, ServerMessage};
use iaccf::protocol::{Refusal, Reply, SeqNo};
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::sync::Arc;

pub const COUNTER: &str = include_str!("../../examples/procedures/counter.wat");
/// `now` gives the index and the time, as a list.
const CLOCK: &str = r#"(module
  (import "iaccf_v1" "index" (func $index (result i64)))
  (import "iaccf_v1" "time" (func $time (result i64)))
  (import "iaccf_v1" "result" (func $result (param i32 i32)))
  (memory (export "memory") 1)
  (data (i32.const 0) "[                    ,                    ]")
  (func $write (param $number i64) (param $at i32)
    (loop $digits
      (i64.store8 (local.get $at) (i64.add (i64.const 48) (i64.rem_u (local.get $number) (i64.const 10))))
      (local.set $at (i32.sub (local.get $at) (i32.const 1)))
      (local.set $number (i64.div_u (local.get $number) (i64.const 10)))
      (br_if $digits (i64.ne (local.get $number) (i64.const 0)))))
  (func (export "now")
    (call $write (call $index) (i32.const 20))
    (call $write (call $time) (i32.const 41))
    (call $result (i32.const 0) (i32.const 43))))"#;

/// The action `verb`, for a module with this code.
pub fn module(cluster: &Cluster, verb: &str, name: &str, code: &str) -> Value {
    let path = format!("{verb}-{name}.wat");
    cluster.write(&path, code);
    json!({ verb: { "name": name, "path": path } })
}

/// The last transaction, as a call that comes next shows it.
pub fn last_index(cluster: &Cluster) -> u64 {
    cluster.run("call kv.scan {}").json(0)["index"].as_u64().unwrap() - 1
}

fn result(reply: &Reply) -> Value {
    let Reply::Result(text) = reply else { panic!("{reply:?}") };
    serde_json::from_str(text).unwrap()
}

fn scan(id: u64, at: Option<SeqNo>) -> ClientMessage {
    let (caller, procedure, arguments) = (PublicKey([0; 32]), "kv.scan".into(), "{}".into());
    ClientMessage::Query(Arc::new(Query { id, epoch: 0, at, caller, procedure, arguments }))
}

fn answer_in(message: ServerMessage) -> (u64, Result<Box<QueryAnswer>, Refusal>) {
    let ServerMessage::Query(id, _, answer) = message else { panic!("{message:?}") };
    (id, answer)
}

#[test]
fn any_procedure_can_be_queried_under_either_rules_and_nothing_is_kept() {
    for rules in [1, 2] {
        let cluster = Cluster::running(&format!("--replicas 1 --rules {rules}"));
        assert_eq!(cluster.run("module list").json(0), json!({ "modules": [] }));
        cluster.pass(json!([module(&cluster, "install_module", "counter", COUNTER)]));
        cluster.run(r#"call kv.put {"key":"a","value":"kept"}"#).json(0);
        let index = cluster.run("call counter.increment").json(0)["index"].as_u64().unwrap();
        let gives = |words: &str, result: Value| {
            let printed = cluster.run(&format!("query {words}")).json(0);
            assert_eq!(printed, json!({ "index": index, "result": result }), "{words}");
        };
        gives(r#"kv.put {"key":"a","value":"dropped"}"#, json!({}));
        gives(r#"kv.get {"key":"a"}"#, json!({ "value": "kept" }));
        gives("counter.increment", json!({ "count": 2 }));
        gives("counter.increment", json!({ "count": 2 }));
        let unknown = cluster.run("query kv.nothing").json(4);
        assert_eq!(unknown, json!({ "index": index, "error": "unknown procedure" }));
        cluster.write("large.json", json!({ "key": "k".repeat(128 << 10) }).to_string());
        cluster.run("query kv.get @large.json").failed(1, "the arguments 131082");

        let proposal = &cluster.run("gov list").json(0)["proposals"][0]["proposal"];
        let show = format!("gov show {}", proposal.as_str().unwrap());
        assert_eq!(cluster.run(&show).json(0)["state"], "passed");
        cluster.run(&format!("gov show {}", "0".repeat(64))).failed(4, "there is no proposal");
        let withdraw = format!("query gov.withdraw {}", json!({ "proposal": proposal }));
        cluster.run(&withdraw).failed(4, "only a member");
        cluster.run(&format!("{withdraw} --as member-0.pub")).failed(4, "no longer open");
        let file = cluster.run("module check install_module-counter.wat").json(0);
        let [hash, size, exports] = ["hash", "size", "exports"].map(|key| &file[key]);
        let listed = json!({ "name": "counter", "hash": hash, "size": size, "exports": exports });
        assert_eq!(cluster.run("module list").json(0), json!({ "modules": [listed] }));
        let spun = cluster.run("query counter.spin").json(4);
        assert_eq!(last_index(&cluster), index);

        assert_eq!(cluster.run("call counter.spin").json(4)["error"], spun["error"]);
        cluster.run("call gov.modules").failed(4, "unknown procedure");
        let count = |series: &str| metric(&cluster, 0, series).unwrap();
        assert!(count(r#"iaccf_queries_total{outcome="result"}"#) >= 9.0);
        assert!(count(r#"iaccf_queries_total{outcome="error"}"#) >= 5.0);
        assert!(count("iaccf_query_latency_seconds_count") >= 14.0);
        assert!(count("iaccf_query_fuel_total") >= 1e7);

        cluster.pass(json!([module(&cluster, "upgrade_module", "counter", CLOCK)]));
        cluster.run("query counter.increment").failed(4, "unknown procedure");
        cluster.run("query counter.now").json(0);
    }
}

#[test]
fn a_closed_service_answers_its_readers_as_any_caller_and_refuses_others() {
    let mut cluster = Cluster::unfounded();
    let options = format!("--name replica-0 --client-addr {}", cluster.address(0, 1));
    found_alone(&mut cluster, &options);
    cluster.start_all();
    cluster.run("key new stranger.key").json(0);
    cluster.run("query kv.scan --as stranger.pub").json(0);
    for words in ["query kv.scan", "query kv.scan --as client.pub", "gov list", "module list"] {
        cluster.run(&format!("{words} --key stranger.key")).failed(1, "not admitted");
    }
    assert!(metric(&cluster, 0, r#"iaccf_queries_total{outcome="unlisted"}"#) >= Some(4.0));
}

#[test]
fn queries_of_the_time_and_the_index_end_under_load_with_a_replica_down_and_across_a_handover() {
    let mut cluster = Cluster::running("--checkpoint-interval 20");
    cluster.pass(json!([module(&cluster, "install_module", "clock", CLOCK)]));
    let (writer, reader) = (cluster.client(), cluster.client());
    let write = |_| {
        let writer = writer.clone();
        cluster.runtime.spawn(async move {
            loop {
                writer.call("kv.put", r#"{"key":"hot","value":""}"#).await.unwrap();
            }
        })
    };
    let writers: Vec<_> = (0..4).map(write).collect();
    let check = |cluster: &Cluster| {
        cluster.runtime.block_on(async {
            let before = writer.call("clock.now", "{}").await.unwrap();
            let answer = reader.query("clock.now", "{}").await.unwrap();
            let after = writer.call("clock.now", "{}").await.unwrap();
            assert!(before.index() <= answer.index && answer.index < after.index());
            let time = reader.receipt(answer.index).await.unwrap().header.time;
            let seen = result(&answer.reply);
            assert_eq!(seen[0], answer.index.0 + 1);
            // An empty batch that starts a view may have followed that transaction.
            assert!((time..=after.header().time).contains(&seen[1].as_u64().unwrap()));
            answer.batch.configuration
        })
    };
    let endorsement = newcomer(&cluster, 4, 0, 1);
    cluster.start(4);
    cluster.kill(3);
    (0..20).for_each(|_| _ = check(&cluster));
    let founding = check(&cluster);
    cluster.pass(
        json!([{ "remove_replica": { "name": "replica-3" } }, { "add_replica": endorsement }]),
    );
    assert_ne!(check(&cluster), founding);
    assert!(writers.iter().all(|task| !task.is_finished()));
    writers.iter().for_each(|task| task.abort());

    // A client that knows only the genesis is sent the handover.
    let _ = std::fs::remove_file(cluster.path("client.cache.json"));
    cluster.run("query clock.now --timeout 90").json(0);
    [0, 1].into_iter().for_each(|number| cluster.kill(number));
    cluster.run("query clock.now --timeout 1").failed(5, "too few replicas answered");
}

#[test]
fn a_replica_answers_at_any_recent_batch_and_bounds_what_waits() {
    let cluster = Cluster::running("--replicas 1");
    let client = cluster.client();
    let call = |procedure: &str, arguments: Value| {
        let answer = cluster.runtime.block_on(client.call(procedure, &arguments.to_string()));
        answer.unwrap().header().seq
    };
    let entry =
        |key: &u8, value: &usize| json!({ "key": key.to_string(), "value": value.to_string() });
    let mut held = BTreeMap::from([(0, 0)]);
    let mut states = vec![(call("kv.put", entry(&0, &0)), held.clone())];
    // From now on the replica keeps each state, until it next writes its store.
    cluster.runtime.block_on(client.query("kv.scan", "{}")).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    for value in 1..60 {
        let key = random.u8(..10);
        let seq = if value > 5 && random.bool() {
            held.remove(&key);
            call("kv.delete", json!({ "key": key.to_string() }))
        } else {
            held.insert(key, value);
            call("kv.put", entry(&key, &value))
        };
        states.push((seq, held.clone()));
    }
    let mut connection = connect(&cluster, 0).unwrap();
    let next = |connection: &mut Connection| answer_in(receive(&cluster, connection).unwrap());
    for id in 0..200 {
        let (seq, held) = &states[random.usize(..states.len())];
        send(&cluster, &mut connection, &scan(id, Some(*seq))).unwrap();
        let answer = next(&mut connection).1.unwrap();
        let entries: Value = held.iter().map(|(key, value)| entry(key, value)).collect();
        assert_eq!((answer.batch.seq, &result(&answer.reply)["entries"]), (*seq, &entries));
    }
    send(&cluster, &mut connection, &scan(0, Some(SeqNo(0)))).unwrap();
    assert_eq!(next(&mut connection), (0, Err(Refusal::NotFound)));

    // Those for a batch that never comes fill the key's queue, and then give way.
    for id in 0..512 {
        send(&cluster, &mut connection, &scan(id, Some(SeqNo(u64::MAX)))).unwrap();
    }
    send(&cluster, &mut connection, &scan(512, None)).unwrap();
    assert_eq!(next(&mut connection), (0, Err(Refusal::Busy)));
    loop {
        match next(&mut connection) {
            (512, answer) => break assert!(answer.is_ok()),
            (_, answer) => assert_eq!(answer, Err(Refusal::Busy)),
        }
    }
}
