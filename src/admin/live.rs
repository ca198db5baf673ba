//! What the dashboard's pages show as it happens: once, or as server-sent events.

use super::api::{Answer, ApiError};
use super::observatory::now;
use super::{Admin, status};
use crate::actors::Ballots;
use crate::protocol::{BatchRef, Lineage, ReplicaId};
use actix_web::{HttpResponse, web};
use serde::Serialize;
use serde_json::{Value, json};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// An actor's messages handled, and microseconds busy.
type Totals = (u64, u64);

const INTERVAL: Duration = Duration::from_secs(1);
const KEPT_SAMPLES: usize = 300;

/// One second of service.
#[derive(Clone, Serialize)]
pub(super) struct Sample {
    time: u64,
    tx_per_second: f64,
    p50_ms: Option<u64>,
    p99_ms: Option<u64>,
}

/// One actor in the last second.
#[derive(Clone, Serialize)]
pub(super) struct ActorLoad {
    name: &'static str,
    implementation: &'static str,
    thread: usize,
    depth: usize,
    messages_per_second: f64,
    /// The share of the time that it spent working, or waiting for a core while it had work.
    busy: f64,
    dropped: u64,
}

pub(super) async fn sample_forever(admin: web::Data<Admin>) {
    let places = &admin.instruments.places;
    let totals = || {
        places
            .iter()
            .map(|place| {
                (place.gauges.handled.load(Relaxed), place.gauges.busy_microseconds.load(Relaxed))
            })
            .collect::<Vec<_>>()
    };
    let (mut before, mut since) = (totals(), Instant::now());
    loop {
        let (after, seconds) = (
            totals(),
            std::mem::replace(&mut since, Instant::now()).elapsed().as_secs_f64().max(0.5),
        );
        let load =
            |(place, (before, after)): (&crate::actors::Place, (&Totals, &Totals))| ActorLoad {
                name: place.actor,
                implementation: place.implementation,
                thread: place.thread,
                depth: place.gauges.depth.load(Relaxed),
                messages_per_second: ((after.0 - before.0) as f64 / seconds).round(),
                busy: ((after.1 - before.1) as f64 / 1e6 / seconds).min(1.0),
                dropped: place.gauges.dropped.load(Relaxed),
            };
        let actors = places.iter().zip(before.iter().zip(&after)).map(load).collect();
        {
            let mut seen = admin.observatory.seen();
            let [p50_ms, p99_ms] = [0.5, 0.99].map(|quantile| {
                (!seen.latencies.is_empty()).then(|| seen.latencies.value_at_quantile(quantile))
            });
            let sample = Sample {
                time: now(),
                tx_per_second: (std::mem::take(&mut seen.transactions) as f64 / seconds).round(),
                p50_ms,
                p99_ms,
            };
            seen.latencies.reset();
            seen.samples.truncate(KEPT_SAMPLES - 1);
            seen.samples.push_front(sample);
            seen.actors = actors;
        }
        before = after;
        tokio::time::sleep(INTERVAL).await;
    }
}

/// The names of these replicas in the configuration of `batch`.
pub(super) fn names(
    lineage: &Lineage,
    batch: &BatchRef,
    ids: impl IntoIterator<Item = ReplicaId>,
) -> Vec<String> {
    let configuration = lineage.epoch(&batch.configuration).ok().map(|epoch| &epoch.configuration);
    ids.into_iter().filter_map(|id| Some(configuration?.replica(id).ok()?.name.clone())).collect()
}

fn document(admin: &Admin) -> Value {
    let seen = admin.observatory.seen().clone();
    let (lineage, quorum) = (&seen.lineage, seen.lineage.current().configuration.quorum());
    let row = |batch: &BatchRef, count: Option<u32>, ballots: &Ballots, phase: &str| {
        let [voted, opened] =
            [&ballots.voted, &ballots.opened].map(|ids| names(lineage, batch, ids.iter().copied()));
        json!({ "seq": batch.seq, "view": batch.view, "id": batch.id, "count": count, "phase": phase, "voted": voted, "opened": opened, "first_index": null, "time": null })
    };
    let in_flight = seen.standing.iter().flat_map(|standing| standing.in_flight.iter().rev());
    let in_flight = in_flight.map(|(batch, count, ballots)| {
        row(
            batch,
            *count,
            ballots,
            if ballots.voted.len() >= quorum { "prepared" } else { "pre_prepared" },
        )
    });
    let committed = seen.batches_then.iter().map(|committed| {
        let mut row = row(&committed.batch, Some(committed.count), &committed.ballots, "committed");
        (row["first_index"], row["time"]) = (json!(committed.first_index), json!(committed.time));
        row
    });
    json!({
        "status": status::document(admin), "samples": seen.samples, "events": seen.events, "actors": seen.actors,
        "batches": in_flight.chain(committed).collect::<Vec<_>>(), "parameters": lineage.genesis().parameters,
        "transfer": seen.transfer.map(|(seq, (received, total))| json!({ "checkpoint": seq, "received": received, "total": total })),
    })
}

pub(super) async fn once(admin: web::Data<Admin>) -> HttpResponse {
    HttpResponse::Ok().json(document(&admin))
}

/// Each event is made only when the browser has taken the last, so nothing queues for a slow one.
pub(super) async fn stream(admin: web::Data<Admin>) -> Answer {
    let seat = admin
        .streams
        .clone()
        .try_acquire_owned()
        .map_err(|_| ApiError::unavailable("too many dashboards are open"))?;
    let events = futures_util::stream::unfold(
        (admin, seat, Duration::ZERO),
        |(admin, seat, pause)| async move {
            tokio::time::sleep(pause).await;
            let event = web::Bytes::from(format!("retry: 1000\ndata: {}\n\n", document(&admin)));
            Some((Ok::<_, ApiError>(event), (admin, seat, INTERVAL)))
        },
    );
    Ok(HttpResponse::Ok().content_type("text/event-stream").streaming(events))
}
