//! Bundles on real replicas: the library, request files, costly calls and a failover.

use crate::cluster::{Cluster, PATIENCE, eventually};
use crate::each::{MANY, Running, assert_ran, indices, ledger, puts, run};
use crate::probes::metric;
use futures_util::future::join_all;
use iaccf::client::{Answer, ClientOptions};
use iaccf::protocol::{Request, RequestFile, Version};
use serde_json::json;
use std::process::Command;

/// `spin` burns all its fuel, and `large` gives a string of 2 MiB.
const COSTLY: &str = r#"(module
  (import "iaccf_v1" "result" (func $result (param i32 i32)))
  (memory (export "memory") 32)
  (func (export "spin") (loop $forever (br $forever)))
  (func (export "large")
    (memory.fill (i32.const 0) (i32.const 97) (i32.const 2097152))
    (i32.store8 (i32.const 0) (i32.const 34))
    (i32.store8 (i32.const 2097151) (i32.const 34))
    (call $result (i32.const 0) (i32.const 2097152))))"#;

fn put_calls(keys: std::ops::Range<usize>) -> Vec<(&'static str, String)> {
    puts(keys).lines().map(|line| ("kv.put", line.into())).collect()
}

fn save(cluster: &Cluster, name: &str, request: Request) {
    let file = RequestFile { version: Version, request };
    iaccf::files::write_json(&cluster.path(name), &file).unwrap();
}

/// What a command prints for people.
fn text(cluster: &Cluster, words: &str) -> String {
    let mut command = Command::new(crate::cluster::binary());
    let said = Cluster::finish(command.args(words.split(' ')).current_dir(cluster.path("")));
    assert_eq!(said.code, Some(0), "{}", said.stderr);
    said.stdout
}

fn limit_batches(cluster: &Cluster, transactions: u32) {
    cluster.pass(json!([{ "set_batch_limits": { "max_batch_transactions": transactions } }]));
}

#[test]
fn call_many_keeps_the_order_and_a_retry_gets_the_original_receipts() {
    let mut cluster = Cluster::running("");
    let (client, genesis) = (cluster.client(), cluster.genesis());
    let mut calls = put_calls(0..1100);
    calls.insert(7, ("kv.nothing", "{}".into()));
    calls.insert(9, ("gov.vote", "{}".into()));
    let answers = cluster.runtime.block_on(client.call_many(&calls)).unwrap();
    assert!(answers.iter().map(|answer| answer.index().0).eq(1..=1102));
    for (answer, (procedure, arguments)) in answers.iter().zip(&calls) {
        let request = &answer.transaction().request;
        assert_eq!((request.procedure(), request.arguments()), (*procedure, &**arguments));
        assert_eq!(request.is_bundled(), *procedure != "gov.vote");
    }
    answers.iter().step_by(100).for_each(|it| drop(it.receipt().verify(&genesis).unwrap()));

    let bundle = answers[10].transaction().request.whole();
    assert_eq!(bundle.calls(), 1024);
    let facts = |answer: &Answer| {
        let receipt = answer.receipt();
        (receipt.index, receipt.transaction, receipt.path, receipt.header)
    };
    for restarts in [false, true] {
        if restarts {
            cluster.replicas.clear();
            cluster.start_all();
        }
        let again = cluster.runtime.block_on(cluster.client().submit(bundle.clone())).unwrap();
        assert!(again.each().map(|it| facts(&it)).eq(answers[10..1034].iter().map(facts)));
    }
    assert_ran(&ledger(&cluster, 0), 0..1100);
}

