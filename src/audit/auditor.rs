//! The audit: every commit certificate, from receipts and from sources, must lie on one good chain.

use super::checker::Unreplayable;
use super::pass::{Ending, Pass};
use super::{AuditError, Fact, Proof, Source, Workbench};
use crate::ledger::Chain;
use crate::protocol::{BatchRef, Index, Offence, SeqNo};
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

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
    /// The certificate to demand the chain of: that of an undecided audit or, beside a proof, that of
    /// an earlier configuration which no chain explains.
    pub owed: Option<Box<Fact>>,
    /// Sources that were passed over, and why, and further proofs that they hold.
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

/// A chain in which nothing is wrong, and the facts' batches that lie on it.
struct GoodChain {
    end: BatchRef,
    holds: BTreeSet<BatchRef>,
    batches: SeqNo,
    transactions: Index,
    from_checkpoint: SeqNo,
    unreplayable: Option<Unreplayable>,
}

/// What an audit has learnt so far.
#[derive(Default)]
struct Inquiry {
    notes: Vec<String>,
    chains: Vec<GoodChain>,
    /// The certificates, each with the batch whose chain was sought for it.
    tried: BTreeSet<(BatchRef, BatchRef)>,
    /// The certificates whose chains are known to be bad.
    flawed: BTreeSet<BatchRef>,
}

