//! Runs many seeds. `IACCF_SEEDS` is a range such as `0..20000`, or one seed.

mod chaos;
mod forged;
mod lawless;

use crate::world::{AuditOutcome, Setup, World};
use iaccf::protocol::{Parameters, Rules};
use rayon::prelude::*;
use std::collections::BTreeMap;
use std::panic::catch_unwind;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

const SEEDS_FOR_EACH_SUCCESSION: u64 = 5;

type Tally = BTreeMap<String, u64>;

fn seeds() -> std::ops::Range<u64> {
    let text = std::env::var("IACCF_SEEDS").unwrap_or("0..300".into());
    let number = |text: &str| text.parse::<u64>().expect("IACCF_SEEDS is a number or a range");
    text.split_once("..")
        .map_or_else(|| number(&text)..number(&text) + 1, |(start, end)| number(start)..number(end))
}

/// The rules under which every service is founded, if `IACCF_RULES` gives any.
fn forced_rules() -> Option<Rules> {
    Some(Rules(std::env::var("IACCF_RULES").ok()?.parse().expect("IACCF_RULES is a number")))
}

fn setup(seed: u64) -> Setup {
    let mut random = fastrand::Rng::with_seed(!seed);
    let pipeline_depth = random.choice([1, 2, 2, 2, 3, 4]).unwrap();
    let parameters = Parameters {
        pipeline_depth,
        checkpoint_interval: pipeline_depth + random.u64(1..5),
        request_window: random.choice([8, 1000, 1000]).unwrap(),
        checkpoint_chunk_bytes: random.choice([64, 4096]).unwrap(),
    };
    let replicas =
        random.choice([1, 2, 3, 4, 4, 4, 4, 4, 4, 4, 4, 5, 5, 5, 6, 6, 7, 7, 8, 9, 10]).unwrap();
    Setup {
        seed,
        replicas,
        parameters,
        clients: 2,
        max_batch: random.choice([1, 4, 64]).unwrap(),
        segment_bytes: random.choice([6 << 10, 1 << 20]).unwrap(),
        rules: forced_rules().unwrap_or(Rules(random.choice([1, 1, 2]).unwrap())),
    }
}

fn summarise(world: &World, outcome: &AuditOutcome) -> Tally {
    let (counts, proof) = (
        world.counts,
        if let AuditOutcome::Convicted(proof) = outcome { Some(proof) } else { None },
    );
    let reached = [
        ("a view change", counts.view_changes > 0),
        ("an undo", counts.undos > 0),
        ("a crash", counts.crashes > 0),
        ("a state transfer", counts.transfers > 0),
        ("a handover", world.lineage.current().number > 0),
        ("rules 2 from the start", world.setup.rules > Rules::FIRST),
        ("a switch of rules", counts.switches > 0),
        (
            "a bundle",
            world.operations.iter().any(|it| it.request.is_bundled() && it.answer().is_some()),
        ),
        ("a bundle that was cut", !world.cuts.is_empty()),
        (
            "a proof about a bundle",
            proof.is_some_and(|it| it.verdict.statements[1].contains("bundle")),
        ),
        ("a faulty replica", world.nodes.iter().any(|node| node.faulty)),
        ("a query at a named batch", counts.named_queries > 0),
        ("more than f faulty", world.lawless),
        ("conflicting receipts", world.receipts_conflict()),
        ("a vote after a skipped fault", counts.skipped_faults > 0),
        ("a successor", counts.successors > 0),
        ("a fork given up", counts.forks_given_up > 0),
        ("a receipt lost in a succession", counts.lost_receipts > 0),
        ("a default (R5)", matches!(outcome, AuditOutcome::Default)),
    ];
    let mut tally: Tally = reached
        .into_iter()
        .map(|(what, happened)| (format!("runs with {what}"), u64::from(happened)))
        .collect();
    tally.extend(proof.map(|proof| (format!("runs with a proof by {:?}", proof.verdict.rule), 1)));
    tally.insert("sum of fingerprints".into(), world.fingerprint() >> 24);
    tally.insert(
        "hostile proofs tried".into(),
        crate::hostile_auditor::attack(world, proof, world.setup.seed),
    );
    tally
}

