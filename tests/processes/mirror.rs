//! The mirror, and what other programs see in its database.

use crate::cluster::{Cluster, PATIENCE, eventually};
use crate::common::forge::Forge;
use crate::edges::forge_of;
use crate::feed::stand_ins::{Fault, StandIns};
use crate::feed::{background, watched};
use crate::traffic::{BANK, Traffic};
use iaccf::client::Profile;
use iaccf::execution::governance::Action;
use iaccf::protocol::{Index, Reply, View};
use rusqlite::types::ValueRef;
use rusqlite::{Connection, OpenFlags};
use serde_json::{Value, json};
use std::time::Duration;

const LEVEL: &str = "mirror --db mirror.db --until-level";

/// Blobs come as arrays of bytes.
fn try_select(cluster: &Cluster, file: &str, query: &str) -> rusqlite::Result<Value> {
    let sql = Connection::open_with_flags(cluster.path(file), OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    sql.busy_timeout(PATIENCE)?;
    let mut statement = sql.prepare(query)?;
    let width = statement.column_count();
    let cell = |value: ValueRef| match value {
        ValueRef::Null => Value::Null,
        ValueRef::Integer(number) => json!(number),
        ValueRef::Real(number) => json!(number),
        ValueRef::Text(text) => json!(str::from_utf8(text).unwrap()),
        ValueRef::Blob(bytes) => json!(bytes),
    };
    let rows = statement.query_map([], |row| {
        (0..width).map(|at| row.get_ref(at).map(cell)).collect::<Result<Value, _>>()
    })?;
    rows.collect()
}

#[track_caller]
fn select(cluster: &Cluster, query: &str) -> Value {
    try_select(cluster, "mirror.db", query).unwrap()
}

fn mirrored(cluster: &Cluster) -> Option<u64> {
    try_select(cluster, "mirror.db", "SELECT idx FROM mirror").ok()?[0][0].as_u64()
}

/// Each statement sees whole batches: no gap, no change beyond them, and a state that they explain.
#[track_caller]
fn assert_whole(cluster: &Cluster) {
    let flaws = "SELECT (SELECT count(*) FROM transactions) - idx,
        (SELECT count(*) FROM transactions WHERE idx > mirror.idx),
        (SELECT count(*) FROM changes WHERE idx > mirror.idx),
        (SELECT count(*) FROM (SELECT space, key, value, max(idx) FROM changes GROUP BY space, key) last
            LEFT JOIN state USING (space, key) WHERE state.value IS NOT last.value)
        FROM mirror";
    assert_eq!(select(cluster, flaws), json!([[0, 0, 0, 0]]));
}

#[test]
fn it_holds_every_transaction_and_change_as_text_and_can_be_read_while_it_runs() {
    let cluster = Cluster::running("--replicas 1");
    let (client, mut mirror) =
        (cluster.client(), background(&cluster, "mirror", "mirror --db mirror.db"));
    let hostile = "'); DROP TABLE state; --\0\u{202e}é";
    let calls = [
        ("kv.put", json!({ "key": "007", "value": "1.0" })),
        ("kv.put", json!({ "key": hostile, "value": hostile })),
        ("kv.cas", json!({ "key": "007", "expected": "2", "value": "never" })),
        ("kv.put", json!({ "key": "a/b", "value": "" })),
        ("kv.put", json!({ "key": "007", "value": "1e3" })),
        ("kv.delete", json!({ "key": "007" })),
        (hostile, json!(12)),
    ];
    let calls = calls.map(|(procedure, arguments)| (procedure, arguments.to_string()));
    cluster.runtime.block_on(client.call(calls[0].0, &calls[0].1)).unwrap();
    eventually("the first row", || (mirrored(&cluster)? == 1).then_some(()));

    // A reader in the middle of a transaction neither stops the mirror nor sees it move.
    let reader = Connection::open(cluster.path("mirror.db")).unwrap();
    let count =
        || reader.query_row("SELECT count(*) FROM transactions", [], |row| row.get::<_, i64>(0));
    reader.execute_batch("BEGIN").unwrap();
    assert_eq!(count().unwrap(), 1);
    cluster.runtime.block_on(client.call_many(&calls[1..])).unwrap();
    eventually("all rows", || (mirrored(&cluster)? == 7).then_some(()));
    assert_eq!(count().unwrap(), 1);

    let row = |(line, (procedure, arguments)): (Value, &(&str, String))| {
        let result = line.get("result").map(Value::to_string);
        json!([
            line["index"],
            line["time"],
            line["client"],
            procedure,
            arguments,
            result,
            line["error"]
        ])
    };
    let rows: Value = watched(&cluster, "--from 1").into_iter().zip(&calls).map(row).collect();
    assert_eq!(select(&cluster, "SELECT * FROM transactions"), rows);
    assert_eq!(
        select(&cluster, "SELECT * FROM changes ORDER BY idx"),
        json!([
            [1, "kv", "007", "1.0"],
            [2, "kv", hostile, hostile],
            [4, "kv", "a/b", ""],
            [5, "kv", "007", "1e3"],
            [6, "kv", "007", null]
        ])
    );
    assert_eq!(
        select(&cluster, "SELECT * FROM state WHERE space = 'kv' ORDER BY key"),
        json!([["kv", hostile, hostile], ["kv", "a/b", ""]])
    );
    assert_eq!(select(&cluster, "PRAGMA journal_mode"), json!([["wal"]]));
    for lookup in [
        "changes WHERE key = 'k'",
        "changes WHERE idx = 1",
        "state WHERE key = 'k'",
        "transactions WHERE client = 'c'",
        "transactions WHERE procedure = 'p'",
        "transactions WHERE time BETWEEN 1 AND 2",
    ] {
        let plan = select(&cluster, &format!("EXPLAIN QUERY PLAN SELECT * FROM {lookup}"));
        assert!(plan[0][3].as_str().unwrap().starts_with("SEARCH"), "{lookup}: {plan}");
    }
    cluster.run(LEVEL).failed(1, "in use by another process");
    mirror.signal(libc::SIGTERM);
    assert_eq!(
        (mirror.exit_code(), cluster.read("mirror.out")),
        (Some(0), "{\"index\":7}\n".into())
    );
}

#[test]
fn it_resumes_exactly_after_a_kill_at_any_moment() {
    let cluster = Cluster::running(&format!("{BANK} --replicas 1 --checkpoint-interval 8"));
    // As a kill leaves it while the first segment of its copy is being written.
    std::fs::create_dir_all(cluster.path("mirror.db-audit/ledger")).unwrap();
    cluster.write("mirror.db-audit/ledger/segment.tmp", "iaccf");
    let (traffic, mut random) = (Traffic::start(&cluster), fastrand::Rng::with_seed(17));
    for round in 0..24 {
        let (before, mut mirror) =
            (mirrored(&cluster), background(&cluster, "mirror", "mirror --db mirror.db"));
        // The early kills hit the start, and the later ones hit the work.
        if round >= 16 {
            eventually("it gets further", || (mirrored(&cluster) > before).then_some(()));
        }
        std::thread::sleep(Duration::from_millis(random.u64(..=5 * round)));
        assert_eq!(mirror.0.try_wait().unwrap(), None, "{}", cluster.read("mirror.log"));
        drop(mirror);
        assert!(mirrored(&cluster) >= before);
        mirrored(&cluster).inspect(|_| assert_whole(&cluster));
        if round == 19 {
            // The database is then behind the checkpoints in its folder.
            ["", "-wal", "-shm"].iter().for_each(|end| {
                drop(std::fs::remove_file(cluster.path(format!("mirror.db{end}"))))
            });
        } else if round == 21 {
            std::fs::remove_dir_all(cluster.path("mirror.db-audit")).unwrap();
        }
    }
    let (answers, _) = traffic.finish(&cluster, 0);
    assert_eq!(cluster.run(LEVEL).json(0)["index"], answers.len() + 20);
    cluster.run("mirror --db fresh.db --until-level").json(0);
    assert_whole(&cluster);
    for table in ["transactions", "changes", "state"] {
        let query = format!("SELECT * FROM {table}");
        assert!(
            select(&cluster, &query) == try_select(&cluster, "fresh.db", &query).unwrap(),
            "{table}"
        );
    }
    // Payments only move money, so this also needs the accounts that the genesis opened.
    let state = select(&cluster, "SELECT CAST(value AS BLOB) FROM state WHERE space = 'smallbank'");
    let money = state.as_array().unwrap().iter().flat_map(|row| {
        let bytes: Vec<u8> = serde_json::from_value(row[0].clone()).unwrap();
        bytes.as_chunks().0.iter().map(|word| i64::from_le_bytes(*word)).collect::<Vec<_>>()
    });
    assert_eq!(money.sum::<i64>(), 20 * 2000);
}

#[test]
fn calls_that_write_far_more_than_they_say_are_mirrored_in_several_groups() {
    const FLOOD: &str = r#"(module (import "iaccf_v1" "put" (func $put (param i32 i32 i32 i32)))
        (memory (export "memory") 1)
        (func (export "fill") (local $key i32)
            (loop $each
                (i32.store8 (i32.const 0) (i32.add (i32.const 240) (local.get $key)))
                (call $put (i32.const 0) (i32.const 1) (i32.const 0) (i32.const 65536))
                (br_if $each (i32.lt_u (local.tee $key (i32.add (local.get $key) (i32.const 1))) (i32.const 15))))))"#;
    let cluster = Cluster::running("--replicas 1");
    cluster.write("flood.wat", FLOOD);
    cluster.pass(json!([{ "install_module": { "name": "flood", "path": "flood.wat" } }]));
    let client = cluster.client();
    (0..20).for_each(|_| drop(cluster.runtime.block_on(client.call("flood.fill", "{}")).unwrap()));
    assert_eq!(cluster.run(LEVEL).json(0)["index"], 22);
    let summary = "SELECT count(*), count(DISTINCT idx), min(typeof(key)), max(typeof(value)), sum(length(value))
        FROM changes WHERE space = 'flood'";
    assert_eq!(select(&cluster, summary), json!([[300, 20, "blob", "blob", 300 << 16]]));
    let code = "SELECT idx FROM changes WHERE space = 'gov' AND key = 'code/flood'";
    assert_eq!(select(&cluster, code), json!([[2]]));
}

