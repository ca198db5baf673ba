//! The old release cannot read bundles, and blames nobody for them.

use super::audits::assert_no_finding;
use super::{mixed, run_old};
use crate::each::{puts, run};
use crate::rules::{await_rules, set_rules};

#[test]
#[ignore = "needs IACCF_OLD_BINARY"]
fn the_old_release_refuses_a_ledger_with_bundles_and_blames_nobody() {
    let cluster = mixed("", &[]);
    cluster.run("call kv.scan --receipt before.json").json(0);
    cluster.pass(set_rules(2));
    await_rules(&cluster, 2);
    cluster.write("in.jsonl", puts(0..3));
    let printed = run(&cluster, "call kv.put --each in.jsonl --receipts out").lines(0);
    let bundled = format!("out/{}.json", printed[1]["index"]);
    let verify = format!("receipt verify {bundled} --genesis genesis.json");
    assert_eq!(cluster.run(&verify).json(0)["position"], 1);
    run_old(&cluster, &verify).failed(3, "unknown variant `bundled`");

    // Its own calls still work, and their receipts lie past the bundle.
    let last = run_old(&cluster, "call kv.scan --receipt after.json").json(0)["index"].clone();
    cluster.await_index(0..4, last.as_u64().unwrap());
    for source in ["--data replica-0/data --data replica-1/data", "--profile client.toml"] {
        assert_no_finding(&cluster, &format!("before.json after.json --proof proof.json {source}"));
    }
    let audit = format!("audit {bundled} after.json --genesis genesis.json --profile client.toml");
    let old = run_old(&cluster, &audit);
    assert!(old.code != Some(0) && !old.stdout.contains("blamed"), "{}", old.stdout);
    assert_eq!(cluster.run(&audit).json(0)["verdict"], "consistent");
}
