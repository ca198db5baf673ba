//! A quorum that mistreats a bundle is convicted, and one that does not cannot be.

use super::{narrow, puts, service, service_with};
use crate::audit::{audit, bytes, convict};
use crate::common::bundles::{PUT, pick, unsigned};
use crate::common::forge::{Forge, blamed};
use crate::common::founders::{client_key, replica_key};
use iaccf::audit::{
    CaseKind, Conclusion, Docket, Fact, Response, Rule, verify_proof, write_package,
};
use iaccf::crypto::merkle::{Tree, leaf_hash};
use iaccf::protocol::*;

#[derive(Debug, PartialEq)]
enum Length {
    Short,
    Replay,
}

/// The audit of `forge` must convict its quorum under R4, in these words.
#[track_caller]
fn assert_convicts(forge: &Forge, words: &str, length: Length) {
    let proof = convict(&[], &[forge], Rule::R4);
    let verdict = &proof.verdict;
    assert!(blamed(verdict) == [0, 1, 2] && verdict.statements[1].contains(words), "{verdict:?}");
    let has_records = bytes(&proof).trim_ascii_end().contains(&b'\n');
    assert_eq!(if has_records { Length::Replay } else { Length::Short }, length, "{verdict:?}");
}

/// A history in which a bundle of four, signed some time before, ran in these batches. 9 is a single request.
fn arranged(mut forge: Forge, batches: &[&[usize]]) -> Forge {
    let bundle = puts(&mut forge, 4);
    forge.pad(9);
    for batch in batches {
        let call =
            |position: &usize| bundle.call(*position).unwrap_or_else(|| forge.put_request("x"));
        let calls: Vec<_> = batch.iter().map(call).collect();
        forge.add_arranged(&calls);
    }
    forge
}

fn holds(forge: &Forge, offence: Offence) -> bool {
    let charge = Charge { version: Version, handovers: Vec::new(), offence };
    verify_proof(&charge, &mut std::iter::empty(), &forge.bench()).is_ok()
}

fn prepared(forge: &Forge, batch: &Batch) -> Box<Prepared> {
    Box::new(forge.tail(batch.header().seq).0.pop().unwrap())
}

/// Whether any short proof can be made against the voters of the last batch, from any calls of the history.
fn has_short_proof(forge: &Forge) -> bool {
    let last = forge.batches.last().unwrap();
    let ids = std::iter::once(forge.lineage.epochs()[0].id)
        .chain(forge.batches.iter().map(|batch| batch.id()));
    let history = Tree::new(ids.take(forge.batches.len()).map(|id| leaf_hash(&id.0)).collect());
    let mut earlier = Vec::new();
    for batch in &forge.batches {
        let path = history.path(batch.header().seq.0 as usize);
        for (index, _) in batch.indexed().filter(|(_, ran)| ran.request.is_bundled()) {
            let request = Inclusion::of(batch, index).unwrap();
            let ancestors = [None, Some((batch.header().clone(), path.clone()))];
            earlier.extend(
                ancestors.map(|ancestor| EarlierRun { request: request.clone(), ancestor }),
            );
        }
    }
    last.indexed().any(|(index, _)| {
        let request = || Box::new(Inclusion::of(last, index).unwrap());
        let repeat = |earlier: &EarlierRun| Offence::RepeatedRequest {
            batch: prepared(forge, last),
            request: request(),
            earlier: Box::new(earlier.clone()),
        };
        holds(forge, Offence::BadRequest { batch: prepared(forge, last), request: request() })
            || earlier.iter().any(|earlier| holds(forge, repeat(earlier)))
    })
}