#[test]
fn it_leaves_alone_what_is_not_its_own() {
    let [cluster, other] = [(); 2].map(|()| Cluster::running("--replicas 1"));
    cluster.run(LEVEL).json(0);
    other.run(LEVEL).json(0);
    std::fs::copy(other.path("mirror.db"), cluster.path("other.db")).unwrap();
    for (name, change) in
        [("newer.db", "PRAGMA user_version = 2"), ("edited.db", "UPDATE mirror SET batch = 9")]
    {
        std::fs::copy(cluster.path("mirror.db"), cluster.path(name)).unwrap();
        try_select(&cluster, name, change).unwrap();
    }
    Connection::open(cluster.path("own.db"))
        .unwrap()
        .execute_batch("CREATE TABLE notes (text)")
        .unwrap();
    cluster.write("byte.txt", "x");
    for (name, cause) in [
        ("other.db", "mirrors another service"),
        ("newer.db", "has schema version 2"),
        ("edited.db", "damaged"),
        ("own.db", "not a mirror"),
        ("client.key", "not a database"),
        ("byte.txt", "not a database"),
    ] {
        let before = std::fs::read(cluster.path(name)).unwrap();
        cluster.run(&format!("mirror --db {name} --until-level")).failed(1, cause);
        assert!(std::fs::read(cluster.path(name)).unwrap() == before, "{name}");
        assert!(!cluster.path(format!("{name}-audit")).exists());
    }
    cluster.run("mirror --db absent/mirror.db --until-level").failed(1, "check the path");
    std::fs::rename(other.path("mirror.db-audit"), cluster.path("new.db-audit")).unwrap();
    cluster.run("mirror --db new.db --until-level").failed(1, "move it away");
    cluster.run("mirror --db :memory: --until-level").json(0);
    assert!(cluster.path(":memory:").exists());
}

