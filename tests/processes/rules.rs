//! What an operator sees of rules and releases.

use crate::cluster::{Cluster, eventually};
use crate::probes::{ask, await_metric, metric};
use serde_json::{Value, json};

pub const RELEASE: &str = env!("CARGO_PKG_VERSION");

pub fn set_rules(version: u32) -> Value {
    json!([{ "set_rules": { "version": version } }])
}

pub fn await_rules(cluster: &Cluster, rules: u32) {
    eventually("the rules are in force", || {
        (cluster.run("status").json(0)["rules"] == rules).then_some(())
    });
}

/// Each replica's release and highest rules, from either kind of status.
pub fn releases(status: &Value) -> Value {
    let replicas = status["replicas"].as_array().unwrap().iter();
    replicas.map(|replica| json!([replica["release"], replica["knows_rules"]])).collect()
}

#[track_caller]
pub fn await_releases(cluster: &Cluster, expected: &Value) {
    eventually("status shows each release", || {
        (releases(&cluster.run("status").json(0)) == *expected).then_some(())
    });
}

pub fn admin(cluster: &Cluster, number: usize, path: &str) -> Value {
    eventually(path, || {
        let (_, text) = ask(cluster, number, "GET", path).filter(|(code, _)| *code == 200)?;
        serde_json::from_str(&text).ok()
    })
}

#[test]
fn status_the_admin_api_and_the_metrics_show_the_rules_and_each_release() {
    let mut cluster = Cluster::running("--rules 1");
    await_rules(&cluster, 1);
    await_metric(&cluster, 0, "iaccf_rules", 1.0);
    cluster.pass(set_rules(2));
    await_rules(&cluster, 2);
    cluster.kill(3);

    let expected = json!([[RELEASE, 2], [RELEASE, 2], [RELEASE, 2], [null, null]]);
    await_releases(&cluster, &expected);
    eventually("the admin API agrees", || {
        let status = admin(&cluster, 0, "/api/status");
        (releases(&status) == expected && status["rules"] == 2).then_some(())
    });
    eventually("the event", || {
        admin(&cluster, 0, "/api/live")["events"].to_string().find("Rules 2 are in force")
    });
    for (series, value) in [
        ("iaccf_rules", 2.0),
        (r#"iaccf_replica_knows_rules{replica="replica-0"}"#, 2.0),
        (r#"iaccf_replica_knows_rules{replica="replica-3"}"#, 0.0),
        (&format!(r#"iaccf_replica_release{{replica="replica-0",release="{RELEASE}"}}"#), 1.0),
        (r#"iaccf_replica_release{replica="replica-3",release="unknown"}"#, 1.0),
    ] {
        await_metric(&cluster, 0, series, value);
    }

    let mut status = std::process::Command::new(crate::cluster::binary());
    let text =
        Cluster::finish(status.args(["status", "--profile"]).arg(cluster.path("client.toml")));
    let lines: Vec<Vec<&str>> =
        text.stdout.lines().map(|line| line.split_whitespace().collect()).collect();
    assert_eq!((&lines[1][6..], &lines[4][6..]), (&[RELEASE, "2"][..], &["-", "-"][..]));
    assert_eq!(lines[5].join(" "), "Rules in force: 2");
}

#[test]
fn a_new_service_has_rules_2_and_can_move_neither_back_nor_to_unknown_ones() {
    let cluster = Cluster::running("--replicas 1");
    await_rules(&cluster, 2);
    for (version, words) in [(1, "only move to later"), (2, "only move to later"), (3, "unknown")] {
        cluster.write("rules.json", json!({ "actions": set_rules(version) }).to_string());
        cluster.run("gov propose rules.json --key member-0.key --force").failed(1, words);
    }

    // The replica does not rely on the command line's checks.
    let member = crate::enrolment::client_of(&cluster, "member-0.key");
    let announced = cluster.runtime.block_on(member.announce(iaccf::protocol::Rules(3)));
    assert!(announced.unwrap_err().to_string().contains("too few replicas know"));
    assert!(metric(&cluster, 0, r#"iaccf_refusals_total{reason="unknown_rules"}"#) >= Some(1.0));
    let configuration = cluster.genesis().current().id;
    for (version, words) in [(1, "only move to later"), (3, "not been announced")] {
        let proposal = json!({ "configuration": configuration, "actions": set_rules(version) });
        cluster.run(&format!("call gov.propose {proposal} --key member-0.key")).failed(4, words);
    }
}

#[test]
fn a_proposal_that_could_fail_is_refused_before_its_rules_are_announced() {
    let cluster = Cluster::running("--replicas 1 --rules 1");
    let quota = |member| json!({ "set_enrolment_quota": { "member": member, "keys": 1 } });
    for (actions, words) in [
        (json!([set_rules(2)[0], quota("typo")]), "no member named typo"),
        (json!([quota("member-0"), set_rules(2)[0]]), "must come first"),
    ] {
        cluster.write("rules.json", json!({ "actions": actions }).to_string());
        cluster.run("gov propose rules.json --key member-0.key --force").failed(1, words);
    }
    assert_eq!(cluster.status()[0]["committed_index"], 0);
}
