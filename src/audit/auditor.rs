//! The audit: every commit certificate, from receipts and from sources, must lie on one good chain.

use super::pass::{Ending, Pass};
use super::records::{Cursor, write_record};
use super::{AuditError, Fact, Source, Verdict, Workbench, verify_proof_from};
use crate::disk::DiskFile;
use crate::ledger::Chain;
use crate::protocol::{BatchRef, Charge, Handover, Index, Offence, ProofRecord, SeqNo, Version};
use std::collections::{BTreeMap, BTreeSet};
use std::io::{BufReader, BufWriter, Read, Write};

/// What to audit, and how.
pub struct Audit<'a> {
    /// The genesis, the code and scratch space.
    pub bench: &'a Workbench,
    /// From the receipts.
    pub facts: Vec<Fact>,
    /// Where chains come from, in order of preference.
    pub sources: Vec<Box<dyn Source + 'a>>,
    /// Where to start replaying, if a source has that checkpoint.
    pub from_checkpoint: Option<SeqNo>,
    /// Is told the batch reached, and the last.
    pub progress: &'a dyn Fn(SeqNo, SeqNo),
}

/// What an audit found.
#[non_exhaustive]
pub struct AuditReport {
    /// How it ended.
    pub conclusion: Conclusion,
    /// Sources that were passed over, and why.
    pub notes: Vec<String>,
}

/// How an audit ended.
#[non_exhaustive]
pub enum Conclusion {
    /// One correct execution explains every receipt. Replay began at `from_checkpoint`.
    Consistent {
        /// The last batch checked.
        batches: SeqNo,
        /// The last transaction checked.
        transactions: Index,
        /// 0 for genesis.
        from_checkpoint: SeqNo,
    },
    /// Replicas cheated, and this proves it.
    Misbehaviour(Proof),
    /// No source supplied the chain of this certificate. An enforcer can demand it from its openers.
    Undecided(Box<Fact>),
}

/// A proof that the enforcer's own check has accepted.
pub struct Proof {
    /// Whom it blames, and why.
    pub verdict: Verdict,
    file: Box<dyn DiskFile>,
}

/// A chain in which nothing is wrong, and the facts' batches that lie on it.
struct GoodChain {
    end: BatchRef,
    holds: BTreeSet<BatchRef>,
    batches: SeqNo,
    transactions: Index,
    from_checkpoint: SeqNo,
}

impl Proof {
    /// Writes a proof out and judges it, since filing a bad one is itself an offence.
    pub(super) fn make(
        handovers: Vec<Handover>,
        offence: Offence,
        records: &mut dyn Iterator<Item = Result<ProofRecord, AuditError>>,
        bench: &Workbench,
    ) -> Result<Proof, AuditError> {
        let file = bench.scratch.disk()?.open_or_create("proof")?;
        let mut writer = BufWriter::new(Cursor(&*file, 0));
        write_record(&mut writer, &Charge { version: Version, handovers, offence })?;
        for record in records {
            write_record(&mut writer, &record?)?;
        }
        writer.flush()?;
        drop(writer);
        Ok(Proof { verdict: verify_proof_from(BufReader::new(Cursor(&*file, 0)), bench)?, file })
    }

    /// The bytes of the proof file.
    pub fn reader(&self) -> impl Read {
        Cursor(&*self.file, 0)
    }
}

