use crate::cluster::{Cluster, Process, eventually};
use serde_json::json;

const ALL_DATA: &str =
    "--data replica-0/data --data replica-1/data --data replica-2/data --data replica-3/data";

fn restart_all(cluster: &mut Cluster, restore: bool) {
    cluster.replicas.clear();
    for number in 0..4 {
        let (data, backup) = (format!("replica-{number}/data"), format!("backup-{number}"));
        if restore { cluster.copy(&backup, &data) } else { cluster.copy(&data, &backup) }
    }
    cluster.start_all();
}

/// Makes some calls, and saves the last one's receipt under `name`. Returns its index.
fn calls(cluster: &Cluster, count: usize, name: &str) -> u64 {
    let index = (0..count)
        .map(|_| {
            cluster.run(&format!("call kv.scan --receipt {name}")).json(0)["index"]
                .as_u64()
                .unwrap()
        })
        .max()
        .unwrap();
    cluster.await_index(0..4, index);
    index
}

fn follower(cluster: &Cluster, receipts: &str) -> Process {
    let [output, log] =
        ["follow.out", "follow.log"].map(|name| std::fs::File::create(cluster.path(name)).unwrap());
    Process::spawn(
        cluster
            .command(&format!(
                "audit {receipts} --follow --genesis genesis.json --profile client.toml"
            ))
            .stdout(output)
            .stderr(log),
    )
}

fn await_log(cluster: &Cluster, words: &str) {
    eventually(words, || cluster.read("follow.log").contains(words).then_some(()));
}

#[test]
fn an_honest_service_is_consistent_from_folders_or_live_and_from_a_checkpoint() {
    let cluster = Cluster::running("--checkpoint-interval 4");
    calls(&cluster, 14, "receipt.json");
    eventually("replica-1 has checkpoint 8", || {
        cluster.checkpoints(1).into_iter().find(|name| name[..20].parse() == Ok(8))
    });
    for sources in ["--data nowhere --data replica-1/data", "--profile client.toml"] {
        let audit = |options: &str| {
            cluster
                .run(&format!("audit receipt.json --genesis genesis.json {sources} {options}"))
                .json(0)
        };
        let (whole, partial) = (audit(""), audit("--from-checkpoint 8"));
        assert_eq!(
            (&whole["verdict"], &whole["blamed"], whole.get("from_checkpoint")),
            (&json!("consistent"), &json!([]), None)
        );
        assert_eq!(
            (
                &partial["from_checkpoint"],
                partial["notes"].to_string().contains("nowhere was passed over")
            ),
            (&json!(8), sources.contains("nowhere"))
        );
    }
}

#[test]
fn a_follower_resumes_and_then_catches_every_replica_rewriting_history() {
    let mut cluster = Cluster::running("--checkpoint-interval 4");
    calls(&cluster, 9, "old.json");
    restart_all(&mut cluster, false);
    let mut following = follower(&cluster, "");
    await_log(&cluster, &format!("index {}.", calls(&cluster, 5, "denied.json")));
    following.signal(libc::SIGTERM);
    assert_eq!(following.exit_code(), Some(0));

    restart_all(&mut cluster, true);
    let mut following = follower(&cluster, "");
    calls(&cluster, 1, "new.json");
    assert_eq!(following.exit_code(), Some(3));
    assert!(!cluster.read("follow.log").contains("Following from batch 0"));
    let found: serde_json::Value = serde_json::from_str(&cluster.read("follow.out")).unwrap();
    assert!(found["blamed"].as_array().unwrap().len() >= 2);
    assert_eq!(
        cluster.run("enforcer verify proof.json --genesis genesis.json").json(0)["blamed"],
        found["blamed"]
    );
    assert_eq!(
        cluster.run("enforcer file proof.json --auditor follower --genesis genesis.json").json(0)["state"],
        "upheld"
    );
    cluster.write(
        "bad.json",
        cluster
            .read("proof.json")
            .replacen("\"view\":", "\"view\":1", 1)
            .replace("\"view\":10", "\"view\":9"),
    );
    cluster.run("enforcer verify bad.json --genesis genesis.json").failed(3, "blames nobody");
}

#[test]
fn replicas_that_hide_a_receipts_chain_default_on_the_demand() {
    let mut cluster = Cluster::running("--view-timeout-ms 20000");
    restart_all(&mut cluster, false);
    calls(&cluster, 2, "denied.json");
    restart_all(&mut cluster, true);
    assert_eq!(
        cluster.run(&format!("audit denied.json --genesis genesis.json {ALL_DATA}")).json(5)["verdict"],
        "undecided"
    );
    let mut following = follower(&cluster, "denied.json");
    await_log(&cluster, "Consistent up to");
    following.signal(libc::SIGTERM);
    assert_eq!(following.exit_code(), Some(5));

    let case = cluster
        .run("enforcer demand denied.json --genesis genesis.json --key client.key --deadline 0.5")
        .json(0)["case"]
        .as_str()
        .unwrap()
        .to_owned();
    assert_eq!(
        cluster.run(&format!("enforcer collect {case} --profile client.toml")).json(0)["state"],
        "open"
    );
    let closed = eventually("the deadline", || {
        Some(cluster.run(&format!("enforcer close {case}"))).filter(|said| said.code != Some(1))
    })
    .json(3);
    assert!(
        closed["responses"]
            .as_array()
            .unwrap()
            .iter()
            .all(|response| response["response"] == "missed_deadline")
    );
    assert_eq!(cluster.run("enforcer record").json(0)["penalties"].as_array().unwrap().len(), 3);
}

#[test]
fn honest_replicas_answer_a_demand_over_the_network_and_a_member_offline() {
    let mut cluster = Cluster::running("");
    calls(&cluster, 3, "receipt.json");
    let demanded =
        cluster.run("enforcer demand receipt.json --genesis genesis.json --key client.key").json(0);
    let (case, offline) = (
        demanded["case"].as_str().unwrap(),
        demanded["responses"][0]["replica"].as_str().unwrap()[8..].parse().unwrap(),
    );
    cluster.kill(offline);
    let responses = cluster.run(&format!("enforcer collect {case} --profile client.toml")).json(0)
        ["responses"]
        .clone();
    assert_eq!(
        [0, 1, 2].map(|at| responses[at]["response"].as_str().unwrap()),
        ["awaited", "answered", "answered"]
    );
    cluster.run(&format!("enforcer answer demand.json --genesis genesis.json --data replica-{offline}/data --key member-{offline}.key --out package.json")).json(0);
    assert_eq!(cluster.run("enforcer accept package.json").json(0)["state"], "closed");
    assert_eq!(
        cluster.run("audit receipt.json --genesis genesis.json --package package.json").json(0)["verdict"],
        "consistent"
    );
    assert_eq!(cluster.run("enforcer record").json(0)["penalties"], json!([]));
}
