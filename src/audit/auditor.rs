//! The audit: every commit certificate, from receipts and from sources, must lie on one good chain.

use super::pass::{Ending, Pass};
use super::records::write_record;
use super::{AuditError, Fact, Source, Verdict, Workbench, verify_proof_from};
use crate::disk::DiskFile;
use crate::ledger::Chain;
use crate::protocol::{Charge, Handover, Index, Offence, ProofRecord, SeqNo, Version};
use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, BufReader, BufWriter, Read, Write};

/// What to audit, and how.
pub struct Audit<'a> {
    pub bench: &'a Workbench,
    /// From the receipts.
    pub facts: Vec<Fact>,
    pub sources: Vec<Box<dyn Source + 'a>>,
    /// Where to start replaying, if a source has that checkpoint.
    pub from_checkpoint: Option<SeqNo>,
    /// Is told the batch reached, and the last.
    pub progress: &'a dyn Fn(SeqNo, SeqNo),
}

/// What an audit found.
#[non_exhaustive]
pub struct AuditReport {
    pub conclusion: Conclusion,
    /// Sources that were passed over, and why.
    pub notes: Vec<String>,
}

/// How an audit ended.
#[non_exhaustive]
pub enum Conclusion {
    /// One correct execution explains every receipt. Replay began at `from_checkpoint`.
    Consistent {
        batches: SeqNo,
        transactions: Index,
        from_checkpoint: SeqNo,
    },
    Misbehaviour(Proof),
    /// No source supplied the chain of this certificate. An enforcer can demand it from its openers.
    Undecided(Box<Fact>),
}

/// A proof that the enforcer's own check has accepted.
pub struct Proof {
    pub verdict: Verdict,
    file: Box<dyn DiskFile>,
}

/// Reads or writes a scratch file from its start.
struct Cursor<'a>(&'a dyn DiskFile, u64);

impl Read for Cursor<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let bytes =
            self.0.read(self.1, (self.0.size()? - self.1).min(buffer.len() as u64) as usize)?;
        buffer[..bytes.len()].copy_from_slice(&bytes);
        self.1 += bytes.len() as u64;
        Ok(bytes.len())
    }
}

impl Write for Cursor<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(self.1, bytes)?;
        self.1 += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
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
        let from_receipts: BTreeSet<_> = self.facts.iter().map(|fact| fact.claimed).collect();
        self.gather_facts(&mut notes);
        let (mut explained, mut unsupplied) = (BTreeSet::new(), Vec::new());
        let mut best = (SeqNo(0), Index(0), SeqNo(0));
        for fact in self.facts.clone() {
            if explained.contains(&fact.claimed) {
                continue;
            }
            match self.check_chain_of(&fact, &mut notes)? {
                Some((Ending::Misbehaviour(proof), ..)) => {
                    return Ok(AuditReport { conclusion: Conclusion::Misbehaviour(proof), notes });
                }
                Some((Ending::Good(start), source, chain)) => {
                    let ledger = self.sources[source].ledger();
                    for other in &self.facts {
                        explained.extend(
                            (chain.id(ledger, other.claimed.seq)? == Some(other.claimed.id))
                                .then_some(other.claimed),
                        );
                    }
                    best = best.max((
                        chain.end(),
                        super::checker::read(ledger, &chain, chain.end())?.header().next_index()
                            - 1,
                        start,
                    ));
                }
                None => unsupplied.push(fact),
            }
        }
        let (batches, transactions, from_checkpoint) = best;
        // A source that only claims to be further ahead than the rest contradicts nothing.
        let matters = |fact: &Fact| {
            !explained.contains(&fact.claimed)
                && (from_receipts.contains(&fact.claimed)
                    || fact.claimed.seq <= batches
                    || batches.0 == 0)
        };
        let conclusion = match (self.rivals_in_one_place()?, unsupplied.into_iter().find(matters)) {
            (Some(proof), _) => Conclusion::Misbehaviour(proof),
            (None, Some(fact)) => Conclusion::Undecided(Box::new(fact)),
            (None, None) if self.sources.is_empty() => {
                return Err(AuditError::Other(format!(
                    "no source could be used. {}",
                    notes.join(". ")
                )));
            }
            (None, None) => Conclusion::Consistent { batches, transactions, from_checkpoint },
        };
        Ok(AuditReport { conclusion, notes })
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

    /// Tries each source in turn. Returns how the pass ended, with the source and the chain it used.
    fn check_chain_of(
        &mut self,
        fact: &Fact,
        notes: &mut Vec<String>,
    ) -> Result<Option<(Ending, usize, Chain)>, AuditError> {
        let targets = std::iter::once(fact.certified)
            .chain((fact.claimed != fact.certified).then_some(fact.claimed));
        for (target, at) in targets
            .flat_map(|target| (0..self.sources.len()).map(move |at| (target, at)))
            .collect::<Vec<_>>()
        {
            let fetched = self.sources[at].fetch(&target);
            let (source, all) = (
                &*self.sources[at],
                self.sources.iter().map(|source| &**source as &dyn Source).collect::<Vec<_>>(),
            );
            let attempt = fetched.and_then(|()| {
                let Some(chain) = Chain::to(source.ledger(), target.seq, target.id)? else {
                    return Ok(None);
                };
                let pass = Pass {
                    bench: self.bench,
                    source,
                    chain: &chain,
                    head: fact,
                    facts: &self.facts,
                    progress: self.progress,
                };
                Ok(Some((pass.run(self.from_checkpoint, &all)?, at, chain)))
            });
            match attempt {
                Ok(None) => {}
                Err(AuditError::Unsound(reason)) => {
                    notes.push(format!("{} was passed over: {reason}", source.name()))
                }
                settled => return settled,
            }
        }
        Ok(None)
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
