//! One pass of an audit: checks the chain of one batch, and holds every fact against it.

use super::accuse::{Accuser, certificates};
use super::checker::{Checker, Unreplayable, read};
use super::{AuditError, Fact, Proof, Source, Workbench};
use crate::kv::{CheckpointId, Snapshots};
use crate::ledger::Chain;
use crate::protocol::{Batch, BatchRef, Divergence, Evidence, Offence, SeqNo, Voted};

pub(super) enum Ending {
    /// The chain is good from this checkpoint on, and none of the facts can be turned against it. It may
    /// not have been replayed to its end.
    Good(SeqNo, Option<Unreplayable>),
    Misbehaviour(Proof),
    /// The chain is bad, but this source lacks what a proof needs.
    Unproven(String),
}

pub(super) struct Pass<'a> {
    pub bench: &'a Workbench,
    pub source: &'a dyn Source,
    pub chain: &'a Chain,
    /// The fact whose chain this is.
    pub head: &'a Fact,
    pub facts: &'a [Fact],
    pub progress: &'a dyn Fn(SeqNo, SeqNo),
}

impl Pass<'_> {
    pub fn holds(&self, batch: &BatchRef) -> Result<bool, AuditError> {
        Ok(self.chain.id(self.source.ledger(), batch.seq)? == Some(batch.id))
    }

    /// Starts at `checkpoint` if that can settle the matter, and otherwise at genesis.
    pub fn run(
        &self,
        checkpoint: Option<SeqNo>,
        others: &[&dyn Source],
    ) -> Result<Ending, AuditError> {
        let mut strays = Vec::new();
        for fact in self.facts {
            strays.extend((!self.holds(&fact.certified)?).then_some(fact));
        }
        let forbidden = self.facts.iter().filter(|fact| fact.forbidden.is_some());
        let skips_nothing = |seq: &SeqNo| {
            strays.iter().all(|fact| fact.certified.seq > *seq)
                && forbidden.clone().all(|fact| fact.claimed.seq > *seq)
        };
        let shortcut = match checkpoint.filter(|seq| seq.0 > 0 && skips_nothing(seq)) {
            Some(seq) => self.checker_at(seq, others)?,
            None => None,
        };
        if let Some(checker) = shortcut {
            // A proof may need an earlier checkpoint than this one.
            match self.walk(checker, &strays) {
                Err(AuditError::Unsound(_))
                | Ok(Ending::Unproven(_) | Ending::Good(_, Some(_))) => {}
                settled => return settled,
            }
        }
        let snapshots = Snapshots::new(self.bench.scratch.disk()?);
        let checker = Checker::from_genesis(self.bench, others, Some(snapshots));
        match checker.and_then(|checker| self.walk(checker, &strays)) {
            // Members can sign any digest as a first state. If the source is at fault, this fails again.
            Err(AuditError::Other(reason) | AuditError::Unsound(reason))
                if self.bench.lineage.descent().is_some() =>
            {
                self.walk(Checker::without_state(self.bench, reason)?, &strays)
            }
            ending => ending,
        }
    }

    fn checker_at(
        &self,
        seq: SeqNo,
        others: &[&dyn Source],
    ) -> Result<Option<Checker>, AuditError> {
        let (ledger, interval) =
            (self.source.ledger(), self.bench.lineage.genesis().parameters.checkpoint_interval);
        let Some(digest) = self
            .chain
            .batch(ledger, seq + interval)?
            .and_then(|batch| batch.header().new_checkpoint)
        else {
            return Ok(None);
        };
        let id = CheckpointId { seq, digest };
        for snapshot in others.iter().filter_map(|source| source.checkpoint(&id).ok().flatten()) {
            let snapshots = Snapshots::new(self.bench.scratch.disk()?);
            match Checker::from_checkpoint(
                self.bench,
                &self.head.lineage,
                (ledger, self.chain),
                (id, &snapshot),
                Some(snapshots),
            ) {
                Err(AuditError::Unsound(_)) => {}
                other => return other.map(Some),
            }
        }
        Ok(None)
    }

    /// A fork shows only after the prefix that both sides share, so that has been replayed by then.
    fn walk(&self, mut checker: Checker, strays: &[&Fact]) -> Result<Ending, AuditError> {
        let (ledger, start) = (self.source.ledger(), checker.tip.seq());
        while checker.tip.seq() < self.chain.end() {
            let (good, flaw) = checker.advance(ledger, self.chain)?;
            for (batch, stray) in
                good.iter().flat_map(|batch| strays.iter().map(move |stray| (batch, stray)))
            {
                if let Some(offence) = self.offence_in(batch, stray)? {
                    return self.convict(stray, offence);
                }
            }
            if let Some(flaw) = flaw {
                let Pass { bench, source, chain, head, facts, .. } = *self;
                let accuser = Accuser { bench, source, chain, head, facts, checker: &checker };
                return match accuser.accuse(&flaw) {
                    Err(AuditError::Unsound(reason)) => Ok(Ending::Unproven(reason)),
                    other => other.map(Ending::Misbehaviour),
                };
            }
            (self.progress)(checker.tip.seq(), self.chain.end());
        }
        // No later batch carries the certificates of the last few, but the facts may.
        for certified in self
            .facts
            .iter()
            .filter(|fact| strays.iter().all(|stray| stray.certified != fact.certified))
        {
            for stray in strays {
                if let Some(offence) = self.two_branches(stray, certified.voted())? {
                    return self.convict(stray, offence);
                }
            }
        }
        Ok(Ending::Good(start, checker.unreplayable))
    }

    fn convict(&self, stray: &Fact, offence: Offence) -> Result<Ending, AuditError> {
        Proof::of_charge(stray.handovers(), offence, self.bench).map(Ending::Misbehaviour)
    }

    /// What the evidence in `batch` proves against a certificate that is not on the chain.
    fn offence_in(&self, batch: &Batch, stray: &Fact) -> Result<Option<Offence>, AuditError> {
        for voted in certificates(batch.evidence()) {
            if let Some(offence) = self.two_branches(stray, voted)? {
                return Ok(Some(offence));
            }
        }
        let Evidence::First(first) = batch.evidence() else { return Ok(None) };
        // Every view-change here reports a lock no higher than the parent.
        let parent = first
            .tail
            .head()
            .map(|parent| parent.reference())
            .filter(|parent| parent.configuration == batch.header().configuration);
        let drops_it = batch.header().configuration == stray.certified.configuration
            && parent.map(|parent| parent.rank()) < Some(stray.certified.rank());
        Ok(drops_it
            .then(|| Offence::hidden_lock(stray.certified, &stray.openings.0, &first.view_changes))
            .flatten())
    }

    /// R1, if `ours` is a batch of the chain in the stray's view, at its place or later.
    fn two_branches(&self, stray: &Fact, ours: Voted) -> Result<Option<Offence>, AuditError> {
        let (theirs, ledger) = (stray.certified, self.source.ledger());
        if (ours.batch.configuration, ours.batch.view) != (theirs.configuration, theirs.view)
            || ours.batch.seq < theirs.seq
        {
            return Ok(None);
        }
        let divergence = match self.chain.id(ledger, theirs.seq)? {
            Some(ancestor) if ours.batch.seq > theirs.seq => {
                let header = read(ledger, self.chain, ours.batch.seq)?.header().clone();
                Some(Box::new(Divergence {
                    header,
                    ancestor,
                    path: self.chain.history_path(ledger, theirs.seq, ours.batch.seq)?,
                }))
            }
            _ => None,
        };
        Ok(Offence::two_branches(stray.voted(), ours, divergence))
    }
}
