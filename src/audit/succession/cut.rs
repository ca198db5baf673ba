//! Choosing the cut, and drafting the successor that starts there.

use super::{Exhibit, Loss};
use crate::audit::checker::{Checker, read};
use crate::audit::{AuditError, Fact, Source, Workbench};
use crate::kv::Snapshots;
use crate::ledger::{Chain, Ledger};
use crate::protocol::{
    BatchId, BatchRef, Configuration, Cut, Descent, Fork, Handover, Header, Lineage, Member,
    Replica, Salt, SeqNo, Succession,
};
use std::cmp::Reverse;
use std::collections::BTreeSet;

/// How many of the last good batches before a bad one are tried for a commit proof of their own.
const MAX_STEPS_BACK: usize = 64;

/// All that is left of a service. None of it is trusted.
pub struct Survey<'a> {
    /// The genesis, the code and scratch space.
    pub bench: &'a Workbench,
    /// Where chains come from.
    pub sources: &'a [&'a dyn Source],
    /// What they and the receipts show.
    pub exhibits: &'a [Exhibit],
    /// Is told the batch reached, and the last.
    pub progress: &'a dyn Fn(SeqNo, SeqNo),
}

/// The best chain that replays without fault, and the state at its end.
#[non_exhaustive]
pub struct Salvage<'a> {
    /// What it leaves out.
    pub losses: Vec<Loss>,
    /// What was wrong with longer chains.
    pub flaws: Vec<String>,
    branch: Branch<'a>,
    checker: Checker,
    /// Ends with the configuration in force at the cut.
    lineage: Lineage,
    cut: Option<Cut>,
    fork: Option<Fork>,
}

/// A chain in one of the sources.
pub(super) struct Branch<'a> {
    pub source: &'a dyn Source,
    pub chain: Chain,
}

/// Where a chain stops being of use, in one source or in all.
struct Barrier {
    source: Option<usize>,
    batch: (SeqNo, BatchId),
}

impl<'a> Branch<'a> {
    /// The chain of `batch`, if `source` has it.
    pub fn to(source: &'a dyn Source, batch: &BatchRef) -> Option<Branch<'a>> {
        let chain = Chain::to(source.ledger(), batch.seq, batch.id).ok()??;
        (chain.end() == batch.seq).then_some(Branch { source, chain })
    }

    fn ledger(&self) -> &'a Ledger {
        self.source.ledger()
    }

    pub fn id(&self, place: SeqNo) -> Option<BatchId> {
        self.chain.id(self.ledger(), place).ok()?
    }

    fn holds(&self, batch: &BatchRef) -> bool {
        self.id(batch.seq) == Some(batch.id)
    }

    fn header(&self, place: SeqNo) -> Option<Header> {
        Some(read(self.ledger(), &self.chain, place).ok()?.header().clone())
    }

    /// Replays it. `Err` within is the reason why the checker stopped short.
    pub fn replay(&self, survey: &Survey) -> Result<(Checker, Result<(), Stop>), AuditError> {
        let mut checker = Checker::from_genesis(survey.bench, survey.sources, None)?;
        while checker.tip.seq() < self.chain.end() {
            match checker.advance(self.ledger(), &self.chain) {
                Ok((_, None)) => checker.check_rules()?,
                Ok((_, Some(flaw))) => return Ok((checker, Err(Stop::Flaw(flaw.to_string())))),
                Err(AuditError::Unsound(reason)) => {
                    return Ok((checker, Err(Stop::Damage(reason))));
                }
                Err(local) => return Err(local),
            }
            (survey.progress)(checker.tip.seq(), self.chain.end());
        }
        let is_past_the_end =
            checker.tip.has_ended() && checker.tip.header().next_configuration.is_none();
        let stop =
            is_past_the_end.then(|| Stop::Flaw("it runs on past its configuration's end".into()));
        Ok((checker, stop.map_or(Ok(()), Err)))
    }

