//! What WebAssembly and an open dashboard cost. Each needs more tools than cargo.

use crate::cluster::{Cluster, Process};
use crate::service::{ACCOUNTS, bench, in_turns, seconds, smallbank};
use crate::table;
use serde_json::json;
use std::io::{BufRead as _, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

pub fn wasm() {
    let Some(guests) = std::env::var_os("IACCF_GUESTS") else {
        return println!(
            "Skipped: run `examples/procedures/build.sh FOLDER`, and set IACCF_GUESTS to it."
        );
    };
    let cluster = smallbank();
    let path = std::path::absolute(Path::new(&guests).join("smallbank.wasm")).unwrap();
    cluster.pass(json!([{ "install_module": { "name": "bank", "path": path } }]));
    cluster.run(&format!("call bank.open {}", json!({ "accounts": ACCOUNTS }))).json(0);
    let settings = [("Built in", "--presign"), ("WebAssembly", "--presign --module bank")];
    let rows = in_turns(&settings, |options| bench(&cluster, options));
    table::print(&rows, "the first", rows[0].1.throughput());
}

/// A browser on the primary's overview. It closes by itself soon after a run has ended.
fn watch(cluster: &Cluster) -> Process {
    let mut command = Command::new("node");
    command.arg(Path::new(ROOT).join("tests/browser/watch.js")).stdout(Stdio::piped());
    command.args([
        format!("http://{}/", cluster.address(cluster.primary(), 2)),
        (seconds() + 5).to_string(),
    ]);
    let (mut browser, mut line) = (Process::spawn(&mut command), String::new());
    BufReader::new(browser.0.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
    assert_eq!(line.trim(), "watching");
    browser
}

pub fn dashboard() {
    if !Path::new(ROOT).join("tests/browser/node_modules").exists() {
        return println!("Skipped: install Chromium, and run `npm ci` in tests/browser.");
    }
    let cluster = smallbank();
    let rows =
        in_turns(&[("No dashboard open", false), ("The primary's overview open", true)], |open| {
            let mut browser = open.then(|| watch(&cluster));
            let report = bench(&cluster, "--presign");
            if let Some(browser) = &mut browser {
                assert_eq!(
                    browser.0.try_wait().unwrap(),
                    None,
                    "the browser closed during the run"
                );
                assert_eq!(browser.exit_code(), Some(0));
            }
            report
        });
    table::print(&rows, "the first", rows[0].1.throughput());
}
