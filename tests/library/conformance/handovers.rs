//! Receipts that depend on handovers: their own, or those that the verifier knows.

use super::case::{Cases, NamedHandover, ReceiptCase, json};
use super::service::{Service, configuration, descendant, hash, key};
use super::signatures::edges;
use super::{configurations, proofs};
use iaccf::protocol::{Ballot as _, Configuration, Endorsement, Handover, Header, SeqNo, Vote};
use std::collections::BTreeSet;

/// The true history of the service of one replica, which is replaced twice.
pub fn solo() -> Service {
    Service::of(1).then(configuration([1])).then(configuration([2]))
}

/// The true history of the service of four, which replaces one, grows to seven, and shrinks to one.
pub fn four() -> Service {
    let replaced = Service::of(4).then(configuration([0, 1, 4, 3]));
    replaced.then(configuration(3..10)).then(configuration([9]))
}

pub fn named() -> Cases<NamedHandover> {
    let mut cases = Cases(Vec::new());
    for service in [solo(), four(), super::successors::heir()] {
        for (handover, number) in service.handovers.iter().zip(1..) {
            cases.good(&service.handover_name(number), NamedHandover { handover: json(handover) });
        }
    }
    cases
}

pub fn add(cases: &mut Cases<ReceiptCase>) {
    for (epoch, known) in [(1, 0), (2, 0), (3, 1), (1, 1), (0, 3), (1, 3)] {
        let name = format!("after {epoch} handovers, with {known} known");
        cases.good(&name, four().at(epoch).receipt().knowing(known));
    }
    commits(cases);
    next_configurations(cases);
    chains(cases);
    premature(cases);
    superseded(cases);
}

fn commits(cases: &mut Cases<ReceiptCase>) {
    let (founding, true_one) = (Service::of(4), four().handovers.remove(0));
    let first = founding.then(configuration([9])).handovers.remove(0);
    for (rules, name, commit) in proofs::samples(&founding, &first.header) {
        let receipt = founding.with(Handover { commit, ..first.clone() }).receipt();
        cases.add(rules, &format!("in a handover, {name}"), receipt);
    }
    for (rule, name, signers) in [(None, "another quorum", 1..4), (Some("quorum"), "nobody", 0..0)]
    {
        let commit = founding.signed_by(signers, &true_one.header);
        let receipt = founding.with(Handover { commit, ..true_one.clone() }).receipt();
        cases.add(rule, &format!("a known handover signed by {name}"), receipt.knowing(1));
    }

    let (old, new) = (Service::of(1), solo().at(1));
    let mut usurped = new.clone();
    usurped.handovers[0].commit = new.commit(&new.start());
    cases.bad("vote-signature", "a handover signed by those who gain", usurped.receipt());
    let receipt = new.receipt();
    cases.bad("vote-signature", "a retired key", receipt.proved_by(old.commit(&receipt.header)));
    let (grown, receipt) = (four().at(2), four().at(2).receipt());
    cases.bad("quorum", "the old size", receipt.proved_by(grown.signed_by(0..3, &receipt.header)));

    // With two signers, since a verifier may check several signatures in another way than one.
    for edge in edges().iter().filter(|edge| edge.key.is_usable()) {
        let mut next = configuration(1..3);
        let replica = &mut next.replicas[1];
        replica.key = edge.key;
        let member = key("member-0");
        replica.endorsement = Endorsement::sign(&member, &replica.name, &edge.key);
        let receipt = old.then(next).receipt().tampered(|it| {
            let opening = &mut it.commit.openings.0[1];
            let message = Vote::message(&it.header.reference(), &opening.vote().commitment);
            opening.signature = edge.sign(&message);
        });
        let rule = edge.breaks.and(Some("vote-signature"));
        cases.add(rule, &format!("a vote with {}", edge.name), receipt);
    }
}

fn next_configurations(cases: &mut Cases<ReceiptCase>) {
    let (founding, mut seen) = (Service::of(1), BTreeSet::new());
    for (rules, name, next) in configurations::variants(4) {
        // The genesis has the case of too many members, which is large.
        if rules.is_some() && next.members.len() <= 2 && seen.insert(rules) {
            cases.add(rules, &format!("in a handover, {name}"), founding.then(next).receipt());
        }
    }
    let unsound =
        Configuration { members: configuration([]).members[1..].into(), ..configuration([1]) };
    let healed = founding.then(unsound).then(configuration([2]));
    cases.bad("endorser", "in a configuration that has ended", healed.receipt());

    let rule = "next-configuration";
    let ordinary = founding.then_with(configuration([9]), |it| it.next_configuration = None);
    cases.bad(rule, "an ordinary batch as a handover", ordinary.receipt());
    let mut swapped = solo().at(1);
    swapped.handovers[0].configuration = configuration([9]);
    cases.bad(rule, "another configuration", swapped.receipt());
    cases.bad(rule, "another configuration in a known handover", swapped.receipt().knowing(1));
    let mut moved = solo().at(1);
    moved.handovers[0].configuration.replicas[0].client_address = "elsewhere:1".into();
    cases.bad(rule, "another address", moved.receipt());
}

