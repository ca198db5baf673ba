//! Signing through an agent, and agents that fail.

use super::agent::{Agent, Fault, Step, token_key};
use super::{public_key, run, run_with};
use crate::cluster::{Cluster, Said, eventually};
use crate::gateway::harness::Gateway;
use base64::Engine as _;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use iaccf::client::{Client, ClientError, ClientOptions};
use iaccf::crypto::Signer;
use serde_json::json;
use sha2::{Digest as _, Sha256};
use std::path::Path;

const INIT: &str = "replica init --dir new --name new --peer-addr 127.0.0.1:1 --client-addr 127.0.0.1:2 --admin-addr 127.0.0.1:3 --member-key member-0.pub";
const ANSWER: &str = "enforcer answer demand.json --genesis genesis.json --data replica-0/data --out package.json --key member-0.pub";

/// Signs one of everything as the only member of a closed service with rules 1. Its key is in the agent alone.
pub fn do_all_that_a_member_does(cluster: &mut Cluster, socket: &Path) {
    std::fs::remove_file(cluster.path("genesis.json")).unwrap();
    let founding =
        "genesis new --rules 1 --member member-0=member-0.pub --replica replica-0/endorsement.json";
    let endorse = "replica endorse --dir replica-0 --member-key member-0.pub";
    run_with(cluster, "SSH_AUTH_SOCK", socket, endorse).json(0);
    cluster.run(founding).json(0);
    cluster.start(0);
    let run = |words: &str| run_with(cluster, "SSH_AUTH_SOCK", socket, words);
    // So the handshake must prove the member's key.
    assert_ne!(run("call kv.scan {}").code, Some(0));

    let shown = run("key show member-0.pub --openssh").json(0);
    let (key, fingerprint) = (&shown["public_key"], shown["fingerprint"].as_str().unwrap());
    assert_eq!(public_key(run(&format!("key show {fingerprint}"))), *key);
    cluster.write("client.toml", format!("genesis = 'genesis.json'\nkey = '{fingerprint}'\n"));
    let actions = [json!({ "set_rules": { "version": 2 } }), crate::enrolment::quota(0, 1)];
    cluster.write("rules.json", json!({ "actions": actions }).to_string());
    let proposal = run("gov propose rules.json").json(0)["proposal"].clone();
    run(&format!("gov vote {} yes --key member-0.pub", proposal.as_str().unwrap())).json(0);
    eventually("rules 2", || (run("status").json(0)["rules"] == 2).then_some(()));

    let client = run("key show client.pub --openssh").json(0);
    cluster.write("list", client["openssh"].as_str().unwrap());
    run("gov enrol --list list").json(0);
    run("call kv.scan {} --key client.key").json(0);

    run("call kv.scan {} --receipt receipt.json").json(0);
    cluster.write("lines", crate::each::puts(0..3));
    let last = run("call kv.put --each lines --receipts many").lines(0)[2]["index"].clone();
    assert!(cluster.read(&format!("many/{last}.json")).contains("bundled"));
    assert_eq!(run("watch --from 1 --until-level").lines(0)[0]["client"], *key);

    run("enforcer demand receipt.json --genesis genesis.json --key member-0.pub").json(0);
    eventually("the batch is on disk", || (run(ANSWER).code == Some(0)).then_some(()));
    assert_eq!(run("enforcer accept package.json").json(0)["state"], "closed");
    assert_eq!(run("enforcer record").json(0)["penalties"], json!([]));
    run(INIT).json(0);
}

#[test]
fn a_member_signs_everything_through_an_agent() {
    let mut cluster = Cluster::init("--replicas 1");
    let agent = Agent::taking(&cluster, "member-0.key");
    do_all_that_a_member_does(&mut cluster, &agent.socket);

    // A false seal would count against the member, so none may be written.
    std::fs::remove_file(cluster.path("package.json")).unwrap();
    agent.fail(Some((Step::Digest, Fault::SignsOtherBytes)));
    agent.run(&cluster, ANSWER).failed(1, "error: the ssh-agent");
    assert!(!cluster.path("package.json").exists());
}

#[test]
fn an_agent_that_fails_is_named_and_nothing_runs() {
    let cluster = Cluster::running("--replicas 1");
    let agent = Agent::taking(&cluster, "member-0.key");
    let call = "call kv.scan {} --key member-0.pub";
    for (fault, cause) in [
        (Fault::Refuses, "refused to"),
        (Fault::SignsOtherBytes, "does not verify"),
        (Fault::Hangs, "did not answer in time"),
        (Fault::HangsUp, "hung up"),
        (Fault::Babbles, "not of its protocol"),
        (Fault::AnnouncesFourGigabytes, "not of its protocol"),
    ] {
        for step in [Step::Listing, Step::Handshake, Step::Digest] {
            agent.fail(Some((step, fault)));
            match (step, fault) {
                (Step::Listing, Fault::SignsOtherBytes) => continue,
                (Step::Digest, Fault::Hangs) => {
                    let offline = "--timeout 0.2 --min-index 1 --sign-only request.json";
                    agent.run(&cluster, &format!("{call} {offline}"))
                }
                _ => agent.run(&cluster, call),
            }
            .failed(1, cause);
        }
    }
    agent.fail(Some((Step::Handshake, Fault::Refuses)));
    agent.run(&cluster, "status --key member-0.pub").failed(1, "refused to sign");
    agent.fail(Some((Step::Digest, Fault::Refuses)));
    agent.run(&cluster, INIT).failed(1, "refused to sign");
    agent.fail(None);
    agent.run(&cluster, INIT).json(0);
    assert_eq!(agent.run(&cluster, call).json(0)["index"], 1);

    agent.run(&cluster, "status --key client.pub").failed(1, "does not hold SHA256:");
    agent.lock();
    agent.run(&cluster, call).failed(1, "empty or locked");
    run_with(&cluster, "SSH_AUTH_SOCK", cluster.path("gone"), call).failed(1, "cannot be reached");
    run(&cluster, call).failed(1, "SSH_AUTH_SOCK is not set");
}