#[test]
fn concurrent_calls_share_a_signature_and_a_lone_one_does_not() {
    let cluster = Cluster::running("--replicas 1");
    // So that bundles are cut, too.
    limit_batches(&cluster, 20);
    let mut options = ClientOptions::default();
    (options.bundle, options.timeout) = (true, PATIENCE);
    let client = cluster.client_with(options);
    let lone = cluster.runtime.block_on(client.call("kv.scan", "{}")).unwrap();
    assert!(!lone.transaction().request.is_bundled());

    // On the runtime's one thread, so that they are all made before any is sent.
    let concurrent = cluster.runtime.spawn(async move {
        let calls = put_calls(0..100);
        join_all(calls.iter().map(|(procedure, arguments)| client.call(procedure, arguments))).await
    });
    let answers = cluster.runtime.block_on(concurrent).unwrap();
    let requests = answers.iter().map(|answer| &answer.as_ref().unwrap().transaction().request);
    assert!(requests.clone().map(Request::arguments).eq(puts(0..100).lines()));
    assert!(requests.filter(|request| request.is_bundled()).count() > 50);
    assert_eq!(ledger(&cluster, 0).len(), 100);
}

#[test]
fn a_service_that_is_slow_to_name_its_rules_still_gets_bundles() {
    let cluster = Cluster::running("--replicas 1");
    let client = cluster.client();
    cluster.runtime.block_on(client.min_index()).unwrap();
    cluster.replicas[&0].signal(libc::SIGSTOP);
    let signed = cluster.runtime.spawn(async move { client.sign_many(&put_calls(0..2)).await });
    // The stall outlasts the client's first question.
    std::thread::sleep(std::time::Duration::from_millis(1500));
    cluster.replicas[&0].signal(libc::SIGCONT);
    assert_eq!(cluster.runtime.block_on(signed).unwrap().unwrap().calls(), 2);
}

#[test]
fn a_request_file_can_hold_a_bundle() {
    let cluster = Cluster::running("--replicas 1");
    let client = cluster.client();
    let sign = |keys| cluster.runtime.block_on(client.sign_many(&put_calls(keys))).unwrap();
    let bundle = sign(0..3);
    save(&cluster, "three.json", bundle.clone());
    let fetch = "receipt fetch --request three.json --out one.json";
    run(&cluster, fetch).failed(1, "no such transaction");
    run(&cluster, "submit three.json --receipt one.json").failed(1, "--receipts DIR");
    for _ in 0..2 {
        assert_eq!(indices(&run(&cluster, "submit three.json --receipts out").lines(0)), [1, 2, 3]);
    }
    assert_eq!(std::fs::read_dir(cluster.path("out")).unwrap().count(), 3);
    let first = run(&cluster, fetch);
    assert!(first.json(0)["index"] == 1 && first.stderr.contains("a bundle of 3 calls"));
    let last = run(&cluster, &format!("{fetch} --call 3")).json(0);
    assert_eq!((&last["index"], &last["position"]), (&json!(3), &json!(2)));
    run(&cluster, &format!("{fetch} --call 4")).failed(1, "from 1 to 3");
    save(&cluster, "part.json", bundle.call(1).unwrap());
    run(&cluster, "submit part.json").failed(1, "a bundle is sent whole");

    assert_ran(&ledger(&cluster, 0), 0..3);
    let place = format!("call 2 of bundle {:.12}", bundle.id());
    assert!(text(&cluster, "receipt verify out/2.json --genesis genesis.json").contains(&place));
    assert!(text(&cluster, "ledger show --data replica-0/data --from 2 --to 2").contains(&place));
    let audit = "audit out/2.json one.json --genesis genesis.json --data replica-0/data";
    assert_eq!(cluster.run(audit).json(0)["verdict"], "consistent");

    limit_batches(&cluster, 2);
    save(&cluster, "three.json", sign(3..6));
    let cut = run(&cluster, "submit three.json");
    cut.failed(1, "after 2 of its 3 calls");
    assert_eq!(cut.stdout.matches("\"index\"").count(), 2);
    run(&cluster, &format!("{fetch} --call 3")).failed(1, "never ran and never will");
    assert_ran(&ledger(&cluster, 0), 0..5);
}

