//! Drafts from ledgers that a quorum's keys made up, and successors that members should not have signed.

use crate::cheats::office;
use crate::cluster::Cluster;
use crate::common::forge::Forge;
use crate::common::founders::{member, member_key, replica};
use iaccf::disk::Folder;
use iaccf::execution::apps::Kv;
use iaccf::execution::governance::Action;
use iaccf::files::{read_genesis, write_json, write_secret_key};
use iaccf::kv::Snapshots;
use iaccf::protocol::*;
use serde_json::{Value, json};
use std::sync::Arc;

/// A folder with the forge's ledger in `data`, its members' keys, and endorsements of four new replicas.
pub(super) fn estate(forge: &Forge) -> Cluster {
    let cluster = office(forge);
    for number in 0..4 {
        write_secret_key(&cluster.path(format!("member-{number}.key")), member_key(number))
            .unwrap();
        write_json(&cluster.path(format!("{number}.json")), &replica(60 + number, number % 2))
            .unwrap();
    }
    cluster
}

impl Cluster {
    pub(super) fn draft(&self, dir: &str, flags: &str) -> crate::cluster::Said {
        let heirs = "--replica 0.json --replica 1.json --replica 2.json --replica 3.json";
        self.run(&format!("successor draft --genesis genesis.json {heirs} --out {dir} {flags}"))
    }

    pub(super) fn save_ledger(&self, forge: &Forge, data: &str) {
        forge.write_ledger(
            Arc::new(Folder::create(&self.path(data).join("ledger")).unwrap()),
            1 << 20,
        );
    }

    pub(super) fn save(&self, name: &str, receipt: &Receipt) {
        write_json(&self.path(name), receipt).unwrap();
    }

    pub(super) fn edit(&self, name: &str, change: impl FnOnce(&mut Value)) {
        let mut document: Value = serde_json::from_str(&self.read(name)).unwrap();
        change(&mut document);
        self.write(name, document.to_string());
    }
}

/// A forge for the successor in `next`.
pub(super) fn heir_in(cluster: &Cluster) -> Forge {
    let lineage = read_genesis(&cluster.path("next/genesis.json")).unwrap();
    let id = CheckpointId { seq: SeqNo(0), digest: lineage.genesis().state_digest };
    let (from, to) = (
        format!("next/state-{:.16}.snapshot", lineage.service()),
        format!("{:020}-{}", 0, id.digest),
    );
    std::fs::copy(cluster.path(from), cluster.path(to)).unwrap();
    let state =
        Snapshots::new(Arc::new(Folder::read_only(&cluster.path("")))).open(&id).unwrap().unwrap();
    let mut heir = Forge::at_origin(lineage, Arc::new(Kv), state.entries());
    heir.start_view(View(0));
    heir
}

fn members(blamed: &Value) -> Vec<&str> {
    blamed["blamed"].as_array().unwrap().iter().map(|it| it["member"].as_str().unwrap()).collect()
}

#[test]
fn the_members_of_the_last_shared_configuration_choose_a_branch_of_a_fork() {
    let [mut kept, mut other] = [Forge::kv(), Forge::kv()];
    let shared = kept.put("shared");
    other.put("shared");
    let ours = kept.put("ours");
    kept.pass(&[
        Action::RemoveReplica { name: "replica-3".into() },
        Action::RemoveMember { name: "member-3".into() },
    ]);
    kept.pad(1);
    let theirs = other.put("theirs");
    other.pad(12);
    let cluster = estate(&kept);
    cluster.save_ledger(&other, "other");
    for (name, receipt) in [("shared.json", shared), ("ours.json", ours), ("theirs.json", theirs)] {
        cluster.save(name, &receipt);
    }

    cluster.draft("next", "--data data --data other").failed(3, "The sources fork");
    assert_eq!(
        cluster.run("enforcer verify next/proof.json --genesis genesis.json").json(0)["rule"],
        "R1"
    );
    cluster
        .draft("next", "--data data --give-up other --receipt theirs.json")
        .failed(3, "theirs.json");
    let drafted = cluster.draft("next", "--data data --give-up other").json(0);
    assert_eq!(drafted["cut"]["id"], json!(kept.tip.id()));
    assert_eq!(
        (drafted["members"].as_array().unwrap().len(), &drafted["signatures_needed"]),
        (4, &json!(3))
    );
    cluster.run("successor check next --data other").failed(3, "on another branch");
    cluster.draft("silent", "--data data").json(0);
    cluster.run("successor check silent --give-up other").failed(3, "names no fork");
    cluster.ratify("next", [1, 2, 3], "--data data --give-up other");

    let verify = |file: &str, dir: &str| {
        cluster.run(&format!("receipt verify {file} --genesis {dir}/genesis.json"))
    };
    for file in ["shared.json", "ours.json"] {
        verify(file, "next").json(0);
    }
    verify("theirs.json", "next").failed(3, "lost in the succession");
    cluster.copy_files("next", "bare", |file| file == "genesis.json");
    for file in ["ours.json", "theirs.json"] {
        verify(file, "bare").failed(3, "history file");
    }
    // The succession frees nobody.
    cluster.run("enforcer verify next/proof.json --genesis bare/genesis.json").json(0);
    let audited = cluster.run("audit theirs.json --genesis next/genesis.json --data data").json(3);
    assert_eq!(
        (&audited["verdict"], &audited["lost"][0]["receipt"]),
        (&json!("misbehaviour"), &json!("theirs.json"))
    );
}

