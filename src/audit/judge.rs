//! The enforcer's check of a proof. No proof that passes it names a correct replica, whoever built
//! it and from whatever messages. Data that does not match its hashes voids a proof; it is never
//! evidence.

use super::records::Records;
use super::replay::Replayer;
use super::{AuditError, Blame, FirstState, Rule, Verdict, Workbench, require};
use crate::crypto::merkle::Frontier;
use crate::crypto::{Claim, decode, encode, verify_all};
use crate::execution::{Invalid, RequestWindow};
use crate::kv::{StoreError, chunk_entries};
use crate::protocol::{
    Ballot, Batch, BatchRef, Certificate, ChainTip, Charge, Divergence, EarlierRun, Header,
    Inclusion, Lineage, Malformed, MalformedBatch, Offence, Opening, Prepared, ProofRecord,
    ReplicaId, ViewChange, Voted,
};
use std::io::BufRead;

type Stream<'a> = &'a mut dyn Iterator<Item = Result<ProofRecord, AuditError>>;

/// Judges the proof file that `reader` yields. One that does not hold is [`AuditError::Unsound`].
pub fn verify_proof_from(reader: impl BufRead, bench: &Workbench) -> Result<Verdict, AuditError> {
    let mut records = Records::new(reader)?;
    let charge = records.charge(&bench.lineage)?;
    verify_proof(&charge, &mut std::iter::from_fn(|| records.next().transpose()), bench)
}

/// Judges `charge`, given the records that follow it. It may be about a service before the bench's.
pub fn verify_proof(
    charge: &Charge,
    records: Stream,
    bench: &Workbench,
) -> Result<Verdict, AuditError> {
    let bench = &bench.about(&charge.founders());
    let court = Court { lineage: bench.lineage.follow(&charge.handovers)?, bench };
    let finding = match &charge.offence {
        Offence::TwoBranches { one, other, divergence } => {
            court.two_branches(one, other, divergence.as_deref())
        }
        Offence::HiddenLock { batch, openings, view_changes } => {
            court.hidden_lock(batch, openings, view_changes)
        }
        Offence::MalformedHistory(malformed) => court.malformed_history(malformed, records),
        Offence::BadRequest { batch, request } => court.bad_request(batch, request),
        Offence::RepeatedRequest { batch, request, earlier } => {
            court.repeated_request(batch, request, earlier)
        }
        Offence::WrongExecution { batch, start } => court.wrong_execution(batch, start, records),
    }?;
    require(records.next().transpose()?.is_none(), "it has surplus records")?;
    let Finding { rule, guilty, statements, reason } = finding;
    let blamed = guilty
        .into_iter()
        .map(|replica| Blame::of(&court.lineage, replica, rule))
        .collect::<Result<_, _>>()?;
    Ok(Verdict {
        proof: charge.digest(),
        rule,
        blamed,
        configuration: court.lineage.current().number,
        statements,
        reason: reason.into(),
    })
}

struct Finding {
    rule: Rule,
    guilty: Vec<ReplicaId>,
    statements: [String; 2],
    reason: &'static str,
}

struct Court<'a> {
    /// Ends with the configuration of the accused.
    lineage: Lineage,
    bench: &'a Workbench,
}

fn named(batch: &BatchRef) -> String {
    format!("batch {} in view {} (id {:.16})", batch.seq, batch.view, batch.id)
}

