//! What a client's session makes of a bundle's results.

use super::{narrow, puts, service, varied};
use crate::common::bundles::{PUT, entry, pick, unsigned};
use crate::common::forge::Forge;
use crate::common::founders::{client_key, replica_key};
use crate::out_of_memory::largest_allocation;
use iaccf::client::{Answer, Output, Session};
use iaccf::net::{BundleEntry, ResultEntry, ServerMessage};
use iaccf::protocol::*;

/// What a client that sent `request` believes, if told `results` and the proof of the last batch.
fn believed(forge: &Forge, request: &Request, results: ServerMessage) -> Option<Answer> {
    let mut session = Session::new(forge.lineage.clone(), false);
    session.submit(request.clone(), false);
    let proof = Box::new(CommitProof::direct(forge.certificate(&forge.tip.id())));
    let proven =
        ServerMessage::Results(Box::new(forge.tip.header().clone()), Vec::new(), Some(proof));
    [results, proven]
        .into_iter()
        .for_each(|sent| session.on_message(replica_key(0).public(), sent, 0));
    session.settle(0).into_iter().find_map(|output| match output {
        Output::Finished(_, answer) => answer.ok(),
        Output::Send(..) => None,
    })
}

fn taken(forge: &Forge, request: &Request, entry: BundleEntry) -> Option<Answer> {
    let header = Box::new(forge.tip.header().clone());
    believed(forge, request, ServerMessage::BundleResults(header, vec![entry]))
}

#[test]
fn a_range_proof_gives_each_call_its_own_path_in_every_small_tree() {
    let mut forge = service();
    let filler = forge.put_request("x");
    for size in 1..=17 {
        for (start, end) in
            (0..size).flat_map(|start| (start + 1..=size).map(move |end| (start, end)))
        {
            let (bundle, mut calls) = (puts(&mut forge, end - start), vec![filler.clone(); size]);
            calls.splice(start..end, pick(&bundle, 0..end - start));
            let batch = forge.add_arranged(&calls);
            let answer = taken(&forge, &bundle, entry(&batch, start..end)).unwrap();
            let paths: Vec<_> = answer.each().map(|call| call.receipt().path).collect();
            assert_eq!(paths, (start..end).map(|at| batch.tree().path(at)).collect::<Vec<_>>());
        }
        forge = service();
    }
}

#[test]
fn a_cut_bundle_has_a_receipt_for_each_call_that_ran() {
    let mut forge = narrow(3);
    let requests = [forge.put_request("x"), forge.bundle(client_key(0), &varied(5))];
    let batch = forge.add(&requests);
    let answer = taken(&forge, &requests[1], entry(&batch, 1..4)).unwrap();
    let receipts: Vec<_> = answer.each().map(|call| call.receipt()).collect();
    assert_eq!(receipts, [2, 3, 4].map(|index| forge.receipt(Index(index))));
}

/// It would sign the rest again, and they would run twice.
#[test]
fn no_part_of_a_bundles_results_is_taken_for_the_whole() {
    for after in 0..2 {
        let mut forge = service();
        let requests = [forge.put_request("x"), puts(&mut forge, 4), forge.put_request("x")];
        let (batch, bundle) = (forge.add(&requests[..2 + after]), &requests[1]);
        let size = batch.transactions().len();
        for places in (0..size).flat_map(|start| (start + 1..=size).map(move |end| start..end)) {
            for index in (0..8).map(Index) {
                let (id, authenticator) = (*bundle.id(), bundle.authenticator());
                let told = BundleEntry {
                    bundle: id,
                    authenticator,
                    index,
                    ..entry(&batch, places.clone())
                };
                let is_true = places == (1..5) && index == Index(2);
                assert_eq!(taken(&forge, bundle, told).is_some(), is_true, "{places:?} at {index}");
            }
        }
    }
}

#[test]
fn no_change_to_a_bundles_results_is_taken() {
    let mut forge = service();
    let requests =
        [forge.put_request("x"), forge.bundle(client_key(0), &varied(4)), forge.put_request("x")];
    let told = entry(&forge.add(&requests), 1..5);
    let mut changes = vec![
        BundleEntry { outcomes: Vec::new(), index: Index(7), ..told.clone() },
        BundleEntry { index: Index(u64::MAX), ..told.clone() },
    ];
    for changed in crate::single_changes(&serde_json::json!(told)) {
        changes.extend(
            serde_json::from_value(changed.clone())
                .ok()
                .filter(|_| changed.get("surplus").is_none()),
        );
    }
    assert!(changes.len() > 20 && taken(&forge, &requests[1], told).is_some());
    for changed in changes {
        assert!(taken(&forge, &requests[1], changed.clone()).is_none(), "{changed:?}");
    }
}

#[test]
fn results_whose_receipts_would_not_verify_are_not_taken() {
    let mut forge = service();
    let (bundle, early) =
        (puts(&mut forge, 2), forge.bundle_from(Index(4), client_key(0), &[PUT; 2]));
    for (sent, ran) in [(&bundle, &unsigned(&bundle)), (&early, &early)] {
        let batch = forge.add_arranged(&pick(ran, 0..2));
        assert!(taken(&forge, sent, entry(&batch, 0..2)).is_none());
    }
}

#[test]
fn the_results_of_one_kind_of_request_do_not_answer_the_other() {
    let mut forge = service();
    let requests = [forge.put_request("x"), puts(&mut forge, 2)];
    let batch = forge.add(&requests);
    assert!(taken(&forge, &requests[0], entry(&batch, 0..1)).is_none());
    let BundleEntry { bundle, authenticator, index, mut outcomes, flanks } = entry(&batch, 1..2);
    let first = ResultEntry {
        request: bundle,
        authenticator,
        index,
        outcome: outcomes.remove(0),
        path: flanks,
    };
    let results = ServerMessage::Results(Box::new(batch.header().clone()), vec![first], None);
    assert!(believed(&forge, &requests[1], results).is_none());
}

/// One replica can make up a header, and fill frames with such entries, which wait for a certificate.
#[test]
fn a_result_takes_no_memory_for_the_calls_that_it_leaves_out() {
    let mut forge = service();
    let bundle = puts(&mut forge, limits::MAX_BUNDLE_CALLS);
    let batch = forge.add_arranged(&pick(&bundle, [0]));
    let mut session = Session::new(forge.lineage.clone(), false);
    session.submit(bundle, false);
    let told =
        ServerMessage::BundleResults(Box::new(batch.header().clone()), vec![entry(&batch, 0..1)]);
    let ((), largest) = largest_allocation(|| session.on_message(replica_key(0).public(), told, 0));
    assert!(largest < 8 << 10, "{largest}");
}

/// It would sign the calls again, and no audit could tell that from two wanted runs.
#[test]
fn fewer_than_a_quorum_cannot_have_a_bundle_signed_again() {
    let mut forge = service();
    let bundle = puts(&mut forge, 3);
    let mut session = Session::new(forge.lineage.clone(), false);
    session.submit(bundle.clone(), false);
    for (replica, is_believed) in [(0, false), (1, false), (2, true)] {
        let expired = ServerMessage::Refused(Refusal::Expired, vec![*bundle.id()]);
        session.on_message(replica_key(replica).public(), expired, 0);
        let outputs = session.settle(0);
        assert_eq!(outputs.iter().any(|it| matches!(it, Output::Finished(..))), is_believed);
    }
}