#[test]
fn a_bundle_or_a_call_that_was_not_allowed_convicts_by_its_receipt_alone() {
    type Make = fn(&mut Forge) -> Request;
    let cases: [(Make, &str); 5] = [
        (|forge| unsigned(&puts(forge, 2)), "forged signature"),
        // The second call alone would be in its window, and in the next case the first alone is not.
        (|forge| forge.bundle_from(Index(7), client_key(0), &[PUT; 2]), "outside the indices"),
        (|forge| forge.bundle_from(Index(2), client_key(0), &[PUT; 2]), "outside the indices"),
        (
            |forge| forge.bundle(client_key(0), &[PUT, ("gov.vote", "{}")]),
            "7 should have been refused",
        ),
        (
            |_| {
                Request::bundle(
                    iaccf::crypto::Digest::ZERO,
                    client_key(0),
                    Index(6),
                    Salt([0; 16]),
                    &[PUT; 2],
                )
                .unwrap()
            },
            "another service",
        ),
    ];
    for (make, words) in cases {
        let mut forge = service_with(4, |_| {});
        forge.pad(5);
        let bundle = make(&mut forge);
        forge.add_arranged(&pick(&bundle, 0..2));
        assert_convicts(&forge, words, Length::Short);
        let receipt = forge.receipt(Index(7));
        assert!(receipt.verify(&forge.lineage).is_err());
        let report = audit(&[receipt], Vec::new(), &forge, None);
        assert!(matches!(report.conclusion, Conclusion::Misbehaviour(_)), "{words}");
    }
}

#[test]
fn each_wrong_arrangement_of_a_bundles_calls_convicts() {
    let (repeats, broken) = ("repeats the request that ran at 10", "dropped or out of order");
    let cases: [(&[&[usize]], &str, Length); 13] = [
        (&[&[0, 1, 2, 3], &[0, 1, 2, 3]], repeats, Length::Short),
        (&[&[0, 1, 2, 3, 0, 1, 2, 3]], repeats, Length::Short),
        (&[&[0, 1, 2, 3], &[3]], repeats, Length::Short),
        (&[&[0, 1, 1, 2, 3]], repeats, Length::Short),
        (&[&[0, 2, 1, 3]], repeats, Length::Short),
        (&[&[0, 1, 3]], repeats, Length::Short),
        (&[&[1, 0, 2, 3]], broken, Length::Replay),
        (&[&[1, 2, 3]], broken, Length::Replay),
        (&[&[0, 1, 2]], broken, Length::Replay),
        (&[&[0, 1, 2, 9]], broken, Length::Replay),
        (&[&[0, 1, 9, 2, 3]], broken, Length::Replay),
        (&[&[0, 9, 2, 3]], broken, Length::Replay),
        (&[&[0, 1], &[2, 3]], broken, Length::Replay),
    ];
    for (batches, words, length) in cases {
        println!("{batches:?}");
        assert_convicts(&arranged(service(), batches), words, length);
    }
}

#[test]
fn the_calls_after_a_cut_never_run() {
    assert_convicts(&arranged(narrow(2), &[&[0, 1, 2]]), "the batch's limit", Length::Replay);
    assert_convicts(&arranged(narrow(2), &[&[0, 1, 9]]), "the batch's limit", Length::Replay);
    assert_convicts(&arranged(narrow(2), &[&[9, 0]]), "dropped or out of order", Length::Replay);
    assert_convicts(&arranged(narrow(2), &[&[0, 1], &[2, 3]]), "repeats", Length::Short);

    // By now no replica remembers the bundle.
    let mut forge = service_with(1, |settings| settings.max_batch_transactions = 2);
    let bundle = puts(&mut forge, 4);
    forge.add_arranged(&pick(&bundle, 0..2));
    forge.add_arranged(&pick(&bundle, 2..4));
    assert_convicts(&forge, "dropped or out of order", Length::Replay);
}

#[test]
fn a_false_outcome_a_forged_tail_and_a_bundle_under_rules_1_convict() {
    let mut forge = service();
    let bundle = puts(&mut forge, 3);
    forge.add_altered(&[bundle], |_, _, ran| ran[1].outcome.reply = Reply::Result("42".into()));
    assert_convicts(&forge, "transaction 2 records `42`", Length::Replay);

    let mut forge = service();
    let bundle = puts(&mut forge, 3);
    forge.add_arranged(&[pick(&bundle, 0..2), pick(&unsigned(&bundle), [2])].concat());
    assert_convicts(&forge, "transaction 3 has a forged signature", Length::Short);

    assert_convicts(&arranged(Forge::kv(), &[&[0, 1, 2, 3]]), "have no bundles", Length::Replay);
}

