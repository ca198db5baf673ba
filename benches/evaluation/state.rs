//! What the size of the state costs, and checkpoints of it.

use crate::figures::whole;
use crate::page::Section;
use crate::plot::Plot;
use crate::service::{Row, Service, compare, in_turns};

/// The peak with each of `values` for this option of `local init`.
fn vary(option: &str, values: &[u32]) -> Vec<Row> {
    let services: Vec<Service> =
        values.iter().map(|value| Service::new(&format!("{option} {value}"))).collect();
    in_turns(
        services
            .iter()
            .zip(values)
            .map(|(service, value)| service.setting(whole(f64::from(*value)), "--presign")),
    )
}

pub fn accounts(section: &mut Section) {
    let counts = [100_000, 500_000, 1_000_000, 5_000_000];
    let rows = vary("--accounts", &counts);
    compare(section, "Accounts", &rows, "500,000", rows[1].median.rate);
    let points = counts.iter().zip(&rows).map(|(count, row)| (f64::from(*count), row.median.rate));
    section.plot(Plot {
        title: "Throughput against accounts",
        axes: ["Accounts", "Transactions a second"],
        lines: vec![("Four replicas", points.collect())],
    });
}

pub fn checkpoints(section: &mut Section) {
    let rows = vary("--checkpoint-interval", &[10_000, 50, 10]);
    compare(section, "Batches between checkpoints", &rows, "the first", rows[0].median.rate);
}
