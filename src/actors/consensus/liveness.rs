//! Heartbeats, resending and forwarding: what keeps the protocol going when messages are lost.

use super::Consensus;
use super::pool::within;
use crate::actors::messages::{Audience, Millis, Progress, ToNetwork, ToViewChange};
use crate::actors::runtime::Outbox;
use crate::crypto::PublicKey;
use crate::net::{Heartbeat, MAX_FORWARDED_REQUESTS, PeerMessage, Release};
use crate::protocol::Refusal;

const HEARTBEATS_PER_TIMEOUT: u64 = 5;
const RESENDS_PER_TIMEOUT: u64 = 6;
const MAX_FORWARDED_BYTES: usize = 1 << 20;
/// A configuration can be 100 KB, so a few are sent at a time.
const MAX_HANDOVERS_AT_ONCE: usize = 8;

#[derive(Default)]
pub(super) struct Pulse {
    /// When we last committed.
    progress_at: Millis,
    heartbeat_due: Millis,
    /// When to resend, if nothing commits meanwhile.
    resend_due: Option<Millis>,
    /// Whether peers were last told that the current configuration has taken over.
    taken_over: Option<bool>,
    stalled: bool,
}

impl Pulse {
    pub fn progress_at(&self) -> Millis {
        self.progress_at
    }

    pub fn note_progress(&mut self, now: Millis) {
        (self.progress_at, self.resend_due, self.stalled) = (now, None, false);
    }
}

impl Consensus {
    pub(super) fn keep_alive(&mut self, out: &mut Outbox) {
        let now = self.now.monotonic;
        if self.pulse.taken_over.replace(self.has_taken_over()) != Some(self.has_taken_over()) {
            self.publish_membership(out);
        }
        let pause = self.timeout() / RESENDS_PER_TIMEOUT;
        if self.signer.place().is_none() || !(self.batch_waits() || self.pool.oldest().is_some()) {
            (self.pulse.resend_due, self.pulse.stalled) = (None, false);
        } else if now >= *self.pulse.resend_due.get_or_insert(now + pause) {
            (self.pulse.resend_due, self.pulse.stalled) = (Some(now + pause), true);
            self.resend(Audience::Configuration, out);
            if !self.is_settled() {
                self.signer.send_view_change();
            }
        }
        if now >= self.pulse.heartbeat_due {
            self.pulse.heartbeat_due = now + self.timeout() / HEARTBEATS_PER_TIMEOUT;
            self.send_heartbeat(Audience::Connected, out);
            self.publish_status(out);
            self.tallies.prune(self.tree.committed().seq() - 2 * self.parameters.pipeline_depth);
            let overdue = self.pool.take_overdue(now);
            if !overdue.is_empty() {
                out.send(ToNetwork::Refuse(Refusal::Busy, overdue));
            }
        }
        self.report_progress(out);
    }

    /// Whether this view owes us a commit.
    fn batch_waits(&self) -> bool {
        !self.is_settled()
            || self.tree.committed().has_ended()
            || self.hold_back.is_on()
            || !self.proposals.is_empty()
            || self.tree.nodes.values().any(|node| self.is_in_view(&node.tip.reference()))
    }

    pub(super) fn report_progress(&mut self, out: &mut Outbox) {
        let oldest_request = self.dues.round(&mut self.pool, &self.epoch.configuration);
        let committed = self.tree.committed().header();
        out.send(ToViewChange::Progress(Progress {
            epoch: self.epoch.clone(),
            me: self.signer.place(),
            view: self.view(),
            settled: self.is_settled(),
            committed: committed.seq,
            next_index: committed.next_index(),
            batch_waits: self.batch_waits(),
            oldest_request,
            paused: !self.may_sign() || self.is_catching_up(),
        }));
    }

    pub(super) fn send_heartbeat(&self, audience: Audience, out: &mut Outbox) {
        let heartbeat = Heartbeat {
            epoch: self.epoch.number,
            view: self.view(),
            committed: self.tree.committed().seq(),
            clock: self.now.wall,
            stalled: self.pulse.stalled,
        };
        out.send(ToNetwork::ToPeers(audience, PeerMessage::Heartbeat(heartbeat)));
        out.send(ToNetwork::ToPeers(audience, PeerMessage::Release(Release::own())));
        self.say_if_abstaining(audience, out);
    }

