//! Records what peers and clients sent. The verifier has checked every signature in it.

use super::Consensus;
use super::tree::{Awaited, Body, Node, Signatures};
use crate::actors::messages::{
    LeaveReason, Millis, Origin, ToExecution, ToNetwork, ToVerifier, ToViewChange,
};
use crate::actors::runtime::Outbox;
use crate::crypto::PublicKey;
use crate::net::{PeerMessage, PrePrepare};
use crate::protocol::{BatchRef, CommitCertificate, Evidence, Refusal, Request, Rules, Tail};
use std::sync::Arc;

/// Pre-prepares kept while their parents are fetched; the oldest go first.
const MAX_PROPOSALS: usize = 64;
/// How long a client's own copy of a request gets to arrive before the primary is asked for it.
const REQUEST_GRACE: Millis = 15;
/// A large batch means load, under which the copies are here already and wait for the verifier.
const REQUESTS_PER_FURTHER_MILLISECOND: u64 = 8;

impl Consensus {
    pub(super) fn on_peer(&mut self, from: PublicKey, message: PeerMessage, out: &mut Outbox) {
        match message {
            PeerMessage::Heartbeat(heartbeat) => self.on_heartbeat(from, heartbeat, out),
            PeerMessage::PrePrepare(proposal) => self.on_pre_prepare(proposal, out),
            PeerMessage::Prepare(batch, vote) => self.tallies.add_vote(&batch, vote),
            PeerMessage::Commit(batch, opening) => self.tallies.add_opening(&batch, opening),
            PeerMessage::Prepared(tail) => self.note_tail(&tail),
            PeerMessage::Committed(batch, openings) => {
                self.note_commit_certificate(&batch, &openings)
            }
            PeerMessage::Handovers(notices) => {
                notices.into_iter().for_each(|notice| self.adopt(notice, out))
            }
            PeerMessage::FetchRequests(batch, positions) => {
                self.serve_requests(from, &batch, &positions, out)
            }
            PeerMessage::Requests(requests) => self.on_requests(&requests),
            PeerMessage::FetchBatch(seq, id) => self.serve_batch(from, seq, id, out),
            PeerMessage::Batch(batch) => self.on_batch(batch, out),
            PeerMessage::Anchor(batch, path) => self.on_anchor(from, &batch, &path),
            PeerMessage::Chain(piece) => self.on_chain_piece(from, &piece, out),
            PeerMessage::ViewChange(configuration, change, tail)
                if configuration == self.epoch.id =>
            {
                self.witness.note(change);
                self.note_tail(&tail);
            }
            PeerMessage::Abstaining { recalling: true } => self.remind(from, out),
            PeerMessage::Abstaining { recalling: false } => {
                self.peers.note_abstention(&from, self.now.monotonic)
            }
            PeerMessage::Reminder(reminder) => self.on_reminder(from, &reminder),
            PeerMessage::Release(release) => {
                self.peers.note_release(&from, release, self.now.monotonic)
            }
            // These are for other actors.
            PeerMessage::ViewChange(..)
            | PeerMessage::Forward(_)
            | PeerMessage::FetchChain(_)
            | PeerMessage::Checkpoint(_) => {}
        }
    }

    fn on_pre_prepare(&mut self, proposal: Arc<PrePrepare>, out: &mut Outbox) {
        let batch = proposal.header.reference();
        if batch.configuration != self.epoch.id {
            return;
        }
        self.tallies.add_vote(&batch, proposal.vote);
        self.note_evidence(&batch, &proposal.evidence);
        if matches!(proposal.evidence, Evidence::First(_)) {
            // Its view-changes show that a quorum has reached its view.
            self.move_to(batch.view, LeaveReason::OthersAhead, out);
        }
        if batch.view != self.view() || batch.seq <= self.tree.committed().seq() {
            return;
        }
        out.send(ToViewChange::Heard {
            configuration: batch.configuration,
            replica: proposal.vote.replica,
            view: batch.view,
        });
        if self.proposals.entry(batch.seq).or_insert((batch.id, proposal)).0 != batch.id {
            self.leave(LeaveReason::Equivocation, out);
        } else if self.proposals.len() > MAX_PROPOSALS {
            self.proposals.pop_first();
        }
    }

