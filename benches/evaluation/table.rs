//! Medians, and Markdown tables of them.

use iaccf::client::load::Report;

/// Several runs of one setting.
#[derive(Default)]
pub struct Runs(pub Vec<Report>);

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
}

impl Runs {
    pub fn throughput(&self) -> f64 {
        median(self.rates())
    }

    fn rates(&self) -> impl Iterator<Item = f64> {
        self.0.iter().map(|report| report.tx_per_second)
    }
}

/// One row for each setting, with its throughput as a share of `base`.
pub fn print(rows: &[(String, Runs)], base_name: &str, base: f64) {
    println!("| Setting | tx/s | Slowest and fastest run | Of {base_name} | p50, ms | p99, ms |");
    println!("|---|--:|--:|--:|--:|--:|");
    for (name, runs) in rows {
        println!(
            "| {name} | {:.0} | {:.0} to {:.0} | {:.2} | {:.1} | {:.1} |",
            runs.throughput(),
            runs.rates().fold(f64::MAX, f64::min),
            runs.rates().fold(0.0, f64::max),
            runs.throughput() / base,
            median(runs.0.iter().map(|report| report.latency_ms.p50)),
            median(runs.0.iter().map(|report| report.latency_ms.p99)),
        );
    }
}