#[track_caller]
fn assert_convicts(cluster: &Cluster, words: &str, rule: &str) {
    let found = cluster.run(words).json(3);
    assert_eq!(
        (&found["verdict"], &found["blamed"][1]["rule"]),
        (&json!("misbehaviour"), &json!(rule))
    );
    let judged = cluster.run("enforcer verify proof.json --genesis genesis.json").json(0);
    assert_eq!(judged["blamed"], found["blamed"]);
    std::fs::remove_file(cluster.path("proof.json")).unwrap();
}

#[test]
fn it_stops_with_a_proof_and_holds_nothing_past_the_last_good_batch() {
    for is_forged in [false, true] {
        let cluster = Cluster::unfounded();
        let mut forge = forge_of(&cluster, 4, &[0, 1, 2]);
        forge.pad(4);
        forge.put("good");
        // A forged signature shows only after the batch has been replayed.
        let ([unsigned, ..], early) = (forge.bad_requests(), forge.put_request("bad"));
        let late = if is_forged { unsigned } else { forge.put_request("worse") };
        forge.add_altered(&[early, late], |_, _, transactions| {
            if !is_forged {
                transactions[1].outcome.reply = Reply::Result("1".into());
            }
        });
        forge.pad(2);
        StandIns::of(&forge).with(Fault::AltersAResult).start(&cluster);
        for _ in 0..2 {
            assert_convicts(&cluster, "mirror --db mirror.db", "R4");
            assert_whole(&cluster);
            let held = select(&cluster, "SELECT idx, value FROM mirror, state WHERE space = 'kv'");
            assert_eq!(held, json!([[5, "good"]]));
        }
    }
}

