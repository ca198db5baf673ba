//! Reading from a service whose replicas cannot all answer queries.

use super::{mixed, upgrade};
use crate::cluster::Cluster;
use crate::queries::{COUNTER, last_index, module};
use serde_json::json;

#[test]
#[ignore = "needs IACCF_OLD_BINARY"]
fn reads_are_queries_once_a_quorum_can_answer_them_and_calls_until_then() {
    let mut cluster = mixed("", &[0, 1]);
    let empty = r#"(module (memory (export "memory") 1) (func (export "nothing")))"#;
    let install = |name: &str| module(&cluster, "install_module", name, empty);
    cluster.pass(json!([install("counter"), install("gone")]));
    cluster.pass(json!([
        module(&cluster, "upgrade_module", "counter", COUNTER),
        { "remove_module": { "name": "gone" } },
    ]));
    cluster.write("open.json", json!({ "actions": [install("proposed")] }).to_string());
    cluster.run("gov propose open.json --key member-0.key").json(0);
    let read =
        |cluster: &Cluster| ["gov list", "module list"].map(|words| cluster.run(words).json(0));

    cluster.run("query kv.scan").failed(1, "release 0.1.0");
    let before = last_index(&cluster);
    let by_calls = read(&cluster);
    assert_eq!(by_calls[1]["modules"][0]["exports"], json!(["increment", "spin"]));
    assert_eq!(last_index(&cluster), before + 3);

    upgrade(&mut cluster, 1);
    // A machine so slow that the queries take seconds would have them fall back.
    crate::cluster::eventually("reads that leave no trace", || {
        let before = last_index(&cluster);
        assert_eq!(read(&cluster), by_calls);
        (last_index(&cluster) == before + 1).then_some(())
    });
    cluster.run("query counter.increment").json(0);

    // A quorum is left for calls, but not for queries.
    cluster.kill(3);
    assert_eq!(read(&cluster), by_calls);
    cluster.run("query kv.scan --timeout 1").failed(5, "replica-3");
}
