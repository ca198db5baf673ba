//! The peak, beside the ceiling that signatures set and beside etcd.

use crate::etcd::Etcd;
use crate::figures::whole;
use crate::page::{ROOT, Section};
use crate::service::{
    ACCOUNTS, PEAKS, Run, Service, compare, cores, in_turns, output, report, running_bank, setting,
};
use serde_json::{Value, json};
use std::cell::Cell;
use std::path::{Path, PathBuf};
use std::process::Command;

/// Builds the program that times zebra. Empty flags override those in `.cargo/config.toml`.
fn build_ceiling() -> PathBuf {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["bench", "--no-run", "--locked", "--message-format=json", "--target-dir"]);
    cargo.arg(Path::new(env!("CARGO_TARGET_TMPDIR")).join("ceiling"));
    cargo.current_dir(Path::new(ROOT).join("benches/ceiling")).env("CARGO_ENCODED_RUSTFLAGS", "");
    let built =
        |line: &str| Some(serde_json::from_str::<Value>(line).ok()?["executable"].as_str()?.into());
    output(&mut cargo).lines().find_map(built).expect("cargo names what it built")
}

/// A service that also has SmallBank as the module `bank`.
fn with_module() -> Option<Service> {
    let Some(guests) = std::env::var_os("IACCF_GUESTS") else {
        println!(
            "No WebAssembly: run `examples/procedures/build.sh FOLDER`, and set IACCF_GUESTS to it."
        );
        return None;
    };
    let cluster = running_bank("");
    let path = std::path::absolute(Path::new(&guests).join("smallbank.wasm")).unwrap();
    cluster.pass(json!([{ "install_module": { "name": "bank", "path": path } }]));
    cluster.run(&format!("call bank.open {}", json!({ "accounts": ACCOUNTS }))).json(0);
    Some(Service::frozen(cluster))
}

/// Headline runs are so many times as long as the others.
const LONG: usize = 7;

/// The two peaks, beside etcd's and the ceiling.
pub fn peak(section: &mut Section) {
    let (timer, service) = (build_ceiling(), &Service::new(""));
    let etcd = Etcd::start().map(|etcd| (etcd.best_concurrency(), etcd));
    let ceiling = || {
        let seconds_each: f64 = output(&mut Command::new(&timer)).trim().parse().unwrap();
        Run { rate: cores() / (4.0 * seconds_each), p50: 0.0, p99: 0.0 }
    };
    let (errors, transactions) = (&Cell::new(0), &Cell::new(0));
    let headline = |(name, options): (&'static str, &'static str)| {
        setting(name, move || {
            let report = service.awake(|cluster| report(cluster, LONG, options));
            errors.update(|sum| sum + report.errors);
            transactions.update(|sum| sum + report.transactions);
            Run::from(&report)
        })
    };
    let mut settings = vec![setting("Ceiling", ceiling)];
    settings.extend(PEAKS.map(headline));
    settings.extend(etcd.iter().map(|(writers, etcd)| {
        let name = format!("etcd, {} writers", whole(*writers as f64));
        setting(name, || etcd.offer(*writers, LONG, None))
    }));
    let rows = in_turns(settings);
    let ceiling = rows[0].median.rate;
    let (base_name, base) =
        rows.get(3).map_or(("the ceiling", ceiling), |row| ("etcd", row.median.rate));
    compare(section, "Setting", &rows[1..], base_name, base);
    section.text(format!(
        "The ceiling was {} tx/s, so the first two rows are {:.2} and {:.2} times that. Of their {} outcomes, {} were errors.",
        whole(ceiling),
        rows[1].median.rate / ceiling,
        rows[2].median.rate / ceiling,
        whole(transactions.get() as f64),
        whole(errors.get() as f64),
    ));
}

/// Other workloads, beside the paper's.
pub fn workloads(section: &mut Section) {
    let (service, module) = (Service::new(""), with_module());
    let mut short = running_bank("");
    short.kill(3);
    let short = Service::frozen(short);
    let mut settings = vec![
        service.setting(PEAKS[1].0, PEAKS[1].1),
        service.setting("Signed live", ""),
        service.setting("10,000 client keys", "--presign --clients 10000"),
        short.setting("One backup down", "--presign"),
    ];
    if let Some(module) = &module {
        settings.push(module.setting("WebAssembly", "--presign --module bank"));
        settings
            .push(module.setting("WebAssembly, in bundles of 256", "--bundle 256 --module bank"));
    }
    let rows = in_turns(settings);
    compare(section, "Setting", &rows, "the first", rows[0].median.rate);
}
