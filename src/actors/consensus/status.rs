//! The replica's account of itself, for operators.

use super::Consensus;
use crate::actors::network::ToNetwork;
use crate::actors::{Observation, Outbox, PeerStanding, Standing};
use crate::net::{ReplicaState, ReplicaStatus};
use crate::protocol::{Replica, ReplicaId};

pub(super) const DATA_LOST: &str = "this replica was shown a signature of its own that it does not remember, so its data was lost or restored from a backup. It signs nothing more with this key: make a new one with `iaccf replica init`, and have the members vote it in with `rotate_replica_key`";

/// Batches in flight that are reported.
const MAX_SHOWN: usize = 32;

impl Consensus {
    pub(super) fn publish_status(&mut self, out: &mut Outbox) {
        let (status, now) = (self.status(), self.now.monotonic);
        if status.warnings != self.pulse.warnings {
            status.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
            self.pulse.warnings = status.warnings.clone();
        }
        if self.pool.oldest().is_none() || self.pool.oldest() != self.pulse.oldest.0 {
            self.pulse.oldest = (self.pool.oldest(), now);
        }
        let own = (self.view(), self.tree.committed().seq());
        let standing = |(id, replica): (u8, &Replica)| PeerStanding {
            position: if self.me == Some(ReplicaId(id)) {
                Some(own)
            } else {
                self.peers
                    .get(&replica.key)
                    .map(|peer| (peer.heartbeat.view, peer.heartbeat.committed))
            },
            behind: self.peers.get(&replica.key).map_or(0, |peer| {
                if peer.heard_at < self.live_since() {
                    (own.1 - peer.heartbeat.committed.0).0
                } else {
                    peer.behind
                }
            }),
            last_vote: self.tallies.last_vote_of(ReplicaId(id)).map(|(batch, _)| batch),
            can_vote: if self.me == Some(ReplicaId(id)) {
                !self.promises.amnesia && self.damaged.is_empty()
            } else {
                !self.abstains(&replica.key)
            },
        };
        let in_flight =
            self.tallies.iter().filter(|(batch, _)| self.is_in_view(batch) && batch.seq > own.1);
        out.send(Observation::Standing(Box::new(Standing {
            lineage: self.lineage.clone(),
            status: status.clone(),
            replicas: (0..).zip(&self.epoch.configuration.replicas).map(standing).collect(),
            in_flight: in_flight
                .map(|(batch, tally)| {
                    (
                        *batch,
                        self.tree.tip(&batch.id).map(|tip| tip.header().count),
                        tally.ballots(),
                    )
                })
                .take(MAX_SHOWN)
                .collect(),
            lag: self.lag(),
            waiting_requests: self.pool.len(),
            oldest_waiting: now - self.pulse.oldest.1,
        })));
        out.send(ToNetwork::Status(status));
    }

    pub(super) fn status(&self) -> ReplicaStatus {
        let (missing, committed) = (self.missing(), self.tree.committed().header());
        ReplicaStatus {
            state: self.state(missing.len()),
            epoch: self.epoch.number,
            view: self.view(),
            primary: self.is_primary(),
            committed_seq: committed.seq,
            committed_index: committed.next_index() - 1,
            missing,
            warnings: self.warnings(),
        }
    }

    fn state(&self, missing: usize) -> ReplicaState {
        let configuration = &self.epoch.configuration;
        let in_earlier_views = self.peers.live(self.live_since()).filter(|(_, peer)| {
            peer.heartbeat.epoch == self.epoch.number && peer.heartbeat.view < self.view()
        });
        let branch_lost = self.vote_in_view().is_some_and(|last| {
            !self.last_vote_committed && !self.tree.nodes.contains_key(&last.id)
        });
        if self.promises.amnesia {
            ReplicaState::DataLost
        } else if self.is_voted_out() {
            ReplicaState::Retiring
        } else if !self.damaged.is_empty() {
            ReplicaState::Repairing
        } else if self.is_catching_up() || self.is_loading() {
            ReplicaState::CatchingUp
        } else if self.me.is_none() {
            ReplicaState::Joining
        } else if missing + self.abstainers().count() > configuration.faults() {
            ReplicaState::NoQuorum
        } else if self.recall.is_some() {
            ReplicaState::CatchingUp
        } else if branch_lost || in_earlier_views.count() >= configuration.quorum() {
            ReplicaState::Following
        } else if self.is_settled() {
            ReplicaState::Active
        } else {
            ReplicaState::ChangingView
        }
    }

    /// The peers that answer, but cannot vote.
    fn abstainers(&self) -> impl Iterator<Item = &Replica> {
        self.epoch.configuration.replicas.iter().filter(|replica| self.abstains(&replica.key))
    }

    fn missing(&self) -> Vec<(String, u64)> {
        let others = self
            .epoch
            .configuration
            .replicas
            .iter()
            .filter(|replica| replica.key != self.key.public());
        let silence = |since: u64| self.now.monotonic.saturating_sub(since);
        let silent = others.filter_map(|replica| match self.peers.get(&replica.key) {
            Some(peer) => (peer.heard_at < self.live_since())
                .then(|| (replica.name.clone(), silence(peer.heard_at))),
            None => Some((
                replica.name.clone(),
                silence(self.pulse.started_at.unwrap_or(self.now.monotonic)),
            )),
        });
        silent.collect()
    }

    fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        let tolerance = self.epoch.configuration.settings.clock_tolerance_ms as i64;
        for (sign, direction) in [(1, "behind"), (-1, "ahead of")] {
            if let Some(lead) = self
                .peers
                .vouched(&self.epoch, self.live_since(), |peer| sign * peer.clock_lead)
                .filter(|lead| *lead > tolerance)
            {
                let amount = if lead < 90_000 {
                    format!("over {} s", tolerance / 1000)
                } else {
                    format!("about {} minutes", lead.saturating_add(30_000) / 60_000)
                };
                warnings.push(format!(
                    "this machine's clock is {amount} {direction} the other replicas'; set it right"
                ));
            }
        }
        if let Some((seq, _)) = self.damaged.first() {
            warnings.push(format!(
                "batch {seq} is damaged on disk; nothing is signed until a peer has replaced it"
            ));
        }
        warnings.extend(self.abstainers().map(|replica| {
            format!(
                "{} answers but cannot vote, so it counts as failed; see its own status",
                replica.name
            )
        }));
        if self.promises.amnesia {
            warnings.push(DATA_LOST.into());
        }
        warnings
    }
}
