use crate::cluster::{Cluster, Process, eventually};
use serde_json::{Value, json};

#[test]
fn the_demo_tells_its_whole_story() {
    // It has a time limit of its own, and gives up on a machine that is too busy.
    let said = eventually("the demo has time to end", || {
        let mut demo = std::process::Command::new(crate::cluster::binary());
        Some(Cluster::finish(demo.arg("demo")))
            .filter(|said| !said.stderr.contains("took too long"))
    });
    assert_eq!(said.code, Some(0), "{}{}", said.stdout, said.stderr);
    for part in [
        "It verifies",
        "is refused",
        "moved to view",
        "4 of 5 replicas",
        "run by member-",
        "is upheld",
    ] {
        assert!(said.stdout.contains(part), "{part}: {}", said.stdout);
    }
}

#[test]
fn calls_give_receipts_that_verify_offline() {
    let mut cluster = Cluster::running("");
    assert_eq!(
        cluster.run(r#"call kv.put {"key":"a","value":"1"} --receipt put.json"#).json(0),
        json!({ "index": 1, "result": {} })
    );
    cluster.run(r#"call kv.get {"key":"a"} --sign-only get.json"#).json(0);
    cluster
        .run("receipt fetch --request get.json --out early.json")
        .failed(1, "no such transaction");
    let expected = json!({ "index": 2, "result": { "value": "1" } });
    assert_eq!(
        [0, 0].map(|_| cluster.run("submit get.json").json(0)),
        [expected.clone(), expected]
    );
    assert_eq!(
        cluster.run("receipt fetch --request get.json --out by-request.json").json(0)["index"],
        2
    );
    assert_eq!(cluster.run("receipt fetch 1 --out by-index.json").json(0)["procedure"], "kv.put");
    cluster.run("receipt fetch 3 --out none.json").failed(1, "no such transaction");

    cluster.await_index(0..4, 2);
    cluster.run("ledger export --data replica-0/data --out export").json(0);
    for replica in cluster.replicas.values_mut() {
        replica.signal(libc::SIGTERM);
        assert_eq!(replica.exit_code(), Some(0));
    }
    let verified = cluster.run("receipt verify put.json --genesis genesis.json").json(0);
    assert_eq!(
        (&verified["arguments"], verified["signers"].as_array().unwrap().len()),
        (&json!({ "key": "a", "value": "1" }), 3)
    );
    let summaries = ["export", "replica-3/data"].map(|data| {
        cluster.run(&format!("ledger verify --data {data} --genesis genesis.json")).json(0)
    });
    assert!(summaries[0] == summaries[1] && summaries[0]["transactions"] == 2);
    assert_eq!(
        cluster.run("ledger show --data export --from 2 --to 2").json(0)["result"]["value"],
        "1"
    );

    let receipt = cluster.read("put.json");
    for damaged in [
        receipt.replace(r#"\"1\""#, r#"\"2\""#),
        receipt.replacen("\"nonce\"", "\"once\"", 1),
        receipt[..200].into(),
        String::new(),
    ] {
        cluster.write("damaged.json", damaged);
        cluster.run("receipt verify damaged.json --genesis genesis.json").failed(3, "damaged.json");
    }
    cluster.run("receipt verify absent.json --genesis genesis.json").failed(1, "cannot read");
}

#[test]
fn bad_input_gets_a_clear_error_and_changes_nothing() {
    let (cluster, other) = (Cluster::running(""), Cluster::init("--replicas 1"));
    let digest = || {
        cluster.run("ledger verify --data replica-0/data --genesis genesis.json").json(0)["state_digest"].clone()
    };
    let before = digest();
    cluster.run(r#"call kv.put {"key":"a","value":"1"} --sign-only good.json"#).json(0);
    cluster.write("forged.json", cluster.read("good.json").replace(r#"\"1\""#, r#"\"2\""#));
    other.run("call kv.scan --min-index 1 --sign-only foreign.json").json(0);
    cluster.write("foreign.json", other.read("foreign.json"));
    cluster.write("huge.json", json!({ "key": "a", "value": "x".repeat(200_000) }).to_string());
    cluster.write("long.json", json!({ "key": "a", "value": "x".repeat(70_000) }).to_string());
    for (words, code, cause) in [
        ("submit forged.json", 1, "signature is wrong"),
        ("submit foreign.json", 1, "another service"),
        ("call kv.put @huge.json", 1, "too large"),
        ("call kv.put {key", 1, "not JSON"),
        ("call kv.put --key genesis.json", 1, "not an Ed25519 private key"),
        ("call kv.put --profile absent.toml", 1, "no profile"),
        ("call --timeout soon kv.put", 2, "seconds"),
        ("call kv.put @long.json", 4, "65536 bytes"),
        (r#"call kv.put {"key":1}"#, 4, "must be a string"),
        ("call kv.nothing --receipt error.json", 4, "unknown procedure"),
    ] {
        cluster.run(words).failed(code, cause);
    }
    assert_eq!(
        cluster.run("receipt verify error.json --genesis genesis.json").json(0)["error"],
        "unknown procedure"
    );
    cluster.await_index([0], 3);
    assert_eq!(digest(), before);
}

#[test]
fn text_from_the_ledger_cannot_steer_a_terminal() {
    let cluster = Cluster::running("--replicas 1");
    let nasty = "\u{1b}[2J\u{9b}\u{202e}\nindex 9";
    let in_words = |words: &[&str]| {
        Cluster::finish(
            std::process::Command::new(crate::cluster::binary())
                .args(words)
                .current_dir(cluster.path("")),
        )
        .stdout
    };
    Cluster::finish(cluster.command("call").arg(nasty)).json(4);
    Cluster::finish(
        cluster.command("call kv.put").arg(json!({ "key": "a", "value": nasty }).to_string()),
    )
    .json(0);
    assert_eq!(cluster.run(r#"call kv.get {"key":"a"}"#).json(0)["result"]["value"], nasty);
    let shown = eventually("all three are on disk", || {
        Some(in_words(&["ledger", "show", "--data", "replica-0/data"]))
            .filter(|shown| shown.contains("kv.get"))
    });
    assert!(
        shown.lines().count() == 3 && !shown.contains(['\u{1b}', '\u{9b}', '\u{202e}']),
        "{shown:?}"
    );
}

#[test]
fn local_up_runs_a_service_that_bench_can_measure_and_stops_it_again() {
    let cluster = Cluster::init("--app smallbank --accounts 100");
    let mut up =
        Process::spawn(cluster.command("local up --dir .").stdout(std::process::Stdio::null()));
    for options in ["--presign --in-flight 64", "--rate 50"] {
        let report: Value =
            cluster.run(&format!("bench --seconds 0.5 --clients 2 {options}")).json(0);
        assert!(
            report["transactions"].as_u64() > Some(0)
                && report["latency_ms"]["p99"].as_f64() >= report["latency_ms"]["p50"].as_f64(),
            "{report}"
        );
    }
    up.signal(libc::SIGINT);
    assert_eq!(up.exit_code(), Some(0));
    assert!(cluster.status().iter().all(|replica| replica["reachable"] == false));
}

#[test]
fn a_module_is_installed_by_vote_and_burns_the_same_fuel_after_a_restart() {
    let mut cluster = Cluster::running("");
    cluster.write("counter.wat", include_str!("../../examples/procedures/counter.wat"));
    cluster.pass(json!([{ "install_module": { "name": "counter", "path": "counter.wat" } }]));
    assert_eq!(cluster.run("call counter.increment").json(0)["result"], json!({ "count": 1 }));
    let warm = cluster.run("call counter.spin").json(4)["error"].clone();
    // The next quorum needs both the restarted replica and two that were not.
    [2, 3].into_iter().for_each(|number| cluster.kill(number));
    cluster.start(2);
    assert_eq!(cluster.run("call counter.spin").json(4)["error"], warm);
    assert_eq!(cluster.run("call counter.increment").json(0)["result"], json!({ "count": 2 }));
}