#[test]
fn costly_bundles_are_cut_and_change_no_view_while_others_are_served() {
    // A thousand such calls in one batch would outlast even this timeout.
    let cluster = Cluster::running("--view-timeout-ms 10000");
    cluster.write("costly.wat", COSTLY);
    cluster.pass(json!([{ "install_module": { "name": "costly", "path": "costly.wat" } }]));
    let views = || cluster.status().iter().filter_map(|replica| replica["view"].as_u64()).max();
    let (before, greedy, other) = (eventually("a view", views), cluster.client(), cluster.client());
    cluster
        .pass(json!([{ "set_module_limits": { "fuel": 10_000_000, "batch_fuel": 30_000_000 } }]));
    // A call that runs out of fuel leaves a little unburnt, so three fall just short of a batch's.
    for (procedure, fitting) in [("costly.spin", 4), ("costly.large", 1)] {
        let calls = vec![(procedure, "{}"); 1000];
        let bundle = cluster.runtime.block_on(greedy.sign_many(&calls)).unwrap();
        assert_eq!(bundle.calls(), 1000);
        let both = async { tokio::join!(greedy.submit(bundle), other.call("kv.scan", "{}")) };
        let (costly, served) = cluster.runtime.block_on(both);
        assert_eq!((costly.unwrap().each().len(), served.err()), (fitting, None));
    }
    cluster.write("two.jsonl", "{}\n{}");
    let printed = run(&cluster, "call costly.large --each two.jsonl").lines(0);
    let sizes = printed.iter().map(|line| line["result"].as_str().unwrap().len());
    assert!(sizes.eq([(2 << 20) - 2; 2]));

    // With less fuel for each, all the thousand can run.
    cluster.pass(json!([{ "set_module_limits": { "fuel": 50_000, "batch_fuel": 1_000_000 } }]));
    cluster.write("in.jsonl", "{}\n".repeat(1000));
    let load = Running::start(&cluster, "call costly.spin --each in.jsonl");
    cluster.runtime.block_on(other.call("kv.scan", "{}")).unwrap();
    let (code, printed) = load.finish();
    assert!(code == Some(4) && printed.len() == 1000 && printed.is_sorted_by(|a, b| a < b));
    let last = run(&cluster, "call kv.scan").json(0)["index"].as_u64().unwrap();
    assert_eq!(last - printed[0], 1001);
    assert_eq!(eventually("a view", views), before);
}

#[test]
fn a_load_of_cut_bundles_outlives_its_primary() {
    let mut cluster = Cluster::running("");
    limit_batches(&cluster, 300);
    cluster.write("in.jsonl", puts(0..MANY));
    let primary = cluster.primary();
    let load = Running::start(&cluster, "call kv.put --each in.jsonl");
    cluster.kill(primary);
    let (code, printed) = load.finish();
    let keeper = (primary + 1) % 4;
    let ledger = ledger(&cluster, keeper);
    assert_ran(&ledger, 0..MANY);
    assert_eq!((code, printed), (Some(0), indices(&ledger)));
    let audit = format!("audit --genesis genesis.json --data replica-{keeper}/data");
    assert_eq!(cluster.run(&audit).json(0)["verdict"], "consistent");
}

#[test]
fn bench_sends_bundles_of_the_size_asked() {
    let cluster = Cluster::running("--replicas 1 --app smallbank --accounts 100");
    eventually("a call is measured", || {
        let report = run(&cluster, "bench --bundle 8 --rate 400 --seconds 0.5").json(0);
        (report["transactions"].as_u64() > Some(0)).then_some(())
    });
    let eighth = eventually("it is on disk", || {
        cluster.run("ledger show --data replica-0/data --from 8 --to 9").lines(0).try_into().ok()
    });
    let [eighth, ninth]: [serde_json::Value; 2] = eighth;
    assert_eq!((&eighth["position"], &ninth["position"]), (&json!(7), &json!(0)));
    eventually("the metrics count calls, not bundles", || {
        let count = |outcome| {
            metric(&cluster, 0, &format!("iaccf_transactions_total{{outcome=\"{outcome}\"}}"))
        };
        let counted = count("result")? + count("error").unwrap_or(0.0);
        (cluster.status()[0]["committed_index"].as_f64() == Some(counted)).then_some(())
    });
}