/// The same replica stays in office throughout, so only the ids tell the configurations apart.
fn chains(cases: &mut Cases<ReceiptCase>) {
    let founding = Service::of(1);
    let twice = founding.then(configuration([0])).then(configuration([0]));
    let listing = |epoch: usize, numbers: &[usize]| {
        let handovers = numbers.iter().map(|number| twice.handovers[*number].clone()).collect();
        twice.at(epoch).receipt().tampered(|it| it.handovers = handovers)
    };
    let (rule, or_misplaced) = ("configuration", "configuration premature");
    cases.good("handovers that change nothing", listing(2, &[0, 1]));
    cases.bad(rule, "no handovers", listing(2, &[]));
    cases.bad(rule, "without the first handover", listing(2, &[1]));
    cases.bad(rule, "without the last handover", listing(2, &[0]));
    cases.bad(or_misplaced, "a handover twice", listing(1, &[0, 0]));
    cases.bad("configuration premature superseded", "handovers out of order", listing(1, &[1, 0]));
    cases.bad(or_misplaced, "a handover to spare", listing(0, &[0]));
    let bare = solo().at(1).receipt().tampered(|it| it.handovers.clear());
    cases.bad("configuration vote-signature", "without a handover that is known", bare.knowing(1));

    let foreign = founding.twin().start().id();
    let receipt = founding.receipt();
    let naming = |id| receipt.edit(|it| it.header.configuration = id);
    cases.bad(rule, "another service's, with the same replicas", naming(foreign));
    cases.bad(rule, "its hash for its id", naming(founding.configuration().digest()));
    let borrowed = founding.then_with(configuration([1]), |it| it.configuration = foreign);
    cases.bad(rule, "another service's handover", borrowed.receipt());
    cases.bad("configuration service", "another service's receipt", founding.twin().receipt());

    // A configuration may vouch for its own batches only.
    let alien = naming(hash("other"));
    let mut later = descendant(&alien.header, 1);
    later.header.configuration = founding.start().id();
    let vouched = alien.proved_by(founding.commit_through(later));
    cases.bad("descendant", "of another configuration's batch", vouched);
}

fn premature(cases: &mut Cases<ReceiptCase>) {
    for (name, service) in [("the genesis", solo().at(0)), ("a handover", solo().at(1))] {
        let start = service.start();
        let at = |seq: SeqNo, first_index: u64| {
            let receipt = service.receipt().placed(first_index + 1, first_index, 2);
            receipt.edit(|it| it.header.seq = seq)
        };
        let next = start.next_index().0;
        cases.good(&format!("straight after {name}"), at(start.seq + 1, next));
        cases.bad("premature", &format!("with the seq of {name}"), at(start.seq, next));
        cases.bad("premature", &format!("with an index of {name}"), at(start.seq + 1, next - 1));
        let early = service.then_with(configuration([9]), |it| it.seq = start.seq);
        cases.bad("premature", &format!("a handover with the seq of {name}"), early.receipt());
    }
}

fn superseded(cases: &mut Cases<ReceiptCase>) {
    let (rule, founding, end) = ("superseded", Service::of(1), solo().at(1).start());
    let at = |seq: SeqNo, first_index: u64| {
        let receipt = founding.receipt().placed(first_index, first_index, 2);
        receipt.edit(|it| it.header.seq = seq)
    };
    let (before, room) = (end.seq - 1, end.first_index.0 - 2);
    let (last, past) = (at(before, room), at(end.seq + 1, end.next_index().0));
    let ending = founding.ending(&configuration([1]));
    cases.good("straight before a known handover", last.knowing(1));
    cases.good("in the batch of a known handover", ending.knowing(1));
    cases.good("past a handover that is not known", past.knowing(0));
    let late_proof = last.proved_by(founding.commit_through(descendant(&last.header, 5)));
    cases.good("with a descendant past a known handover", late_proof.knowing(1));

    cases.bad(rule, "past the end", past.knowing(1));
    cases.bad(rule, "past the end of an older configuration", past.knowing(2));
    cases.bad(rule, "by its seq alone", at(end.seq, room).knowing(1));
    cases.bad(rule, "by its batch's last index alone", at(before, room + 1).knowing(1));
    cases.bad(rule, "in the end's place", ending.edit(|it| it.header.time += 1).knowing(1));
    let rival_end = last.edit(|it| it.header.next_configuration = Some(hash("rival")));
    cases.bad(rule, "an earlier batch that claims to be the end", rival_end.knowing(1));
    let high = u64::MAX - 1;
    let wrapping = last.placed(high, high, 4).body(|body| body.min_index.0 = high);
    cases.bad(rule, "indices that would wrap around to before the end", wrapping.knowing(1));
    let second = solo().at(1).receipt().edit(|it| it.header.seq = solo().start().seq + 1);
    cases.bad(rule, "past the second handover", second.knowing(2));

    let earlier = |it: &mut Header| (it.seq, it.first_index) = (it.seq - 3, it.first_index - 10);
    let rival = founding.then(configuration([9]));
    cases.good("after a rival of a handover that is not known", rival.receipt());
    for (name, rival) in [
        ("a rival handover", rival.clone()),
        ("an earlier rival handover", founding.then_with(configuration([9]), earlier)),
        ("a longer rival history", rival.then(configuration([8])).then(configuration([7]))),
        ("a rival of the second handover", solo().at(1).then(configuration([9]))),
    ] {
        cases.bad(rule, name, rival.receipt().knowing(2));
    }
}
