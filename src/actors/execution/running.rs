//! Executing, undoing and committing batches, and handing state to the checkpoint actor.

use super::lend::Lender;
use crate::actors::messages::{
    Millis, Observation, Order, Origin, ToCheckpoint, ToConsensus, ToNetwork, ToVerifier,
};
use crate::actors::runtime::{Halt, Outbox};
use crate::crypto::{Digest, PublicKey};
use crate::execution::{Executor, Invalid, Proposed, Roll};
use crate::kv::StorePosition;
use crate::protocol::{Batch, BatchId, Evidence, Header, Index, Parameters, Request, SeqNo};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// The store is written when this much has committed. One large LMDB transaction costs a fifth as
/// much for each key as many small ones; the batch and transaction counts bound a restart's replay.
const FLUSH_BYTES: usize = 32 << 20;
const FLUSH_BATCHES: u64 = 2000;
const FLUSH_TRANSACTIONS: u64 = 1_000_000;
/// With this much waiting for the store, execution waits too.
const MAX_UNFLUSHED_BYTES: usize = 3 * FLUSH_BYTES;
/// A flush waits for queries through so many checkpoints at most, since each adds a layer to read through.
const MAX_HELD_CHECKPOINTS: u64 = 16;

/// Replicas take turns to flush, so that a quorum is always at full speed.
#[derive(Clone, Copy)]
pub(super) struct Phase {
    pub turn: usize,
    pub of: usize,
}

#[derive(PartialEq, Eq)]
pub(super) enum Step {
    Done,
    /// Something must arrive first: a digest, a flush, or committed batches.
    Blocked,
}

pub(super) struct Running {
    pub executor: Executor,
    parameters: Parameters,
    /// The newest committed checkpoint: its batch, if we executed that, and its digest once known.
    checkpoint: (Option<BatchId>, Option<Digest>),
    /// Checkpoints of uncommitted batches.
    tentative: BTreeMap<BatchId, Option<Digest>>,
    /// Where the last flush ended.
    flushed: (SeqNo, Index),
    /// How much is to commit before the next.
    flush_bytes: usize,
    flushing: bool,
    /// A flush that waits, until this time at most, so that queries can still read the states before it.
    held_flush: Option<(Millis, ToCheckpoint)>,
    pub lender: Lender,
    /// Whether the charter in the state may differ from what other actors last heard.
    charter_changed: bool,
    /// As the network actor last heard it.
    roll: Roll,
    /// Keys that were enrolled or revoked since then, or for which that was undone.
    enrolments: BTreeSet<PublicKey>,
}

impl Running {
    pub fn new(
        executor: Executor,
        parameters: Parameters,
        checkpoint: Digest,
        phase: Phase,
    ) -> Running {
        let flushed = (executor.committed().seq, executor.committed().next_index());
        Running {
            executor,
            parameters,
            checkpoint: (None, Some(checkpoint)),
            tentative: BTreeMap::new(),
            flushed,
            flush_bytes: FLUSH_BYTES - FLUSH_BYTES / phase.of * phase.turn,
            flushing: false,
            held_flush: None,
            lender: Lender::default(),
            charter_changed: true,
            roll: Roll::default(),
            enrolments: BTreeSet::new(),
        }
    }

    pub fn execute(&mut self, order: &Order, out: &mut Outbox) -> Result<Step, Halt> {
        if !self.undo_to(&order.header.parent, out) {
            return Ok(self.wait_for_parent(order));
        }
        let Some(verdict) = self.run(&order.header, &order.evidence, order.requests.iter(), out)?
        else {
            return Ok(Step::Blocked);
        };
        if let Err(reason) = verdict {
            out.send(ToConsensus::Invalid { batch: order.header.id(), view: order.view, reason });
        }
        Ok(Step::Done)
    }

    pub fn propose(&mut self, order: &Order, out: &mut Outbox) -> Result<Step, Halt> {
        let mut proposed = Proposed { batch: None, rejected: Vec::new() };
        if self.undo_to(&order.header.parent, out) {
            let Some(new_checkpoint) = self.prepare(order.header.seq) else {
                return Ok(Step::Blocked);
            };
            proposed = self.executor.propose(
                Header { new_checkpoint, ..order.header.clone() },
                order.evidence.clone(),
                &order.requests,
            )?;
        } else if self.wait_for_parent(order) == Step::Blocked {
            return Ok(Step::Blocked);
        }
        if let Some(batch) = &proposed.batch {
            self.after_batch(batch, out)?;
        }
        out.send(ToConsensus::Proposed { batch: proposed.batch, rejected: proposed.rejected });
        Ok(Step::Done)
    }

