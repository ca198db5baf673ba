//! Whether speed, memory and restart time stay the same as the ledger grows.

use crate::cluster::Cluster;
use crate::figures::whole;
use crate::page::Section;
use crate::service::{PEAKS, highest, megabytes, report, running_bank, seconds};
use std::time::{Duration, Instant};

/// A tenth of the default, so that the run passes many checkpoints.
const CHECKPOINT_INTERVAL: u64 = 1000;
/// The run has so many parts, each so many times as long as usual: by default, ten minutes in all.
const PARTS: usize = 10;
const LENGTHS: usize = 20;

fn restart_seconds(cluster: &mut Cluster) -> f64 {
    let (backup, index) = ((cluster.primary() + 1) % 4, highest(cluster, "committed_index"));
    cluster.kill(backup);
    let start = Instant::now();
    cluster.start(backup);
    cluster.await_status([backup], index);
    start.elapsed().as_secs_f64()
}

/// One part's throughput, and the most memory that any replica used during it.
fn part(cluster: &Cluster) -> (f64, u64) {
    std::thread::scope(|scope| {
        let (load, mut most) = (scope.spawn(|| report(cluster, LENGTHS, PEAKS[0].1)), 0);
        while !load.is_finished() {
            most = most.max(megabytes(cluster));
            std::thread::sleep(Duration::from_millis(250));
        }
        (load.join().unwrap().tx_per_second, most)
    })
}

pub fn at_the_peak(section: &mut Section) {
    let mut cluster = running_bank(&format!("--checkpoint-interval {CHECKPOINT_INTERVAL}"));
    let parts: Vec<(f64, u64)> = (0..PARTS).map(|_| part(&cluster)).collect();
    let row = |at: usize| {
        let (rate, memory) = parts[at];
        format!("{} | {} | {:.2} | {memory}", at + 1, whole(rate), rate / parts[0].0)
    };
    let heading = "Tenth of the run | tx/s | Of the first | Largest replica at its highest, MB";
    section.table(heading, [0, PARTS / 2 - 1, PARTS - 1].map(row));
    let (transactions, batches) =
        (highest(&cluster, "committed_index"), highest(&cluster, "committed_batch"));
    section.text(format!(
        "That was {} s, {} transactions and {} checkpoints. No replica passed {} MB. A backup was back {:.1} s after a SIGKILL.",
        PARTS * LENGTHS * seconds(),
        whole(transactions as f64),
        batches / CHECKPOINT_INTERVAL,
        parts.iter().map(|(_, memory)| *memory).max().unwrap(),
        restart_seconds(&mut cluster),
    ));
}
