//! Verifiers that trust a successor, and those that are asked to move to one.

use super::case::{Cases, MoveCase, ReceiptCase};
use super::draft::Draft;
use super::handovers::solo;
use super::service::{Service, configuration, hash};
use super::successions::Plan;
use iaccf::protocol::{Header, Index};

fn named(name: &str, plan: Plan) -> Service {
    Service { name: name.into(), ..plan.signed() }
}

/// The true history of a successor to `solo`, whose second handover it does not have.
pub fn heir() -> Service {
    named("heir", solo().at(1).plan(20)).then(configuration([21]))
}

/// A branch on which `solo` hands over to another replica.
fn usurped() -> Service {
    Service::of(1).then(configuration([9]))
}

/// The successors that cases name.
pub fn all() -> Vec<Service> {
    let (founding, old) = (Service::of(1), solo().at(1));
    let rival_handover = founding.fork_at(&usurped().start(), &old.start());
    vec![
        heir(),
        named("heir's heir", heir().plan(22)),
        named("heir's heir before its handover", heir().at(0).plan(22)),
        named("heir at the genesis", founding.plan(20).uncut()),
        named("heir at the handover", old.plan(20).uncut()),
        named("heir after a fork", old.plan(20).giving_up(old.fork())),
        named("heir after rival handovers", usurped().plan(20).giving_up(rival_handover)),
        named("usurper", usurped().plan(20)),
        named("usurper after a fork", usurped().plan(20).giving_up(usurped().fork())),
    ]
}

fn both_members() -> Option<Vec<String>> {
    Some(vec!["member-0".into(), "member-1".into()])
}

/// For a verifier that has only the genesis of `successor`.
fn under(successor: &str, receipt: &Draft) -> ReceiptCase {
    let mut case = receipt.knowing(0);
    case.trust.genesis = successor.into();
    case
}

fn lost(cases: &mut Cases<ReceiptCase>, name: &str, case: ReceiptCase) {
    cases.bad("lost", name, ReceiptCase { signers: both_members(), ..case });
}

pub fn add_receipts(cases: &mut Cases<ReceiptCase>) {
    own(cases);
    inherited(cases);
    after_forks(cases);
}

fn own(cases: &mut Cases<ReceiptCase>) {
    let (receipt, first) = (heir().at(0).receipt(), heir().origin().next_index().0);
    cases.good("a successor's first transaction", receipt.placed(first, first, 1));
    cases.good("after a successor's handover", heir().receipt());
    cases.bad("premature", "with the index of the cut", receipt.placed(first - 1, first - 1, 2));
    let replayed = receipt.body(|body| body.service = solo().origin().parent);
    cases.bad("service", "the predecessor's request in a successor", replayed);
    let unnamed = receipt.body(|body| body.service = heir().genesis.service());
    cases.bad("service", "the hash of a successor's own genesis", unnamed);
    cases.bad("window", "past a successor's own", receipt.placed(501, 501, 1));
    let foreign = "configuration service vote-signature";
    cases.bad(
        foreign,
        "a successor's receipt under its predecessor",
        under("replicas-1", &receipt),
    );
}

fn inherited(cases: &mut Cases<ReceiptCase>) {
    let (founding, old) = (Service::of(1), solo().at(1));
    let (receipt, cut) = (old.receipt(), old.cut());
    let (start, end) = (cut.header.first_index.0, cut.header.next_index().0);
    let at = |seq, first: u64| receipt.placed(first, first, 2).edit(|it| it.header.seq = seq);
    let (before, after) = (cut.header.seq - 1, at(cut.header.seq + 1, end));
    for successor in ["heir", "heir's heir"] {
        for (name, receipt) in [
            ("a founder's receipt", founding.receipt()),
            ("a receipt straight before the cut", at(before, start - 2)),
            ("a receipt in the cut", cut.clone()),
        ] {
            cases.good(&format!("{name}, under {successor}"), under(successor, &receipt));
        }
        lost(cases, &format!("after the cut, under {successor}"), under(successor, &after));
    }
    cases.good("a successor's receipt, under its own", under("heir's heir", &heir().receipt()));
    let late = heir().ending(&configuration([22]));
    lost(cases, "a successor's, after its own cut", under("heir's heir", &late));
    for (name, receipt) in [
        ("by its seq alone", at(cut.header.seq + 1, start - 2)),
        ("by its batch's last index alone", at(before, start - 1)),
        ("in the cut's place", at(cut.header.seq, start - 2)),
        ("after a later handover", solo().receipt()),
    ] {
        lost(cases, name, under("heir", &receipt));
    }
    let (uncut, ending) = ("heir at the handover", founding.ending(&configuration([1])));
    cases.good("in the handover that is the cut", under(uncut, &ending));
    lost(cases, "after the handover that is the cut", under(uncut, &receipt));
    lost(cases, "when nothing was kept", under("heir at the genesis", &founding.receipt()));
    let early = |it: &mut Header| (it.seq.0, it.first_index) = (it.seq.0 - 9, it.first_index - 28);
    let side = old.then_with(configuration([9]), early).receipt();
    lost(cases, "after a handover before the cut", under("heir", &side));

    // Only what a quorum committed can be lost.
    let forged = after.proved_by(founding.commit(&after.header));
    cases.bad("vote-signature", "a forgery after the cut", under("heir", &forged));
    let other = after.body(|body| body.service = heir().origin().parent);
    cases.bad("service", "a successor's request in its predecessor", under("heir", &other));
    let retired = founding.receipt().edit(|it| it.header.seq = before);
    cases.bad("superseded", "past a succession's handover", under("heir", &retired));
    cases.bad(
        "superseded",
        "a rival of a succession's handover",
        under("heir", &usurped().receipt()),
    );
    let patient = receipt.body(|body| body.min_index = Index(0)).placed(600, 600, 1);
    lost(cases, "in the predecessor's longer window", under("heir", &patient));
}

