//! Latency: alone, over long links, below the peak and beyond it.

use crate::etcd::Etcd;
use crate::figures::whole;
use crate::page::Section;
use crate::service::{
    PEAKS, Run, Service, bank, compare, highest, in_turns, ledger_bytes, median, report,
    running_bank, runs, setting,
};
use crate::slow_link::{SlowLink, round_trip};
use std::cell::Cell;
use std::time::Duration;

const ONE_WAY: Duration = Duration::from_millis(25);
/// Runs at a given rate are so many times as long as usual, so that each spans a flush of the store.
const OFFERED: usize = 4;

/// Each peak, and then 80% of it offered.
pub fn under_load(section: &mut Section) {
    let (service, peak) = (&Service::new(""), &Cell::new(0.0));
    let etcd = Etcd::start().map(|etcd| (etcd.best_concurrency(), etcd));
    let noted = |run: Run| {
        peak.set(run.rate);
        run
    };
    let (name, offered) = ("80% of that offered", || 0.8 * peak.get());
    let mut settings = Vec::new();
    for (peak_name, options) in PEAKS {
        let run = move |lengths, more: String| {
            Run::from(&service.awake(|it| report(it, lengths, &format!("{options} {more}"))))
        };
        settings.push(setting(peak_name, move || noted(run(2, String::new()))));
        settings.push(setting(name, move || run(OFFERED, format!("--rate {:.0}", offered()))));
    }
    if let Some((writers, etcd)) = &etcd {
        settings.push(setting("etcd", || noted(etcd.offer(*writers, 2, None))));
        settings.push(setting(name, || etcd.offer(*writers, OFFERED, Some(offered()))));
    }
    let rows = in_turns(settings);
    compare(section, "Load", &rows, "the first", rows[0].median.rate);
}

/// Each replica listens on other ports than it advertises, with a relay between the two.
fn over_slow_links() -> (Service, Vec<SlowLink>) {
    let (mut cluster, mut links) = (bank(""), Vec::new());
    for number in 0..cluster.size {
        let mut command = cluster.replica_command(number);
        for (offset, variable) in
            [(0, "IACCF_REPLICA_PEER_LISTEN"), (1, "IACCF_REPLICA_CLIENT_LISTEN")]
        {
            let (advertised, real) =
                (cluster.address(number, offset), cluster.address(number, offset + 5));
            command.env(variable, &real);
            links.push(SlowLink::new(&advertised, real, ONE_WAY));
        }
        cluster.start_as(number, &mut command);
    }
    (Service::frozen(cluster), links)
}

pub fn lone_request(section: &mut Section) {
    let (near, (far, _links), etcd) = (Service::new(""), over_slow_links(), Etcd::start());
    let mut settings = vec![
        near.setting("On loopback", "--in-flight 1"),
        far.setting("Over links delayed by 25 ms each way", "--in-flight 1"),
    ];
    settings.extend(etcd.iter().map(|etcd| setting("etcd, on loopback", || etcd.put(1))));
    let rows = in_turns(settings);
    let lines = rows
        .iter()
        .map(|row| format!("{} | {:.1} | {:.1}", row.name, row.median.p50, row.median.p99));
    section.table("One request at a time | p50, ms | p99, ms", lines);
    let round_trip = round_trip(ONE_WAY);
    let transactions = near.awake(|cluster| highest(cluster, "committed_index"));
    let against_etcd = rows.get(2).map(|etcd| {
        format!(
            " On loopback, the median is {:.1} times etcd's.",
            rows[0].median.p50 / etcd.median.p50
        )
    });
    section.text(format!(
        "Each took {} bytes of a replica's ledger folder.{} Over the links, it is {:.2} bare round trips of {round_trip:.1} ms.",
        whole(ledger_bytes(&near.0) / transactions as f64),
        against_etcd.unwrap_or_default(),
        rows[1].median.p50 / round_trip,
    ));
}

pub fn overload(section: &mut Section) {
    let cluster = running_bank("");
    let row = |(name, options): (&str, &str)| {
        let turn = |_| {
            let peak = report(&cluster, 2, options).tx_per_second;
            let report = report(
                &cluster,
                OFFERED,
                &format!("{options} --connections 8 --rate {:.0}", 2.0 * peak),
            );
            [peak, report.tx_per_second_under_load, report.busy as f64, report.unsent as f64]
        };
        let turns: Vec<[f64; 4]> = (0..runs()).map(turn).collect();
        let figures: [f64; 4] = std::array::from_fn(|at| median(turns.iter().map(|turn| turn[at])));
        format!("{name} | {} | {:.2}", figures.map(whole).join(" | "), figures[1] / figures[0])
    };
    let heading =
        "Setting | The peak, tx/s | Served, tx/s | Answered \"busy\" | Not sent | Of the peak";
    section.table(heading, PEAKS.map(row));
    section.text(format!("There were {} view changes.", highest(&cluster, "view")));
}