    /// Commits the next batch of the ledger, running it first if need be.
    pub fn replay(&mut self, batch: &Batch, out: &mut Outbox) -> Result<Step, Halt> {
        if self.executor.uncommitted().front().is_none_or(|ran| ran.id() != batch.id()) {
            self.undo_all(out);
            let Some(verdict) =
                self.run(batch.header(), batch.evidence(), batch.requests(), out)?
            else {
                return Ok(Step::Blocked);
            };
            if let Err(reason) = verdict {
                return Err(self.disagreement(batch, reason)?);
            }
        }
        self.commit_through(&batch.id(), out);
        Ok(Step::Done)
    }

    /// Says how our execution differs from a committed batch, and what to do about it.
    fn disagreement(&mut self, batch: &Batch, reason: Invalid) -> Result<Halt, Halt> {
        let reason = self.executor.replay(batch)?.err().unwrap_or(reason);
        let procedure = batch.indexed().find_map(|(index, transaction)| {
            let differs = matches!(reason, Invalid::WrongOutcome(wrong, ..) if wrong == index);
            differs.then(|| format!(", in a call of {:.128}", transaction.request.body().procedure))
        });
        Ok(Halt::Failed(format!(
            "this replica's execution disagrees with committed batch {}{}: {reason}. Most likely its store has gone wrong: delete the `store` folder in its data folder, and start it again to rebuild that. If it stops here again, it runs other code than the rest, or more than f replicas misbehaved, and `iaccf audit --data` on its data folder names them",
            batch.header().seq,
            procedure.unwrap_or_default()
        )))
    }

    /// Commits `id` and its ancestors, if we have run it.
    pub fn commit_through(&mut self, id: &BatchId, out: &mut Outbox) {
        let count = self
            .executor
            .uncommitted()
            .iter()
            .position(|batch| batch.id() == *id)
            .map_or(0, |at| at + 1);
        for batch in std::iter::from_fn(|| self.executor.commit()).take(count) {
            self.lender.on_committed(batch.id(), out);
            if let Some(digest) = self.tentative.remove(&batch.id()) {
                self.checkpoint = (Some(batch.id()), digest);
                // The next header names a newer one, but a peer may still be fetching this.
                out.send(ToCheckpoint::Prune(self.parameters.named_checkpoint(batch.header().seq)));
            }
        }
    }

    pub fn undo_all(&mut self, out: &mut Outbox) {
        self.undo_to(&self.executor.committed().id(), out);
    }

    pub fn on_digested(&mut self, batch: BatchId, digest: Digest) {
        self.tentative.entry(batch).and_modify(|known| *known = Some(digest));
        if self.checkpoint.0 == Some(batch) {
            self.checkpoint.1 = Some(digest);
        }
    }

    pub fn on_flushed(&mut self, layers: usize) {
        self.executor.overlay().release(layers);
        self.flushing = false;
    }

    /// Passes on a changed charter.
    pub fn tidy(&mut self, out: &mut Outbox) -> Result<(), Halt> {
        if std::mem::take(&mut self.charter_changed) {
            let rules = self.executor.rules()?;
            out.send(ToNetwork::Rules(rules));
            out.send(Observation::Rules(rules));
            self.publish_roll(out)?;
            out.send(ToConsensus::Configuration(Box::new(self.executor.configuration()?)));
            out.send(ToConsensus::Recheck);
        }
        if !self.enrolments.is_empty() {
            let readers =
                self.executor.may_read(std::mem::take(&mut self.enrolments), &self.roll)?;
            if readers.iter().any(|(_, may_read)| !may_read) {
                out.send(ToConsensus::Recheck);
            }
            out.send(ToNetwork::ReadersChanged(readers));
        }
        Ok(())
    }

    /// Starts a flush if one is due.
    pub fn flush(&mut self, now: Millis, out: &mut Outbox) {
        let (seq, next_index) =
            (self.executor.committed().seq, self.executor.committed().next_index());
        let due = seq >= self.flushed.0 + FLUSH_BATCHES.min(self.parameters.checkpoint_interval)
            || next_index >= self.flushed.1 + FLUSH_TRANSACTIONS
            || self.executor.overlay().unflushed_bytes().max(self.lender.bytes())
                >= self.flush_bytes;
        if let Some(checkpoint) = self.checkpoint.1.filter(|_| due && !self.flushing) {
            (self.flushing, self.flushed, self.flush_bytes) =
                (true, (seq, next_index), FLUSH_BYTES);
            let position =
                StorePosition { seq, batch: Some(self.executor.committed().id()), checkpoint };
            let flush = ToCheckpoint::Flush(self.executor.overlay().freeze(), position);
            self.held_flush = Some((self.lender.before_flush(&mut self.executor, now, out), flush));
        }
        // Queries give way long before execution would have to wait, or memory would grow.
        let is_pressing = self.executor.overlay().unflushed_bytes() >= 2 * FLUSH_BYTES
            || self.lender.bytes() >= FLUSH_BYTES
            || (seq - self.flushed.0.0).0 / MAX_HELD_CHECKPOINTS
                >= self.parameters.checkpoint_interval;
        if let Some((_, flush)) = self.held_flush.take_if(|(until, _)| is_pressing || now >= *until)
        {
            out.send(flush);
        }
        if self.lender.bytes() >= 2 * FLUSH_BYTES {
            self.lender.end(out);
        }
    }

