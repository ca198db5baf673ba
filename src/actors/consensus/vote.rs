//! The rules under which a replica votes, opens its nonce, and leaves a view.

use super::gate::Held;
use super::tree::{Body, Signatures};
use super::{Consensus, LeaveReason};
use crate::actors::execution::{Order, ToExecution};
use crate::actors::verifier::ToVerifier;
use crate::actors::{Observation, Outbox};
use crate::execution::Invalid;
use crate::ledger::Entry;
use crate::protocol::{Batch, BatchId, BatchRef, Index, View, ViewChange, Vote};
use std::sync::Arc;

impl Consensus {
    /// Our last vote, if it was in this view.
    pub(super) fn vote_in_view(&self) -> Option<BatchRef> {
        self.promises.last_vote.filter(|last| last.view == self.view())
    }

    /// The end of the one branch that we may vote for in this view: it descends from our last vote,
    /// and the primary proposed each batch of it. `None` if there is none yet, or if ours lost.
    fn branch_head(&self) -> Option<BatchId> {
        let proposed = || {
            self.tree
                .nodes
                .values()
                .filter(|node| node.proposed && self.is_in_view(&node.tip.reference()))
        };
        let committed = self.tree.committed().id();
        let start = match self.vote_in_view() {
            Some(last) if self.tree.nodes.contains_key(&last.id) => last.id,
            Some(_) => self.last_vote_committed.then_some(committed)?,
            None if self.is_settled() => committed,
            None => proposed()
                .filter(|node| node.tip.header().first)
                .min_by_key(|node| node.tip.seq())?
                .tip
                .id(),
        };
        std::iter::successors(Some(start), |parent| {
            proposed().find(|node| node.tip.header().parent == *parent).map(|node| node.tip.id())
        })
        .last()
    }

    pub(super) fn execute_branch(&mut self, out: &mut Outbox) {
        if let Some(head) = self.branch_head() {
            self.execute_to(&head, out);
        }
    }

    /// Steers execution to `head`, as far as requests are at hand. Says whether it got there.
    pub(super) fn execute_to(&mut self, head: &BatchId, out: &mut Outbox) -> bool {
        let path = self.tree.path(head);
        let shared =
            path.iter().zip(&self.executing).take_while(|(wanted, sent)| wanted == sent).count();
        for (depth, id) in path.iter().enumerate().skip(shared) {
            let node = &self.tree.nodes[id];
            let Some(requests) = node.requests() else { return false };
            out.send(ToExecution::Execute(Box::new(self.order(
                node.tip.header().clone(),
                node.evidence().clone(),
                requests,
            ))));
            self.executing.truncate(depth);
            self.executing.push(*id);
        }
        true
    }

    pub(super) fn order(
        &self,
        header: crate::protocol::Header,
        evidence: crate::protocol::Evidence,
        requests: Vec<crate::protocol::Request>,
    ) -> Order {
        Order {
            header,
            evidence,
            requests,
            committed: self.tree.committed().seq(),
            view: self.view(),
        }
    }

    pub(super) fn on_executed(&mut self, batch: Arc<Batch>) {
        batch.requests().for_each(|request| self.pool.remove(request));
        self.pool.set_next_index(batch.header().next_index(), self.now.monotonic);
        let Some(node) = self.tree.nodes.get_mut(&batch.id()) else { return };
        node.valid = true;
        if let Body::Awaited(awaited) = &node.body {
            // An earlier order may have run this batch from a fetched body that nobody verified.
            let verified = awaited
                .requests
                .iter()
                .map(|request| request.as_ref().map(|request| request.digest()))
                .eq(batch.requests().map(|request| Some(request.digest())));
            node.signatures = if verified { Signatures::Good } else { Signatures::Unchecked };
            node.body = Body::Complete(batch);
        }
    }

    pub(super) fn on_invalid(
        &mut self,
        batch: BatchId,
        view: View,
        reason: Invalid,
        out: &mut Outbox,
    ) {
        if view == self.view() && self.executing.contains(&batch) {
            self.leave(LeaveReason::BadBatch(reason.to_string()), out);
        }
    }

    pub(super) fn on_execution_ready(&mut self, next_index: Option<Index>) {
        self.execution_ready = next_index.is_some();
        if let Some(next_index) = next_index {
            self.pool.set_next_index(next_index, self.now.monotonic);
        }
    }

    pub(super) fn on_signatures_checked(
        &mut self,
        batch: BatchId,
        forged: Option<Index>,
        out: &mut Outbox,
    ) {
        let Some(node) = self.tree.nodes.get_mut(&batch) else { return };
        let reference = node.tip.reference();
        match forged {
            None => node.signatures = Signatures::Good,
            Some(index) if self.is_in_view(&reference) => {
                self.leave(LeaveReason::BadBatch(Invalid::Forged(index).to_string()), out)
            }
            Some(_) => {}
        }
    }

