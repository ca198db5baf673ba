//! `/metrics`. Every family, and every label of a counter, is there from the start.

use super::api::{Answer, ApiError};
use super::{Admin, accountability, status};
use crate::actors::Observation;
use crate::actors::consensus::LeaveReason;
use crate::protocol::{Refusal, Reply};
use actix_web::{HttpResponse, web};
use prometheus_client::encoding::text::{encode, encode_registry};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

type Counters = Family<[(&'static str, &'static str); 1], Counter>;
type Named<M> = Family<[(&'static str, String); 1], M>;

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
const REFUSALS: [&str; 7] =
    ["busy", "bad_signature", "wrong_service", "too_large", "unlisted", "expired", "not_found"];

/// What is counted as it happens. The rest is read when asked for.
pub(super) struct Metrics {
    registry: Registry,
    view_changes: Counters,
    outcomes: Counters,
    refusals: Counters,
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
            Observation::Synced(time) => self.sync_time.observe(time.as_secs_f64()),
            Observation::BadMessage => {
                self.bad_messages.inc();
            }
            Observation::CheckpointTaken(_) => {
                self.checkpoints.inc();
            }
            Observation::Standing(_) | Observation::Transfer(..) | Observation::ProofSaved(_) => {}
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

fn folder_bytes(folder: &Path) -> f64 {
    std::fs::read_dir(folder)
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(|entry| entry.metadata().ok())
        .map(|file| file.len() as f64)
        .sum()
}

/// The gauges, as they are now.
fn current(admin: &Admin) -> Registry {
    let mut registry = Registry::with_prefix("iaccf");
    let (lineage, standing) = {
        let seen = admin.observatory.seen();
        (seen.lineage.clone(), seen.standing.clone())
    };
    let read = |value: fn(&crate::actors::Standing) -> f64| standing.as_ref().map_or(0.0, value);
    let (free, size) = admin.data.space().unwrap_or_default();
    for (name, help, value) in [
        (
            "fault_margin",
            "How many more replicas may fail; below zero there is no quorum",
            read(|standing| status::fault_margin(standing) as f64),
        ),
        ("configuration", "Handovers so far", lineage.current().number as f64),
        ("view", "The current view", read(|standing| standing.status.view.0 as f64)),
        (
            "is_primary",
            "Whether this replica leads the view",
            read(|standing| standing.status.primary.into()),
        ),
        (
            "committed_index",
            "The last committed transaction",
            read(|standing| standing.status.committed_index.0 as f64),
        ),
        (
            "committed_batch",
            "The last committed batch",
            read(|standing| standing.status.committed_seq.0 as f64),
        ),
        (
            "lag_batches",
            "By how many batches a correct replica is ahead",
            read(|standing| standing.lag as f64),
        ),
        (
            "waiting_requests",
            "Requests waiting to be ordered",
            read(|standing| standing.waiting_requests as f64),
        ),
        (
            "oldest_waiting_request_seconds",
            "For how long the same request has been the oldest",
            read(|standing| standing.oldest_waiting as f64 / 1000.0),
        ),
        (
            "warnings",
            "Warnings in this replica's status",
            read(|standing| standing.status.warnings.len() as f64),
        ),
        (
            "misbehaviour_proofs",
            "Proofs of misbehaviour that this replica has saved",
            accountability::saved(admin).len() as f64,
        ),
        ("client_connections", "Connected clients", admin.instruments.client_count() as f64),
        ("store_bytes", "The size of the store", folder_bytes(&admin.data.store())),
        ("store_map_bytes", "The most that the store may grow to", admin.store_map_bytes as f64),
        ("ledger_bytes", "The size of the ledger", folder_bytes(&admin.data.ledger())),
        ("disk_free_bytes", "Free space where the data folder lies", free as f64),
        ("disk_size_bytes", "The size of that file system", size as f64),
    ] {
        let gauge = Gauge::<f64, AtomicU64>::default();
        gauge.set(value);
        registry.register(name, help, gauge);
    }
    let (backlogs, queues) = (admin.instruments.peer_backlogs(), Named::<Gauge>::default());
    for replica in &lineage.current().configuration.replicas {
        // The encoder does not escape label values.
        let name = replica.name.replace('\\', "\\\\").replace('"', "\\\"");
        queues
            .get_or_create(&[("peer", name)])
            .set(backlogs.get(&replica.key).map_or(0, |bytes| *bytes as i64));
    }
    registry.register("peer_queue_bytes", "Bytes waiting to be sent to each replica", queues);
    let (depths, dropped, busy) = (
        Named::<Gauge>::default(),
        Named::<Counter>::default(),
        Named::<Counter<f64, AtomicU64>>::default(),
    );
    for place in &admin.instruments.places {
        let label = [("actor", place.actor.to_owned())];
        depths.get_or_create(&label).set(place.gauges.depth.load(Relaxed) as i64);
        dropped.get_or_create(&label).inc_by(place.gauges.dropped.load(Relaxed));
        busy.get_or_create(&label)
            .inc_by(place.gauges.busy_microseconds.load(Relaxed) as f64 / 1e6);
    }
    registry.register("mailbox_depth", "Messages waiting for each actor", depths);
    registry.register("mailbox_dropped", "Messages dropped at a full mailbox", dropped);
    registry.register("actor_busy_seconds", "Time that each actor has spent working", busy);
    registry
}

pub(super) async fn render(admin: web::Data<Admin>) -> Answer {
    let mut text = String::new();
    encode_registry(&mut text, &admin.observatory.metrics.registry)
        .and_then(|()| encode(&mut text, &current(&admin)))
        .map_err(ApiError::unavailable)?;
    Ok(HttpResponse::Ok()
        .content_type("application/openmetrics-text; version=1.0.0; charset=utf-8")
        .body(text))
}