    /// Any member can propose at will, so the enrolled keys are listed anew only when a vote requires it.
    fn publish_roll(&mut self, out: &mut Outbox) -> Result<(), Halt> {
        let old = std::mem::replace(&mut self.roll, self.executor.roll()?);
        let Roll { listed, quotas } = &self.roll;
        if quotas.is_empty() || (quotas, listed.open) != (&old.quotas, old.listed.open) {
            out.send(ToNetwork::Readers(self.executor.readers()?));
        } else {
            self.enrolments.extend(listed.keys.symmetric_difference(&old.listed.keys));
        }
        Ok(())
    }

    /// An order whose parent is unknown belongs to a branch that lost, unless we are just behind.
    fn wait_for_parent(&self, order: &Order) -> Step {
        if self.executor.committed().seq < order.committed { Step::Blocked } else { Step::Done }
    }

    /// Makes `parent` the head, if it is on our chain. Undone requests queue again by way of the
    /// verifier, since a fetched batch's signatures may never have been checked here.
    fn undo_to(&mut self, parent: &BatchId, out: &mut Outbox) -> bool {
        let keep = match self.executor.uncommitted().iter().position(|batch| batch.id() == *parent)
        {
            Some(at) => at + 1,
            None if self.executor.committed().id() == *parent => 0,
            None => return false,
        };
        while self.executor.uncommitted().len() > keep
            && let Some(batch) = self.executor.undo()
        {
            self.tentative.remove(&batch.id());
            self.charter_changed |= batch.has_governance();
            self.enrolments.extend(Executor::enrolments(&batch));
            out.send(ToVerifier::Requests(Origin::Client, batch.sent().collect()));
        }
        true
    }

    /// The `new_checkpoint` of the batch at `seq`, or `None` if that batch cannot run yet.
    fn prepare(&mut self, seq: SeqNo) -> Option<Option<Digest>> {
        if self.flushing && self.executor.overlay().unflushed_bytes() >= MAX_UNFLUSHED_BYTES {
            return None;
        }
        if !self.parameters.is_checkpoint(seq) {
            return Some(None);
        }
        let newest = self
            .executor
            .uncommitted()
            .iter()
            .rev()
            .find_map(|batch| self.tentative.get(&batch.id()));
        newest.copied().unwrap_or(self.checkpoint.1).map(Some)
    }

    fn run<'a>(
        &mut self,
        header: &Header,
        evidence: &Evidence,
        requests: impl Iterator<Item = &'a Request>,
        out: &mut Outbox,
    ) -> Result<Option<Result<(), Invalid>>, Halt> {
        let Some(new_checkpoint) = self.prepare(header.seq) else { return Ok(None) };
        if new_checkpoint != header.new_checkpoint {
            return Ok(Some(Err(Invalid::Mismatch("new_checkpoint"))));
        }
        let batch = match self.executor.execute(header, evidence, requests)? {
            Ok(batch) => batch,
            Err(invalid) => return Ok(Some(Err(invalid))),
        };
        self.after_batch(&batch, out)?;
        out.send(ToConsensus::Executed(batch));
        Ok(Some(Ok(())))
    }

    fn after_batch(&mut self, batch: &Arc<Batch>, out: &mut Outbox) -> Result<(), Halt> {
        self.charter_changed |= batch.has_governance();
        self.enrolments.extend(Executor::enrolments(batch));
        self.lender.on_ran(&mut self.executor, out);
        let costly = self.executor.take_costly();
        if !costly.is_empty() {
            out.send(ToConsensus::Costly(costly));
        }
        let seq = batch.header().seq;
        if self.parameters.is_checkpoint(seq) {
            self.tentative.insert(batch.id(), None);
            out.send(ToCheckpoint::Snapshot {
                seq,
                batch: batch.id(),
                layers: self.executor.overlay().freeze_all(),
            });
        }
        Ok(())
    }
}
