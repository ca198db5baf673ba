//! The old release cannot read a successor, and blames nobody in one.

use super::audits::assert_no_finding;
use super::{mixed, run_old};
use serde_json::Value;

#[test]
#[ignore = "needs IACCF_OLD_BINARY"]
fn a_service_of_the_old_release_has_a_successor_which_that_release_refuses() {
    let mut cluster = mixed("", &[0, 1, 2, 3]);
    run_old(&cluster, r#"call kv.put {"key":"k","value":"old"} --receipt old.json"#).json(0);
    cluster.await_index(0..4, 1);
    cluster.replicas.clear();
    let heirs = cluster.heirs(4..8);
    let draft =
        format!("successor draft --genesis genesis.json --data replica-0/data {heirs} --out next");
    cluster.run(&draft).json(0);
    cluster.ratify("next", 0..3, "");
    for number in 4..8 {
        cluster.copy_files("next", &format!("replica-{number}"), |_| true);
        cluster.start(number);
    }
    cluster.run("successor adopt next/genesis.json").json(0);
    let read = cluster.run(r#"call kv.get {"key":"k"} --receipt new.json"#).json(0);
    assert_eq!(read["result"]["value"], "old");
    cluster.await_index(4..8, 2);
    run_old(&cluster, "audit --genesis next/genesis.json --data replica-4/data")
        .failed(1, "version 2");

    // Nor does it help to hand it the part of that genesis which it can read.
    assert_no_finding(&cluster, "--data replica-4/data");
    let genesis: Value = serde_json::from_str(&cluster.read("next/genesis.json")).unwrap();
    cluster.write("genesis.json", genesis["successions"][0]["genesis"].to_string());
    assert_no_finding(&cluster, "--data replica-4/data");
    run_old(&cluster, "audit new.json --genesis genesis.json --data replica-4/data")
        .failed(3, "does not descend");
}