/// Every batch of up to four transactions, from a bundle of three and a single request.
#[test]
fn an_audit_clears_exactly_the_right_arrangements() {
    for (window, full) in [(2, 8), (100, 2)] {
        for (length, number) in
            (1..=4).flat_map(|length| (0..4usize.pow(length)).map(move |number| (length, number)))
        {
            let order: Vec<usize> = (0..length).map(|digit| number >> (2 * digit) & 3).collect();
            let mut forge = service_with(window, |settings| settings.max_batch_transactions = full);
            let all = [pick(&puts(&mut forge, 3), 0..3), vec![forge.put_request("x")]].concat();
            forge.add_arranged(&order.iter().map(|at| all[*at].clone()).collect::<Vec<_>>());
            let is_right = match full {
                2 => matches!(order[..], [3] | [0, 1] | [3, 0, 1]),
                _ => matches!(order[..], [3] | [0, 1, 2] | [3, 0, 1, 2]),
            };
            match audit(&[], vec![forge.source()], &forge, None).conclusion {
                Conclusion::Consistent { .. } => {
                    assert!(is_right && !has_short_proof(&forge), "{order:?}")
                }
                Conclusion::Misbehaviour(_) => assert!(!is_right, "{order:?}"),
                _ => panic!("{order:?} is undecided"),
            }
        }
    }
}

/// The voter skipped a batch that ran some calls too early. It knows only where each of their runs began.
#[test]
fn a_bundle_is_no_repeat_once_its_voters_may_have_forgotten_where_it_began() {
    for early in [&[0, 1, 2][..], &[1, 2], &[2], &[2, 1, 0], &[0, 2]] {
        for gap in 0..6 {
            let mut forge = service_with(4, |_| {});
            forge.pad(3);
            let start = Index(4) + early.len() as u64 + gap;
            let bundle = forge.bundle_from(start, client_key(0), &[PUT; 3]);
            let skipped = forge.add_arranged(&pick(&bundle, early.iter().copied()));
            forge.pad(gap as usize);
            forge.add_arranged(&pick(&bundle, 0..3));
            let is_remembered = skipped.stretches().any(|(began, _)| start <= began + 4);
            let is_provable = has_short_proof(&forge);
            assert!(is_remembered || !is_provable, "{early:?} and {gap}");
            assert!(is_provable || early[0] > 0 || start > Index(8), "{early:?} and {gap}");
        }
    }
}

#[test]
fn no_change_to_a_short_proof_leaves_it_good() {
    let forge = arranged(service(), &[&[0, 1, 1, 2, 3]]);
    let charge = serde_json::from_slice(&bytes(&convict(&[], &[&forge], Rule::R4))).unwrap();
    for changed in crate::single_changes(&charge) {
        let verdict =
            iaccf::audit::verify_proof_from(changed.to_string().as_bytes(), &forge.bench());
        assert!(verdict.is_err(), "{changed}");
    }
}

/// A proof has to spell the batch out. If the enforcer took it for an answer, its quorum would go free.
#[test]
fn a_batch_whose_bundles_spell_out_to_more_than_a_frame_answers_no_demand() {
    for (size, is_answered) in [(1 << 20, true), (iaccf::net::MAX_FRAME_BYTES, false)] {
        let (mut forge, folder) = (service(), tempfile::tempdir().unwrap());
        forge.add_inflating(size);
        let fact = Fact::of_receipt(&forge.put("owed"), &forge.lineage).unwrap().remove(0);
        let docket = Docket::open(&folder.path().join("docket"), forge.bench()).unwrap();
        let case = docket.demand(&fact, client_key(9), 1000, 0).unwrap();
        let CaseKind::Demand { demand, .. } = &case.kind else { unreachable!() };
        let (mut package, path) = (Vec::new(), folder.path().join("package"));
        write_package(demand, &*forge.source(), ReplicaId(0), replica_key(0), &mut package)
            .unwrap();
        std::fs::write(&path, package).unwrap();
        let _ = docket.accept(&path, 1);
        let CaseKind::Demand { responses, .. } = docket.close(&case.id, 1001).unwrap().kind else {
            unreachable!()
        };
        assert_eq!(responses[0].1 == Response::Answered, is_answered);
    }
}

/// No correct replica takes such a bundle, even if it is cut before that call.
#[test]
fn a_bundle_with_a_forbidden_call_after_its_cut_convicts() {
    let mut forge = narrow(2);
    let bundle = forge.bundle(client_key(0), &[PUT, PUT, ("gov.vote", "{}")]);
    forge.add_arranged(&pick(&bundle, 0..2));
    assert_convicts(&forge, "calls are forbidden", Length::Replay);
}