impl Audit<'_> {
    /// Finds the earliest configuration that is at fault. A quorum that cheats can hand over to keys
    /// that nobody answers for, so blame in a later configuration never excuses an earlier one.
    pub fn run(mut self) -> Result<AuditReport, AuditError> {
        let mut inquiry = Inquiry::default();
        let (saved, handovers) = self.saved_proof(&mut inquiry.notes)?;
        self.facts.extend(handovers);
        self.gather_facts(&mut inquiry.notes);
        let (mut consistent, mut proof, mut owed) = (None, None, None);
        loop {
            let at_fault = match self.conclude(&mut inquiry)? {
                Conclusion::Misbehaviour(found) => {
                    owed = None;
                    proof.insert(found).verdict.configuration
                }
                Conclusion::Undecided(fact) => owed.insert(fact).configuration(),
                explained => {
                    consistent = Some(explained);
                    break;
                }
            };
            self.facts.retain(|fact| fact.configuration() < at_fault);
            if self.facts.is_empty() {
                break;
            }
        }
        let unreplayable = inquiry.chains.iter().find_map(|chain| chain.unreplayable.clone());
        if let Some(reason) = unreplayable {
            if proof.is_none() && saved.is_none() && owed.is_none() {
                return Err(reason.into());
            }
            inquiry.notes.push(format!("a chain was not replayed to its end: {reason}"));
        }
        let undecided = owed.clone().map(Conclusion::Undecided);
        let proof = proof.into_iter().chain(saved).min_by_key(|proof| proof.verdict.configuration);
        let conclusion = proof.map(Conclusion::Misbehaviour).or(undecided).or(consistent);
        Ok(AuditReport {
            conclusion: conclusion.expect("each round finds one"),
            owed,
            notes: inquiry.notes,
        })
    }

    /// Takes the highest certificate that no good chain holds yet, checks its chain, and repeats.
    fn conclude(&mut self, inquiry: &mut Inquiry) -> Result<Conclusion, AuditError> {
        let facts = self.facts.clone();
        if let Some((fact, offence)) =
            facts.iter().rev().find_map(|fact| Some((fact, fact.offence()?)))
        {
            return Proof::of_charge(fact.handovers(), offence, self.bench)
                .map(Conclusion::Misbehaviour);
        }
        for fact in &facts {
            // The certified batch may be an archived one that only a few replicas still hold.
            for target in BTreeSet::from([fact.claimed, fact.certified]).into_iter().rev() {
                if inquiry.chains.iter().all(|chain| !chain.holds.contains(&fact.claimed))
                    && let Some(proof) = self.check_chain(fact, target, inquiry)?
                {
                    return Ok(Conclusion::Misbehaviour(proof));
                }
            }
        }
        // A source that only claims to be further ahead than the rest contradicts nothing.
        let longest = inquiry.chains.iter().map(|chain| chain.batches).max();
        let flawed = inquiry.flawed.clone();
        // Correct replicas may commit first batches after their configuration's end. No chain keeps those.
        let is_spent = |Fact { claimed, starts_view, .. }: &Fact| {
            let mut ends = facts.iter().filter_map(|it| it.lineage.end_of(&claimed.configuration));
            *starts_view && ends.any(|end| end.seq < claimed.seq)
        };
        let matters = |fact: &&Fact| {
            fact.pressing
                || flawed.contains(&fact.certified)
                || longest.is_none_or(|longest| fact.claimed.seq <= longest && !is_spent(fact))
        };
        if let Some(proof) = self.rivals_in_one_place()? {
            return Ok(Conclusion::Misbehaviour(proof));
        }
        let explains_all = |chain: &&GoodChain| {
            facts.iter().filter(matters).all(|fact| chain.holds.contains(&fact.claimed))
        };
        if let Some(&GoodChain { batches, transactions, from_checkpoint, .. }) =
            inquiry.chains.iter().find(explains_all)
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
            let is_checked =
                |inquiry: &Inquiry| inquiry.chains.iter().any(|chain| chain.end == fact.certified);
            if let Some(proof) = self.check_chain(fact, fact.certified, inquiry)? {
                return Ok(Conclusion::Misbehaviour(proof));
            }
            owed = owed.or(Some(fact).filter(|_| !is_checked(inquiry)));
        }
        let first = inquiry.chains.first();
        let unexplained = facts
            .iter()
            .filter(matters)
            .find(|fact| first.is_none_or(|chain| !chain.holds.contains(&fact.claimed)));
        match owed.or(unexplained) {
            Some(fact) => Ok(Conclusion::Undecided(Box::new(fact.clone()))),
            None if self.sources.is_empty() => Err(AuditError::Other(format!(
                "no source could be used. {}",
                inquiry.notes.join(". ")
            ))),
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
        self.facts.retain(|fact| {
            seen.insert((fact.certified, fact.claimed, fact.pressing, fact.forbidden.is_some()))
        });
        self.facts.sort_by_key(|fact| Reverse(fact.order()));
    }

    /// Of the proofs that replicas saved by themselves, the earliest configuration's that names the
    /// most. All are noted. The handovers that they rest on come too, since those need explaining.
    fn saved_proof(
        &self,
        notes: &mut Vec<String>,
    ) -> Result<(Option<Proof>, Vec<Fact>), AuditError> {
        let (mut best, mut named, mut facts) = (None::<Proof>, BTreeSet::new(), BTreeMap::new());
        let rank =
            |proof: &Proof| (Reverse(proof.verdict.configuration), proof.verdict.blamed.len());
        for source in &self.sources {
            for charge in source.charges() {
                let handovers = Fact::of_handovers(&charge.handovers, &self.bench.lineage);
                let proof = match Proof::of_charge(charge.handovers, charge.offence, self.bench) {
                    Err(AuditError::Unsound(_)) => continue,
                    other => other?,
                };
                let verdict = &proof.verdict;
                for blame in verdict.blamed.iter().filter(|blame| named.insert(blame.replica_key)) {
                    notes.push(format!(
                        "{} holds proofs/{}.json, a proof against {}",
                        source.name(),
                        verdict.proof,
                        blame.replica
                    ));
                }
                for fact in handovers {
                    facts.insert((fact.certified, fact.claimed), Fact { pressing: true, ..fact });
                }
                best.take_if(|best| rank(best) < rank(&proof));
                best.get_or_insert(proof);
            }
        }
        Ok((best, facts.into_values().collect()))
    }

    /// Checks the chain of `target`, which belongs to `fact`, from the first source that supplies it.
    /// A good one is added to the inquiry's.
    fn check_chain(
        &mut self,
        fact: &Fact,
        target: BatchRef,
        inquiry: &mut Inquiry,
    ) -> Result<Option<Proof>, AuditError> {
        let is_known = inquiry.chains.iter().any(|chain| chain.end == target);
        if is_known || inquiry.tried.contains(&(fact.certified, target)) {
            return Ok(None);
        }
        for at in 0..self.sources.len() {
            let fetched = self.sources[at].fetch(&target);
            match fetched
                .and_then(|()| self.pass(&*self.sources[at], fact, target, &mut inquiry.flawed))
            {
                Ok(None) => {}
                Ok(Some(Ok(chain))) => {
                    inquiry.chains.push(chain);
                    return Ok(None);
                }
                Ok(Some(Err(proof))) => return Ok(Some(proof)),
                Err(AuditError::Unsound(reason)) => inquiry
                    .notes
                    .push(format!("{} was passed over: {reason}", self.sources[at].name())),
                Err(local) => return Err(local),
            }
        }
        inquiry.tried.insert((fact.certified, target));
        Ok(None)
    }

    fn pass(
        &self,
        source: &dyn Source,
        head: &Fact,
        end: BatchRef,
        flawed: &mut BTreeSet<BatchRef>,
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
        let (from_checkpoint, unreplayable) = match pass.run(
            self.from_checkpoint,
            &self.sources.iter().map(|source| &**source as &dyn Source).collect::<Vec<_>>(),
        )? {
            Ending::Misbehaviour(proof) => return Ok(Some(Err(proof))),
            Ending::Unproven(reason) => {
                flawed.insert(head.certified);
                return Err(AuditError::Unsound(reason));
            }
            Ending::Good(start, unreplayable) => (start, unreplayable),
        };
        let mut holds = BTreeSet::new();
        for fact in &self.facts {
            holds.extend(pass.holds(&fact.claimed)?.then_some(fact.claimed));
        }
        let transactions =
            super::checker::read(source.ledger(), &chain, chain.end())?.header().next_index() - 1;
        Ok(Some(Ok(GoodChain {
            end,
            holds,
            batches: chain.end(),
            transactions,
            from_checkpoint,
            unreplayable,
        })))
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
                return Proof::of_charge(fact.handovers(), offence, self.bench).map(Some);
            }
        }
        Ok(None)
    }
}