    /// The fact that the batch at `place` committed, from the ledger's own records or from `head`.
    fn fact_at(&self, place: SeqNo, head: &Fact) -> Option<Fact> {
        let (ledger, header) = (self.ledger(), self.header(place)?);
        let own =
            ledger.is_committed(&header.reference()).ok()?.then(|| ledger.proof(&header).ok()?);
        let through_head = self
            .header(head.claimed.seq)
            .and_then(|later| self.chain.proof(ledger, place, &later, &head.proof()).ok());
        let handovers = head.handovers();
        own.flatten().into_iter().chain(through_head).find_map(|proof| {
            Fact::with_handovers(&header, &proof, &handovers, &head.lineage).ok()?.pop()
        })
    }
}

/// Why a chain was not replayed to its end.
pub(super) enum Stop {
    /// A quorum signed what it should not have.
    Flaw(String),
    /// This copy is bad.
    Damage(String),
}

impl std::fmt::Display for Stop {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        let (Stop::Flaw(reason) | Stop::Damage(reason)) = self;
        formatter.write_str(reason)
    }
}

impl<'a> Survey<'a> {
    /// Finds the good chain that keeps the most of what may not be given up, and of those the highest.
    pub fn salvage(&self) -> Result<Salvage<'a>, AuditError> {
        let mut heads: Vec<Fact> = self.facts().cloned().collect();
        let (mut barriers, mut flaws) = (Vec::new(), Vec::new());
        loop {
            heads.sort_by_key(|fact| Reverse((fact.claimed.seq, fact.order())));
            let (source, branch, head) = self.choose(&heads, &barriers)?;
            let (checker, stop) = match branch.replay(self)? {
                (checker, Ok(())) => return self.conclude(branch, head, checker, flaws),
                (checker, Err(stop)) => (checker, stop),
            };
            flaws.push(format!("{}: {stop}", branch.source.name()));
            let place = branch.chain.end().min(checker.tip.seq() + 1);
            let id = branch.id(place).ok_or_else(|| AuditError::unsound(&stop))?;
            let source = matches!(stop, Stop::Damage(_)).then_some(source);
            barriers.push(Barrier { source, batch: (place, id) });
            let mut good = (1..place.0).rev().take(MAX_STEPS_BACK);
            let last_good =
                head.and_then(|head| good.find_map(|at| branch.fact_at(SeqNo(at), head)));
            heads.extend(last_good);
        }
    }

    fn facts(&self) -> impl Iterator<Item = &'a Fact> + use<'a> {
        self.exhibits.iter().flat_map(|exhibit| &exhibit.facts)
    }

    /// The next chain to try: its source's position, and the fact of its end, unless that is the genesis.
    fn choose<'f>(
        &self,
        heads: &'f [Fact],
        barriers: &[Barrier],
    ) -> Result<(usize, Branch<'a>, Option<&'f Fact>), AuditError> {
        let origin = self.bench.lineage.origin().reference();
        let ends = heads.iter().map(|head| (head.claimed, Some(head))).chain([(origin, None)]);
        let mut branches: Vec<(usize, Branch, Option<&Fact>)> = Vec::new();
        for (end, head) in ends {
            if branches.iter().any(|(_, longer, _)| longer.holds(&end)) {
                continue;
            }
            branches.extend(self.sources.iter().enumerate().find_map(|(at, source)| {
                let branch = Branch::to(*source, &end)?;
                let bars = |Barrier { source, batch: (place, id) }: &Barrier| {
                    source.is_none_or(|source| source == at) && branch.id(*place) == Some(*id)
                };
                (!barriers.iter().any(bars)).then_some((at, branch, head))
            }));
        }
        let required = self.exhibits.iter().filter(|exhibit| !exhibit.is_expendable);
        let required: BTreeSet<BatchRef> =
            required.flat_map(|exhibit| &exhibit.facts).map(|fact| fact.claimed).collect();
        let lacks = |branch: &Branch| required.iter().filter(|batch| !branch.holds(batch)).count();
        let best = branches.into_iter().min_by_key(|(_, branch, _)| lacks(branch));
        best.ok_or_else(|| AuditError::Other("no ledger could be used".into()))
    }

    fn conclude(
        &self,
        branch: Branch<'a>,
        head: Option<&Fact>,
        checker: Checker,
        flaws: Vec<String>,
    ) -> Result<Salvage<'a>, AuditError> {
        let header = checker.tip.header().clone();
        let mut lineage = head.map_or(&self.bench.lineage, |head| &head.lineage).clone();
        let mut cut = head.map(|head| Cut { header: header.clone(), commit: head.proof() });
        if let Some(Cut { header, commit }) =
            cut.take_if(|cut| cut.header.next_configuration.is_some())
        {
            let configuration = checker.replayer.executor.configuration()?;
            lineage.push(Handover { header, configuration, commit })?;
        }
        let holds = |batch: &BatchRef| branch.holds(batch);
        let fork_of = |fact: &Fact| {
            let fork = self.fork(&branch, &lineage, &header, fact)?;
            Some((fork.configuration(&lineage, &header)?, fork))
        };
        let mut losses = Vec::new();
        for exhibit in self.exhibits {
            let Some(mut loss) = exhibit.loss(&lineage, header.seq, holds) else { continue };
            loss.is_fork |= exhibit.facts.iter().any(|fact| fork_of(fact).is_some());
            losses.push(loss);
        }
        let fork = self.facts().filter_map(fork_of).min_by_key(|(configuration, _)| *configuration);
        let fork = fork.map(|(_, fork)| fork);
        Ok(Salvage { losses, flaws, branch, checker, lineage, cut, fork })
    }

    /// What would show that `fact` conflicts with the `kept` branch, whose last header is `cut`.
    fn fork(&self, kept: &Branch, lineage: &Lineage, cut: &Header, fact: &Fact) -> Option<Fork> {
        if kept.holds(&fact.claimed) {
            return None;
        }
        let last = lineage.end_of(&fact.claimed.configuration).unwrap_or(cut);
        let rival = if fact.claimed.seq <= last.seq {
            fact.clone()
        } else {
            let mut branches = self.sources.iter().filter_map(|it| Branch::to(*it, &fact.claimed));
            branches.find_map(|branch| branch.fact_at(last.seq, fact))?
        };
        let (batch, commit) = (rival.claimed, rival.proof());
        let path = match batch.seq < last.seq {
            true => kept.chain.history_path(kept.ledger(), batch.seq, last.seq).ok()?,
            false => Vec::new(),
        };
        Some(Fork { batch, commit, kept: kept.id(batch.seq)?, path })
    }
}