impl Audit<'_> {
    /// Takes the highest certificate that no good chain holds yet, checks its chain, and repeats.
    pub fn run(mut self) -> Result<AuditReport, AuditError> {
        let mut notes = Vec::new();
        let conclusion = self.conclude(&mut notes)?;
        Ok(AuditReport { conclusion, notes })
    }

    fn conclude(&mut self, notes: &mut Vec<String>) -> Result<Conclusion, AuditError> {
        let from_receipts: BTreeSet<_> = self.facts.iter().map(|fact| fact.claimed).collect();
        self.gather_facts(notes);
        let (facts, mut chains) = (self.facts.clone(), Vec::<GoodChain>::new());
        for fact in &facts {
            // The certified batch may be an archived one that only a few replicas still hold.
            for target in BTreeSet::from([fact.claimed, fact.certified]).into_iter().rev() {
                if chains.iter().all(|chain| !chain.holds.contains(&fact.claimed)) {
                    match self.check_chain(fact, target, notes)? {
                        Some(Err(proof)) => return Ok(Conclusion::Misbehaviour(proof)),
                        good => chains.extend(good.and_then(Result::ok)),
                    }
                }
            }
        }
        // A source that only claims to be further ahead than the rest contradicts nothing.
        let longest = chains.iter().map(|chain| chain.batches).max();
        let matters = |fact: &&Fact| {
            from_receipts.contains(&fact.claimed)
                || longest.is_none_or(|longest| fact.claimed.seq <= longest)
        };
        if let Some(proof) = self.rivals_in_one_place()? {
            return Ok(Conclusion::Misbehaviour(proof));
        }
        let explains_all = |chain: &&GoodChain| {
            facts.iter().filter(matters).all(|fact| chain.holds.contains(&fact.claimed))
        };
        if let Some(&GoodChain { batches, transactions, from_checkpoint, .. }) =
            chains.iter().find(explains_all)
        {
            return Ok(Conclusion::Consistent { batches, transactions, from_checkpoint });
        }
        // No one chain will do. The evidence is in that of some configuration's highest certificate.
        let (mut configurations, mut owed) = (BTreeSet::new(), None);
        for fact in facts
            .iter()
            .filter(matters)
            .filter(|fact| configurations.insert(fact.certified.configuration))
        {
            if chains.iter().all(|chain| chain.end != fact.certified) {
                match self.check_chain(fact, fact.certified, notes)? {
                    Some(Err(proof)) => return Ok(Conclusion::Misbehaviour(proof)),
                    Some(Ok(_)) => {}
                    None => owed = owed.or(Some(fact)),
                }
            }
        }
        let unexplained = facts
            .iter()
            .filter(matters)
            .find(|fact| chains.first().is_none_or(|chain| !chain.holds.contains(&fact.claimed)));
        match owed.or(unexplained) {
            Some(fact) => Ok(Conclusion::Undecided(Box::new(fact.clone()))),
            None if self.sources.is_empty() => {
                Err(AuditError::Other(format!("no source could be used. {}", notes.join(". "))))
            }
            None => Ok(Conclusion::Consistent {
                batches: SeqNo(0),
                transactions: Index(0),
                from_checkpoint: SeqNo(0),
            }),
        }
    }

    /// Adds the sources' certificates to the receipts', and puts the highest first.
    fn gather_facts(&mut self, notes: &mut Vec<String>) {
        self.sources.retain_mut(|source| {
            notes.extend(
                source.complaint().map(|complaint| format!("{}: {complaint}", source.name())),
            );
            let facts = source.facts(&self.bench.lineage).inspect_err(|reason| {
                notes.push(format!("{} was passed over: {reason}", source.name()))
            });
            facts.map(|facts| self.facts.extend(facts)).is_ok()
        });
        let mut seen = BTreeSet::new();
        self.facts.retain(|fact| seen.insert((fact.certified, fact.claimed)));
        self.facts.sort_by_key(|fact| std::cmp::Reverse(fact.order()));
    }

    /// Checks the chain of `target`, which belongs to `fact`, from the first source that supplies it.
    fn check_chain(
        &mut self,
        fact: &Fact,
        target: BatchRef,
        notes: &mut Vec<String>,
    ) -> Result<Option<Result<GoodChain, Proof>>, AuditError> {
        for at in 0..self.sources.len() {
            match self.sources[at]
                .fetch(&target)
                .and_then(|()| self.pass(&*self.sources[at], fact, target))
            {
                Ok(None) => {}
                Err(AuditError::Unsound(reason)) => {
                    notes.push(format!("{} was passed over: {reason}", self.sources[at].name()))
                }
                settled => return settled,
            }
        }
        Ok(None)
    }

    fn pass(
        &self,
        source: &dyn Source,
        head: &Fact,
        end: BatchRef,
    ) -> Result<Option<Result<GoodChain, Proof>>, AuditError> {
        let Some(chain) = Chain::to(source.ledger(), end.seq, end.id)? else { return Ok(None) };
        let pass = Pass {
            bench: self.bench,
            source,
            chain: &chain,
            head,
            facts: &self.facts,
            progress: self.progress,
        };
        let from_checkpoint = match pass.run(
            self.from_checkpoint,
            &self.sources.iter().map(|source| &**source as &dyn Source).collect::<Vec<_>>(),
        )? {
            Ending::Misbehaviour(proof) => return Ok(Some(Err(proof))),
            Ending::Good(start) => start,
        };
        let mut holds = BTreeSet::new();
        for fact in &self.facts {
            holds.extend(pass.holds(&fact.claimed)?.then_some(fact.claimed));
        }
        let transactions =
            super::checker::read(source.ledger(), &chain, chain.end())?.header().next_index() - 1;
        Ok(Some(Ok(GoodChain { end, holds, batches: chain.end(), transactions, from_checkpoint })))
    }

    /// Two certificates for one place in one view need no chain at all.
    fn rivals_in_one_place(&self) -> Result<Option<Proof>, AuditError> {
        let mut places = BTreeMap::new();
        for fact in &self.facts {
            let first: &Fact =
                places.entry((fact.certified.configuration, fact.certified.rank())).or_insert(fact);
            if let Some(offence) = Offence::two_branches(first.voted(), fact.voted(), None)
                .filter(|_| first.certified != fact.certified)
            {
                return Proof::make(fact.handovers(), offence, &mut std::iter::empty(), self.bench)
                    .map(Some);
            }
        }
        Ok(None)
    }
}
