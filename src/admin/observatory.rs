//! The recent past, in bounded memory. Actors write here; handlers copy out what they need.

use super::counters::Metrics;
use crate::actors::{Ballots, Observation, Standing};
use crate::protocol::{BatchRef, Index, Lineage, Reply, Rules, SeqNo};
use hdrhistogram::Histogram;
use serde::Serialize;
use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Instant, SystemTime};

const KEPT_BATCHES: usize = 24;
const KEPT_EVENTS: usize = 100;

pub(super) struct Observatory {
    pub metrics: Metrics,
    pub started: Instant,
    seen: Mutex<Seen>,
}

#[derive(Clone)]
pub(super) struct Seen {
    pub lineage: Lineage,
    pub standing: Option<Standing>,
    /// Those in force, once execution has a state.
    pub rules: Option<Rules>,
    /// Newest first, like the other lists.
    pub batches: VecDeque<Committed>,
    /// Those batches as they were when `standing` was taken, so that the two fit together.
    pub batches_then: VecDeque<Committed>,
    pub events: VecDeque<Event>,
    pub samples: VecDeque<Sample>,
    /// The actors, and then the pool.
    pub actors: Vec<ActorLoad>,
    /// The checkpoint being fetched, with the chunks here and in all.
    pub transfer: Option<(SeqNo, (usize, usize))>,
    /// Since the last sample.
    pub transactions: u64,
    pub latencies: Histogram<u64>,
}

#[derive(Clone)]
pub(super) struct Committed {
    pub batch: BatchRef,
    pub first_index: Index,
    pub count: u32,
    pub time: u64,
    pub ballots: Ballots,
}

#[derive(Clone, Serialize)]
pub(super) struct Event {
    pub time: u64,
    pub kind: &'static str,
    pub level: &'static str,
    pub text: String,
}

/// One second of service.
#[derive(Clone, Serialize)]
pub(super) struct Sample {
    pub time: u64,
    pub tx_per_second: f64,
    pub p50_ms: Option<u64>,
    pub p99_ms: Option<u64>,
}

/// One actor in the last second.
#[derive(Clone, Serialize)]
pub(super) struct ActorLoad {
    pub name: &'static str,
    pub implementation: &'static str,
    pub thread: usize,
    pub depth: usize,
    pub messages_per_second: f64,
    /// The share of the time that it spent working, or waiting for a core while it had work.
    pub busy: f64,
    pub dropped: u64,
}

pub(super) fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}

impl Observatory {
    pub fn new(lineage: Lineage) -> Observatory {
        let latencies = Histogram::new_with_max(600_000, 2).expect("valid bounds");
        let mut seen = Seen {
            lineage,
            standing: None,
            rules: None,
            batches: VecDeque::new(),
            batches_then: VecDeque::new(),
            events: VecDeque::new(),
            samples: VecDeque::new(),
            actors: Vec::new(),
            transfer: None,
            transactions: 0,
            latencies,
        };
        seen.note("state", "info", "The replica started".into());
        Observatory { metrics: Metrics::new(), started: Instant::now(), seen: Mutex::new(seen) }
    }

    pub fn seen(&self) -> MutexGuard<'_, Seen> {
        self.seen.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn record(&self, observation: &Observation) {
        self.metrics.count(observation);
        match observation {
            Observation::Standing(standing) => self.seen().on_standing(standing),
            Observation::Committed(batch, ballots) => {
                let (mut seen, header) = (self.seen(), batch.header());
                seen.transactions += u64::from(header.count);
                seen.batches.truncate(KEPT_BATCHES - 1);
                seen.batches.push_front(Committed {
                    batch: batch.reference(),
                    first_index: header.first_index,
                    count: header.count,
                    time: header.time,
                    ballots: ballots.clone(),
                });
                if let Some(last) = batch.transactions().last().filter(|last| {
                    last.is_governance() && matches!(last.outcome.reply, Reply::Result(_))
                }) {
                    seen.note(
                        "governance",
                        "info",
                        format!(
                            "{} committed at index {}",
                            last.request.procedure(),
                            header.next_index() - 1
                        ),
                    );
                }
            }
            Observation::LeftView { to, reason } => {
                self.seen().note("view_change", "warning", format!("Moved to view {to}: {reason}"))
            }
            Observation::CheckpointTaken(id) => self.seen().note(
                "checkpoint",
                "info",
                format!(
                    "Took the checkpoint after batch {}, with digest {:.16}",
                    id.seq, id.digest
                ),
            ),
            Observation::Transfer(seq, progress) => {
                self.seen().transfer = progress.map(|progress| (*seq, progress))
            }
            Observation::Latencies(latencies) => {
                let mut seen = self.seen();
                latencies.iter().for_each(|(latency, count)| {
                    seen.latencies.saturating_record_n(*latency, *count as u64)
                });
            }
            Observation::ProofSaved(id) => self.seen().note(
                "proof",
                "critical",
                format!(
                    "Saved proof {id:.16}: a replica signed messages that contradict each other"
                ),
            ),
            Observation::Rules(rules) => {
                let mut seen = self.seen();
                if seen.rules.replace(*rules).is_some_and(|earlier| earlier != *rules) {
                    seen.note("governance", "info", format!("Rules {rules} are in force"));
                }
            }
            Observation::Refused(..)
            | Observation::Query { .. }
            | Observation::Synced(_)
            | Observation::BadMessage
            | Observation::Cold(_) => {}
        }
    }
}

impl Seen {
    fn note(&mut self, kind: &'static str, level: &'static str, text: String) {
        // The most common kind gives way, so that frequent checkpoints push out no view change.
        if self.events.len() >= KEPT_EVENTS {
            let count = |kind: &str| self.events.iter().filter(|event| event.kind == kind).count();
            let surplus = self
                .events
                .iter()
                .enumerate()
                .max_by_key(|(at, event)| (count(event.kind), *at))
                .map(|(at, _)| at);
            surplus.and_then(|at| self.events.remove(at));
        }
        self.events.push_front(Event { time: now(), kind, level, text });
    }

    fn on_standing(&mut self, standing: &Standing) {
        self.lineage = standing.lineage.clone();
        self.batches_then.clone_from(&self.batches);
        let Some(before) = self.standing.replace(standing.clone()).map(|before| before.status)
        else {
            return;
        };
        let after = &standing.status;
        let lacks = |missing: &[(String, u64)], name: &String| {
            missing.iter().all(|(other, _)| other != name)
        };
        if before.epoch != after.epoch {
            self.note("governance", "info", format!("Configuration {} began", after.epoch));
        } else {
            after.missing.iter().filter(|(name, _)| lacks(&before.missing, name)).for_each(
                |(name, _)| self.note("peer", "warning", format!("{name} is unreachable")),
            );
            before
                .missing
                .iter()
                .filter(|(name, _)| lacks(&after.missing, name))
                .for_each(|(name, _)| self.note("peer", "info", format!("{name} is reachable")));
        }
        if before.state != after.state {
            let level =
                if after.state == crate::net::ReplicaState::Active { "info" } else { "warning" };
            self.note(
                "state",
                level,
                format!("This replica's state is now: {}", after.state.as_str().replace('_', " ")),
            );
        }
    }
}
