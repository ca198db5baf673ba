//! The service under measurement, and the way that settings take turns on it.

use crate::cluster::Cluster;
use crate::table::Runs;
use iaccf::client::load::Report;

pub const ACCOUNTS: u32 = 500_000;

fn setting(name: &str, default: usize) -> usize {
    std::env::var(name)
        .map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

pub fn seconds() -> usize {
    setting("IACCF_SECONDS", 5)
}

/// Four replicas of SmallBank, with the default settings.
pub fn smallbank() -> Cluster {
    Cluster::running(&format!("--app smallbank --accounts {ACCOUNTS}"))
}

/// One run of `iaccf bench` with these further options.
pub fn bench(cluster: &Cluster, options: &str) -> Report {
    serde_json::from_value(cluster.run(&format!("bench --seconds {} {options}", seconds())).json(0))
        .unwrap()
}

/// Runs each setting in turn, again and again, so that a machine's slow spell hits them alike.
pub fn in_turns<S>(
    settings: &[(&str, S)],
    mut run: impl FnMut(&S) -> Report,
) -> Vec<(String, Runs)> {
    let mut rows: Vec<(String, Runs)> =
        settings.iter().map(|(name, _)| (name.to_string(), Runs::default())).collect();
    for _ in 0..setting("IACCF_RUNS", 5) {
        for ((_, setting), (_, runs)) in settings.iter().zip(&mut rows) {
            runs.0.push(run(setting));
        }
    }
    rows
}
