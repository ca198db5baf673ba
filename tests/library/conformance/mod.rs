//! Makes the conformance set in tests/conformance, and runs the committed files through the library.

mod bundles;
mod case;
mod configurations;
mod draft;
mod geneses;
mod handovers;
mod proofs;
mod receipts;
mod service;
mod signatures;
mod signing;
mod spelling;
mod successions;
mod successors;
mod verdicts;

use case::{
    BundleCase, Case, FILL, GenesisCase, MoveCase, NamedHandover, ReceiptCase, SignatureCase, Trust,
};
use iaccf::crypto::{Claim, SecretKey, verify_all};
use iaccf::protocol::{Index, Lineage, Request, RequestFile};
use serde::de::DeserializeOwned;
use std::collections::BTreeSet;
use std::sync::LazyLock;
use verdicts::Verdict;

fn path(file: &str) -> String {
    format!("{}/tests/conformance/{file}.json", env!("CARGO_MANIFEST_DIR"))
}

fn load<T: DeserializeOwned>(file: &str) -> Vec<Case<T>> {
    let cases: Vec<_> = iaccf::files::read_json(path(file).as_ref()).unwrap();
    assert!(!cases.is_empty());
    cases
}

/// `judge` gives the library's verdict on a case, and the report that the case has.
fn run<T: DeserializeOwned, R: PartialEq + std::fmt::Debug>(
    file: &str,
    judge: impl Fn(T) -> (Verdict<R>, Option<R>),
) {
    let mut failures = String::new();
    for Case { name, breaks, input, .. } in load(file) {
        let (found, report) = judge(input);
        let expected = breaks.map_or_else(|| Ok(report.unwrap()), Err);
        if found != expected {
            failures += &format!("\n{name}: {:.400}", format!("{found:?}"));
        }
    }
    assert!(failures.is_empty(), "these cases of {file}.json fail:{failures}");
}

fn genesis(name: &str) -> &'static str {
    static GENESES: LazyLock<Vec<Case<GenesisCase>>> = LazyLock::new(|| load("geneses"));
    &GENESES.iter().find(|case| case.name == name).unwrap().input.genesis
}

fn verifier(trust: &Trust) -> Lineage {
    static HANDOVERS: LazyLock<Vec<Case<NamedHandover>>> = LazyLock::new(|| load("handovers"));
    let mut lineage = verdicts::lineage(genesis(&trust.genesis)).unwrap();
    for name in &trust.known {
        let known = HANDOVERS.iter().find(|case| case.name == *name).unwrap();
        lineage.push(verdicts::read(&known.input.handover).unwrap()).unwrap();
    }
    lineage
}

fn signed_request(text: &str) -> Request {
    verdicts::read::<RequestFile>(text).unwrap().request
}

#[test]
fn the_files_are_what_the_generator_makes() {
    for (file, text) in [
        ("geneses", geneses::cases().text()),
        ("handovers", handovers::named().text()),
        ("receipts", receipts::cases().text()),
        ("bundles", bundles::cases().text()),
        ("moves", successors::moves().text()),
        ("signing", signing::cases().text()),
        ("signatures", signatures::cases().text()),
    ] {
        if std::env::var_os("IACCF_REWRITE").is_some() {
            std::fs::write(path(file), &text).unwrap();
        }
        assert!(
            std::fs::read_to_string(path(file)).is_ok_and(|committed| committed == text),
            "{file}.json is not what the generator makes; if that is intended, run \
             `IACCF_REWRITE=1 cargo test --test library conformance::the_files`"
        );
    }
}

#[test]
fn the_rules_on_the_wires_page_are_those_that_the_cases_break() {
    let page =
        std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/wire.md")).unwrap();
    let tables = page.split("\n\n").filter(|block| block.starts_with("| Rule |"));
    let rows = tables.flat_map(|table| table.lines().skip(2));
    let named: BTreeSet<String> = rows.map(|row| row.split('`').nth(1).unwrap().into()).collect();

    let files = ["geneses", "receipts", "bundles", "moves", "signatures"];
    let cases: Vec<_> = files.into_iter().flat_map(load::<serde_json::Value>).collect();
    let broken: BTreeSet<String> = cases.iter().filter_map(|case| case.breaks.clone()).collect();
    assert_eq!(named, broken);
    assert!(cases.iter().flat_map(|case| &case.also).all(|rule| named.contains(rule)));
}

#[test]
fn geneses_get_their_verdicts() {
    run("geneses", |case: GenesisCase| (verdicts::genesis(&case.genesis), case.report));
}

#[test]
fn receipts_get_their_verdicts() {
    run(
        "receipts",
        |ReceiptCase { trust, mut receipt, sent, fill, history, signers, mut report }| {
            if let Some(filling) = fill.map(|fill| fill.text.repeat(fill.times)) {
                let arguments = report.as_mut().map(|report| &mut report.arguments);
                for text in arguments.into_iter().chain([&mut receipt]) {
                    *text = text.replace(FILL, &filling);
                }
            }
            let sent = sent.as_deref().map(signed_request);
            let (folder, mut known) = (tempfile::tempdir().unwrap(), verifier(&trust));
            if let Some(history) = &history {
                let name = format!("history-{:.16}.ids", known.service());
                let bytes: Vec<u8> = history.iter().flat_map(|id| id.0).collect();
                std::fs::write(folder.path().join(name), bytes).unwrap();
                std::fs::write(folder.path().join("genesis.json"), genesis(&trust.genesis))
                    .unwrap();
                known = iaccf::files::read_genesis(&folder.path().join("genesis.json")).unwrap();
            }
            let verdict = verdicts::receipt(&receipt, &known, sent).map_err(|rule| match &*rule {
                // The library sets a false history aside.
                "contested" if history.is_some() => "history".into(),
                _ => verdicts::without_signers(rule, signers),
            });
            (verdict, report)
        },
    );
}

#[test]
fn moves_get_their_verdicts() {
    run("moves", |MoveCase { trust, successor, signers }| {
        let successor = verdicts::lineage(genesis(&successor)).unwrap();
        let verdict = verdicts::moving(&verifier(&trust), &successor);
        (verdict.map_err(|rule| verdicts::without_signers(rule, signers)), Some(()))
    });
}

#[test]
fn results_of_bundles_get_their_verdicts() {
    run("bundles", |case: BundleCase| {
        let (known, key) = (verifier(&case.trust), SecretKey::from_seed(case.seed.0));
        let calls: Vec<_> = case.calls.iter().map(|it| (&it.procedure, &it.arguments)).collect();
        let min_index = Index(case.min_index.parse().unwrap());
        let sent = Request::bundle(*known.service(), &key, min_index, case.salt, &calls).unwrap();
        assert_eq!(sent, signed_request(&case.sent));
        (verdicts::bundle(&case.results, &known, &sent), case.reports)
    });
}

#[test]
fn signatures_get_their_verdicts_alone_and_in_a_batch() {
    run("signatures", |SignatureCase { key, message, signature }| {
        let claim = Claim { key, message, signature };
        assert_eq!(claim.holds(), verify_all(&[claim, claim]));
        let by_zip_215 = ed25519_zebra::VerificationKey::try_from(key.0)
            .and_then(|key| key.verify(&signature.0.into(), &message.0));
        let rule = if by_zip_215.is_ok() { "small-order" } else { "zip-215" };
        (claim.holds().then_some(()).ok_or(rule.into()), Some(()))
    });
}
