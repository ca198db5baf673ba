//! What a module's call costs with serde and without, and how long the fullest batch takes.

use crate::cluster::Cluster;
use crate::common::forge::Forge;
use crate::common::founders::{client_key, founding};
use crate::figures::whole;
use crate::page::Section;
use crate::service::{ACCOUNTS, median, runs};
use iaccf::client::load::Workload;
use iaccf::execution::governance::Action;
use iaccf::execution::{Founding, apps};
use iaccf::protocol::{Blob, Evidence, Header, Parameters, Request, Rules};
use serde_json::json;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

/// Each SmallBank module's row, name and file.
const BANKS: [(&str, &str, &str); 2] =
    [("Lean Rust", "lean", "smallbank.wasm"), ("Rust with serde", "serde", "smallbank_serde.wasm")];

/// A turn does its work this many times, so that the loop's own cheap instructions hardly count.
const UNROLLED: usize = 16;

/// Kinds of work for a loop, each with the number of turns that burn about 1,000,000 fuel.
const LOOPS: [(&str, &str, u32); 7] = [
    (
        "Arithmetic",
        "(i64.store (i32.const 0) (i64.div_u (i64.const -1) (i64.or (i64.load (i32.const 0)) (i64.const 1))))",
        6_000,
    ),
    ("Calls", "(call $nothing)", 22_000),
    ("Indirect calls", "(call_indirect (i32.const 0))", 15_000),
    ("Copying memory", "(memory.copy (i32.const 4194304) (i32.const 0) (i32.const 4194304))", 1),
    ("Logging", "(call $log (i32.const 0) (i32.const 100))", 2_400),
    (
        "Reading the store",
        "(i32.store (i32.const 0) (local.get 0)) (drop (call $get (i32.const 0) (i32.const 8) (i32.const 8) (i32.const 8)))",
        100,
    ),
    ("Asking for a member", "(drop (call $member (i32.const 0) (i32.const 0) (i32.const 0)))", 100),
];

fn looping(work: &str, turns: u32) -> Vec<u8> {
    let work = work.repeat(UNROLLED);
    let text = format!(
        r#"(module
          (import "iaccf_v1" "log" (func $log (param i32 i32)))
          (import "iaccf_v1" "get" (func $get (param i32 i32 i32 i32) (result i32)))
          (import "iaccf_v1" "member" (func $member (param i32 i32 i32) (result i32)))
          (memory (export "memory") 128)
          (table funcref (elem $nothing))
          (func $nothing)
          (func $turn (param i32)
            (loop {work} (br_if 0 (local.tee 0 (i32.sub (local.get 0) (i32.const 1))))))
          (func (export "brief") (call $turn (i32.const {turns})))
          (func (export "endless") (call $turn (i32.const 0))))"#
    );
    wat::parse_str(text).unwrap()
}

fn install(forge: &mut Forge, name: &str, code: Vec<u8>) {
    forge.pass(&[Action::InstallModule { name: name.into(), code: Blob(code) }]);
}

/// Executes one batch of as many `requests` as fit, and undoes it. Gives their number, and the seconds.
fn execute(forge: &mut Forge, requests: &[Request]) -> (usize, f64) {
    let head = forge.tip.header();
    let (header, start) =
        (Header { first_index: head.next_index(), ..head.clone() }, Instant::now());
    let proposed = forge.executor.propose(header, Evidence::None, requests).unwrap();
    let seconds = start.elapsed().as_secs_f64();
    forge.executor.undo();
    (proposed.batch.unwrap().transactions().len(), seconds)
}

/// For each of `batches`, which take turns after one to warm up: its calls, and its median seconds.
fn time_in_turns(forge: &mut Forge, batches: &[Vec<Request>]) -> Vec<(usize, f64)> {
    let turn = |_| batches.iter().map(|batch| execute(forge, batch)).collect();
    let turns: Vec<Vec<_>> = (0..=runs()).map(turn).collect();
    let summary = |at: usize| (turns[0][at].0, median(turns[1..].iter().map(|turn| turn[at].1)));
    (0..batches.len()).map(summary).collect()
}

/// More of the benchmark's mix than a batch holds, the same for each `module`.
fn mix(forge: &mut Forge, module: &str) -> Vec<Request> {
    let workload = Workload::SmallBank { module: module.into(), accounts: ACCOUNTS };
    let count = forge.lineage.current().configuration.settings.max_batch_transactions;
    let mut random = fastrand::Rng::with_seed(1);
    let request = |_| {
        let (procedure, arguments) = workload.pick([0; 4].map(|_| random.u32(..)));
        forge.request(client_key(0), &procedure, arguments)
    };
    (0..count).map(request).collect()
}

