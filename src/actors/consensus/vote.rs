//! Finds what the signer may vote for or open, and steers execution there.

use super::Consensus;
use super::tree::{Body, Signatures};
use crate::actors::messages::{LeaveReason, Observation, Order, ToExecution, ToVerifier};
use crate::actors::runtime::Outbox;
use crate::execution::Invalid;
use crate::protocol::{Batch, BatchId, BatchRef, Index, View, Vote};
use std::sync::Arc;

impl Consensus {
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
        let start = match self.signer.vote_in_view() {
            Some(last) if self.tree.nodes.contains_key(&last.id) => last.id,
            Some(_) => self.signer.is_last_vote_committed().then_some(committed)?,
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
        batch.leads().for_each(|(_, request)| self.pool.remove(request));
        self.pool.set_next_index(batch.header().next_index(), self.now.monotonic);
        let Some(node) = self.tree.nodes.get_mut(&batch.id()) else { return };
        node.valid = true;
        if let Body::Awaited(awaited) = &node.body {
            // An earlier order may have run this batch from a fetched body that nobody verified.
            let verified = awaited
                .requests
                .iter()
                .map(|request| request.as_ref().map(|request| request.digest()))
                .eq(batch.leads().map(|(_, request)| Some(request.digest())));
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
        let Some(head) = self.branch_head().filter(|_| self.may_sign()) else { return };
        for id in self.tree.path(&head) {
            let node = &self.tree.nodes[&id];
            let reference = node.tip.reference();
            if node.voted || !self.is_in_view(&reference) {
                continue;
            }
            let Some(batch) = node.batch().filter(|_| node.valid).cloned() else { return };
            if self.signer.is_new(&reference) && !self.is_timely(&batch) {
                return self.leave(LeaveReason::Clock, out);
            }
            if !self.has_good_signatures(&batch, out) {
                return;
            }
            self.signer.vote(&id, &mut self.tree);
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

    /// Opens our nonce for each batch that has prepared.
    pub(super) fn open(&mut self) {
        let unopened = self.tallies.iter().filter(|(_, tally)| !tally.opening);
        let voted: Vec<(BatchRef, Vote)> = unopened
            .filter_map(|(batch, tally)| Some((*batch, tally.own_vote.as_ref()?.0)))
            .collect();
        for (batch, vote) in voted {
            if let Some(tail) = self.tallies.tail(&batch, self.parameters.pipeline_depth)
                && self.signer.open(vote, tail)
            {
                self.tallies.mark_opening(&batch);
            }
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
        self.signer.enter(view);
        self.forget_proposals();
        self.report_progress(out);
    }

    pub(super) fn forget_proposals(&mut self) {
        self.proposals.clear();
        self.lead.forget_new_view();
        self.tree.drop_nodes(|node| node.batch().is_none());
        let confirmed = self
            .executing
            .iter()
            .take_while(|id| self.tree.nodes.get(*id).is_some_and(|node| node.valid))
            .count();
        self.executing.truncate(confirmed);
    }
}