impl Court<'_> {
    /// Who signed `ballots` for `batch`.
    fn signers(
        &self,
        batch: &BatchRef,
        ballots: &[impl Ballot],
    ) -> Result<Vec<ReplicaId>, AuditError> {
        let epoch = self.lineage.current();
        require(
            batch.configuration == epoch.id,
            "its votes are from another configuration than its handovers lead to",
        )?;
        let signers: Vec<ReplicaId> = ballots.iter().map(Ballot::replica).collect();
        require(
            !signers.is_empty() && signers.is_sorted_by(|a, b| a < b),
            "a signer is missing, repeated or out of order",
        )?;
        let claims = ballots
            .iter()
            .map(|ballot| ballot.claim(batch, &epoch.configuration))
            .collect::<Result<Vec<Claim>, _>>()?;
        require(verify_all(&claims), "a signature or its nonce is wrong").map(|()| signers)
    }

    fn quorum(
        &self,
        batch: &BatchRef,
        Certificate(votes): &Certificate<impl Ballot>,
    ) -> Result<Vec<ReplicaId>, AuditError> {
        require(
            votes.len() == self.lineage.current().configuration.quorum(),
            "its votes are not those of one quorum",
        )?;
        self.signers(batch, votes)
    }

    fn two_branches(
        &self,
        one: &Voted,
        other: &Voted,
        divergence: Option<&Divergence>,
    ) -> Result<Finding, AuditError> {
        let guilty = self.signers(&one.batch, &one.votes)?;
        require(
            guilty == self.signers(&other.batch, &other.votes)?,
            "the two batches have different voters",
        )?;
        require(one.batch.view == other.batch.view, "the two batches are from different views")?;
        let (rival, history) = match divergence {
            None => {
                require(one.batch.seq == other.batch.seq, "the two batches are at different places")
                    .map(|()| (other.batch.id, String::new()))?
            }
            Some(Divergence { header, ancestor, path }) => {
                require(
                    header.reference() == other.batch
                        && header.descends_from(one.batch.seq, ancestor, path),
                    "the path is not in the later batch's history",
                )?;
                (
                    *ancestor,
                    format!(", whose history has id {ancestor:.16} as batch {}", one.batch.seq),
                )
            }
        };
        require(rival != one.batch.id, "the two batches are on one branch")?;
        let statements = [
            format!("Each signed a vote for {}.", named(&one.batch)),
            format!("Each also signed a vote for {}{history}.", named(&other.batch)),
        ];
        Ok(Finding {
            rule: Rule::R1,
            guilty,
            statements,
            reason: "One ledger cannot hold both, and within a view a correct replica votes along one branch only.",
        })
    }

    fn hidden_lock(
        &self,
        batch: &BatchRef,
        openings: &[Opening],
        view_changes: &[ViewChange],
    ) -> Result<Finding, AuditError> {
        let guilty = self.signers(batch, openings)?;
        require(
            view_changes.iter().map(|change| change.replica).eq(guilty.iter().copied()),
            "the view-changes are not the openers'",
        )?;
        require(
            view_changes.iter().all(|change| change.hides(batch)),
            "a view-change does not hide the batch",
        )?;
        let claims = view_changes
            .iter()
            .map(|change| change.claim(self.lineage.current()))
            .collect::<Result<Vec<_>, _>>()?;
        require(verify_all(&claims), "a view-change's signature is wrong")?;
        let highest = match view_changes.iter().filter_map(|change| change.lock).max() {
            Some(lock) => format!("nothing beyond batch {} in view {}", lock.seq, lock.view),
            None => "nothing at all".into(),
        };
        let statements = [
            format!(
                "Each opened its nonce for {}, which says that it had prepared it.",
                named(batch)
            ),
            format!(
                "Each then signed a view-change to a later view, saying that it had prepared {highest}."
            ),
        ];
        Ok(Finding {
            rule: Rule::R2,
            guilty,
            statements,
            reason: "A correct replica reports what it has opened when it leaves a view, and opens nothing there afterwards; hiding it lets a committed batch be dropped.",
        })
    }

    fn malformed_history(
        &self,
        malformed: &MalformedBatch,
        records: Stream,
    ) -> Result<Finding, AuditError> {
        let MalformedBatch { header, evidence, voted, .. } = malformed;
        let guilty = self.quorum(&voted.batch, &Certificate(voted.votes.clone()))?;
        let mut id = header.id();
        require(
            id != self.lineage.epochs()[0].id && evidence.digest() == header.evidence_hash,
            "the evidence is not the batch's",
        )?;
        while id != voted.batch.id {
            match records.next().transpose()? {
                Some(ProofRecord::Header(child)) if child.parent == id => id = child.id(),
                _ => {
                    return Err(AuditError::unsound(
                        "the malformed batch is not an ancestor of the one voted for",
                    ));
                }
            }
        }
        let mut claims = Vec::new();
        let formed = self
            .parent_of(malformed)?
            .extend(header, evidence)
            .and_then(|_| evidence.claims(header, &self.lineage, &mut claims));
        let flaw = formed
            .err()
            .or_else(|| (!verify_all(&claims)).then_some(Malformed::Signature))
            .ok_or_else(|| AuditError::unsound("the batch is well-formed"))?;
        let statements = [
            format!(
                "Each signed a vote for {}, which vouches for its whole history.",
                named(&voted.batch)
            ),
            format!("In that history, batch {} is malformed: {flaw}.", header.seq),
        ];
        Ok(Finding {
            rule: Rule::R3,
            guilty,
            statements,
            reason: "A correct replica votes only for a chain that it has found well-formed.",
        })
    }

    /// Rebuilds what a correct voter knew of the parent. Hashes leave the accuser no choice in it.
    fn parent_of(
        &self,
        MalformedBatch { ancestors, peaks, ended_by, header, .. }: &MalformedBatch,
    ) -> Result<ChainTip, AuditError> {
        let Some(parent) = ancestors.last() else {
            require(
                header.seq.0 <= 1 && peaks.is_empty() && ended_by.is_none(),
                "the batch's ancestors are missing",
            )?;
            return Ok(ChainTip::origin(&self.lineage));
        };
        let children = ancestors[1..].iter().chain([header]);
        require(
            ancestors.iter().zip(children).all(|(parent, child)| parent.id() == child.parent),
            "the ancestors are not the batch's",
        )?;
        require(
            ended_by.iter().all(|(end, path)| parent.descends_from(end.seq, &end.id(), path)),
            "the end of the configuration is not in the parent's history",
        )?;
        let history = Frontier::from_peaks(parent.seq.0, peaks.clone())
            .filter(|history| history.root() == parent.history_root);
        let tip = history.and_then(|history| {
            ChainTip::from_headers(
                self.lineage.genesis().parameters,
                ancestors,
                history,
                ended_by.as_ref().map(|(end, _)| end),
            )
        });
        tip.ok_or_else(|| AuditError::unsound("the parent's history is wrong or incomplete"))
    }

    fn invalid_batch(&self, batch: &Prepared, against: String) -> Result<Finding, AuditError> {
        let reference = batch.header.reference();
        let statements = [
            format!(
                "Each signed a vote for {}, which says that it had checked and executed it.",
                named(&reference)
            ),
            against,
        ];
        Ok(Finding {
            rule: Rule::R4,
            guilty: self.quorum(&reference, &batch.votes)?,
            statements,
            reason: "A correct replica votes only for a batch that it has found valid itself.",
        })
    }

    fn bad_request(&self, batch: &Prepared, inclusion: &Inclusion) -> Result<Finding, AuditError> {
        require(inclusion.is_in(&batch.header), "the transaction is not in the batch")?;
        let (request, index) = (&inclusion.transaction.request, inclusion.index);
        let flaw = match request.check_form(self.lineage.service()) {
            Err(refusal) => Invalid::Refused(index, refusal),
            Ok(())
                if !request.may_run_at(index, self.lineage.genesis().parameters.request_window) =>
            {
                Invalid::OutsideWindow(index)
            }
            Ok(()) => require(!request.claim().holds(), "the request is allowed")
                .map(|()| Invalid::Forged(index))?,
        };
        self.invalid_batch(batch, format!("In that batch, {flaw}."))
    }

    fn repeated_request(
        &self,
        batch: &Prepared,
        again: &Inclusion,
        EarlierRun { request: earlier, ancestor }: &EarlierRun,
    ) -> Result<Finding, AuditError> {
        let in_history = match ancestor {
            Some((header, path)) => {
                earlier.is_in(header) && batch.header.descends_from(header.seq, &header.id(), path)
            }
            None => earlier.is_in(&batch.header),
        };
        require(
            in_history && again.is_in(&batch.header),
            "a transaction is not in the batch's chain",
        )?;
        let (first, second) = (&earlier.transaction.request, &again.transaction.request);
        // A voter remembers a bundle by where it began, which is no earlier than this.
        let start = first.start_of(earlier.index).unwrap_or_default();
        let within_window = earlier.index < again.index
            && again.index <= start + self.lineage.genesis().parameters.request_window;
        let is_one_run = ancestor.is_none()
            && first.digest() == second.digest()
            && first.start_of(earlier.index) == second.start_of(again.index);
        require(
            within_window && first.signed_id() == second.signed_id() && !is_one_run,
            "the request is not a repeat",
        )?;
        self.invalid_batch(
            batch,
            format!("In that batch, {}.", Invalid::Repeated(again.index, earlier.index)),
        )
    }

    /// Replays 2C batches at most.
    fn wrong_execution(
        &self,
        batch: &Prepared,
        start: &Header,
        records: Stream,
    ) -> Result<Finding, AuditError> {
        // The signatures come first, so that nobody without a quorum's votes can make us replay.
        let mut finding = self.invalid_batch(batch, String::new())?;
        let (accused, parameters) = (&batch.header, self.lineage.genesis().parameters);
        require(
            start.seq == parameters.named_checkpoint(accused.seq),
            "it does not start at the checkpoint that the batch names",
        )?;
        let mut records = records.peekable();
        let is_origin = start == self.lineage.origin() && accused.checkpoint == start.checkpoint;
        require(is_origin || start.seq.0 > 0, "it does not start at genesis")?;
        let mut replayer = if is_origin && self.lineage.descent().is_none() {
            Replayer::from_genesis(self.bench, &FirstState::Founded)?
        } else {
            let chunks = std::iter::from_fn(|| {
                records.next_if(|record| matches!(record, Ok(ProofRecord::Chunk(_))))
            });
            let entries = chunks.flat_map(|record| {
                match record.map(|record| {
                    if let ProofRecord::Chunk(chunk) = record {
                        chunk_entries(&chunk.0)
                    } else {
                        Ok(Vec::new())
                    }
                }) {
                    Ok(Ok(entries)) => entries.into_iter().map(Ok).collect(),
                    _ => vec![Err(StoreError::Damaged("a chunk".into()))],
                }
            });
            Replayer::from_state(
                self.bench,
                start.clone(),
                Box::new(entries),
                accused.checkpoint,
                RequestWindow::default(),
            )?
        };
        // Nothing is executed until the hashes show that the accused voted for it.
        let (spool, mut lengths, mut id) =
            (self.bench.scratch.disk()?.open_or_create("batches")?, Vec::new(), start.id());
        for seq in start.seq.0 + 1..=accused.seq.0 {
            let next = match records.next().transpose()? {
                Some(ProofRecord::Batch(next))
                    if next.header().parent == id && next.header().seq.0 == seq =>
                {
                    next
                }
                _ => {
                    return Err(AuditError::unsound(
                        "its batches do not lead from the checkpoint to the one voted for",
                    ));
                }
            };
            next.check_hashes()?;
            let (offset, bytes) = (spool.size()?, encode(&next));
            spool.write(offset, &bytes)?;
            lengths.push((offset, bytes.len()));
            id = next.id();
        }
        require(
            id == accused.id() && records.next().is_none(),
            "its batches do not end with the one voted for",
        )?;
        for (offset, length) in lengths {
            let next: Batch = decode(&spool.read(offset, length)?).map_err(AuditError::unsound)?;
            if let Err(flaw) = replayer.apply(&next)? {
                finding.statements[1] = format!(
                    "Replaying from checkpoint {} fails at batch {}: {flaw}.",
                    start.seq,
                    next.header().seq
                );
                return Ok(finding);
            }
            if parameters.is_checkpoint(next.header().seq) {
                replayer.take_checkpoint(None)?;
            }
        }
        Err(AuditError::unsound("replaying reproduces every batch"))
    }
}
