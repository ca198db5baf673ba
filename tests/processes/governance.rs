use crate::cluster::{Cluster, eventually};
use crate::traffic::{BANK, Traffic};
use serde_json::{Value, json};

/// Makes the folder of a new replica that knows the genesis and one address. Returns its endorsement.
pub fn newcomer(cluster: &Cluster, number: usize, member: usize, contact: usize) -> Value {
    let [peer, client, admin] = [0, 1, 2].map(|offset| cluster.address(number, offset));
    let addresses = format!(
        "--peer-addr {peer} --client-addr {client} --admin-addr {admin} --join {}",
        cluster.address(contact, 0)
    );
    cluster.run(&format!("replica init --dir replica-{number} --name replica-{number} --member-key member-{member}.key {addresses} --genesis genesis.json")).json(0);
    serde_json::from_str(&cluster.read(&format!("replica-{number}/endorsement.json"))).unwrap()
}

#[test]
fn all_four_founders_are_replaced_under_load() {
    let mut cluster = Cluster::running(&format!("{BANK} --checkpoint-interval 20"));
    cluster.write(
        "sleeper.toml",
        format!(
            "genesis = 'genesis.json'\nkey = 'client.key'\naddresses = ['{}']",
            cluster.address(7, 1)
        ),
    );
    let traffic = Traffic::start(&cluster);
    for founder in 0..4 {
        let endorsement = newcomer(&cluster, 4 + founder, founder, 3);
        cluster.start(4 + founder);
        eventually("the newcomer is linked", || {
            cluster.log(4 + founder).contains("connected to").then_some(())
        });
        cluster.pass(json!([{ "remove_replica": { "name": format!("replica-{founder}") } }, { "add_replica": endorsement }]));
        assert_eq!(cluster.replicas.get_mut(&founder).unwrap().exit_code(), Some(0));
        assert!(
            !cluster.path(format!("replica-{founder}/replica.key")).exists()
                && cluster.log(founder).contains("has retired")
        );
        traffic.await_more(20);
    }
    cluster.run("replica run --config replica-0/replica.toml").failed(0, "has retired");
    cluster.run("replica check --config replica-0/replica.toml").failed(1, "has retired");
    // Joining and retiring reconnect a good deal, but are not to be taken for a key in use twice.
    assert!((0..8).all(|number| !cluster.log(number).contains("a copy of")));
    let (answers, pause) = traffic.finish(&cluster, 7);
    println!("the longest pause was {pause:?}, in {} transactions", answers.len());

    assert_eq!(
        cluster.run("gov history --profile sleeper.toml").json(0)["transactions"]
            .as_array()
            .unwrap()
            .len(),
        16
    );
    assert!(cluster.read("sleeper.cache.json").contains("gov.vote"));
    cluster.run("receipt fetch 1 --out first.json").json(0);
    cluster.replicas.clear();
    cluster.run("receipt verify first.json --genesis genesis.json").json(0);
    for era in 0..5 {
        let receipt = answers
            .iter()
            .map(|answer| answer.receipt())
            .find(|receipt| receipt.handovers.len() == era)
            .unwrap();
        iaccf::files::write_json(&cluster.path("era.json"), &receipt).unwrap();
        assert_eq!(
            cluster.run("receipt verify era.json --genesis genesis.json").json(0)["configuration"],
            era
        );
    }
}

#[test]
fn on_a_closed_service_an_unlisted_key_can_neither_call_nor_read() {
    let mut cluster = Cluster::running("");
    cluster.pass(json!([{ "set_open": { "open": false } }]));
    let key = cluster.run("key show client.key").json(0)["public_key"].clone();
    let assert_shut_out = |cluster: &Cluster| {
        let before =
            cluster.run("call kv.scan --key member-0.key").json(0)["index"].as_u64().unwrap();
        cluster.await_index(0..4, before);
        cluster.run("call kv.scan").failed(1, "not admitted");
        cluster.await_refusal("receipt fetch 1 --out receipt.json", "not admitted");
        cluster.await_refusal("audit --genesis genesis.json --profile client.toml", "not admitted");
        assert_eq!(cluster.run("call kv.scan --key member-0.key").json(0)["index"], before + 1);
    };
    assert_shut_out(&cluster);
    cluster.pass(json!([{ "admit_client": { "key": key } }]));
    cluster.run("call kv.scan").json(0);
    cluster.pass(json!([{ "revoke_client": { "key": key } }]));
    assert_shut_out(&cluster);

    // A replica may read once it is proposed, and so catch up before the last vote.
    cluster.write(
        "add.json",
        json!({ "actions": [{ "add_replica": newcomer(&cluster, 4, 0, 1) }] }).to_string(),
    );
    cluster.start(4);
    assert!(
        cluster.run("gov propose add.json --key member-0.key").json(0)["warnings"][0]
            .as_str()
            .unwrap()
            .contains("member-0 runs 2 of 5")
    );
    eventually("it has the proposal", || {
        cluster
            .run("ledger show --data replica-4/data")
            .stdout
            .contains("add_replica")
            .then_some(())
    });
}

#[test]
fn a_proposal_that_would_leave_no_reachable_quorum_draws_a_warning() {
    let mut cluster = Cluster::running("");
    cluster.kill(3);
    cluster.write("risky.json", r#"{"actions": [{"remove_replica": {"name": "replica-0"}}]}"#);
    let proposed = cluster.run("gov propose risky.json --key member-1.key");
    assert!(proposed.stderr.contains("replica-3 cannot be reached"), "{}", proposed.stderr);
    let id = proposed.json(0)["proposal"].as_str().unwrap().to_owned();
    assert_eq!(
        cluster.run(&format!("gov vote {id} no --key member-0.key")).json(0)["no"],
        json!(["member-0"])
    );
    assert_eq!(
        cluster.run(&format!("gov withdraw {id} --key member-1.key")).json(0)["state"],
        "withdrawn"
    );
    cluster.run(&format!("gov vote {id} yes --key member-2.key")).failed(4, "no longer open");
    assert_eq!(cluster.run("gov list").json(0)["proposals"][0]["proposal"], id);
    cluster.write("typo.json", r#"{"actions": [{"remove_replica": {"nmae": "replica-0"}}]}"#);
    cluster
        .run("gov propose typo.json --key member-1.key")
        .failed(1, "action 1: unknown field `nmae`");
}
