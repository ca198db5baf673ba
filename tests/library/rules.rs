//! What an audit makes of announcements, and of rules that it does not know.

use crate::audit::{consistent_from, convict};
use crate::common::forge::{Forge, SMALL};
use crate::common::founders::{client_key, founding, member, member_key, replica_key};
use iaccf::audit::{
    Audit, AuditError, CaseKind, Docket, Fact, OfflineLedger, Rule, Source as _, write_package,
};
use iaccf::crypto::{Digest, SecretKey};
use iaccf::execution::apps;
use iaccf::execution::governance::Action;
use iaccf::ledger::Entry;
use iaccf::protocol::*;
use serde_json::json;
use std::collections::BTreeSet;
use std::path::PathBuf;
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
    voting_for_rules_3(padding, |vote| vote)
}

fn voting_for_rules_3(padding: usize, alter_last_vote: fn(Request) -> Request) -> Forge {
    let mut forge = under(2);
    forge.pad(padding);
    announce(&mut forge, 3);
    let proposal = forge.propose(0, &[Action::SetRules { version: Rules(3) }]).unwrap();
    forge.vote(0, &proposal, true).unwrap();
    let arguments = json!({ "proposal": proposal, "approve": true });
    let deciding = alter_last_vote(forge.request(member_key(1), "gov.vote", arguments));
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

const DEADLINE: u64 = 1000;

/// A docket with one demand, on replicas 0, 1 and 2.
struct Office {
    docket: Docket,
    demand: Demand,
    folder: tempfile::TempDir,
}

impl Office {
    /// Demands the last batch of `owed`.
    fn demanding(owed: &Forge) -> Office {
        let receipt = owed.receipt(owed.tip.header().first_index);
        Office::of(owed, &Fact::of_receipt(&receipt, &owed.lineage).unwrap().pop().unwrap())
    }

    fn of(forge: &Forge, fact: &Fact) -> Office {
        let folder = tempfile::tempdir().unwrap();
        let docket = Docket::open(&folder.path().join("docket"), forge.bench()).unwrap();
        let case = docket.demand(fact, client_key(9), DEADLINE, 0).unwrap();
        let CaseKind::Demand { demand, .. } = case.kind else { panic!("no demand") };
        Office { docket, demand: *demand, folder }
    }

    fn accept(&self, package: &[u8]) -> Result<(), String> {
        let path = self.folder.path().join("package");
        std::fs::write(&path, package).unwrap();
        self.docket.accept(&path, 1).map(drop).map_err(|error| error.to_string())
    }

    fn void_package(&self, number: &str) -> PathBuf {
        self.folder.path().join(format!("docket/{}.void{number}.package", self.demand.digest()))
    }

    fn true_package(&self, forge: &Forge, replica: u8) -> Vec<u8> {
        let (mut package, key) = (Vec::new(), replica_key(replica.into()));
        write_package(&self.demand, &*forge.source(), ReplicaId(replica), key, &mut package)
            .unwrap();
        package
    }

    /// Closes the case, and names the members in default.
    fn defaulters(&self) -> BTreeSet<String> {
        let closed = self.docket.close(&self.demand.digest(), DEADLINE + 1);
        assert!(
            closed.err().is_none_or(|error| error.to_string().contains("nobody is in default"))
        );
        self.docket.standings().unwrap().into_iter().map(|standing| standing.name).collect()
    }
}

/// A package of `batches`, whose last holds a `novelty` from some later release.
fn unreadable(batches: &[Arc<Batch>], novelty: &str) -> Vec<u8> {
    let record = |batch: &Arc<Batch>| json!(PackageRecord::Batch(batch.clone()));
    let mut records: Vec<_> = batches.iter().map(record).collect();
    records.last_mut().unwrap()["batch"][2] = json!([{ novelty: {} }]);
    records.iter().map(ToString::to_string).collect::<String>().into()
}

/// Demands the chain of `owed`, answers with that of `shown`, whose last batch cannot be read, and
/// closes the case. Says whether that found anyone in default.
fn is_default_found(owed: &Forge, shown: &[Arc<Batch>]) -> bool {
    let office = Office::demanding(owed);
    office.accept(&unreadable(shown, "novelty")).unwrap_err();
    !office.defaulters().is_empty()
}

fn past_the_vote() -> Forge {
    let mut forge = beyond_this_release(0);
    forge.pad(1);
    forge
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
fn an_enforcer_that_lacks_a_successors_first_state_finds_no_default_past_an_announcement() {
    let old = under(2).lineage;
    let replicas =
        (60..64).map(|number| crate::common::founders::replica(number, number % 4)).collect();
    let configuration = Configuration { replicas, ..old.genesis().configuration.clone() };
    let genesis = Genesis { configuration, ..old.genesis().clone() };
    let state = iaccf::execution::genesis_state(&genesis, &apps::Kv).unwrap();
    let succession = Succession {
        handovers: Vec::new(),
        cut: None,
        fork: None,
        genesis,
        signatures: Vec::new(),
    };
    let draft = Descent::drafted(&old, succession).unwrap();
    let consent =
        |key: &SecretKey| Consent { member: key.public(), signature: key.sign(&draft.message()) };
    let successor = draft.finish(&[0, 1, 2].map(member_key).map(consent)).unwrap();
    let mut heir = Forge::at_origin(successor, Arc::new(apps::Kv), state);
    heir.start_view(View(0));
    heir.pad(2);
    assert!(is_default_found(&heir, &heir.batches));
    announce(&mut heir, 3);
    heir.pad(1);
    assert!(!is_default_found(&heir, &heir.batches));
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

#[test]
fn a_header_that_no_correct_replica_would_vote_for_voids_no_demand() {
    let flaws: [fn(&mut Header); 4] = [
        |header| header.history_root = Digest::ZERO,
        |header| header.first_index = header.first_index + 5,
        |header| header.time = 0,
        |header| header.checkpoint = Digest::ZERO,
    ];
    let found = flaws.map(|flaw| {
        let mut owed = beyond_this_release(0);
        let request = owed.put_request("x");
        owed.add_altered(&[request], |header, _, _| flaw(header));
        is_default_found(&owed, &owed.batches)
    });
    assert_eq!(found, [true; 4]);
}

#[test]
fn a_certificate_that_misnames_its_batch_voids_no_demand() {
    let (voted, honest) = (past_the_vote(), under(2));
    let name = BatchRef { id: voted.tip.id(), ..honest.tip.reference() };
    let opening = |number: u8| {
        let key = replica_key(number.into());
        Vote::sign(key, ReplicaId(number), &name).open(key, &name)
    };
    // A replica that meets such a certificate stops, and keeps it.
    let folder = tempfile::tempdir().unwrap();
    let disk = iaccf::disk::Folder::create(&folder.path().join("ledger")).unwrap();
    let mut ledger = honest.write_ledger(Arc::new(disk), 1 << 20);
    ledger.append(Entry::Conflict(name, Certificate((0..3).map(opening).collect())));
    ledger.sync(ledger.promises()).unwrap();
    let mut stopped = OfflineLedger::open(folder.path(), Some(&honest.lineage)).unwrap();
    let facts = stopped.facts(&honest.lineage).unwrap();
    let office = Office::of(&honest, facts.iter().find(|fact| fact.batch() == name).unwrap());

    office.accept(&unreadable(&voted.batches, "novelty")).unwrap_err();
    assert_eq!(office.defaulters().len(), 3);
}

#[test]
fn a_forged_request_after_the_vote_puts_no_later_opener_in_default() {
    // An opener has not checked the requests of ancestors, wherever a group of batches ends.
    for padding in 0..SMALL.checkpoint_interval as usize {
        let mut owed = beyond_this_release(padding);
        let [forged, ..] = owed.bad_requests();
        owed.smuggle(forged);
        owed.pad(1);
        assert!(!is_default_found(&owed, &owed.batches), "{padding}");
    }
}

#[test]
fn a_forged_vote_for_unknown_rules_voids_no_demand() {
    let mut owed = voting_for_rules_3(0, |vote| {
        Request::new(vote.body().clone(), Authenticator::Ed25519(member_key(1).sign(&Digest::ZERO)))
    });
    owed.pad(1);
    assert!(is_default_found(&owed, &owed.batches));
}

#[test]
fn a_demand_is_not_void_once_an_answer_shows_that_its_chain_can_be_read() {
    let owed = past_the_vote();
    let office = Office::demanding(&owed);
    office.accept(&unreadable(&owed.batches, "junk")).unwrap_err();
    office.accept(&office.true_package(&owed, 0)).unwrap();
    assert_eq!(office.defaulters(), ["member-1", "member-2"].map(String::from).into());
}

#[test]
fn a_package_that_an_earlier_release_kept_as_void_counts_once_it_can_be_read() {
    let owed = past_the_vote();
    let office = Office::demanding(&owed);
    std::fs::write(office.void_package(""), office.true_package(&owed, 1)).unwrap();
    office.accept(&office.true_package(&owed, 0)).unwrap();
    assert_eq!(office.defaulters(), ["member-2".to_owned()].into());
}

#[test]
fn no_void_package_replaces_another() {
    let owed = past_the_vote();
    let office = Office::demanding(&owed);
    let packages = ["novelty", "junk"].map(|novelty| unreadable(&owed.batches, novelty));
    packages.iter().for_each(|package| drop(office.accept(package).unwrap_err()));
    let kept = ["", ".1"].map(|number| std::fs::read(office.void_package(number)).ok());
    assert!(kept == packages.map(Some));
}

#[test]
fn accept_says_whether_it_voided_a_demand() {
    let mut owed = past_the_vote();
    let office = Office::demanding(&owed);
    let voided = office.accept(&unreadable(&owed.batches, "novelty")).unwrap_err();
    assert!(voided.contains(office.void_package("").to_str().unwrap()), "{voided}");
    owed.pad(1);
    let ignored = office.accept(&unreadable(&owed.batches, "novelty")).unwrap_err();
    assert!(ignored.contains("rules 3") && ignored.contains("voids no demand"), "{ignored}");
}
