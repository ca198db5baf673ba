//! How bundles run, and where they are cut.

use super::{narrow, puts, service, service_with, varied};
use crate::audit::consistent_from;
use crate::common::bundles::{PUT, pick, sent};
use crate::common::forge::Forge;
use crate::common::founders::client_key;
use iaccf::execution::governance::Action;
use iaccf::execution::{Invalid, Screening};
use iaccf::protocol::*;
use serde_json::json;

/// How many of `calls` run as a bundle. Neither a request before it nor one after may change that.
fn cut(mut forge: Forge, calls: &[(&str, &str)]) -> usize {
    let counts = [0, 1].map(|before| {
        let bundle = forge.bundle(client_key(0), calls);
        let requests = [forge.put_request("before"), bundle.clone(), forge.put_request("after")];
        let batch = forge.add(&requests[1 - before..]);
        let ran: Vec<Request> = batch.requests().skip(before).cloned().collect();
        assert_eq!(ran, pick(&bundle, 0..ran.len()));
        let first = batch.header().first_index + before as u64;
        assert_eq!(forge.executor.screen(&[bundle]).unwrap(), [Screening::Ran(first)]);
        ran.len()
    });
    assert_eq!((counts[0], consistent_from(&forge, 0)), (counts[1], 0));
    counts[0]
}

#[test]
fn calls_have_the_outcomes_that_they_would_have_if_signed_singly() {
    let (mut bundled, mut singly, calls) = (service(), service(), varied(23));
    let bundle = bundled.bundle(client_key(0), &calls);
    let singles: Vec<_> =
        calls.iter().map(|(name, text)| singly.request(client_key(0), name, text)).collect();
    let [ours, theirs] = [bundled.add(&[bundle]), singly.add(&singles)].map(|batch| {
        batch.transactions().iter().map(|ran| ran.outcome.clone()).collect::<Vec<_>>()
    });
    assert!(ours.len() == 23 && ours == theirs);
    assert!(matches!((&ours[2].reply, &ours[7].reply), (Reply::Result(_), Reply::Error(_))));
    assert_eq!(bundled.executor.state_digest().unwrap(), singly.executor.state_digest().unwrap());
}

#[test]
fn a_bundle_is_cut_by_its_own_count() {
    assert_eq!(cut(narrow(4), &[PUT; 9]), 4);
}

#[test]
fn a_bundle_is_cut_by_its_own_writes_and_replies() {
    let put = json!({ "key": "k", "value": "v".repeat(10_000) }).to_string();
    let forge = || service_with(100, |settings| settings.max_batch_bytes = 64 << 10);
    assert_eq!(cut(forge(), &[("kv.put", &put[..]); 20]), 7);
    let mut reads = vec![("kv.get", r#"{"key":"k"}"#); 20];
    reads[0] = ("kv.put", &put);
    assert_eq!(cut(forge(), &reads), 7);
}

#[test]
fn a_bundle_is_cut_by_its_own_fuel() {
    let mut forge = service();
    let text = r#"(module (memory (export "memory") 1) (func (export "spin") (loop (br 0))))"#;
    let code = Blob(wat::parse_str(text).unwrap());
    let (fuel, batch_fuel) = (Some(10_000), Some(25_000));
    forge.pass(&[
        Action::InstallModule { name: "m".into(), code },
        Action::SetModuleLimits { fuel, batch_fuel, memory_pages: None, call_depth: None },
    ]);
    assert_eq!(cut(forge, &[("m.spin", "{}"); 9]), 3);
}

#[test]
fn a_bundle_that_starts_in_a_nearly_full_batch_runs_to_its_end() {
    let mut forge = narrow(4);
    let requests = [puts(&mut forge, 3), puts(&mut forge, 4), puts(&mut forge, 1)];
    let batch = forge.add(&requests);
    assert_eq!((batch.header().count, &sent(&batch)[..]), (7, &requests[..2]));
    assert_eq!(consistent_from(&forge, 0), 0);
}

#[test]
fn only_the_first_call_must_lie_in_the_window_and_a_bundle_runs_once() {
    let mut forge = service_with(2, |_| {});
    let [long, late] = [9, 2].map(|count| puts(&mut forge, count));
    let requests = [forge.put_request("x"), long.clone(), long.clone(), late.clone()];
    assert_eq!(sent(&forge.add(&requests)), requests[..2]);
    assert!(forge.receipt(Index(10)).verify(&forge.lineage).is_ok());
    assert_eq!(forge.executor.screen(&[long, late]).unwrap(), [Screening::Past; 2]);
    assert_eq!(consistent_from(&forge, 0), 0);
}

#[test]
fn a_backup_gets_the_same_batch_from_whole_bundles_as_from_their_calls() {
    let (mut primary, mut backup) = (narrow(4), narrow(4));
    let requests = [puts(&mut primary, 2), primary.bundle(client_key(1), &varied(6))];
    let batch = primary.add(&requests);
    for requests in [requests.to_vec(), batch.requests().cloned().collect()] {
        let ours = backup.executor.execute(batch.header(), batch.evidence(), &requests);
        assert_eq!(ours.unwrap().unwrap().transactions(), batch.transactions());
        backup.executor.undo();
        assert_eq!(backup.executor.ran_at(requests[0].id()), None);
    }
}

#[test]
fn rules_1_have_no_bundles() {
    let (mut forge, mut backup) = (Forge::kv(), Forge::kv());
    let bundle = puts(&mut forge, 2);
    let screening = forge.executor.screen(std::slice::from_ref(&bundle)).unwrap();
    assert_eq!(screening, [Screening::Refused(Refusal::NoBundles)]);
    let batch = forge.add_arranged(&pick(&bundle, 0..2));
    let verdict = backup.executor.replay(&batch).unwrap().err();
    assert_eq!(verdict, Some(Invalid::Refused(Index(1), Refusal::NoBundles)));
    let requests = [bundle, backup.put_request("x")];
    assert_eq!(sent(&backup.add(&requests)), requests[1..]);
}
