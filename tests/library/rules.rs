//! What an audit makes of announcements, and of rules that it does not know.

use crate::audit::{consistent_from, convict};
use crate::common::forge::{Forge, SMALL};
use crate::common::founders::{client_key, founding, member, member_key};
use iaccf::audit::{Audit, AuditError, Docket, Fact, Rule};
use iaccf::crypto::SecretKey;
use iaccf::execution::apps;
use iaccf::execution::governance::Action;
use iaccf::protocol::{Batch, PackageRecord, Receipt, Reply, Request, Rules};
use serde_json::json;
use std::sync::Arc;

fn under(rules: u32) -> Forge {
    let mut founding = founding(4, SMALL).under(Rules(rules));
    founding.configuration.settings.threshold = Some(2);
    Forge::new(founding, Arc::new(apps::Kv))
}

fn announcement(forge: &mut Forge, key: &SecretKey, rules: u32) -> Request {
    let body = forge.request(key, Request::ANNOUNCE, "{}").body().clone();
    Request::announce(body, Rules(rules), key)
}

fn announce(forge: &mut Forge, rules: u32) {
    let request = announcement(forge, member_key(0), rules);
    forge.add(&[request]);
}

fn lie(forge: &mut Forge) -> Receipt {
    let request = forge.put_request("x");
    forge.add_altered(&[request], |_, _, ran| ran[0].outcome.reply = Reply::Error("no".into()));
    forge.receipt(forge.tip.header().first_index)
}

/// A chain on which the members have voted for rules 3, after `padding` other batches.
fn beyond_this_release(padding: usize) -> Forge {
    let mut forge = under(2);
    forge.pad(padding);
    announce(&mut forge, 3);
    let proposal = forge.propose(0, &[Action::SetRules { version: Rules(3) }]).unwrap();
    forge.vote(0, &proposal, true).unwrap();
    let arguments = json!({ "proposal": proposal, "approve": true });
    let deciding = forge.request(member_key(1), "gov.vote", arguments);
    let cover = forge.put_request("x");
    forge.add_altered(&[cover], |_, _, ran| ran[0].request = deciding);
    forge
}

#[test]
fn set_rules_is_no_action_until_it_is_announced() {
    let (mut forge, actions) = (under(1), [Action::SetRules { version: Rules(2) }]);
    let unknown = r#"argument "actions" must be a list of actions"#;
    assert_eq!(forge.propose(0, &actions), Err(unknown.into()));
    announce(&mut forge, 2);
    forge.pass(&actions);
    assert_eq!(consistent_from(&forge, 0), 0);
}

#[test]
fn an_announcement_by_a_stranger_or_of_distant_rules_convicts() {
    let (member, stranger) = (member_key(0), client_key(0));
    for (rules, key, announced) in
        [(1, stranger, 2), (2, stranger, 3), (1, member, 1), (1, member, 3), (2, member, u32::MAX)]
    {
        let mut forge = under(rules);
        let request = announcement(&mut forge, key, announced);
        let receipt = forge.smuggle(request);
        convict(&[receipt], &[&forge], Rule::R4);
    }
}

#[test]
fn announcing_unknown_rules_hides_no_false_outcome() {
    let mut forge = under(2);
    announce(&mut forge, 3);
    let receipt = lie(&mut forge);
    convict(&[receipt], &[&forge], Rule::R4);
}

#[test]
fn under_unknown_rules_an_audit_neither_blames_nor_clears() {
    let mut forge = beyond_this_release(0);
    lie(&mut forge);
    let audit = Audit {
        bench: &forge.bench(),
        facts: Vec::new(),
        sources: vec![forge.source()],
        from_checkpoint: None,
        progress: &|_, _| {},
    };
    assert!(matches!(audit.run(), Err(AuditError::Rules(unknown)) if unknown.0 == Rules(3)));
}

#[test]
fn unknown_rules_hide_no_fork() {
    let (mut one, mut other) = (beyond_this_release(1), beyond_this_release(1));
    let receipt = one.put("one");
    other.put("other");
    other.pad(1);
    convict(&[receipt], &[&other], Rule::R1);
}

/// Demands the chain of `owed`, answers with that of `shown`, whose last batch is from some later
/// release, and closes the case. Says whether that found anyone in default.
fn is_default_found(owed: &Forge, shown: &[Arc<Batch>]) -> bool {
    let folder = tempfile::tempdir().unwrap();
    let docket = Docket::open(&folder.path().join("docket"), owed.bench()).unwrap();
    let receipt = owed.receipt(owed.tip.header().first_index);
    let fact = Fact::of_receipt(&receipt, &owed.lineage).unwrap().remove(0);
    let case = docket.demand(&fact, client_key(9), 1000, 0).unwrap();
    let record = |batch: &Arc<Batch>| json!(PackageRecord::Batch(batch.clone()));
    let mut records: Vec<_> = shown.iter().map(record).collect();
    records.last_mut().unwrap()["batch"][2] = json!([{ "bundle": {} }]);
    let package = folder.path().join("package");
    std::fs::write(&package, records.iter().map(ToString::to_string).collect::<String>()).unwrap();
    assert!(docket.accept(&package, 1).is_err());
    docket.close(&case.id, 2000).is_ok() && !docket.standings().unwrap().is_empty()
}

#[test]
fn an_unreadable_package_is_no_default_only_if_the_demanded_chain_votes_for_unknown_rules() {
    let (mut voted, mut announced) = (beyond_this_release(0), under(2));
    announce(&mut announced, 3);
    voted.pad(1);
    announced.pad(1);
    assert!(!is_default_found(&voted, &voted.batches));
    assert!(is_default_found(&announced, &announced.batches));
    assert!(is_default_found(&announced, &voted.batches));
}

#[test]
fn a_batch_that_is_grafted_on_a_vote_for_unknown_rules_voids_no_demand() {
    let voted = beyond_this_release(0);
    // In the founders' configuration but at the wrong place, and then at the right place in a later one.
    for is_later in [false, true] {
        let mut owed = under(2);
        if is_later {
            owed.pass(&[Action::AddMember(member(4))]);
        }
        let request = owed.put_request("x");
        let graft = owed.add_altered(&[request], |header, _, _| {
            header.parent = voted.tip.id();
            header.seq = if is_later { voted.tip.seq() + 1 } else { header.seq };
        });
        assert!(is_default_found(&owed, &[&voted.batches[..], &[graft]].concat()));
    }
}