/// Brief calls up to just under the batch's fuel. Then a bundle, for which only its own fuel counts: as
/// many brief calls again, and one that burns all that a call may.
fn fullest(forge: &mut Forge, module: &str) -> Vec<Request> {
    let [brief, endless] = ["brief", "endless"].map(|export| format!("{module}.{export}"));
    let mut requests: Vec<_> =
        (0..300).map(|_| forge.request(client_key(0), &brief, "{}")).collect();
    let (count, _) = execute(forge, &requests);
    assert!(count < requests.len(), "fuel ends the batch");
    let mut calls = vec![(brief, "{}"); count - 1];
    calls.push((endless, "{}"));
    requests.splice(count - 1.., [forge.bundle(client_key(0), &calls)]);
    assert_eq!(execute(forge, &requests).0, 2 * count - 1, "the whole bundle runs");
    requests
}

fn fuel_of_a_deposit(file: &Path) -> f64 {
    let folder = Cluster::unfounded();
    std::fs::copy(file, folder.path("bank.wasm")).unwrap();
    let run = |call: &str| folder.run(&format!("module run bank.wasm {call} --state s")).json(0);
    run(&format!("open {}", json!({ "accounts": ACCOUNTS })));
    run(r#"deposit_checking {"account":123456,"amount":25}"#)["fuel"].as_f64().unwrap()
}

pub fn calls_and_batches(section: &mut Section) {
    let guests = PathBuf::from(std::env::var_os("IACCF_GUESTS").unwrap_or_default());
    let files = BANKS.map(|(_, _, file)| guests.join(file));
    if !files.iter().all(|file| file.is_file()) {
        return println!("Run `examples/procedures/build.sh FOLDER`, and set IACCF_GUESTS to it.");
    }
    let accounts = json!({ "accounts": ACCOUNTS }).to_string();
    let founding =
        Founding { application_arguments: accounts.clone(), ..founding(4, Parameters::default()) };
    let forge = &mut Forge::new(founding.under(Rules::NEWEST), Arc::new(apps::SmallBank));
    for ((_, name, _), file) in BANKS.iter().zip(&files) {
        install(forge, name, std::fs::read(file).unwrap());
        forge.call(client_key(0), &format!("{name}.open"), &accounts).unwrap();
    }
    let loops: Vec<String> = (0..LOOPS.len()).map(|number| format!("loop{number}")).collect();
    for (name, (_, work, turns)) in loops.iter().zip(LOOPS) {
        install(forge, name, looping(work, turns));
    }
    let mut batches: Vec<_> = BANKS.iter().map(|(_, name, _)| mix(forge, name)).collect();
    batches.extend(loops.iter().map(|name| fullest(forge, name)));
    let timed = time_in_turns(forge, &batches);

    let each = |(calls, seconds): (usize, f64)| seconds / calls as f64;
    let rows = BANKS.iter().zip(&files).zip(&timed).map(|(((label, ..), file), batch)| {
        let [bytes, fuel] =
            [file.metadata().unwrap().len() as f64, fuel_of_a_deposit(file)].map(whole);
        let (micros, ratio) = (each(*batch) * 1e6, each(*batch) / each(timed[0]));
        format!("{label} | {bytes} | {fuel} | {micros:.1} | {ratio:.1}")
    });
    section.table("SmallBank | Bytes | Fuel for a deposit | A call, µs | Times the lean one", rows);

    let timeout = forge.lineage.current().configuration.settings.view_timeout_ms as f64;
    let banks = BANKS.map(|(label, ..)| format!("SmallBank: {label}"));
    let labels = banks.iter().map(String::as_str).chain(LOOPS.map(|(label, ..)| label));
    let rows = labels.zip(timed).map(|(label, (calls, seconds))| {
        let millis = seconds * 1e3;
        format!("{label} | {} | {millis:.0} | {:.2}", whole(calls as f64), millis / timeout)
    });
    section.table("A full batch | Calls | Executing it, ms | Of the view timeout", rows);
    let runtime = forge.executor.register().unwrap().runtime;
    section.text(format!(
        "A call had {} fuel and a batch {}. The view timeout was {} ms.",
        whole(runtime.fuel as f64),
        whole(runtime.batch_fuel as f64),
        whole(timeout)
    ));
}
