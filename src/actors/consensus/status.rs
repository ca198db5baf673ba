//! The replica's account of itself, for operators.

use super::Consensus;
use super::signer::DATA_LOST;
use crate::actors::messages::{Millis, Observation, PeerStanding, Standing, ToNetwork};
use crate::actors::runtime::Outbox;
use crate::net::{ReplicaState, ReplicaStatus};
use crate::protocol::{Replica, ReplicaId};

/// Batches in flight that are reported.
const MAX_SHOWN: usize = 32;

/// What the last report found.
#[derive(Default)]
pub(super) struct Report {
    first_at: Option<Millis>,
    /// The oldest waiting request, and since when it has been that.
    oldest: (Option<u64>, Millis),
    warnings: Vec<String>,
}

impl Consensus {
    pub(super) fn publish_status(&mut self, out: &mut Outbox) {
        self.report.first_at.get_or_insert(self.now.monotonic);
        let (status, now) = (self.status(), self.now.monotonic);
        if status.warnings != self.report.warnings {
            status.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
            self.report.warnings = status.warnings.clone();
        }
        if self.pool.oldest().is_none() || self.pool.oldest() != self.report.oldest.0 {
            self.report.oldest = (self.pool.oldest(), now);
        }
        let own = (self.view(), self.tree.committed().seq());
        let standing = |(id, replica): (u8, &Replica)| PeerStanding {
            position: if self.signer.place() == Some(ReplicaId(id)) {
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
            release: self.release_of(&replica.key),
            can_vote: if self.signer.place() == Some(ReplicaId(id)) {
                self.signer.is_sound()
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
            oldest_waiting: now - self.report.oldest.1,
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
        let branch_lost = self.signer.vote_in_view().is_some_and(|last| {
            !self.signer.is_last_vote_committed() && !self.tree.nodes.contains_key(&last.id)
        });
        if self.signer.has_amnesia() {
            ReplicaState::DataLost
        } else if self.is_voted_out() {
            ReplicaState::Retiring
        } else if !self.signer.damaged().is_empty() {
            ReplicaState::Repairing
        } else if self.is_catching_up() || self.is_loading() {
            ReplicaState::CatchingUp
        } else if self.signer.place().is_none() {
            ReplicaState::Joining
        } else if missing + self.abstainers().count() > configuration.faults() {
            ReplicaState::NoQuorum
        } else if self.signer.recall().is_some() {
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
            .filter(|replica| replica.key != self.signer.key());
        let silence = |since: u64| self.now.monotonic.saturating_sub(since);
        let silent = others.filter_map(|replica| match self.peers.get(&replica.key) {
            Some(peer) => (peer.heard_at < self.live_since())
                .then(|| (replica.name.clone(), silence(peer.heard_at))),
            None => Some((
                replica.name.clone(),
                silence(self.report.first_at.unwrap_or(self.now.monotonic)),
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
        if let Some((seq, _)) = self.signer.damaged().first() {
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
        if self.signer.has_amnesia() {
            warnings.push(DATA_LOST.into());
        }
        warnings
    }
}