#[test]
fn signing_offline_asks_the_agent_once() {
    let cluster = Cluster::running("--replicas 1");
    let agent = Agent::taking(&cluster, "member-0.key");
    agent.run(&cluster, "call kv.scan {} --key member-0.pub --min-index 1 --sign-only r").json(0);
    assert_eq!([Step::Handshake, Step::Digest].map(|step| agent.times_asked(step)), [0, 1]);
    assert_eq!(cluster.run("submit r").json(0)["index"], 1);
}

#[test]
fn no_copy_of_a_public_key_lets_the_agent_sign_a_second_successor() {
    let mut cluster = Cluster::running("--replicas 1");
    cluster.run("call kv.scan {}").json(0);
    cluster.await_index([0], 1);
    cluster.kill(0);
    let heirs = cluster.heirs(4..5);
    for dir in ["one", "two"] {
        let draft = format!("successor draft --genesis genesis.json {heirs} --out {dir}");
        cluster.run(&format!("{draft} --data replica-0/data")).json(0);
    }
    cluster.write("two/copy.pub", cluster.read("member-0.pub"));
    let agent = Agent::taking(&cluster, "member-0.key");
    agent.run(&cluster, "successor sign one --key member-0.pub --record .").json(0);
    let again = "successor sign two --key two/copy.pub";
    agent.run(&cluster, again).failed(1, "--record");
    agent.run(&cluster, &format!("{again} --record .")).failed(1, "already signed");
}

#[test]
fn keys_that_cannot_work_are_named() {
    let cluster = Cluster::init("--replicas 1");
    let agent = Agent::taking(&cluster, "member-0.key");
    let is_named = |said: Said| said.failed(1, "FIDO token signs other bytes");
    let fingerprint = STANDARD_NO_PAD.encode(Sha256::digest(token_key()));
    is_named(agent.run(&cluster, &format!("status --key SHA256:{fingerprint}")));
    cluster.write("sk.pub", format!("sk-ssh-ed25519@openssh.com {}", STANDARD.encode(token_key())));
    is_named(agent.run(&cluster, "status --key sk.pub"));
    is_named(cluster.run("genesis new --member a=sk.pub --replica r"));
    let check = "replica check --config replica-0/replica.toml";
    run_with(&cluster, "IACCF_REPLICA_KEY", "SHA256:abc", check).failed(1, "derives its nonces");
}

#[test]
fn a_stuck_agent_holds_up_nothing_but_its_own_signatures() {
    let cluster = Cluster::running("--replicas 1");
    let agent = Agent::taking(&cluster, "member-0.key");
    let key = iaccf::files::read_public_key(&cluster.path("member-0.pub")).unwrap();
    let signer = Signer::in_agent(&agent.socket, key).unwrap();
    let one_thread = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    one_thread.block_on(async {
        let client = Client::connect_as(cluster.genesis(), signer, ClientOptions::default());
        client.call("kv.scan", "{}").await.unwrap();
        agent.fail(Some((Step::Digest, Fault::Hangs)));
        let meanwhile = async {
            while agent.times_asked(Step::Digest) < 2 {
                tokio::task::yield_now().await;
            }
            client.query("kv.scan", "{}").await.unwrap()
        };
        tokio::select! {
            biased;
            _ = client.call("kv.scan", "{}") => panic!("the stuck call ended first"),
            _ = meanwhile => {}
        }
        agent.fail(Some((Step::Digest, Fault::Refuses)));
        assert!(matches!(client.call("kv.scan", "{}").await, Err(ClientError::Signing(_))));
    });
}

#[test]
fn a_gateway_signs_through_an_agent_and_outlasts_its_failure() {
    let cluster = Cluster::running("--replicas 1");
    let (agent, api) =
        (Agent::taking(&cluster, "client.key"), crate::gateway::contract::Contract::new());
    let mut command = cluster.command("gateway --sign --listen 127.0.0.1:0 --key client.pub");
    let gateway = Gateway::spawn(command.env("SSH_AUTH_SOCK", &agent.socket)).ready();
    let call = || api.post(&gateway, "/v1/call/kv.scan", "{}");
    assert_eq!(call().json()["index"], 1);
    agent.fail(Some((Step::Digest, Fault::Refuses)));
    assert!(call().problem(503, "unavailable").to_string().contains("refused to sign"));
    agent.fail(None);
    assert_eq!(call().json()["index"], 2);
}