    fn say_if_abstaining(&self, audience: Audience, out: &mut Outbox) {
        if self.signer.place().is_some() && !self.may_sign() {
            let recalling = self.signer.recall().is_some() && !self.signer.has_amnesia();
            out.send(ToNetwork::ToPeers(audience, PeerMessage::Abstaining { recalling }));
        }
    }

    /// What the replica with this key runs, which may be us.
    pub(super) fn release_of(&self, key: &PublicKey) -> Option<Release> {
        if *key == self.signer.key() {
            Some(Release::own())
        } else {
            self.peers.release(key, self.live_since())
        }
    }

    /// Whether `peer` has lately said that it cannot vote.
    pub(super) fn abstains(&self, peer: &PublicKey) -> bool {
        let lately = 3 * self.timeout() / HEARTBEATS_PER_TIMEOUT;
        let said_at = self.peers.get(peer).and_then(|peer| peer.abstained_at);
        said_at.is_some_and(|at| self.now.monotonic < at + lately)
    }

    pub(super) fn on_connected(&mut self, peer: PublicKey, out: &mut Outbox) {
        self.send_heartbeat(Audience::One(peer), out);
    }

    pub(super) fn on_heartbeat(&mut self, from: PublicKey, heartbeat: Heartbeat, out: &mut Outbox) {
        if heartbeat.epoch < self.epoch.number {
            let missed = self
                .succession
                .handovers()
                .iter()
                .skip(heartbeat.epoch as usize)
                .take(MAX_HANDOVERS_AT_ONCE);
            out.send_to(from, PeerMessage::Handovers(missed.cloned().collect()));
        }
        if self.lineage.replica(&from).is_none() {
            return;
        }
        let newly_here =
            self.peers.get(&from).is_none_or(|peer| peer.heartbeat.epoch != heartbeat.epoch);
        self.peers.record(from, heartbeat, self.tree.committed().seq(), self.now);
        let Some(replica) = self
            .epoch
            .configuration
            .replica_id(&from)
            .filter(|_| heartbeat.epoch == self.epoch.number)
        else {
            return;
        };
        out.send(ToViewChange::Heard {
            configuration: self.epoch.id,
            replica,
            view: heartbeat.view,
        });
        if self.signer.recall().is_some_and(|recall| recall.awaits(&from)) {
            self.say_if_abstaining(Audience::One(from), out);
        }
        if (heartbeat.stalled || newly_here)
            && self.peers.may_help(&from, self.now.monotonic, self.timeout() / RESENDS_PER_TIMEOUT)
        {
            self.resend(Audience::One(from), out);
        }
    }

    /// Sends again what we have said about this view's recent batches.
    fn resend(&self, audience: Audience, out: &mut Outbox) {
        if self.signer.place().is_none() {
            return;
        }
        let mut send = |message: PeerMessage| out.send(ToNetwork::ToPeers(audience, message));
        let (committed, depth) = (self.tree.committed().seq(), self.parameters.pipeline_depth);
        for (batch, tally) in self
            .tallies
            .iter()
            .filter(|(batch, _)| self.is_in_view(batch) && batch.seq + depth > committed)
        {
            match (self.tallies.commit_certificate(batch), &tally.own_vote) {
                (Some(openings), _) => send(PeerMessage::Committed(*batch, openings)),
                (None, Some((vote, whole))) => {
                    send(self.vote_message(whole, *vote));
                    tally
                        .own_opening
                        .into_iter()
                        .for_each(|opening| send(PeerMessage::Commit(*batch, opening)));
                }
                (None, None) => {}
            }
        }
        if self.signer.lock().is_some_and(|lock| lock.view == self.view()) {
            send(PeerMessage::Prepared(self.signer.lock_tail().clone()));
        }
    }

    /// A client may have reached only us, so the primary gets a chance before it is suspected.
    pub(super) fn forward_oldest(&self, out: &mut Outbox) {
        if !self.is_primary() {
            out.send_to(
                self.primary_key(),
                PeerMessage::Forward(within(
                    self.pool.ready().take(MAX_FORWARDED_REQUESTS),
                    MAX_FORWARDED_BYTES,
                )),
            );
        }
    }
}
