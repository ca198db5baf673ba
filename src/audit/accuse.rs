//! Turns a flaw in a chain into the smallest proof against those who voted for it.

use super::checker::{Checker, Flaw, FlawKind, configuration_end, read, recent_headers};
use super::{AuditError, Fact, Proof, Source, Workbench};
use crate::crypto::verify_all;
use crate::execution::Invalid;
use crate::kv::CheckpointId;
use crate::ledger::Chain;
use crate::protocol::{
    Ballot as _, Batch, Blob, Certificate, ChainTip, EarlierRun, Evidence, Handover, Inclusion,
    Index, MalformedBatch, Offence, Prepared, ProofRecord, Refusal, SeqNo, Voted,
};
use std::sync::Arc;

pub(super) struct Accuser<'a> {
    pub bench: &'a Workbench,
    pub source: &'a dyn Source,
    pub chain: &'a Chain,
    /// The fact whose chain this is.
    pub head: &'a Fact,
    pub facts: &'a [Fact],
    /// Stopped just before the flaw.
    pub checker: &'a Checker,
}

/// The certificates that `evidence` holds for earlier batches of its chain.
pub(super) fn certificates(evidence: &Evidence) -> Vec<Voted> {
    match evidence {
        Evidence::None => Vec::new(),
        Evidence::Commit(batch, openings) => vec![Voted {
            batch: *batch,
            votes: openings.0.iter().map(|opening| opening.vote()).collect(),
        }],
        Evidence::First(first) => first.tail.0.iter().map(Voted::from).collect(),
    }
}

