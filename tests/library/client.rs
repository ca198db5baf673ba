//! What a client's session believes.

use crate::common::forge::Forge;
use crate::common::founders::{client_key, replica_key};
use crate::receipts::outgrown;
use iaccf::client::{Output, Profile, Session};
use iaccf::net::{ClientMessage, ResultEntry, ServerMessage};
use iaccf::protocol::{Index, Lineage, Receipt, Request};

/// Whether a client that knows `lineage`, and sent `request`, takes `receipt` from these replicas.
fn believes(lineage: &Lineage, request: &Request, receipt: &Receipt, from: &[usize]) -> bool {
    let mut session = Session::new(lineage.clone(), false);
    session.submit(request.clone(), false);
    let results = results(request, receipt);
    from.iter()
        .for_each(|from| session.on_message(replica_key(*from).public(), results.clone(), 0));
    session.settle(0).iter().any(|output| matches!(output, Output::Finished(_, Ok(_))))
}

fn results(request: &Request, receipt: &Receipt) -> ServerMessage {
    let entry = ResultEntry {
        request: *request.id(),
        authenticator: receipt.transaction.request.authenticator(),
        index: receipt.index,
        outcome: receipt.transaction.outcome.clone(),
        path: receipt.path.clone(),
    };
    let (header, proof) = (Box::new(receipt.header.clone()), Box::new(receipt.commit.clone()));
    ServerMessage::Results(header, vec![entry], Some(proof))
}

/// When the fifth of nine requests is first sent again, if these others are answered 200 ms apart.
fn first_repeat(answered: [usize; 4]) -> u64 {
    let (mut forge, replica) = (Forge::kv(), replica_key(0).public());
    let receipts = [(); 9].map(|()| forge.put("x"));
    let request = |at: usize| &receipts[at].transaction.request;
    let mut session = Session::new(forge.lineage.clone(), false);
    session.on_connected(replica, 0);
    for at in 0..receipts.len() {
        session.submit(request(at).clone(), false);
        session.settle(at as u64);
    }
    let repeats = |now: &u64| {
        if let Some(&at) = answered.get(*now as usize / 200).filter(|_| now % 200 == 100) {
            session.on_message(replica, results(request(at), &receipts[at]), *now);
        }
        session.settle(*now).iter().any(|output| {
            matches!(output, Output::Send(_, ClientMessage::Submit(_, sent)) if sent.contains(request(4)))
        })
    };
    (50..10_000).step_by(50).find(repeats).unwrap()
}

#[test]
fn a_request_is_repeated_when_it_is_passed_over_but_not_while_it_queues() {
    assert!(first_repeat([5, 6, 7, 8]) < 400);
    assert_eq!(first_repeat([0, 1, 2, 3]), 1000);
}

#[test]
fn one_replica_cannot_answer_with_the_keys_of_a_configuration_that_has_ended() {
    let (service, mut founder) = outgrown();
    // The first lies before the end, on a branch that never was.
    for receipt in [(); 4].map(|()| founder.put("false")) {
        let request = &receipt.transaction.request;
        assert!(believes(&founder.lineage, request, &receipt, &[0]));
        assert!(!believes(&service.lineage, request, &receipt, &[0, 0, 0]), "{}", receipt.index);
    }
}

#[test]
fn a_request_that_ran_before_a_handover_still_gets_its_receipt() {
    let (service, _) = outgrown();
    for (index, from) in [(1, &[1, 2][..]), (3, &[2])] {
        let receipt = service.receipt(Index(index));
        assert!(believes(&service.lineage, &receipt.transaction.request, &receipt, from));
    }
}

#[test]
fn an_answer_whose_receipt_would_not_verify_is_not_taken() {
    let mut forge = Forge::kv();
    let [unsigned, _, early] = forge.bad_requests();
    for (sent, ran) in
        [(unsigned.body().clone().sign(client_key(0)), unsigned), (early.clone(), early)]
    {
        let receipt = forge.smuggle(ran);
        assert!(!believes(&forge.lineage, &sent, &receipt, &[0, 1, 2]));
    }
}

#[test]
fn a_cache_never_gives_up_a_handover() {
    let ((service, mut founder), folder) = (outgrown(), tempfile::tempdir().unwrap());
    let mut profile = Profile::new(folder.path().join("genesis.json"), "unused".into());
    profile.cache = Some(folder.path().join("cache.json"));
    iaccf::files::write_json(&profile.genesis, service.lineage.genesis()).unwrap();
    profile.remember(&service.lineage, None).unwrap();

    founder.usurp(9);
    profile.remember(&founder.lineage, None).unwrap();
    profile.remember(&service.lineage.founding(), Some(&[service.receipt(Index(2))])).unwrap();
    assert_eq!(profile.lineage().unwrap().current().id, service.lineage.current().id);
}
