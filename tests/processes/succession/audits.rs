//! What a succession must not hide from an audit.

use super::forged::{estate, heir_in};
use crate::cluster::Cluster;
use crate::common::forge::Forge;
use iaccf::execution::governance::Action;
use iaccf::protocol::{Reply, View};
use serde_json::json;

/// The forge's estate, with a finished successor in `next`.
fn succeeded(forge: &Forge) -> Cluster {
    let cluster = estate(forge);
    cluster.draft("next", "--data data").json(0);
    cluster.ratify("next", 0..3, "");
    cluster
}

#[test]
fn a_successor_that_withholds_its_first_state_is_still_convicted_of_a_fork() {
    let cluster = succeeded(&Forge::kv());
    let [mut one, mut other] = [heir_in(&cluster), heir_in(&cluster)];
    cluster.save("dropped.json", &other.put("dropped"));
    one.start_view(View(1));
    one.pad(3);
    cluster.save_ledger(&one, "one");
    cluster.copy_files("next", "bare", |file| file == "genesis.json");
    let audit = "audit --genesis bare/genesis.json --data one";
    cluster.run(audit).failed(1, "first state");
    assert_eq!(cluster.run(&format!("{audit} dropped.json")).json(3)["blamed"][0]["rule"], "R2");
    cluster.run("enforcer verify proof.json --genesis bare/genesis.json").json(0);
}

#[test]
fn trouble_with_one_service_loses_no_proof_about_another() {
    let mut forge = Forge::kv();
    forge.pad(1);
    let cluster = succeeded(&forge);
    let request = forge.put_request("x");
    forge.add_altered(&[request], |_, _, it| it[0].outcome.reply = Reply::Error("no".into()));
    cluster.save_ledger(&forge, "crooked");
    cluster.save_ledger(&heir_in(&cluster), "heir");
    cluster.copy_files("next", "bare", |file| file == "genesis.json");
    let audited = cluster.run("audit --genesis bare/genesis.json --data crooked --data heir");
    assert_eq!(audited.json(3)["blamed"][0]["rule"], "R4");
    audited.failed(3, "first state");
}

#[test]
fn an_audit_with_the_old_ledger_notices_a_first_state_that_does_not_follow_from_it() {
    let [mut real, mut richer] = [Forge::kv(), Forge::kv()];
    real.put("10");
    richer.put("1000000");
    let cluster = estate(&real);
    cluster.save_ledger(&richer, "richer");
    cluster.draft("next", "--data data").json(0);
    let state = cluster.draft("false", "--data richer").json(0)["state_digest"].clone();
    cluster.edit("next/draft.json", |it| it["successions"][0]["genesis"]["state_digest"] = state);
    cluster.ratify("next", 0..3, "");
    let audited = cluster.run("audit --genesis next/genesis.json --data data").json(3);
    assert_eq!((&audited["verdict"], &audited["blamed"]), (&json!("false_start"), &json!([])));
    assert_eq!(audited["false_starts"][0]["members"], json!(["member-0", "member-1", "member-2"]));
}

#[test]
fn a_fork_of_the_old_service_does_not_pass_for_a_loss() {
    let [mut kept, mut retired, mut short] = [Forge::kv(), Forge::kv(), Forge::kv()];
    kept.pass(&[Action::RemoveReplica { name: "replica-3".into() }]);
    kept.pad(1);
    retired.pad(12);
    short.put("other");
    let cluster = succeeded(&kept);
    cluster.save("late.json", &retired.put("late"));
    cluster.save_ledger(&short, "short");
    for evidence in ["late.json --data data", "--data short"] {
        let audited = cluster.run(&format!("audit --genesis next/genesis.json {evidence}"));
        assert_eq!(audited.json(5)["verdict"], "undecided");
    }
}
