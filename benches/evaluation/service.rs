//! The services under measurement, and the way that settings take turns.

use crate::cluster::{Cluster, Process};
use crate::figures::whole;
use crate::page::Section;
use iaccf::client::load::Report;
use std::process::Command;

pub const ACCOUNTS: u32 = 500_000;
/// The two peaks, each with its options for `iaccf bench`. Only the second is the paper's workload.
pub const PEAKS: [(&str, &str); 2] = [
    ("In bundles of 256, signed live", "--bundle 256"),
    ("Singly signed, beforehand", "--presign"),
];

/// A SmallBank service that is frozen between its turns, so that it takes nothing from the others.
pub struct Service(pub Cluster);

/// One run's throughput, and its latencies in milliseconds.
#[derive(Clone, Copy)]
pub struct Run {
    pub rate: f64,
    pub p50: f64,
    pub p99: f64,
}

/// A row's name, and a way to run it once.
pub type Setting<'a> = (String, Box<dyn Fn() -> Run + 'a>);

/// The medians of several runs of one setting.
pub struct Row {
    pub name: String,
    pub median: Run,
    rates: Vec<f64>,
}

pub fn number_from(variable: &str, default: usize) -> usize {
    let parse =
        |text: String| text.parse().unwrap_or_else(|_| panic!("{variable} must be a number"));
    std::env::var(variable).map_or(default, parse)
}

pub fn seconds() -> usize {
    number_from("IACCF_SECONDS", 3)
}

pub fn runs() -> usize {
    number_from("IACCF_RUNS", 5)
}

pub fn cores() -> f64 {
    std::thread::available_parallelism().unwrap().get() as f64
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
}

/// The output of `command`, which must succeed.
pub fn output(command: &mut Command) -> String {
    let said = Cluster::finish(command);
    assert_eq!(said.code, Some(0), "{}", said.stderr);
    said.stdout
}

/// SmallBank with these further options for `local init`. Nothing runs yet.
pub fn bank(options: &str) -> Cluster {
    Cluster::init(&format!("--app smallbank {options}"))
}

pub fn running_bank(options: &str) -> Cluster {
    let mut cluster = bank(options);
    cluster.start_all();
    cluster
}

/// One run of `iaccf bench`, `lengths` times as long as usual.
pub fn report(cluster: &Cluster, lengths: usize, options: &str) -> Report {
    let words = format!("bench --seconds {} {options}", lengths * seconds());
    serde_json::from_value(cluster.run(&words).json(0)).unwrap()
}

pub fn bench(cluster: &Cluster, options: &str) -> Run {
    Run::from(&report(cluster, 1, options))
}

/// The size of the first replica's ledger folder.
pub fn ledger_bytes(cluster: &Cluster) -> f64 {
    let files = std::fs::read_dir(cluster.path("replica-0/data/ledger")).unwrap();
    files.map(|file| file.unwrap().metadata().unwrap().len() as f64).sum()
}

/// The highest value of a status field among the replicas.
pub fn highest(cluster: &Cluster, field: &str) -> u64 {
    cluster.status().iter().filter_map(|replica| replica[field].as_u64()).max().unwrap()
}

/// The most that any replica uses, mapped files aside.
pub fn megabytes(cluster: &Cluster) -> u64 {
    cluster.replicas.values().map(Process::memory).max().unwrap() / 1_000_000
}

pub fn setting<'a>(name: impl ToString, run: impl Fn() -> Run + 'a) -> Setting<'a> {
    (name.to_string(), Box::new(run))
}

impl From<&Report> for Run {
    fn from(report: &Report) -> Run {
        Run { rate: report.tx_per_second, p50: report.latency_ms.p50, p99: report.latency_ms.p99 }
    }
}

impl Run {
    /// From the latencies of all that was answered in `seconds`.
    pub fn of(mut latencies: Vec<std::time::Duration>, seconds: f64) -> Run {
        latencies.sort();
        let [p50, p99] = [50, 99]
            .map(|percent| latencies[latencies.len() * percent / 100].as_secs_f64() * 1000.0);
        Run { rate: latencies.len() as f64 / seconds, p50, p99 }
    }
}

impl Service {
    pub fn new(options: &str) -> Service {
        Service::frozen(running_bank(options))
    }

    pub fn frozen(cluster: Cluster) -> Service {
        // Once it has answered, its state is loaded.
        cluster.run(r#"call smallbank.balance {"account":0} --timeout 90"#).json(0);
        let service = Service(cluster);
        service.signal(libc::SIGSTOP);
        service
    }

    pub fn awake<T>(&self, work: impl FnOnce(&Cluster) -> T) -> T {
        self.signal(libc::SIGCONT);
        let done = work(&self.0);
        self.signal(libc::SIGSTOP);
        done
    }

    /// The setting that runs `iaccf bench` here with `options`.
    pub fn setting<'a>(&'a self, name: impl ToString, options: &'a str) -> Setting<'a> {
        setting(name, || self.awake(|cluster| bench(cluster, options)))
    }

    fn signal(&self, signal: i32) {
        self.0.replicas.values().for_each(|replica| replica.signal(signal));
    }
}

/// Runs each setting in turn, again and again, so that a machine's slow spell hits them alike.
pub fn in_turns<'a>(settings: impl IntoIterator<Item = Setting<'a>>) -> Vec<Row> {
    let settings: Vec<Setting> = settings.into_iter().collect();
    let turns: Vec<Vec<Run>> =
        (0..runs()).map(|_| settings.iter().map(|(_, run)| run()).collect()).collect();
    let row = |(at, (name, _)): (usize, &Setting)| {
        let all = |part: fn(&Run) -> f64| turns.iter().map(move |turn| part(&turn[at]));
        let median = Run {
            rate: median(all(|run| run.rate)),
            p50: median(all(|run| run.p50)),
            p99: median(all(|run| run.p99)),
        };
        Row { name: name.clone(), median, rates: all(|run| run.rate).collect() }
    };
    settings.iter().enumerate().map(row).collect()
}

/// One line for each row, with its throughput as a share of `base`.
pub fn compare(
    section: &mut Section,
    first_column: &str,
    rows: &[Row],
    base_name: &str,
    base: f64,
) {
    let line = |Row { name, median: Run { rate, p50, p99 }, rates }: &Row| {
        let [slowest, fastest] =
            [f64::min, f64::max].map(|pick| whole(rates.iter().copied().fold(*rate, pick)));
        format!(
            "{name} | {} | {slowest} to {fastest} | {:.2} | {p50:.0} | {p99:.0}",
            whole(*rate),
            rate / base
        )
    };
    let heading = format!(
        "{first_column} | tx/s | Slowest and fastest run | Of {base_name} | p50, ms | p99, ms"
    );
    section.table(&heading, rows.iter().map(line));
}
