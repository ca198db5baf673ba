//! The primary's part: starting its view, and proposing as fast as the pipeline allows.

use super::Consensus;
use super::tree::Signatures;
use crate::actors::messages::{NewView, ToExecution};
use crate::actors::runtime::Outbox;
use crate::protocol::{Batch, BatchId, Evidence, FirstEvidence, Header, Request, Tail, ViewChange};
use std::sync::Arc;

#[derive(Default)]
pub(super) struct Lead {
    /// Whether execution is making a batch for us.
    proposing: bool,
    /// What this view's first batch must extend.
    new_view: Option<NewView>,
}

impl Lead {
    /// The lock that this view's first batch must extend, once that is known.
    pub fn lock_to_extend(&self) -> Option<&Header> {
        self.new_view.as_ref()?.tail.head()
    }

    pub fn forget_new_view(&mut self) {
        self.new_view = None;
    }
}

impl Consensus {
    pub(super) fn on_new_view(&mut self, advice: NewView) {
        if advice.configuration == self.epoch.id
            && advice.view == self.view()
            && self.signer.vote_in_view().is_none()
        {
            self.note_tail(&advice.tail);
            self.lead.new_view = Some(advice);
        }
    }

    /// No timer is involved: a lone request goes at once, and batches grow while the pipeline is full.
    pub(super) fn propose(&mut self, out: &mut Outbox) {
        if self.lead.proposing || !self.may_sign() || !self.is_primary() {
            return;
        }
        let plan = match self.signer.vote_in_view() {
            Some(last) => self.plan_next(last.id),
            None => self.plan_first(),
        };
        let Some((parent, evidence, requests)) = plan else { return };
        let Some(draft) = self
            .tree
            .tip(&parent)
            .map(|tip| tip.draft(self.epoch.id, self.view(), self.now.wall, &evidence))
        else {
            return;
        };
        if self.execute_to(&parent, out) {
            // Execution undoes whatever it has beyond the parent.
            self.executing.truncate(self.tree.path(&parent).len());
            self.lead.proposing = true;
            out.send(ToExecution::Propose(Box::new(self.order(draft, evidence, requests))));
        }
    }

    fn plan_next(&self, parent: BatchId) -> Option<(BatchId, Evidence, Vec<Request>)> {
        self.pool.oldest()?;
        let tip = self.tree.tip(&parent).filter(|tip| !tip.has_ended())?;
        // After a restart the pool still holds the requests of batches that have yet to run again.
        if self.tree.nodes.get(&parent).is_some_and(|node| !node.voted) {
            return None;
        }
        let evidence = match tip.evidence_due() {
            Some(earlier) => Evidence::Commit(earlier, self.tallies.commit_certificate(&earlier)?),
            None => Evidence::None,
        };
        Some((
            parent,
            evidence,
            self.pool.candidates(&self.epoch.configuration.settings, tip.seq().0),
        ))
    }

    /// The first batch extends the highest lock or, at the bottom, the batch that made the configuration.
    fn plan_first(&self) -> Option<(BatchId, Evidence, Vec<Request>)> {
        let (view_changes, lock_tail): (&[ViewChange], &Tail) = match &self.lead.new_view {
            Some(advice) => (&advice.view_changes, &advice.tail),
            None if self.view().0 == 0 => (&[], &Tail::default()),
            None => return None,
        };
        let (parent, tail, handover) = match (lock_tail.head(), self.succession.handovers().last())
        {
            (Some(lock), _) => (lock.id(), lock_tail.clone(), None),
            (None, Some(notice)) => {
                (self.epoch.id, notice.tail.clone(), Some(notice.handover.clone()))
            }
            (None, None) => (self.epoch.id, Tail::default(), None),
        };
        Some((
            parent,
            Evidence::First(Box::new(FirstEvidence {
                tail,
                handover,
                view_changes: view_changes.to_vec(),
            })),
            Vec::new(),
        ))
    }

    pub(super) fn on_proposed(
        &mut self,
        batch: Option<Arc<Batch>>,
        rejected: Vec<Request>,
        out: &mut Outbox,
    ) {
        self.lead.proposing = false;
        rejected.iter().for_each(|request| self.pool.remove(request));
        self.screen_again(rejected, out);
        let Some(batch) = batch else { return };
        self.on_executed(batch.clone());
        if !self.is_in_view(&batch.reference()) || !self.may_sign() {
            return;
        }
        match self.tree.insert(batch.clone()) {
            Some(Ok(node)) => {
                (node.proposed, node.valid, node.signatures) = (true, true, Signatures::Good);
                self.executing = self.tree.path(&batch.id());
                // At once, so that nothing can come between this batch and our promise to it.
                self.vote(out);
            }
            Some(Err(reason)) => self.leave(super::LeaveReason::BadBatch(reason.to_string()), out),
            None => {}
        }
    }
}
