//! `/metrics`. Every family is there from the start.

use super::context::Admin;
use super::error::{Answer, ApiError};
use super::{accountability, status};
use crate::actors::Standing;
use crate::data::{Room, folder_bytes};
use crate::protocol::Lineage;
use actix_web::{HttpResponse, web};
use prometheus_client::encoding::text::{encode, encode_registry};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

type Named<M> = Family<[(&'static str, String); 1], M>;

/// The gauges, as they are now.
fn current(admin: &Admin) -> Registry {
    let mut registry = Registry::with_prefix("iaccf");
    let (lineage, standing, findings) = status::current(admin);
    let read = |value: fn(&Standing) -> f64| standing.as_ref().map_or(0.0, value);
    let room = Room::of(&admin.data).unwrap_or_default();
    let rules = admin.observatory.seen().rules;
    for (name, help, value) in [
        (
            "fault_margin",
            "How many more replicas may fail; below zero there is no quorum",
            read(|standing| status::fault_margin(standing) as f64),
        ),
        ("configuration", "Handovers so far", lineage.current().number as f64),
        (
            "rules",
            "The rules in force; 0 until this replica has a state",
            rules.map_or(0.0, |rules| rules.0.into()),
        ),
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
        (
            "actor_stuck",
            "Whether an actor has stopped making progress",
            findings.stuck.is_some().into(),
        ),
        ("client_connections", "Connected clients", admin.instruments.client_count() as f64),
        ("store_bytes", "The size of the store", room.store as f64),
        (
            "store_map_bytes",
            "The most that the store may grow to: its size and the free space",
            (room.store + room.free) as f64,
        ),
        (
            "ledger_bytes",
            "The size of the ledger in the data folder",
            folder_bytes(&admin.data.ledger()) as f64,
        ),
        (
            "cold_trouble",
            "Whether the cold folder is away, slow or full, or has lost a file",
            findings.cold.trouble.is_some().into(),
        ),
        (
            "cold_segments",
            "Segments of the ledger that have moved to the cold folder",
            findings.cold.moved.into(),
        ),
        (
            "cold_waiting_segments",
            "Segments that are due to move there",
            findings.cold.waiting.into(),
        ),
        ("disk_free_bytes", "Free space where the data folder lies", room.free as f64),
        ("disk_size_bytes", "The size of that file system", room.disk as f64),
    ] {
        let gauge = Gauge::<f64, AtomicU64>::default();
        gauge.set(value);
        registry.register(name, help, gauge);
    }
    register_releases(&mut registry, standing.as_ref(), &lineage);
    let (backlogs, queues) = (admin.instruments.peer_backlogs(), Named::<Gauge>::default());
    let twins = Named::<Gauge>::default();
    for replica in &lineage.current().configuration.replicas {
        queues
            .get_or_create(&[("peer", replica.name.clone())])
            .set(backlogs.get(&replica.key).map_or(0, |bytes| *bytes as i64));
        twins
            .get_or_create(&[("replica", replica.name.clone())])
            .set(findings.twins.contains(&replica.name).into());
    }
    registry.register("key_in_use_twice", "Whether a copy of each replica seems to run", twins);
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
    let (pool_busy, lines) = (Counter::<f64, AtomicU64>::default(), Counter::<u64>::default());
    pool_busy.inc_by(admin.instruments.pool.gauges.busy_microseconds.load(Relaxed) as f64 / 1e6);
    lines.inc_by(crate::logging::dropped_lines());
    registry.register("pool_busy_seconds", "Time that chores have taken on the pool", pool_busy);
    registry.register("log_lines_dropped", "Log lines that stderr did not take", lines);
    registry
}

fn register_releases(registry: &mut Registry, standing: Option<&Standing>, lineage: &Lineage) {
    let knows = Named::<Gauge>::default();
    let releases = Family::<[(&str, String); 2], Gauge>::default();
    for (place, replica) in lineage.current().configuration.replicas.iter().enumerate() {
        let release = standing.and_then(|standing| standing.replicas.get(place)?.release);
        let name = ("replica", replica.name.clone());
        let version = release.map_or("unknown".into(), |release| release.to_string());
        releases.get_or_create(&[name.clone(), ("release", version)]).set(1);
        knows.get_or_create(&[name]).set(release.map_or(0, |release| release.knows.0.into()));
    }
    registry.register("replica_release", "Always 1; a label has each replica's release", releases);
    registry.register(
        "replica_knows_rules",
        "The highest rules that each replica knows; 0 while it is silent",
        knows,
    );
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
