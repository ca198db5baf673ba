//! Watches for trouble that no machine can see: a stuck actor, a filling disk, a key in use twice,
//! clients turned away, and a log that nobody takes.

use super::Place;
use crate::actors::messages::{ColdStatus, Observation, Transmit};
use crate::actors::network::transport::{ConnectionLimits, Transport};
use crate::crypto::PublicKey;
use crate::data::{DataFolder, Room};
use crate::net::ServerMessage;
use crate::protocol::Lineage;
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// Time is counted in rounds, so that a pause of the whole process makes no actor look stuck.
const ROUND: Duration = Duration::from_secs(1);
/// For how many rounds something that has stopped happening is still reported.
const LINGER: u64 = 60;

/// What the last round found.
#[derive(Clone, Default)]
pub(crate) struct Findings {
    /// Says which actor is stuck. It is also among the warnings.
    pub stuck: Option<String>,
    /// The replicas whose key is in use twice.
    pub twins: Vec<String>,
    pub cold: ColdStatus,
    pub warnings: Vec<String>,
}

pub(super) struct Vitals {
    me: PublicKey,
    transport: Arc<Transport>,
    limits: ConnectionLimits,
    lineage: Mutex<Lineage>,
    disk_shortage: Mutex<Option<String>>,
    cold: Mutex<ColdStatus>,
    findings: Mutex<Findings>,
}

/// A running total, and how many rounds ago it last rose.
#[derive(Clone, Default)]
struct Trend {
    total: u64,
    still_for: u64,
}

impl Trend {
    fn still_for(&mut self, total: u64) -> u64 {
        self.still_for = if total == self.total { self.still_for + 1 } else { 0 };
        self.total = total;
        self.still_for
    }

    fn rose_lately(&mut self, total: u64) -> bool {
        self.still_for(total) < LINGER && total > 0
    }
}

impl Vitals {
    pub fn new(
        me: PublicKey,
        lineage: Lineage,
        transport: Arc<Transport>,
        limits: ConnectionLimits,
    ) -> Arc<Vitals> {
        let (lineage, disk_shortage, findings) = (lineage.into(), None.into(), Mutex::default());
        Arc::new(Vitals {
            me,
            transport,
            limits,
            lineage,
            disk_shortage,
            cold: Mutex::default(),
            findings,
        })
    }

    pub fn findings(&self) -> Findings {
        self.findings.lock().clone()
    }

    /// Learns the replicas' names, and how the cold folder stands.
    pub fn observe(&self, observation: &Observation) {
        match observation {
            Observation::Standing(standing) => self.lineage.lock().clone_from(&standing.lineage),
            Observation::Cold(status) => self.cold.lock().clone_from(status),
            _ => {}
        }
    }

    /// Adds the warnings to a status on its way to a client.
    pub fn annotate(&self, mut command: Transmit) -> Transmit {
        if let Transmit::Client(_, ServerMessage::Status(status)) = &mut command {
            status.warnings.extend(self.findings().warnings);
        }
        command
    }

    /// Apart from [`watch`](Self::watch), which a disk that hangs must not hold up.
    pub async fn watch_disk(self: Arc<Self>, data: DataFolder) {
        loop {
            let data = data.clone();
            if let Ok(Ok(room)) = tokio::task::spawn_blocking(move || Room::of(&data)).await {
                *self.disk_shortage.lock() = room.shortage();
            }
            tokio::time::sleep(ROUND).await;
        }
    }

    pub async fn watch(self: Arc<Self>, places: Vec<Place>) {
        let mut steps = vec![Trend::default(); places.len()];
        let (mut turned_away, mut dropped_lines) = (Trend::default(), Trend::default());
        loop {
            tokio::time::sleep(ROUND).await;
            let (stuck, twins) = (stuck_actor(&places, &mut steps), self.twins());
            let mut warnings = Vec::from_iter(stuck.clone());
            warnings.extend(twins.iter().map(|name| {
                format!("a copy of {name} seems to be running with the same key: its connections keep displacing each other; stop the copy before the two sign contradictions")
            }));
            warnings.extend(self.disk_shortage.lock().clone());
            let cold = self.cold.lock().clone();
            warnings.extend(cold.trouble.clone());
            if turned_away.rose_lately(self.transport.clients_turned_away()) {
                let cause = self.limits.shortage().unwrap_or_else(|| {
                    format!("`max_clients` allows only {}; raise it", self.limits.clients)
                });
                warnings.push(format!("clients were turned away in the last minute: {cause}"));
            }
            if dropped_lines.rose_lately(crate::logging::dropped_lines()) {
                warnings.push("log lines were dropped in the last minute: stderr does not take them; check what reads it".into());
            }
            self.publish(Findings { stuck, twins, cold, warnings });
        }
    }

    fn twins(&self) -> Vec<String> {
        let lineage = self.lineage.lock().clone();
        let keys = self.transport.keys_in_use_twice(self.me);
        keys.iter().filter_map(|key| Some(lineage.replica(key)?.name.clone())).collect()
    }

    fn publish(&self, findings: Findings) {
        let before = std::mem::replace(&mut *self.findings.lock(), findings.clone()).warnings;
        // Only figures change after the colon, and they are no news.
        let is_new = |warning: &&String| {
            before.iter().all(|old| old.split(':').next() != warning.split(':').next())
        };
        findings.warnings.iter().filter(is_new).for_each(|warning| tracing::warn!("{warning}"));
    }
}

fn stuck_actor(places: &[Place], steps: &mut [Trend]) -> Option<String> {
    let stalled = places.iter().zip(steps).filter_map(|(place, steps)| {
        let rounds = steps.still_for(place.pulse.steps.load(Relaxed));
        (ROUND * rounds as u32 >= place.pulse.patience).then_some((place, rounds))
    });
    // Those that share its thread stall too, but only the culprit is in the middle of a turn.
    let (place, rounds) = stalled.max_by_key(|(place, _)| place.pulse.in_turn.load(Relaxed))?;
    Some(format!(
        "the {} actor is stuck: it has made no progress for {rounds} s; check the disk, and restart the replica if this lasts",
        place.actor.replace('_', " ")
    ))
}