impl Salvage<'_> {
    /// The last batch that is kept.
    pub fn cut(&self) -> &Header {
        self.checker.tip.header()
    }

    /// The members there, who must endorse the new replicas.
    pub fn members(&self) -> &[Member] {
        &self.lineage.current().configuration.members
    }

    /// Drafts the successor that has these `replicas`, and saves its first state in `snapshots`.
    pub fn draft(
        &self,
        replicas: Vec<Replica>,
        salt: Salt,
        snapshots: &Snapshots,
    ) -> Result<Descent, AuditError> {
        let refuse =
            |reason| AuditError::Other(format!("there can be no such successor: {reason}"));
        let configuration =
            Configuration { replicas, ..self.lineage.current().configuration.clone() };
        configuration.check().map_err(refuse)?;
        let genesis =
            self.checker.replayer.executor.save_successor(configuration, salt, snapshots)?;
        let succession = Succession {
            handovers: self.lineage.handovers_to(u64::MAX),
            cut: self.cut.clone(),
            fork: self.fork.clone(),
            genesis,
            signatures: Vec::new(),
        };
        Descent::drafted(&self.lineage, succession).map_err(refuse)
    }

    /// Writes the id of each batch before the cut.
    pub(crate) fn write_history(&self, file: &mut dyn std::io::Write) -> std::io::Result<()> {
        (0..self.cut().seq.0).try_for_each(|place| {
            file.write_all(&self.branch.id(SeqNo(place)).ok_or(std::io::ErrorKind::InvalidData)?.0)
        })
    }
}