#[test]
fn its_database_alone_convicts_replicas_that_rewrite_history() {
    let cluster = Cluster::unfounded();
    let [mut first, mut second] = [(); 2].map(|()| forge_of(&cluster, 4, &[0, 1, 2]));
    first.put("paid");
    second.pad(4);
    let stand_ins = StandIns::of(&first).start(&cluster);
    let mirror = background(&cluster, "mirror", "mirror --db mirror.db");
    eventually("the row", || (mirrored(&cluster)? == 1).then_some(()));
    drop(mirror);
    stand_ins.switch_to(&second);
    for _ in ["with its folder", "without"] {
        assert_convicts(&cluster, "mirror --db mirror.db", "R1");
        let held = select(&cluster, "SELECT idx, value FROM mirror, state WHERE space = 'kv'");
        assert_eq!(held, json!([[1, "paid"]]));
        std::fs::remove_dir_all(cluster.path("mirror.db-audit")).unwrap();
    }
}

/// A ledger whose last batch ends its configuration.
fn ended(cluster: &Cluster) -> Forge {
    let mut forge = forge_of(cluster, 4, &[0, 1, 2]);
    forge.pad(4);
    let change = Action::SetTimeouts { view_timeout_ms: Some(7000), clock_tolerance_ms: None };
    let proposal = forge.propose(0, &[change]).unwrap();
    assert!((0..).any(|member| forge.vote(member, &proposal, true).unwrap() == "passed"));
    forge
}

#[test]
fn one_replica_cannot_stop_it_with_the_views_that_followed_an_end() {
    let cluster = Cluster::unfounded();
    let [mut service, mut leftover] = [(); 2].map(|()| ended(&cluster));
    // Correct replicas commit these when the end itself has too few openings.
    (1..=2).for_each(|view| leftover.start_view(View(view)));
    service.hand_over(service.executor.configuration().unwrap());
    let last = service.put("after").index;
    StandIns::of(&service).with(Fault::StraysUnseen).beside(&leftover).start(&cluster);
    assert_eq!(cluster.run(LEVEL).json(0)["index"], last.0);
}

#[test]
fn a_fork_shows_though_it_has_since_only_started_views() {
    let cluster = Cluster::unfounded();
    let (mut service, mut fork) = (ended(&cluster), forge_of(&cluster, 4, &[0, 1, 2]));
    fork.pad(service.batches.len() - 1);
    (1..=2).for_each(|view| fork.start_view(View(view)));
    service.hand_over(service.executor.configuration().unwrap());
    service.put("after");
    let profile = Profile::load(&cluster.path("client.toml")).unwrap();
    profile.remember(&service.lineage, None).unwrap();
    StandIns::of(&service).with(Fault::Strays).beside(&fork).start(&cluster);
    assert_convicts(&cluster, "mirror --db mirror.db", "R1");
}

/// The first run convicts, and so does the next, which starts from what that left.
#[track_caller]
fn assert_stops_at(cluster: &Cluster, last_good: Index) {
    for _ in 0..2 {
        assert_convicts(cluster, "mirror --db mirror.db", "R3");
        assert_whole(cluster);
        assert_eq!(mirrored(cluster), Some(last_good.0));
    }
}

#[test]
fn a_quorum_cannot_escape_by_spoiling_the_handover_in_its_chain() {
    let cluster = Cluster::unfounded();
    let mut forge = ended(&cluster);
    let last_good = forge.tip.header().next_index() - 1;
    forge.hand_over_altered(forge.executor.configuration().unwrap(), |first| {
        first.handover.as_mut().unwrap().commit.openings.0[0].nonce.0[0] ^= 1
    });
    forge.pad(2);
    StandIns::of(&forge).start(&cluster);
    assert_stops_at(&cluster, last_good);
}

#[test]
fn a_quorum_cannot_escape_by_leaving_good_batches_without_a_proof() {
    for omits_the_handover in [true, false] {
        let cluster = Cluster::unfounded();
        let mut forge = ended(&cluster);
        let configuration = forge.executor.configuration().unwrap();
        let last_good = forge.tip.header().next_index() - 1;
        forge.hand_over_altered(configuration, |first| {
            first.handover.take_if(|_| omits_the_handover);
        });
        let request = forge.put_request("bad");
        forge.add_altered(&[request], |header, _, _| header.history_root.0[0] ^= 1);
        StandIns::of(&forge).all_at_once().start(&cluster);
        assert_stops_at(&cluster, last_good);
    }
}
