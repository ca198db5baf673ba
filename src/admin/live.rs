//! What the dashboard's pages show as it happens: once, or as server-sent events.

use super::context::Admin;
use super::error::{Answer, ApiError};
use super::names::names;
use super::observatory::{ActorLoad, Sample, now};
use super::{accountability, status};
use crate::actors::Ballots;
use crate::protocol::BatchRef;
use actix_web::http::Method;
use actix_web::{HttpResponse, web};
use serde_json::{Value, json};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// An actor's messages handled, and microseconds busy.
type Totals = (u64, u64);

const INTERVAL: Duration = Duration::from_secs(1);
const KEPT_SAMPLES: usize = 300;

pub(super) async fn sample_forever(admin: web::Data<Admin>) {
    let places =
        [&admin.instruments.places[..], std::slice::from_ref(&admin.instruments.pool)].concat();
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
    let (pool, actors) = seen.actors.split_last().unzip();
    json!({
        "status": status::document(admin), "samples": seen.samples, "events": seen.events, "actors": actors.unwrap_or_default(), "pool": pool,
        "saved_proofs": accountability::saved(admin).len(),
        "batches": in_flight.chain(committed).collect::<Vec<_>>(), "parameters": lineage.genesis().parameters,
        "transfer": seen.transfer.map(|(seq, (received, total))| json!({ "checkpoint": seq, "received": received, "total": total })),
    })
}

pub(super) async fn once(admin: web::Data<Admin>) -> HttpResponse {
    HttpResponse::Ok().json(document(&admin))
}

/// Each event is made only when the browser has taken the last, so nothing queues for a slow one.
pub(super) async fn stream(admin: web::Data<Admin>, method: Method) -> Answer {
    let mut response = HttpResponse::Ok();
    // Otherwise nginx holds events back until its buffer is full.
    response.content_type("text/event-stream").insert_header(("x-accel-buffering", "no"));
    if method == Method::HEAD {
        return Ok(response.finish());
    }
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
    Ok(response.streaming(events))
}
