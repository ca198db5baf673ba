//! More replicas: real ones as far as one machine carries them, and simulated ones beyond.

use crate::common::memory::CheckedOnce;
use crate::figures::whole;
use crate::page::Section;
use crate::plot::Plot;
use crate::receipts::signature_seconds;
use crate::service::{Service, compare, cores, in_turns};
use crate::world::{Setup, T, World};
use iaccf::protocol::Parameters;
use std::sync::Arc;

const REAL: [usize; 4] = [4, 7, 10, 16];
const SIMULATED: [usize; 6] = [4, 7, 10, 16, 32, 64];
const BATCHES: usize = 10;
/// Transactions in a batch of the projection; about what a batch holds at the peak.
const BATCH: f64 = 1000.0;

/// What one batch of one transaction costs.
struct Cost {
    messages: f64,
    bytes: f64,
    /// Of other replicas' signatures, by one backup.
    checks: f64,
}

fn simulate(replicas: usize) -> Cost {
    let mut world =
        World::founded(Setup { replicas, parameters: Parameters::default(), ..Setup::default() });
    let backup = Arc::new(CheckedOnce::default());
    world.nodes[1].signatures = Some(backup.clone());
    world.start_all();
    // Until the pipeline's depth is reached, batches carry no evidence.
    world.put_many(3);
    world.run_for(T / 4);
    let checked = backup.distinct();
    world.count_bytes = true;
    world.put_many(BATCHES);
    world.run_for(T / 4);
    Cost {
        messages: world.counts.peer_messages as f64 / BATCHES as f64,
        bytes: world.counts.peer_bytes as f64 / BATCHES as f64,
        checks: (backup.distinct() - checked - BATCHES) as f64 / BATCHES as f64,
    }
}

pub fn measured_and_projected(section: &mut Section) {
    let services = REAL.map(|replicas| Service::new(&format!("--replicas {replicas}")));
    let rows =
        in_turns(services.iter().map(|service| service.setting(service.0.size, "--presign")));
    drop(services);
    compare(section, "Replicas on one machine", &rows, "the first", rows[0].median.rate);

    let (per_transaction, per_check) = (cores() / (4.0 * rows[0].median.rate), signature_seconds());
    let costs = SIMULATED.map(|replicas| (replicas, simulate(replicas)));
    let projection = |cost: &Cost| cores() / (per_transaction + cost.checks * per_check / BATCH);
    let line = |(replicas, cost): &(usize, Cost)| {
        let figures =
            [cost.messages, cost.bytes, cost.checks, (projection(cost) / 1000.0).round() * 1000.0];
        format!("{replicas} | {}", figures.map(whole).join(" | "))
    };
    section.table(
        "Simulated replicas | Messages a batch | Their bytes | Replicas' signatures that a backup checks | Projected tx/s, not measured",
        costs.iter().map(line),
    );
    section.plot(Plot {
        title: "Throughput against replicas",
        axes: ["Replicas", "Transactions a second"],
        lines: vec![
            (
                "Measured, all on one machine",
                REAL.iter().zip(&rows).map(|(size, row)| (*size as f64, row.median.rate)).collect(),
            ),
            (
                "Projected, one machine each",
                costs.iter().map(|(size, cost)| (*size as f64, projection(cost))).collect(),
            ),
        ],
    });
}