#[test]
fn a_draft_stops_short_of_an_invalid_batch_and_only_when_told_to() {
    let mut forge = Forge::kv();
    forge.pad(5);
    let good = forge.tip.id();
    forge.usurp(40);
    forge.pad(2);
    let cluster = estate(&forge);
    cluster.draft("next", "--data data").failed(3, "Rule R4");
    let drafted = cluster.draft("next", "--give-up data").json(0);
    assert_eq!((&drafted["cut"]["id"], &drafted["members"][0]), (&json!(good), &json!("member-0")));
    assert_eq!(drafted["losses"][0]["has_handover"], true);
}

#[test]
fn a_receipt_supplies_the_proof_for_a_batch_that_a_ledger_only_voted_for() {
    let mut forge = Forge::kv();
    forge.pad(4);
    let last = forge.put("last");
    let cluster = estate(&forge);
    let (bare, disk) = (
        forge.bare_ledger(forge.batches.len(), false),
        Folder::create(&cluster.path("bare/ledger")).unwrap(),
    );
    for name in iaccf::disk::Disk::list(&*bare).unwrap() {
        let file = iaccf::disk::Disk::open(&*bare, &name).unwrap();
        let bytes = file.read(0, file.size().unwrap() as usize).unwrap();
        iaccf::disk::Disk::open_or_create(&disk, &name).unwrap().write(0, &bytes).unwrap();
    }
    cluster.save("last.json", &last);
    // Each batch carries the certificate of the one two places back.
    let carried = cluster.draft("carried", "--data bare");
    assert_eq!(carried.json(0)["cut"]["index"], last.index.0 - 2);
    let warning = format!("bare also holds transactions up to index {}", last.index);
    carried.failed(0, &warning);
    cluster.run("successor check carried --data bare").failed(0, &warning);
    assert_eq!(
        cluster.draft("shown", "--data bare --receipt last.json").json(0)["cut"]["index"],
        last.index.0
    );
}

#[test]
fn a_cut_at_a_handover_is_signed_by_the_new_members_and_one_before_it_is_refused_by_who_knows() {
    let mut forge = Forge::kv();
    forge.pad(1);
    let cluster = estate(&forge);
    let proposal =
        forge.propose(0, &[Action::AddMember(member(4)), Action::AddMember(member(5))]).unwrap();
    (0..3).for_each(|member| _ = forge.vote(member, &proposal, true));
    cluster.save_ledger(&forge, "ended");
    assert_eq!(cluster.draft("right", "--data ended").json(0)["signatures_needed"], 4);

    cluster.draft("early", "--data data").json(0);
    cluster.run("successor check early --data ended").failed(3, "beyond the cut");
    cluster.ratify("early", 0..3, "");
    forge.hand_over(forge.executor.configuration().unwrap());
    cluster.write("client.toml", "# Mine\r\ngenesis = 'genesis.json'\r\nkey = 'enforcer.key'\r\n");
    let cache =
        json!({ "version": 1, "handovers": forge.lineage.handovers_to(1), "governance": [] });
    cluster.write("client.cache.json", cache.to_string());
    cluster.write(
        "edited.toml",
        "genesis = 'early/genesis.json'\nkey = 'enforcer.key'\ncache = 'client.cache.json'",
    );
    for command in [
        "verify early/genesis.json",
        "adopt early/genesis.json",
        "check early --profile client.toml",
    ] {
        cluster.run(&format!("successor {command}")).failed(3, "leaves out the handover");
    }
    cluster.run("status --profile edited.toml").failed(1, "leaves out the handover");
    std::fs::remove_file(cluster.path("client.cache.json")).unwrap();
    cluster.run("successor adopt early/genesis.json").json(0);
    assert_eq!(
        cluster.read("client.toml"),
        "# Mine\r\ngenesis = \"early/genesis.json\"\r\nkey = 'enforcer.key'\r\n"
    );
}

