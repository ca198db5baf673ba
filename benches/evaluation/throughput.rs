//! The peak, beside the ceiling that signatures set and beside etcd.

use crate::etcd::Etcd;
use crate::figures::whole;
use crate::page::{ROOT, Section};
use crate::service::{
    ACCOUNTS, Run, Service, compare, cores, highest, in_turns, megabytes, output, running_bank,
    setting,
};
use serde_json::{Value, json};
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

pub fn peak(section: &mut Section) {
    let timer = build_ceiling();
    let (service, module) = (Service::new(""), with_module());
    let mut short = running_bank("");
    short.kill(3);
    let short = Service::frozen(short);
    let etcd = Etcd::start().map(|etcd| (etcd.best_concurrency(), etcd));

    let ceiling = || {
        let seconds_each: f64 = output(&mut Command::new(&timer)).trim().parse().unwrap();
        Run { rate: cores() / (4.0 * seconds_each), p50: 0.0, p99: 0.0 }
    };
    let mut settings = vec![
        setting("Ceiling", ceiling),
        service.setting("Signed beforehand", "--presign"),
        service.setting("Signed live", ""),
        service.setting("10,000 client keys", "--presign --clients 10000"),
        short.setting("One backup down", "--presign"),
    ];
    settings.extend(
        module
            .iter()
            .map(|module| module.setting("SmallBank in WebAssembly", "--presign --module bank")),
    );
    settings.extend(etcd.iter().map(|(writers, etcd)| {
        setting(format!("etcd, {} writers", whole(*writers as f64)), || etcd.put(*writers))
    }));
    let rows = in_turns(settings);
    let (ceiling, ours) = (rows[0].median.rate, rows[1].median.rate);
    compare(section, "Setting", &rows[1..], "the ceiling", ceiling);
    section.text(format!(
        "The ceiling was {} tx/s, from {:.1} µs a signature on {} cores.",
        whole(ceiling),
        cores() / (4.0 * ceiling) * 1e6,
        cores()
    ));
    if let Some(row) = etcd.as_ref().and(rows.last()) {
        section
            .text(format!("The first row is {:.1} times etcd's writes.", ours / row.median.rate));
    }
    let (transactions, memory) =
        service.awake(|cluster| (highest(cluster, "committed_index"), megabytes(cluster)));
    section.text(format!(
        "After the {} transactions of the first three rows, the largest replica used {memory} MB, mapped files aside.",
        whole(transactions as f64)
    ));
}