impl Accuser<'_> {
    pub fn accuse(&self, flaw: &Flaw) -> Result<Proof, AuditError> {
        let batch = self.read(flaw.place)?;
        let unproven = || {
            AuditError::Unsound(format!("{flaw}, but it does not show who voted for that batch"))
        };
        match &flaw.kind {
            FlawKind::Malformed(_) => {
                self.malformed(&self.checker.tip, &batch)?.ok_or_else(unproven)
            }
            FlawKind::Invalid(invalid) => match self.find_certificate(flaw.place, true)? {
                Some((voted, handovers)) => self.invalid(
                    &batch,
                    Box::new(Prepared {
                        header: batch.header().clone(),
                        votes: Certificate(voted.votes),
                    }),
                    invalid,
                    handovers,
                ),
                None => self.malformed_successor()?.ok_or_else(unproven),
            },
        }
    }

    /// A well-formed chain carries each batch's certificate within P batches. Finds where it does not.
    fn malformed_successor(&self) -> Result<Option<Proof>, AuditError> {
        let (mut tip, mut lineage) = (self.checker.tip.clone(), self.checker.lineage.clone());
        let end = self.chain.end().min(tip.seq() + 1 + lineage.genesis().parameters.pipeline_depth);
        while tip.seq() < end {
            let batch = self.read(tip.seq() + 1)?;
            let Ok(next) = tip.check(&batch, &mut lineage) else {
                return self.malformed(&tip, &batch);
            };
            tip = next;
        }
        Ok(None)
    }

    fn read(&self, place: SeqNo) -> Result<Batch, AuditError> {
        read(self.source.ledger(), self.chain, place)
    }

    /// A good certificate for the batch at `place` or, unless `exact`, for a descendant. With it come
    /// the handovers to its configuration.
    fn find_certificate(
        &self,
        place: SeqNo,
        exact: bool,
    ) -> Result<Option<(Voted, Vec<Handover>)>, AuditError> {
        let depth = self.checker.lineage.genesis().parameters.pipeline_depth;
        let near = (place.0..=self.chain.end().0.min(place.0 + depth))
            .map(|near| self.read(SeqNo(near)))
            .collect::<Result<Vec<_>, _>>()?;
        let carried = near.iter().flat_map(|batch| certificates(batch.evidence()));
        // The last P batches have no successors to carry their certificates.
        let tails = near
            .iter()
            .flat_map(|batch| {
                self.source.tail(&batch.reference()).ok().flatten().unwrap_or_default().0
            })
            .map(|prepared| Voted::from(&prepared));
        let reach = if exact { 1 } else { near.len() };
        let close = carried
            .chain(self.facts.iter().map(|fact| fact.voted()))
            .chain(tails)
            .filter(|voted| near[..reach].iter().any(|batch| batch.id() == voted.batch.id));
        let last = self.chain.id(self.source.ledger(), self.chain.end())?;
        let distant =
            Some(self.head.voted()).filter(|voted| !exact && Some(voted.batch.id) == last);
        Ok(close
            .chain(distant)
            .find_map(|voted| self.handovers_if_good(&voted).map(|handovers| (voted, handovers))))
    }

    fn handovers_if_good(&self, voted: &Voted) -> Option<Vec<Handover>> {
        let lineage = [&self.checker.lineage, &self.head.lineage]
            .into_iter()
            .find(|lineage| lineage.epoch(&voted.batch.configuration).is_ok())?;
        let (epoch, mut claims) = (lineage.epoch(&voted.batch.configuration).ok()?, Vec::new());
        Certificate(voted.votes.clone()).claims(&voted.batch, epoch, &mut claims).ok()?;
        verify_all(&claims).then(|| lineage.handovers_to(epoch.number))
    }

    /// R3 for `batch`, which follows `parent`, if any certificate covers it.
    fn malformed(&self, parent: &ChainTip, batch: &Batch) -> Result<Option<Proof>, AuditError> {
        let (place, ledger, chain) = (parent.seq() + 1, self.source.ledger(), self.chain);
        let Some((voted, handovers)) = self.find_certificate(place, false)? else {
            return Ok(None);
        };
        let ancestors = recent_headers(ledger, chain, parent.seq())?;
        let ended_by = match configuration_end(ledger, chain, parent.seq())?
            .filter(|end| !ancestors.contains(end))
        {
            Some(end) => {
                let path = chain.history_path(ledger, end.seq, parent.seq())?;
                Some((end, path))
            }
            None => None,
        };
        let (end, mut reached) = (voted.batch.id, batch.id());
        let mut headers = (place.0 + 1..).map_while(|place| {
            let next = (reached != end).then(|| self.read(SeqNo(place)))?;
            reached = next.as_ref().map_or(end, Batch::id);
            Some(next.map(|next| ProofRecord::Header(Box::new(next.header().clone()))))
        });
        let peaks = parent.history().peaks().to_vec();
        let malformed = MalformedBatch {
            ancestors,
            peaks,
            ended_by,
            header: batch.header().clone(),
            evidence: batch.evidence().clone(),
            voted,
        };
        Proof::make(
            handovers,
            Offence::MalformedHistory(Box::new(malformed)),
            &mut headers,
            self.bench,
        )
        .map(Some)
    }

    fn invalid(
        &self,
        batch: &Batch,
        prepared: Box<Prepared>,
        invalid: &Invalid,
        handovers: Vec<Handover>,
    ) -> Result<Proof, AuditError> {
        let offence = match *invalid {
            Invalid::Forged(index)
            | Invalid::OutsideWindow(index)
            | Invalid::Refused(
                index,
                Refusal::WrongService | Refusal::TooLarge | Refusal::BadBundle,
            ) => {
                Offence::BadRequest { batch: prepared, request: Box::new(inclusion(batch, index)?) }
            }
            Invalid::Repeated(index, earlier) => Offence::RepeatedRequest {
                batch: prepared,
                request: Box::new(inclusion(batch, index)?),
                earlier: Box::new(self.earlier_run(batch, earlier)?),
            },
            _ => return self.wrong_execution(prepared, handovers),
        };
        Proof::of_charge(handovers, offence, self.bench)
    }

    fn earlier_run(&self, batch: &Batch, index: Index) -> Result<EarlierRun, AuditError> {
        if index >= batch.header().first_index {
            return Ok(EarlierRun { request: inclusion(batch, index)?, ancestor: None });
        }
        let (mut low, mut high) = (1, batch.header().seq.0 - 1);
        while low < high {
            let middle = low.midpoint(high);
            if self.read(SeqNo(middle))?.header().next_index() <= index {
                low = middle + 1
            } else {
                high = middle
            }
        }
        let (earlier, path) = (
            self.read(SeqNo(low))?,
            self.chain.history_path(self.source.ledger(), SeqNo(low), batch.header().seq)?,
        );
        Ok(EarlierRun {
            request: inclusion(&earlier, index)?,
            ancestor: Some((earlier.header().clone(), path)),
        })
    }

    fn wrong_execution(
        &self,
        batch: Box<Prepared>,
        handovers: Vec<Handover>,
    ) -> Result<Proof, AuditError> {
        let genesis = self.checker.lineage.genesis();
        let id = CheckpointId {
            seq: genesis.parameters.named_checkpoint(batch.header.seq),
            digest: batch.header.checkpoint,
        };
        let too_early = || AuditError::unsound("the proof needs an earlier checkpoint");
        let saved;
        let (start, snapshot) = match &self.checker.snapshots {
            _ if id.seq.0 == 0 => {
                let (lineage, first) = (&self.checker.lineage, self.checker.first.as_ref());
                let inherited = first.and_then(|first| first.snapshot());
                let needed = lineage.descent().map(|_| inherited.ok_or_else(too_early));
                (lineage.origin().clone(), needed.transpose()?)
            }
            snapshots => {
                let opened = snapshots.as_ref().map(|snapshots| snapshots.open(&id)).transpose()?;
                saved = opened.flatten().ok_or_else(too_early)?;
                (self.read(id.seq)?.header().clone(), Some(&saved))
            }
        };
        let chunks = snapshot
            .iter()
            .flat_map(|snapshot| snapshot.chunks())
            .map(|chunk| Ok(ProofRecord::Chunk(Blob(chunk?))));
        let batches = (id.seq.0 + 1..=batch.header.seq.0)
            .map(|place| Ok(ProofRecord::Batch(Arc::new(self.read(SeqNo(place))?))));
        Proof::make(
            handovers,
            Offence::WrongExecution { batch, start: Box::new(start) },
            &mut chunks.chain(batches),
            self.bench,
        )
    }
}

fn inclusion(batch: &Batch, index: Index) -> Result<Inclusion, AuditError> {
    Inclusion::of(batch, index)
        .ok_or_else(|| AuditError::Unsound(format!("transaction {index} is missing")))
}
