//! Latency: alone, over long links, below the peak and beyond it.

use crate::etcd::Etcd;
use crate::figures::whole;
use crate::page::Section;
use crate::plot::Plot;
use crate::service::{
    Run, Service, bank, bench, compare, highest, in_turns, median, report, running_bank, runs,
    setting,
};
use crate::slow_link::{SlowLink, round_trip};
use std::cell::Cell;
use std::time::Duration;

const ONE_WAY: Duration = Duration::from_millis(25);

pub fn under_load(section: &mut Section) {
    let (cluster, peak) = (&running_bank(""), &Cell::new(0.0));
    let at_peak = || {
        let run = bench(cluster, "--presign");
        peak.set(run.rate);
        run
    };
    let offered = |percent: u32| {
        let options =
            move || format!("--presign --rate {:.0}", peak.get() * f64::from(percent) / 100.0);
        setting(format!("{percent}% of it offered"), move || bench(cluster, &options()))
    };
    let mut rows =
        in_turns([setting("The peak", at_peak)].into_iter().chain([80, 60, 40, 20].map(offered)));
    compare(section, "Load", &rows, "the peak", rows[0].median.rate);
    rows.reverse();
    let line = |part: fn(&Run) -> f64| {
        rows.iter().map(|row| (row.median.rate, part(&row.median))).collect()
    };
    section.plot(Plot {
        title: "Latency against throughput",
        axes: ["Transactions a second", "Milliseconds"],
        lines: vec![("p50", line(|run| run.p50)), ("p99", line(|run| run.p99))],
    });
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
    section.text(format!("A bare round trip over such a link took {round_trip:.1} ms, so the median is {:.2} of them.", rows[1].median.p50 / round_trip));
    if let Some(etcd) = rows.get(2) {
        section.text(format!(
            "On loopback, it is {:.1} times etcd's.",
            rows[0].median.p50 / etcd.median.p50
        ));
    }
}

pub fn overload(section: &mut Section) {
    let cluster = running_bank("");
    let turn = |_| {
        let peak = bench(&cluster, "--presign").rate;
        let report =
            report(&cluster, 2, &format!("--presign --connections 8 --rate {:.0}", 2.0 * peak));
        [
            peak,
            report.tx_per_second_under_load,
            report.transactions as f64,
            report.busy as f64,
            report.unsent as f64,
        ]
    };
    let turns: Vec<[f64; 5]> = (0..runs()).map(turn).collect();
    let [peak, served, answered, busy, unsent] =
        std::array::from_fn(|at| median(turns.iter().map(|turn| turn[at])));
    let figures = [
        ("The peak, tx/s", whole(peak)),
        ("Served with twice that offered, tx/s", whole(served)),
        ("Of the peak", format!("{:.2}", served / peak)),
        ("Requests in a run that got a receipt", whole(answered)),
        ("Requests answered \"busy\"", whole(busy)),
        ("Requests that the load generator had no room for", whole(unsent)),
        ("View changes, in all runs", highest(&cluster, "view").to_string()),
    ];
    section.table("Overload | Figure", figures.map(|(name, figure)| format!("{name} | {figure}")));
}