fn after_forks(cases: &mut Cases<ReceiptCase>) {
    let (founding, old, forked) = (Service::of(1), solo().at(1), "heir after a fork");
    let (kept, other) = (old.receipt(), old.receipt().edit(|it| it.header.time = 1));
    let knowing = |successor: &str, receipt: &Draft, history| ReceiptCase {
        history: Some(history),
        ..under(successor, receipt)
    };
    cases.good("before the configuration that forked", under(forked, &founding.receipt()));
    cases.good("in the cut, after a fork", under(forked, &old.cut()));
    lost(cases, "after the cut and a fork", under(forked, &solo().receipt()));
    cases.bad("contested", "on the branch that was kept", under(forked, &kept));
    cases.bad("contested", "on the branch that was given up", under(forked, &other));
    cases.good("in the history", knowing(forked, &kept, old.history()));
    cases.good("in the cut, which the history lacks", knowing(forked, &old.cut(), old.history()));
    lost(cases, "not in the history", knowing(forked, &other, old.history()));
    cases.good("on a branch that no fork shows", under("heir", &other));
    lost(cases, "not in the history, with no fork", knowing("heir", &other, old.history()));

    let mut altered = old.history();
    altered[other.header.seq.0 as usize] = other.header.id();
    cases.bad("history contested", "with another batch", knowing(forked, &other, altered));
    let mut short = old.history();
    short.pop();
    cases.bad("history contested", "cut short", knowing(forked, &kept, short));
    let long = [old.history(), vec![hash("more")]].concat();
    cases.good("a history with more after it", knowing(forked, &kept, long));

    let rivals = "heir after rival handovers";
    lost(cases, "after the handover that was given up", under(rivals, &kept));
    cases.bad("contested", "after the handover that was kept", under(rivals, &usurped().receipt()));
    let past = founding.receipt().edit(|it| it.header.seq = kept.header.seq);
    cases.bad("contested", "past a handover of those who forked", under(rivals, &past));
}

pub fn moves() -> Cases<MoveCase> {
    let (ignored, descent, rival) = (Some("ignored-handover"), Some("descent"), Some("rival"));
    let grandchild = named("heir's heir", heir().plan(22));
    let mut cases = Cases(Vec::new());
    for (rule, from, known, successor) in [
        (None, solo(), 0, "heir"),
        (None, solo(), 1, "heir"),
        (None, solo(), 1, "heir at the handover"),
        (None, solo(), 1, "heir's heir"),
        (None, solo(), 0, "usurper"),
        (None, solo(), 2, "heir after a fork"),
        (None, solo(), 2, "heir after rival handovers"),
        (None, heir(), 1, "heir's heir"),
        (None, heir(), 1, "heir"),
        (ignored, solo(), 1, "heir at the genesis"),
        (ignored, solo(), 2, "heir"),
        (ignored, solo(), 2, "heir's heir"),
        (ignored, solo(), 1, "usurper"),
        (ignored, solo(), 1, "usurper after a fork"),
        (ignored, heir(), 1, "heir's heir before its handover"),
        (descent, Service::of(2), 0, "heir"),
        (descent, solo(), 0, "replicas-2"),
        (descent, heir(), 0, "replicas-1"),
        (descent, grandchild.clone(), 0, "heir"),
        (rival, heir(), 0, "heir at the handover"),
        (rival, grandchild.clone(), 0, "usurper"),
        (rival, grandchild, 0, "heir's heir before its handover"),
    ] {
        let name = format!("from {} with {known} known, to {successor}", from.name);
        let signers = both_members().filter(|_| rule == rival);
        let case = MoveCase { trust: from.trust(known), successor: successor.into(), signers };
        cases.add(rule, &name, case);
    }
    cases
}
