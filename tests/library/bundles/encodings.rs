//! What a bundle, a call of one and a batch of them look like as bytes, and what their hashes bind.

use super::{puts, service, varied};
use crate::common::bundles::{PUT, calls_of, pick};
use crate::common::founders::client_key;
use iaccf::crypto::{decode, encode};
use iaccf::protocol::limits::*;
use iaccf::protocol::*;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;
use std::collections::BTreeSet;

/// `value` as it comes back from either encoding.
fn round_trips<T: Serialize + DeserializeOwned>(value: &T) -> [T; 2] {
    let (bytes, text) = (encode(value), serde_json::to_string(value).unwrap());
    let copies = [decode(&bytes).unwrap(), serde_json::from_str(&text).unwrap()];
    copies.iter().for_each(|copy| assert_eq!(encode(copy), bytes));
    copies
}

/// A bundle on the wire, with any names and any calls.
fn spelt(names: &[&str], calls: &[(u16, &str)]) -> Option<Request> {
    let bundle = puts(&mut service(), 1);
    let Authenticator::Ed25519(signature) = bundle.authenticator() else { unreachable!() };
    decode(&encode(&(bundle.body(), 2u8, signature, names, calls))).ok()
}

#[test]
fn a_bundle_and_each_of_its_calls_come_back_the_same() {
    let mut forge = service();
    for count in [1, 2, 3, 7, 8, 9] {
        let bundle = forge.bundle(client_key(0), &varied(count));
        assert!(encode(&bundle).len() <= bundle.size());
        for copy in round_trips(&bundle) {
            assert!(copy == bundle && copy.claim().holds() && calls_of(&copy) == calls_of(&bundle));
        }
        let calls = pick(&bundle, 0..count);
        for call in &calls {
            for copy in round_trips(call) {
                assert_eq!((&copy, copy.id(), copy.body()), (call, call.id(), call.body()));
                assert!(copy.claim().holds() && copy.calls() == count);
            }
        }
        assert!(calls[0].id() == bundle.id() && bundle.call(count).is_none());
    }
    let alike = pick(&puts(&mut forge, 9), 0..9);
    assert_eq!(alike.iter().map(Request::id).collect::<BTreeSet<_>>().len(), 9);
}

#[test]
fn a_batch_comes_back_the_same_whatever_the_order_of_its_calls() {
    let mut forge = service();
    let (one, other) = (puts(&mut forge, 3), puts(&mut forge, 2));
    let all = [pick(&one, 0..3), pick(&other, [1]), vec![forge.put_request("x")]].concat();
    for number in 0..all.len().pow(3) {
        let order = [1, 5, 25].map(|digit| all[number / digit % 5].clone());
        let batch = forge.add_arranged(&order);
        assert!(encode(&batch).len() <= batch.size());
        for copy in round_trips(&*batch) {
            assert!(copy.check_hashes().is_ok() && copy.transactions() == batch.transactions());
        }
    }
}

#[test]
fn a_bundle_has_one_spelling() {
    assert!(spelt(&["a", "b"], &[(1, "x"), (0, "y")]).is_some());
    for (names, calls) in [
        (&["b", "a"][..], &[(0, "x"), (1, "y")][..]),
        (&["a", "a"], &[(0, "x"), (1, "y")]),
        (&["a", "b"], &[(0, "x")]),
        (&["a"], &[(0, "x"), (1, "y")]),
        (&[], &[]),
    ] {
        assert!(spelt(names, calls).is_none(), "{names:?} {calls:?}");
    }
    for field in ["procedure", "arguments"] {
        let mut text = json!(puts(&mut service(), 2));
        text["body"][field] = "unsigned".into();
        assert!(serde_json::from_value::<Request>(text).is_err());
    }
}

#[test]
fn a_batch_has_one_spelling() {
    let mut forge = service();
    let bundle = puts(&mut forge, 3);
    let batch = forge.add(std::slice::from_ref(&bundle));
    let outcome = &batch.transactions()[0].outcome;
    let decodes = |request: &Request, stretches: &[(u16, usize)]| {
        let stretch = |(first, count): &(u16, usize)| (request, *first, vec![outcome; *count]);
        let stretches: Vec<_> = stretches.iter().map(stretch).collect();
        decode::<Batch>(&encode(&(batch.header(), batch.evidence(), stretches))).is_ok()
    };
    assert!(decodes(&bundle, &[(0, 3)]) && decodes(&bundle, &[(0, 1), (2, 1)]));
    for stretches in
        [&[(0, 1), (1, 2)][..], &[(0, 3), (0, 0)], &[(0, 4)], &[(3, 1)], &[(u16::MAX, 2)]]
    {
        assert!(!decodes(&bundle, stretches), "{stretches:?}");
    }
    assert!(!decodes(&bundle.call(0).unwrap(), &[(0, 1)]));
    assert!(decode::<Transaction>(&encode(&(&bundle, outcome))).is_err());
    let mut text = json!(*batch);
    text[2] = json!([{ "request": bundle, "outcome": outcome }]);
    assert!(serde_json::from_value::<Batch>(text).is_err());
}