/// Returns how often each thing happened, and panics with the commands that replay the failures.
fn sweep(test: &str, run: fn(Setup) -> (World, AuditOutcome)) -> Tally {
    // With `IACCF_UNTIL`, the sweep ends at the first failure whose message has that text.
    let (until, found) = (std::env::var("IACCF_UNTIL").ok(), AtomicBool::new(false));
    let one = |seed| {
        catch_unwind(|| {
            let (mut world, outcome) = run(setup(seed));
            if seed % SEEDS_FOR_EACH_SUCCESSION == 0 {
                world.outlive();
            }
            summarise(&world, &outcome)
        })
        .map_err(|panic| {
            let message = panic
                .downcast_ref::<String>()
                .map(String::as_str)
                .or(panic.downcast_ref::<&str>().copied());
            found.fetch_or(
                until.as_deref().zip(message).is_some_and(|(text, message)| message.contains(text)),
                Relaxed,
            );
            seed
        })
    };
    let results: Vec<Result<Tally, u64>> =
        seeds().into_par_iter().filter(|_| !found.load(Relaxed)).map(one).collect();
    let replays = results.iter().filter_map(|result| result.as_ref().err()).map(|seed| {
        format!("IACCF_SEEDS={seed} cargo test --test simulation {test} -- --nocapture")
    });
    let replays: Vec<String> = replays.collect();
    assert!(
        replays.is_empty(),
        "{} seeds failed. To replay one:\n{}",
        replays.len(),
        replays[..replays.len().min(10)].join("\n")
    );
    let mut total = Tally::from([("seeds".into(), results.len() as u64)]);
    results
        .into_iter()
        .flatten()
        .flatten()
        .for_each(|(what, count)| *total.entry(what).or_default() += count);
    println!("{test}: {total:#?}");
    total
}

/// A sweep that no longer reaches the hard cases would pass for the wrong reason.
fn assert_reaches(total: &Tally, cases: &[&str]) {
    let is_possible = |case: &&&str| forced_rules().is_none() || **case != "a switch of rules";
    for case in cases.iter().filter(is_possible).filter(|_| total["seeds"] >= 200) {
        assert!(
            total.get(&format!("runs with {case}")).is_some_and(|count| *count > 0),
            "no run had {case}"
        );
    }
}

#[test]
fn up_to_f_faulty() {
    // Queries hold flushes back, so most runs go without.
    let total = sweep("up_to_f_faulty", |setup| {
        (chaos::run(setup, setup.seed % 3 == 0), AuditOutcome::Consistent)
    });
    assert_reaches(
        &total,
        &[
            "a view change",
            "an undo",
            "a crash",
            "a state transfer",
            "a handover",
            "rules 2 from the start",
            "a switch of rules",
            "a bundle that was cut",
            "a faulty replica",
            "a query at a named batch",
            "a successor",
        ],
    );
}

#[test]
fn any_number_faulty() {
    let total = sweep("any_number_faulty", lawless::run);
    assert_reaches(
        &total,
        &[
            "conflicting receipts",
            "a proof by R1",
            "a proof by R2",
            "a proof by R3",
            "a proof by R4",
        ],
    );
}

#[test]
fn a_forger_with_a_quorum() {
    let total = sweep("a_forger_with_a_quorum", forged::run);
    assert_reaches(
        &total,
        &[
            "a state transfer",
            "a vote after a skipped fault",
            "a proof about a bundle",
            "a proof by R1",
            "a proof by R2",
            "a proof by R3",
            "a proof by R4",
            "a default (R5)",
            "a fork given up",
            "a receipt lost in a succession",
        ],
    );
}

#[test]
fn a_seed_always_gives_the_same_run() {
    let trace = |seed| {
        [chaos::run(setup(seed), seed % 2 == 0), forged::run(setup(seed)).0]
            .map(|world| world.fingerprint())
    };
    (0..8).for_each(|seed| assert_eq!(trace(seed), trace(seed), "seed {seed}"));
}
