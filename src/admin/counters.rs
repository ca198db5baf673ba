//! The metrics that are counted as things happen. Every label is there from the start.

use crate::actors::Observation;
use crate::actors::consensus::LeaveReason;
use crate::protocol::{Refusal, Reply};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

type Counters = Family<[(&'static str, &'static str); 1], Counter>;

const LEAVE_REASONS: [&str; 8] = [
    "silence",
    "stuck_batch",
    "starved_request",
    "no_new_view",
    "others_ahead",
    "equivocation",
    "bad_batch",
    "clock",
];
const REFUSALS: [&str; 10] = [
    "busy",
    "bad_signature",
    "wrong_service",
    "too_large",
    "unlisted",
    "expired",
    "not_found",
    "unknown_rules",
    "no_bundles",
    "bad_bundle",
];

/// What is counted as it happens. The rest is read when asked for.
pub(super) struct Metrics {
    pub registry: Registry,
    view_changes: Counters,
    outcomes: Counters,
    refusals: Counters,
    queries: Counters,
    query_fuel: Counter,
    query_latency: Histogram,
    bad_messages: Counter,
    checkpoints: Counter,
    latency: Histogram,
    batch_size: Histogram,
    sync_time: Histogram,
}

impl Metrics {
    pub fn new() -> Metrics {
        let mut registry = Registry::with_prefix("iaccf");
        let mut counters =
            |name: &str, help: &str, label: &'static str, values: &[&'static str]| {
                let family = Counters::default();
                values.iter().for_each(|value| drop(family.get_or_create(&[(label, *value)])));
                registry.register(name, help, family.clone());
                family
            };
        let view_changes =
            counters("view_changes", "Views left, by reason", "reason", &LEAVE_REASONS);
        let outcomes = counters(
            "transactions",
            "Transactions committed since the start, by outcome",
            "outcome",
            &["result", "error"],
        );
        let refusals = counters(
            "refusals",
            "Requests refused before ordering, by reason",
            "reason",
            &REFUSALS,
        );
        let queries = counters(
            "queries",
            "Queries answered or refused, by outcome",
            "outcome",
            &["result", "error", "busy", "too_large", "unlisted", "not_found"],
        );
        let mut histogram = |name: &str, help: &str, start: f64, length: u16| {
            let histogram = Histogram::new(exponential_buckets(start, 2.0, length));
            registry.register(name, help, histogram.clone());
            histogram
        };
        let latency = histogram(
            "request_latency_seconds",
            "From a request's arrival to its commit",
            0.001,
            15,
        );
        let batch_size =
            histogram("batch_transactions", "Transactions in a committed batch", 1.0, 14);
        let sync_time =
            histogram("sync_seconds", "One write and sync of the ledger", 0.000_125, 15);
        let query_latency =
            histogram("query_latency_seconds", "From a query's arrival to its answer", 0.001, 15);
        let query_fuel = Counter::default();
        registry.register("query_fuel", "Fuel charged for queries", query_fuel.clone());
        let (bad_messages, checkpoints) = (Counter::default(), Counter::default());
        registry.register(
            "bad_peer_messages",
            "Messages from peers that failed their checks",
            bad_messages.clone(),
        );
        registry.register("checkpoints", "Checkpoints taken", checkpoints.clone());
        Metrics {
            registry,
            view_changes,
            outcomes,
            refusals,
            queries,
            query_fuel,
            query_latency,
            bad_messages,
            checkpoints,
            latency,
            batch_size,
            sync_time,
        }
    }

    pub fn count(&self, observation: &Observation) {
        match observation {
            Observation::Committed(batch, _) => {
                let errors = batch
                    .transactions()
                    .iter()
                    .filter(|transaction| matches!(transaction.outcome.reply, Reply::Error(_)))
                    .count();
                self.outcomes.get_or_create(&[("outcome", "error")]).inc_by(errors as u64);
                self.outcomes
                    .get_or_create(&[("outcome", "result")])
                    .inc_by((batch.transactions().len() - errors) as u64);
                self.batch_size.observe(batch.header().count.into());
            }
            Observation::LeftView { reason, .. } => {
                self.view_changes.get_or_create(&[("reason", leave_label(reason))]).inc();
            }
            Observation::Refused(refusal, count) => {
                self.refusals
                    .get_or_create(&[("reason", refusal_label(*refusal))])
                    .inc_by(*count as u64);
            }
            Observation::Latencies(latencies) => latencies.iter().for_each(|(latency, count)| {
                (0..*count).for_each(|_| self.latency.observe(*latency as f64 / 1000.0))
            }),
            Observation::Query { outcome, fuel, waited } => {
                let label = match outcome {
                    Ok(true) => "result",
                    Ok(false) => "error",
                    Err(refusal) => refusal_label(*refusal),
                };
                self.queries.get_or_create(&[("outcome", label)]).inc();
                self.query_fuel.inc_by(*fuel);
                if outcome.is_ok() {
                    self.query_latency.observe(*waited as f64 / 1000.0);
                }
            }
            Observation::Synced(time) => self.sync_time.observe(time.as_secs_f64()),
            Observation::BadMessage => {
                self.bad_messages.inc();
            }
            Observation::CheckpointTaken(_) => {
                self.checkpoints.inc();
            }
            Observation::Standing(_)
            | Observation::Rules(_)
            | Observation::Transfer(..)
            | Observation::Cold(_)
            | Observation::ProofSaved(_) => {}
        }
    }
}

fn leave_label(reason: &LeaveReason) -> &'static str {
    LEAVE_REASONS[match reason {
        LeaveReason::Silence => 0,
        LeaveReason::StuckBatch => 1,
        LeaveReason::StarvedRequest => 2,
        LeaveReason::NoNewView => 3,
        LeaveReason::OthersAhead => 4,
        LeaveReason::Equivocation => 5,
        LeaveReason::BadBatch(_) => 6,
        LeaveReason::Clock => 7,
    }]
}

fn refusal_label(refusal: Refusal) -> &'static str {
    REFUSALS.get(refusal as usize).unwrap_or(&"other")
}