#[test]
fn a_member_signs_one_successor_and_two_convict_whoever_signed_both() {
    let mut forge = Forge::kv();
    forge.pad(1);
    let cluster = estate(&forge);
    let first = cluster.draft("one", "--data data").json(0)["service"].as_str().unwrap().to_owned();
    cluster.draft("two", "--data data").json(0);
    cluster.ratify("one", [0, 1, 2, 2], "");
    cluster.run("successor sign two --key member-1.key").failed(1, "already signed");
    cluster.run("successor sign two --key enforcer.key").failed(1, "not the key of a member");
    cluster.copy_files("one", "two", |file| file.starts_with("signature"));
    cluster.run("successor finish two").failed(1, "3 signatures are missing");
    cluster.ratify("two", 1..4, &format!("--abandon {first}"));

    cluster.run("successor verify two/genesis.json --genesis genesis.json").json(0);
    let found = cluster.run("successor verify two/genesis.json --genesis one/genesis.json").json(3);
    assert_eq!(members(&found), ["member-1", "member-2"]);
    assert_eq!(
        members(&cluster.run("enforcer verify proof.json --genesis genesis.json").json(0)),
        members(&found)
    );
    cluster.run("enforcer file proof.json --auditor a --genesis one/genesis.json").json(0);
    assert_eq!(cluster.run("enforcer record").json(0)["penalties"].as_array().unwrap().len(), 2);
    // The same successor with other signers is no second one.
    cluster.edit("proof.json", |proof| proof["rivals"][1] = proof["rivals"][0].clone());
    cluster
        .run("enforcer verify proof.json --genesis genesis.json")
        .failed(3, "not two successors");
}

#[test]
fn a_member_with_a_ledger_notices_a_draft_that_changes_anything() {
    let mut forge = Forge::kv();
    forge.pad(2);
    let cluster = estate(&forge);
    cluster.draft("next", "--data data").json(0);
    let honest = cluster.read("next/draft.json");
    let changes = [
        ("/state_digest", json!(iaccf::crypto::Digest::ZERO), "another first state"),
        ("/access/open", json!(false), "another first state"),
        ("/configuration/settings/threshold", json!(1), "changes the members"),
        ("/parameters/request_window", json!(7), "changes the members"),
    ];
    for (field, value, complaint) in changes {
        cluster.write("next/draft.json", &honest);
        cluster.edit("next/draft.json", |draft| {
            *draft["successions"][0]["genesis"].pointer_mut(field).unwrap() = value
        });
        cluster.run("successor sign next --key member-0.key --data data").failed(3, complaint);
    }
}

#[test]
fn a_successor_that_cheats_at_once_is_convicted_by_a_proof_that_carries_its_first_state() {
    let mut forge = Forge::kv();
    forge.put("inherited");
    let cluster = estate(&forge);
    cluster.draft("next", "--data data").json(0);
    cluster.ratify("next", 0..3, "");
    let mut heir = heir_in(&cluster);
    heir.pad(1);
    cluster.save_ledger(&heir, "honest");
    let request = heir.request(member_key(0), "kv.get", json!({ "key": "k" }));
    heir.add_altered(&[request], |_, _, it| it[0].outcome.reply = Reply::Result("{}".into()));
    cluster.save_ledger(&heir, "crooked");

    cluster.copy_files("next", "bare", |file| file == "genesis.json");
    cluster.run("audit --genesis next/genesis.json --data honest").json(0);
    cluster.run("audit --genesis bare/genesis.json --data honest").failed(1, "first state");
    assert_eq!(
        cluster.run("audit --genesis next/genesis.json --data crooked").json(3)["blamed"][0]["rule"],
        "R4"
    );
    cluster.run("enforcer verify proof.json --genesis bare/genesis.json").json(0);
    cluster.run("enforcer verify proof.json --genesis genesis.json").failed(3, "blames nobody");
}

#[test]
fn usurpers_cannot_sign_two_successors_in_an_honest_members_name() {
    let mut forge = Forge::kv();
    let (impostor, own) = (Member { key: member_key(40).public(), ..member(3) }, replica(40, 40));
    let usurpers = Configuration {
        members: vec![impostor],
        replicas: vec![own],
        settings: Settings::default(),
    };
    let request = forge.put_request("x");
    forge.add_altered(&[request], |header, _, _| {
        header.next_configuration = Some(usurpers.digest())
    });
    forge.signers.push(40);
    forge.hand_over(usurpers.clone());
    let successor = |number: usize| {
        let configuration =
            Configuration { replicas: vec![replica(number, 40)], ..usurpers.clone() };
        let genesis = Genesis { configuration, ..forge.lineage.genesis().clone() };
        let handovers = forge.lineage.handovers_to(1);
        let succession =
            Succession { handovers, cut: None, fork: None, genesis, signatures: Vec::new() };
        let draft = Descent::drafted(&forge.lineage, succession).unwrap();
        let key = member_key(40);
        draft
            .finish(&[Consent { member: key.public(), signature: key.sign(&draft.message()) }])
            .unwrap()
    };
    let schism = successor(60).schism_with(&successor(61)).unwrap();
    assert_eq!(schism.members[0].name, format!("member-3 (key {:.16})", member_key(40).public()));
}
