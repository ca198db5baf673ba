//! Whether memory and restart time stay the same as the ledger grows.

use crate::cluster::Cluster;
use crate::figures::whole;
use crate::page::Section;
use crate::service::{bench, highest, median, megabytes, running_bank, runs};
use std::time::Instant;

/// A fifth of the default, so that the window is full at both lengths and the run stays short.
const WINDOW: u64 = 200_000;
/// For each run of `IACCF_RUNS`.
const TRANSACTIONS: u64 = 60_000;

fn restart_seconds(cluster: &mut Cluster) -> f64 {
    let (backup, index) = ((cluster.primary() + 1) % 4, highest(cluster, "committed_index"));
    cluster.kill(backup);
    let start = Instant::now();
    cluster.start(backup);
    cluster.await_status([backup], index);
    start.elapsed().as_secs_f64()
}

pub fn memory_and_restart(section: &mut Section) {
    let (mut cluster, mut rows) = (running_bank(&format!("--request-window {WINDOW}")), Vec::new());
    let mut target = TRANSACTIONS * runs() as u64;
    for _ in 0..2 {
        let (mut transactions, mut memory) = (0, Vec::new());
        while transactions < target {
            bench(&cluster, "");
            transactions = highest(&cluster, "committed_index");
            memory.push(megabytes(&cluster));
        }
        let restart = median((0..runs()).map(|_| restart_seconds(&mut cluster)));
        let most = memory.iter().max().unwrap();
        rows.push(format!(
            "{} | {} | {most} | {restart:.1}",
            whole(transactions as f64),
            memory.last().unwrap()
        ));
        target = 10 * transactions;
    }
    section.table(
        "Transactions | Largest replica, MB | Highest on the way, MB | Restart after SIGKILL, s",
        rows,
    );
}
