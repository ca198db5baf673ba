//! Members enrol and revoke client keys of their own, through the command line.

use crate::cluster::{Cluster, eventually};
use crate::rules::{admin, set_rules};
use iaccf::client::{Client, Profile};
use iaccf::crypto::{Digest, PublicKey, SecretKey};
use iaccf::protocol::Reply;
use serde_json::{Value, json};

pub fn client_of(cluster: &Cluster, key: &str) -> Client {
    let _inside = cluster.runtime.enter();
    let profile = Profile::new(cluster.path("genesis.json"), cluster.path(key));
    profile.connect_with(Default::default()).unwrap()
}

pub fn quota(member: usize, keys: u32) -> Value {
    json!({ "set_enrolment_quota": { "member": format!("member-{member}"), "keys": keys } })
}

fn numbered_key(number: u32) -> PublicKey {
    SecretKey::from_seed(Digest::of_parts(&[&number.to_le_bytes()]).0).public()
}

/// A closed service, and the keys of three users who are not admitted.
fn closed(options: &str) -> Cluster {
    let cluster = Cluster::running(options);
    cluster.pass(json!([{ "set_open": { "open": false } }]));
    for user in ["ann", "bob", "cy"] {
        cluster.run(&format!("key new {user}.key")).json(0);
    }
    cluster
}

/// Runs `gov <words>` as a member, and waits until every replica has committed it.
#[track_caller]
fn as_member(cluster: &Cluster, member: usize, words: &str) -> Value {
    let said = cluster.run(&format!("gov {words} --key member-{member}.key")).json(0);
    level(cluster);
    said
}

fn level(cluster: &Cluster) {
    let index = cluster.run("call kv.scan --key member-0.key").json(0)["index"].as_u64().unwrap();
    cluster.await_index(0..cluster.size, index);
}

#[track_caller]
fn assert_admitted(cluster: &Cluster, user: &str, admitted: bool) {
    let [call, read] = ["call kv.scan", "receipt fetch 1 --out receipt.json"]
        .map(|words| format!("{words} --key {user}.key"));
    if admitted {
        cluster.run(&call).json(0);
        cluster.run(&read).json(0);
    } else {
        cluster.run(&call).failed(1, "not admitted");
        cluster.await_refusal(&read, "not admitted");
    }
}

fn enroller(cluster: &Cluster, user: &str) -> Value {
    as_member(cluster, 0, &format!("enroller {user}.pub"))["member"].clone()
}

#[test]
fn a_member_enrols_and_revokes_its_own_keys_within_its_quota() {
    let mut cluster = closed("");
    cluster.run("gov enrol ann.pub --key member-1.key").failed(4, "member-1 has no quota");
    assert_admitted(&cluster, "ann", false);

    cluster.pass(json!([quota(1, 2), quota(2, 5)]));
    cluster
        .run("gov enrol ann.pub bob.pub cy.pub --key member-1.key")
        .failed(4, "member-1 would have 3 keys, and its quota is 2");
    assert_admitted(&cluster, "ann", false);
    assert_eq!(
        as_member(&cluster, 1, "enrol ann.pub bob.pub"),
        json!({ "member": "member-1", "changed": 2, "enrolled": 2, "quota": 2 })
    );
    assert_admitted(&cluster, "ann", true);
    assert_eq!(as_member(&cluster, 1, "enrol ann.pub")["changed"], 0);
    cluster.run("gov enrol cy.pub --key member-1.key").failed(4, "its quota is 2");
    cluster.run("gov enrol cy.pub --key ann.key").failed(4, "only a member");
    for verb in ["enrol", "revoke"] {
        let said = cluster.run(&format!("gov {verb} ann.pub --key member-2.key"));
        said.failed(4, "was enrolled by member-1");
    }
    assert_eq!(
        (enroller(&cluster, "ann"), enroller(&cluster, "cy")),
        (json!("member-1"), json!(null))
    );

    assert_eq!(as_member(&cluster, 1, "revoke ann.pub")["enrolled"], 1);
    as_member(&cluster, 1, "enrol cy.pub");
    for _ in ["before a restart", "and after"] {
        for (user, admitted) in [("ann", false), ("bob", true), ("cy", true)] {
            assert_admitted(&cluster, user, admitted);
        }
        cluster.replicas.clear();
        cluster.start_all();
    }
    eventually("the dashboard shows the quotas", || {
        let expected = json!([
            { "member": "member-1", "enrolled": 2, "quota": 2 },
            { "member": "member-2", "enrolled": 0, "quota": 5 },
        ]);
        (admin(&cluster, 0, "/api/governance")["enrolments"] == expected).then_some(())
    });
    cluster.run("audit --genesis genesis.json --data replica-0/data").json(0);
}