#[test]
fn the_limits_hold_for_signing_and_for_both_decoders() {
    let mut forge = service();
    let RequestBody { service, min_index, salt, .. } = *forge.put_request("x").body();
    let half = "x".repeat(MAX_BUNDLE_BYTES / 2 - 1);
    for (calls, extra) in [(vec![""; MAX_BUNDLE_CALLS], ""), (vec![&half[..]; 2], "")] {
        for (calls, fits) in [(calls.clone(), true), ([calls, vec![extra]].concat(), false)] {
            let named: Vec<_> = calls.iter().map(|text| ("p", *text)).collect();
            let signed = Request::bundle(service, client_key(0), min_index, salt, &named);
            assert_eq!(signed.err(), (!fits).then_some(Refusal::BadBundle));
            let numbered: Vec<_> = calls.iter().map(|text| (0, *text)).collect();
            assert_eq!(spelt(&["p"], &numbered).is_some(), fits);
            let mut text = json!(puts(&mut forge, 1));
            text["authenticator"]["bundle"]["calls"] =
                calls.iter().map(|text| json!({ "procedure": "p", "arguments": text })).collect();
            assert_eq!(serde_json::from_value::<Request>(text).is_ok(), fits);
        }
    }
    let large = "x".repeat(MAX_ARGUMENT_BYTES + 1);
    for (call, refusal) in [
        (("kv.put", &large[..]), Refusal::TooLarge),
        (("gov.propose", "{}"), Refusal::BadBundle),
        (("gov.vote", "{}"), Refusal::BadBundle),
        (("gov.withdraw", "{}"), Refusal::BadBundle),
    ] {
        assert_eq!(forge.bundle(client_key(0), &[PUT, call]).check_form(&service), Err(refusal));
    }
}

/// A name is sent once and hashed for each call, before anyone knows whether its sender may call at all.
#[test]
fn a_name_that_is_too_long_does_not_decode() {
    for (length, fits) in [(MAX_PROCEDURE_BYTES, true), (MAX_PROCEDURE_BYTES + 1, false)] {
        assert_eq!(spelt(&[&"p".repeat(length)], &[(0, ""); 64]).is_some(), fits);
    }
}

#[test]
fn no_signature_passes_for_that_of_another_kind_of_request() {
    let mut forge = service();
    let (bundle, single) = (puts(&mut forge, 1), forge.put_request("x"));
    let call = bundle.call(0).unwrap();
    for body in [bundle.body(), call.body()] {
        assert!(!Request::new(body.clone(), bundle.authenticator()).claim().holds());
        let twin = body.clone().sign(client_key(0));
        assert!(!bundle.with_authenticator(twin.authenticator()).unwrap().claim().holds());
        assert!(twin.id() != bundle.id() && twin.digest() != bundle.digest());
    }
    let mut text = json!(call);
    text["body"] = json!(single.body());
    text["authenticator"]["bundled"]["signature"] =
        json!(single)["authenticator"]["ed25519"].take();
    assert!(!serde_json::from_value::<Request>(text).unwrap().claim().holds());
}

#[test]
fn the_signature_covers_every_value_of_a_bundle() {
    let text = json!(service().bundle(client_key(0), &varied(3)));
    for changed in crate::single_changes(&text) {
        let request = serde_json::from_value::<Request>(changed.clone());
        assert!(!request.is_ok_and(|request| request.claim().holds()), "{changed}");
    }
}

#[test]
fn each_call_has_a_receipt_that_no_single_change_leaves_good() {
    let mut forge = service();
    let requests = [forge.put_request("x"), forge.bundle(client_key(0), &varied(5))];
    let (batch, genesis) = (forge.add(&requests), forge.lineage.founding());
    for (index, transaction) in batch.indexed() {
        for copy in round_trips(&forge.receipt(index)) {
            assert!(copy.verify(&genesis).is_ok() && copy.transaction == *transaction);
        }
    }
    // The calls are alike, so that the path of one fits the other.
    let twins = puts(&mut forge, 2);
    let twin = forge.add(&[twins]).header().first_index;
    for index in [Index(2), Index(6), twin] {
        for changed in crate::single_changes(&json!(forge.receipt(index))) {
            let receipt = serde_json::from_value::<Receipt>(changed.clone());
            assert!(!receipt.is_ok_and(|receipt| receipt.verify(&genesis).is_ok()), "{changed}");
        }
    }
}