    /// Hangs fetched batches and pre-prepares from their parents, and finds their requests.
    pub(super) fn connect_batches(&mut self, out: &mut Outbox) {
        self.tree.adopt_orphans();
        let mut malformed = None;
        for (id, proposal) in self.proposals.values() {
            if let Some(node) = self.tree.nodes.get_mut(id) {
                node.proposed = true;
            } else if let Some(parent) = self.tree.tip(&proposal.header.parent) {
                let under_load = proposal.requests.len() as u64 / REQUESTS_PER_FURTHER_MILLISECOND;
                let awaited = Awaited {
                    proposal: proposal.clone(),
                    requests: vec![None; proposal.requests.len()],
                    fetch_at: self.now.monotonic
                        + REQUEST_GRACE
                        + under_load.min(self.timeout() / 8),
                };
                match parent.extend(&proposal.header, &proposal.evidence) {
                    Ok(tip) => drop(self.tree.nodes.insert(
                        *id,
                        Node {
                            proposed: true,
                            signatures: Signatures::Good,
                            ..Node::new(tip, Body::Awaited(awaited))
                        },
                    )),
                    Err(reason) => malformed = Some(reason),
                }
            }
        }
        if let Some(reason) = malformed {
            self.leave(LeaveReason::BadBatch(reason.to_string()), out);
        }
        self.tree
            .awaited()
            .for_each(|(_, awaited)| awaited.gather_leading(|digest| self.pool.find(digest)));
        let highest = self.tallies.prepared().next_back();
        if let Some(prepared) = highest {
            self.move_to(prepared.view, LeaveReason::OthersAhead, out);
        }
    }

    fn on_requests(&mut self, requests: &[Request]) {
        let supplied: hashbrown::HashMap<_, _> =
            requests.iter().map(|request| (request.digest(), request)).collect();
        self.tree.awaited().for_each(|(_, awaited)| {
            awaited.gather(|digest| supplied.get(digest).copied().cloned())
        });
    }

    pub(super) fn on_fresh(
        &mut self,
        mut requests: Vec<Request>,
        forwarder: Option<PublicKey>,
        out: &mut Outbox,
    ) {
        let is_premature = |request: &mut Request| {
            request.announces().is_some_and(|rules| !self.quorum_knows(rules))
        };
        let premature: Vec<Request> = requests.extract_if(.., is_premature).collect();
        if !premature.is_empty() {
            out.send(ToNetwork::Refuse(Refusal::UnknownRules, premature));
        }
        requests.retain(|request| {
            self.signer.place().is_none()
                || !self.pool.insert(request, forwarder, self.now.monotonic)
        });
        if !requests.is_empty() {
            out.send(ToNetwork::Refuse(Refusal::Busy, requests));
        }
    }

    /// An announcement strands every replica that does not know its rules, so a quorum must.
    fn quorum_knows(&self, rules: Rules) -> bool {
        let configuration = &self.epoch.configuration;
        let releases =
            configuration.replicas.iter().filter_map(|replica| self.release_of(&replica.key));
        releases.filter(|release| release.knows >= rules).count() >= configuration.quorum()
    }

    pub(super) fn recheck_pool(&self, out: &mut Outbox) {
        out.send(ToExecution::Recheck(self.pool.all().cloned().collect()));
    }

    /// Has execution say what became of requests that left the pool without running.
    pub(super) fn screen_again(&self, requests: Vec<Request>, out: &mut Outbox) {
        if !requests.is_empty() {
            out.send(ToVerifier::Requests(Origin::Client, requests));
        }
    }

    pub(super) fn expire_requests(&mut self, out: &mut Outbox) {
        let expired = self.pool.take_expired(self.parameters.request_window);
        self.screen_again(expired, out);
    }

    pub(super) fn note_evidence(&mut self, batch: &BatchRef, evidence: &Evidence) {
        match evidence {
            Evidence::None => {}
            Evidence::Commit(earlier, openings) => self.note_commit_certificate(earlier, openings),
            Evidence::First(first) => {
                self.note_tail(&first.tail);
                for change in &first.view_changes {
                    self.signer.check_view_change(&batch.configuration, change);
                }
            }
        }
    }

    pub(super) fn note_tail(&mut self, tail: &Tail) {
        tail.0.iter().for_each(|prepared| {
            self.signer.check_votes(&prepared.header.reference(), &prepared.votes, &self.tree)
        });
        self.tallies.add_tail(tail);
    }

    pub(super) fn note_commit_certificate(
        &mut self,
        batch: &BatchRef,
        openings: &CommitCertificate,
    ) {
        self.signer.check_openings(batch, openings, &self.tree);
        self.tallies.add_commit_certificate(batch, openings);
    }
}
