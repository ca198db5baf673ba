//! How fast the mirror and the feed catch up, beside how fast the service ran.

use crate::cluster::{Cluster, Process};
use crate::figures::whole;
use crate::page::Section;
use crate::service::{Service, highest, in_turns, median, runs};
use std::process::Stdio;
use std::time::{Duration, Instant};

const SAMPLING_PAUSE: Duration = Duration::from_millis(20);

/// Runs a command to its end. Gives the seconds that it took, and the most megabytes that it used.
fn measure(cluster: &Cluster, words: &str) -> (f64, f64) {
    let (start, mut most) = (Instant::now(), 0.0f64);
    let mut process =
        Process::spawn(cluster.command(words).stdout(Stdio::null()).stderr(Stdio::null()));
    let status = format!("/proc/{}/status", process.0.id());
    loop {
        if let Some(exit) = process.0.try_wait().unwrap() {
            assert!(exit.success(), "`iaccf {words}` failed");
            return (start.elapsed().as_secs_f64(), most);
        }
        // A process that is ending has no such line.
        let text = std::fs::read_to_string(&status).unwrap_or_default();
        let line =
            text.lines().find_map(|line| line.strip_prefix("RssAnon:")?.trim().strip_suffix(" kB"));
        most = most.max(line.map_or(0.0, |kilobytes| kilobytes.parse::<f64>().unwrap() * 1024e-6));
        std::thread::sleep(SAMPLING_PAUSE);
    }
}

/// From nothing, so its start and SmallBank's first state are counted.
fn fresh_mirror(cluster: &Cluster) -> (f64, f64) {
    let folder = tempfile::tempdir_in(cluster.path("")).unwrap();
    let name = folder.path().file_name().unwrap().display();
    measure(cluster, &format!("mirror --db {name}/mirror.db --until-level"))
}

fn whole_feed(cluster: &Cluster) -> (f64, f64) {
    measure(cluster, "watch --from 1 --until-level")
}

pub fn catching_up(section: &mut Section) {
    let (service, mut rows) = (Service::new(""), Vec::new());
    // The second ledger is four times as long, to show whether the rate and the memory hold.
    for rounds in [1, 3] {
        let peak = |_| in_turns([service.setting("", "--presign")])[0].median.rate;
        let served = median((0..rounds).map(peak));
        let transactions = service.awake(|cluster| highest(cluster, "committed_index")) as f64;
        for (name, reader) in
            [("`mirror`", fresh_mirror as fn(&Cluster) -> _), ("`watch`", whole_feed)]
        {
            let all: Vec<(f64, f64)> = (0..runs()).map(|_| service.awake(reader)).collect();
            let rate = transactions / median(all.iter().map(|(seconds, _)| *seconds));
            let memory = all.iter().map(|(_, megabytes)| *megabytes).fold(0.0, f64::max);
            let figures = [transactions, served, rate].map(whole).join(" | ");
            rows.push(format!("{name} | {figures} | {:.1} | {memory:.0}", rate / served));
        }
    }
    section
        .table("Reader | Transactions | Served, tx/s | Read, tx/s | Ratio | Most memory, MB", rows);
}
