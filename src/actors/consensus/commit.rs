//! Committing: a commit certificate commits its batch and every ancestor.

use super::Consensus;
use super::gate::Held;
use crate::actors::messages::{LeaveReason, Millis, Observation, ToNetwork};
use crate::actors::runtime::{Halt, Outbox};
use crate::ledger::{Commit, Entry};
use crate::protocol::{Batch, BatchId, BatchRef, ChainTip, CommitCertificate, CommitProof};
use std::sync::Arc;

/// Since when a commit has been put off so that we can vote first.
#[derive(Default)]
pub(super) struct HoldBack(Option<Millis>);

impl HoldBack {
    pub fn is_on(&self) -> bool {
        self.0.is_some()
    }
}

impl Consensus {
    /// Commits each certified batch whose chain we hold, oldest first so that each keeps its own proof.
    pub(super) fn commit_certified(&mut self, out: &mut Outbox) {
        self.commit_handed_over(out);
        for batch in self.tallies.committed().collect::<Vec<_>>() {
            if self.contradicts_chain(&batch) {
                return self.stop_at_fork(batch, self.tallies.commit_certificate(&batch));
            }
            // A quorum can sign a name whose view and place are not those of the batch.
            if !self.holds_chain(&batch.id)
                || self.tree.nodes[&batch.id].tip.reference() != batch
                || self.must_vote_before(&self.tree.nodes[&batch.id].tip.clone())
            {
                continue;
            }
            let Some(openings) = self.tallies.commit_certificate(&batch) else { continue };
            if self.tree.nodes[&batch.id].tip.has_ended() {
                self.end_configuration(&batch.id, openings, out);
            } else {
                self.commit_node(&batch.id, CommitProof::direct(openings), out);
            }
        }
        self.end_committed_configuration(out);
    }

    /// Whether `id` is uncommitted, and we have it and all its ancestors whole.
    pub(super) fn holds_chain(&self, id: &BatchId) -> bool {
        self.tree.nodes.contains_key(id)
            && self.tree.path(id).iter().all(|id| self.tree.nodes[id].batch().is_some())
    }

    /// Whether to put off committing `tip`. The primary must show a certificate for each batch, and
    /// one that commits through a descendant may lack ours. Skipping it would then stall the view,
    /// which one faulty backup could arrange again and again. The wait is bounded.
    pub(super) fn must_vote_before(&mut self, tip: &ChainTip) -> bool {
        let head = tip.reference();
        let ancestors = tip.run().iter().rev().zip(0..).skip(1).map(|(id, depth)| BatchRef {
            id: *id,
            seq: head.seq - depth,
            ..head
        });
        let mut skipped = ancestors
            .filter(|batch| batch.seq > self.tree.committed().seq() && self.is_in_view(batch));
        let owed = skipped.any(|batch| {
            self.tallies.commit_certificate(&batch).is_none()
                && !self.tree.nodes.get(&batch.id).is_some_and(|node| node.voted)
        });
        let (now, patience) = (self.now.monotonic, self.timeout() / 2);
        owed && self.may_sign() && now < *self.hold_back.0.get_or_insert(now) + patience
    }

    fn contradicts_chain(&self, batch: &BatchRef) -> bool {
        let committed = self.tree.committed();
        let depth = committed.seq().0.checked_sub(batch.seq.0);
        depth
            .and_then(|depth| committed.run().iter().nth_back(depth as usize))
            .is_some_and(|ours| *ours != batch.id)
    }

    pub(super) fn commit_node(&mut self, id: &BatchId, proof: CommitProof, out: &mut Outbox) {
        self.signer.store_chain(id, &mut self.tree);
        let batches: Vec<_> = self
            .tree
            .path(id)
            .iter()
            .filter_map(|id| self.tree.nodes[id].batch().cloned())
            .collect();
        self.commit(&batches, self.tree.nodes[id].tip.clone(), proof, out);
    }

    /// Commits `batches`, which are stored and lead from the committed batch to `tip`.
    pub(super) fn commit(
        &mut self,
        batches: &[Arc<Batch>],
        tip: ChainTip,
        proof: CommitProof,
        out: &mut Outbox,
    ) {
        let (head, depth) = (tip.reference(), self.parameters.pipeline_depth);
        for batch in batches {
            self.signer.note_committed(&batch.reference());
            self.tallies.learn_header(batch.header());
            self.note_for_loading(batch.header());
            out.send(Observation::Committed(
                batch.clone(),
                self.tallies
                    .get(&batch.reference())
                    .map(|tally| tally.ballots())
                    .unwrap_or_default(),
            ));
            out.send(ToNetwork::Committed(
                batch.clone(),
                (batch.id() == head.id).then(|| Box::new(proof.clone())),
            ));
        }
        self.signer.gate().persist(Entry::Commit(Commit {
            header: tip.header().clone(),
            run: tip.run().len() as u64,
            proof,
        }));
        self.tree.commit(tip);
        self.tallies.prune(head.seq - 2 * depth);
        self.executing.retain(|id| self.tree.nodes.contains_key(id));
        self.proposals = self.proposals.split_off(&(head.seq + 1));
        self.hold_back.0 = None;
        self.pulse.note_progress(self.now.monotonic);
        if head.configuration == self.epoch.id {
            self.move_to(head.view, LeaveReason::OthersAhead, out);
        }
        out.send(ToNetwork::Status(self.status()));
    }

    /// More than f replicas are faulty. Keeps the other side's certificate for an audit, and stops.
    pub(super) fn stop_at_fork(&mut self, batch: BatchRef, openings: Option<CommitCertificate>) {
        let Some(openings) = openings.filter(|_| self.signer.stop_at_fork()) else { return };
        self.signer.gate().persist(Entry::Conflict(batch, openings));
        let reason = format!(
            "batch {} ({}) has a commit certificate that contradicts this replica's ledger, so more than f replicas misbehaved; both sides are kept in its data folder for an audit",
            batch.seq, batch.id
        );
        self.signer.gate().after_sync(Held::Halt(Halt::Failed(reason)));
    }
}
