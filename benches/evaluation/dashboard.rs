//! What an open dashboard costs.

use crate::cluster::{Cluster, Process};
use crate::page::{ROOT, Section};
use crate::service::{bench, compare, in_turns, running_bank, seconds, setting};
use std::io::{BufRead as _, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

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

pub fn open_or_not(section: &mut Section) {
    if !Path::new(ROOT).join("tests/browser/node_modules").exists() {
        return println!("Skipped: install Chromium, and run `npm ci` in tests/browser.");
    }
    let cluster = running_bank("");
    let watched = || {
        let mut browser = watch(&cluster);
        let run = bench(&cluster, "--presign");
        assert_eq!(browser.0.try_wait().unwrap(), None, "the browser closed during the run");
        assert_eq!(browser.exit_code(), Some(0));
        run
    };
    let rows = in_turns([
        setting("None open", || bench(&cluster, "--presign")),
        setting("The primary's overview open", watched),
    ]);
    compare(section, "Dashboard", &rows, "the first", rows[0].median.rate);
}
