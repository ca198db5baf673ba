//! What a cold folder costs, and whether the first disk's use stays level with one.

use crate::cluster::Cluster;
use crate::page::Section;
use crate::service::{PEAKS, Service, bank, bench, compare, in_turns, number_from, setting};
use std::cell::RefCell;
use std::time::Duration;

/// So that what a start needs is less than what is kept, and history moves from the first seconds.
/// With more accounts, so many snapshots would hide the cold folder's cost.
const OPTIONS: &str = "--accounts 10000 --checkpoint-interval 20 --request-window 50000";
const MIB: f64 = (1 << 20) as f64;

/// The first replica's ledger at one moment, in MiB.
#[derive(Clone, Copy)]
struct Sample {
    /// All that was ever written to it.
    written: f64,
    at_hand: f64,
    index: f64,
    cold: f64,
}

fn sizes(cluster: &Cluster, folder: &str, ending: &str) -> Vec<f64> {
    let files = std::fs::read_dir(cluster.path(folder)).unwrap().flatten();
    let files = files.filter(|file| file.file_name().to_string_lossy().ends_with(ending));
    files.filter_map(|file| Some(file.metadata().ok()?.len() as f64 / MIB)).collect()
}

fn sample(cluster: &Cluster, keep: f64) -> Sample {
    let (log, cold) =
        (sizes(cluster, "replica-0/data/ledger", ".log"), sizes(cluster, "cold-0", ".zst"));
    let index = sizes(cluster, "replica-0/data/ledger", ".index").iter().sum::<f64>();
    // Each sealed segment had at least this size.
    let written = (log.len() - 1) as f64 * (keep / 4.0).min(16.0);
    Sample {
        written,
        at_hand: log.iter().sum::<f64>() + index,
        index,
        cold: cold.iter().fold(0.0, |sum, size| sum + size),
    }
}

fn with_cold_folders(keep: usize) -> Service {
    let mut cluster = bank(OPTIONS);
    for number in 0..cluster.size {
        let folder = cluster.path(format!("cold-{number}"));
        std::fs::create_dir(&folder).unwrap();
        let mut command = cluster.replica_command(number);
        command.env("IACCF_REPLICA_COLD", folder).env("IACCF_REPLICA_KEEP_MB", keep.to_string());
        cluster.start_as(number, &mut command);
    }
    Service::frozen(cluster)
}

pub fn with_and_without(section: &mut Section) {
    let keep = number_from("IACCF_KEEP_MB", 32);
    let (plain, cold, keep) = (Service::new(OPTIONS), with_cold_folders(keep), keep as f64);
    let samples = RefCell::new(Vec::new());
    // Frozen between its turns, it can move history only while it is being measured.
    let watched = || {
        cold.awake(|cluster| {
            std::thread::scope(|scope| {
                let load = scope.spawn(|| bench(cluster, PEAKS[0].1));
                while !load.is_finished() {
                    samples.borrow_mut().push(sample(cluster, keep));
                    std::thread::sleep(Duration::from_millis(250));
                }
                load.join().unwrap()
            })
        })
    };
    let written = || samples.borrow().last().map_or(0.0, |sample| sample.written);
    while written() < 2.0 * keep {
        plain.awake(|cluster| bench(cluster, PEAKS[0].1));
        watched();
    }
    let rows = in_turns([
        plain.setting("None", PEAKS[0].1),
        setting(format!("Keeping {keep} MiB"), watched),
    ]);
    compare(section, "Cold folder", &rows, "the first", rows[0].median.rate);
    while written() < 10.0 * keep {
        watched();
    }
    let samples = samples.borrow();
    let row = |times: f64| {
        let part = samples.iter().filter(|sample| sample.written >= (times - 2.0) * keep);
        let end = part.clone().position(|sample| sample.written >= times * keep).unwrap();
        let part: Vec<&Sample> = part.take(end + 1).collect();
        let highest = part.iter().map(|sample| sample.at_hand).fold(0.0, f64::max);
        format!(
            "{times} | {highest:.1} | {:.2} | {:.2} | {:.1}",
            highest / keep,
            part[end].index,
            part[end].cold
        )
    };
    let heading = "Written, times the kept amount | First disk's ledger at its highest, MiB | Times the kept amount | Of which the index, MiB | Cold folder, MiB";
    section.table(heading, [2.0, 4.0, 6.0, 8.0, 10.0].map(row));
}