#[test]
fn a_members_keys_go_with_it_or_with_its_quota_and_do_not_come_back() {
    let cluster = closed("");
    let guest = cluster.run("key new member-9.key").json(0)["public_key"].clone();
    let join = json!([{ "add_member": { "name": "member-9", "key": guest } }, quota(9, 1)]);
    cluster.pass(join.clone());
    cluster.pass(json!([quota(1, 1)]));
    as_member(&cluster, 9, "enrol ann.pub");
    as_member(&cluster, 1, "enrol bob.pub");
    assert_admitted(&cluster, "ann", true);

    cluster.pass(json!([{ "remove_member": { "name": "member-9" } }]));
    level(&cluster);
    assert_admitted(&cluster, "ann", false);
    assert_admitted(&cluster, "bob", true);
    cluster.pass(json!([quota(1, 0)]));
    cluster.pass(join);
    cluster.pass(json!([quota(1, 1)]));
    for user in ["ann", "bob"] {
        assert_eq!(enroller(&cluster, user), json!(null));
        assert_admitted(&cluster, user, false);
    }
    assert_eq!(as_member(&cluster, 1, "enrol ann.pub")["enrolled"], 1);
}

#[test]
fn a_long_list_takes_few_calls_and_a_bad_line_none() {
    let cluster = Cluster::running("--replicas 1");
    cluster.pass(json!([quota(0, 2500)]));
    let list: String = (0..2100).map(|number| format!("{}\n", numbered_key(number))).collect();
    cluster.write("keys.txt", format!("# Customers\n{list}nonsense\n"));
    cluster.run("gov enrol --list keys.txt --key member-0.key").failed(1, "line 2102");
    cluster.write("keys.txt", list);
    assert_eq!(as_member(&cluster, 0, "enrol --list keys.txt")["changed"], 2100);
    let ledger = cluster.run("ledger show --data replica-0/data").stdout;
    assert_eq!(ledger.matches(r#""gov.enrol""#).count(), 3);
    assert_eq!(as_member(&cluster, 0, "revoke --list keys.txt")["enrolled"], 0);
}

#[test]
fn enrolment_waits_for_rules_2() {
    let cluster = Cluster::running("--replicas 1 --rules 1");
    cluster.write("quota.json", json!({ "actions": [quota(0, 1)] }).to_string());
    for words in ["enrol client.pub", "propose quota.json"] {
        cluster.run(&format!("gov {words} --key member-0.key")).failed(1, "`set_rules` first");
    }
    cluster.pass(json!([set_rules(2)[0], quota(0, 1)]));
    assert_eq!(as_member(&cluster, 0, "enrol client.pub")["enrolled"], 1);
}

#[test]
fn an_enrolment_does_not_end_its_batch() {
    let cluster = Cluster::running("");
    cluster.pass(json!([quota(0, 100)]));
    let member = client_of(&cluster, "member-0.key");
    let enrol = |number| {
        let (member, keys) = (member.clone(), json!({ "keys": [numbered_key(number)] }));
        cluster.runtime.spawn(async move { member.call("gov.enrol", &keys.to_string()).await })
    };
    let mut followed = 0;
    for call in (0..100).map(enrol).collect::<Vec<_>>() {
        let answer = cluster.runtime.block_on(call).unwrap().unwrap();
        assert!(matches!(answer.reply(), Reply::Result(_)));
        followed += usize::from(answer.index() + 1 < answer.receipt().header.next_index());
    }
    assert!(followed > 0);
}

#[test]
fn a_key_that_is_both_admitted_and_enrolled_stays_until_both_are_undone() {
    let cluster = closed("--replicas 1");
    cluster.pass(json!([quota(0, 1)]));
    let key = cluster.run("key new dee.key").json(0)["public_key"].clone();
    let vote = |action: &str| {
        cluster.pass(json!([{ action: { "key": key } }]));
        level(&cluster);
    };
    vote("admit_client");
    assert_admitted(&cluster, "dee", true);
    as_member(&cluster, 0, "enrol dee.pub");
    vote("revoke_client");
    assert_admitted(&cluster, "dee", true);
    vote("admit_client");
    as_member(&cluster, 0, "revoke dee.pub");
    assert_admitted(&cluster, "dee", true);
    vote("revoke_client");
    assert_admitted(&cluster, "dee", false);
}

#[test]
fn a_lowered_quota_counts_towards_the_limit_with_the_keys_that_it_keeps() {
    let cluster = closed("");
    cluster.pass(json!([quota(0, 2)]));
    as_member(&cluster, 0, "enrol ann.pub bob.pub");
    let actions = json!([quota(0, 1), quota(1, 999_999)]);
    cluster.write("quotas.json", json!({ "actions": actions }).to_string());
    cluster.run("gov propose quotas.json --key member-0.key").failed(4, "1000001 keys");
}