    /// Votes for this view's batches, oldest first, as far as we have found them valid ourselves.
    pub(super) fn vote(&mut self, out: &mut Outbox) {
        let (Some(me), Some(head)) = (self.signer(), self.branch_head()) else { return };
        for id in self.tree.path(&head) {
            let node = &self.tree.nodes[&id];
            let reference = node.tip.reference();
            if node.voted || !self.is_in_view(&reference) {
                continue;
            }
            let Some(batch) = node.batch().filter(|_| node.valid).cloned() else { return };
            // After a restart we vote again for the same batches, in the same bytes.
            let is_new = self.promises.last_vote.is_none_or(|last| last.rank() < reference.rank());
            if is_new && !self.is_timely(&batch) {
                return self.leave(LeaveReason::Clock, out);
            }
            if !self.has_good_signatures(&batch, out) {
                return;
            }
            if is_new {
                (self.promises.last_vote, self.last_vote_committed) = (Some(reference), false);
            }
            self.store_chain(&id);
            self.tree.nodes.entry(id).and_modify(|node| node.voted = true);
            self.gate.after_sync(Held::Vote(batch, Vote::sign(&self.key, me, &reference)));
        }
    }

    fn is_timely(&self, batch: &Batch) -> bool {
        let parent_time =
            self.tree.tip(&batch.header().parent).map_or(0, |parent| parent.header().time);
        batch.header().time
            <= parent_time.max(
                self.now.wall.saturating_add(self.epoch.configuration.settings.clock_tolerance_ms),
            )
    }

    fn has_good_signatures(&mut self, batch: &Arc<Batch>, out: &mut Outbox) -> bool {
        let Some(node) = self.tree.nodes.get_mut(&batch.id()) else { return false };
        if node.signatures == Signatures::Unchecked {
            node.signatures = Signatures::Checking;
            out.send(ToVerifier::CheckSignatures(batch.clone()));
        }
        node.signatures == Signatures::Good
    }

    /// Has `id` and its ancestors written to the ledger.
    pub(super) fn store_chain(&mut self, id: &BatchId) {
        for id in self.tree.path(id) {
            if let Some(node) = self.tree.nodes.get_mut(&id).filter(|node| !node.stored) {
                node.stored = true;
                self.gate.persist(Entry::Batch(
                    node.batch().expect("only whole chains are voted for or committed").clone(),
                ));
            }
        }
    }

    /// Opens our nonce for each batch that has prepared, after raising the lock to it. Once we have
    /// left the batch's view that would hide a lock, so it is never done.
    pub(super) fn open(&mut self) {
        if self.signer().is_none() {
            return;
        }
        let unopened =
            self.tallies.iter().filter(|(batch, tally)| !tally.opening && self.is_in_view(batch));
        let voted: Vec<(BatchRef, Vote)> = unopened
            .filter_map(|(batch, tally)| Some((*batch, tally.own_vote.as_ref()?.0)))
            .collect();
        for (batch, vote) in voted {
            let Some(tail) = self.tallies.tail(&batch, self.parameters.pipeline_depth) else {
                continue;
            };
            if self.promises.lock.is_none_or(|lock| lock.rank() <= batch.rank()) {
                (self.promises.lock, self.lock_tail) = (Some(batch), tail.clone());
            }
            self.tallies.mark_opening(&batch);
            self.gate.persist(Entry::Tail(tail));
            self.gate.after_sync(Held::Opening(batch, vote.open(&self.key, &batch)));
        }
    }

    pub(super) fn leave(&mut self, reason: LeaveReason, out: &mut Outbox) {
        self.move_to(self.view() + 1, reason, out);
    }

    /// Raises the view. Nothing is undone yet: the next first batch says which branch goes on.
    pub(super) fn move_to(&mut self, view: View, reason: LeaveReason, out: &mut Outbox) {
        if view <= self.view() {
            return;
        }
        tracing::info!("moving from view {} to view {view}: {reason}", self.view());
        out.send(Observation::LeftView { to: view, reason });
        self.promises.view = view;
        self.forget_proposals();
        self.send_view_change();
        self.report_progress(out);
    }

    pub(super) fn forget_proposals(&mut self) {
        self.proposals.clear();
        self.new_view = None;
        self.tree.drop_nodes(|node| node.batch().is_none());
        let confirmed = self
            .executing
            .iter()
            .take_while(|id| self.tree.nodes.get(*id).is_some_and(|node| node.valid))
            .count();
        self.executing.truncate(confirmed);
    }

    /// Sends our view-change. The lock cannot move until it moves into this view, so sending it
    /// again, even after a restart, gives the same bytes.
    pub(super) fn send_view_change(&mut self) {
        let lock = self.promises.lock.map(|lock| lock.rank());
        if let Some(me) = self.signer()
            && self.view().0 > 0
            && lock.is_none_or(|lock| lock.view < self.view())
        {
            let change = ViewChange::sign(&self.key, me, &self.epoch.id, self.view(), lock);
            self.gate.after_sync(Held::ViewChange(self.epoch.id, change, self.lock_tail.clone()));
        }
    }
}
