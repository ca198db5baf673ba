//! The part of an audit that concerns the services before a successor.

use super::output::Failure;
use super::receipt::refusal;
use crate::audit::{Audit, AuditError, AuditReport, Conclusion, Fact, Source, Survey, Workbench};
use crate::crypto::Digest;
use crate::files::History;
use crate::protocol::{Descent, Fate, Header, Index, Receipt};
use serde::Serialize;
use std::path::{Path, PathBuf};

/// A receipt of an earlier service, which a quorum there signed.
pub(super) struct OldReceipt {
    path: PathBuf,
    index: Index,
    service: Digest,
    facts: Vec<Fact>,
    fate: Fate,
    /// Whether the successor's genesis says that its signers forked.
    has_forked: bool,
    batch: crate::protocol::BatchRef,
}

/// A receipt that a successor does not keep.
#[derive(Serialize)]
pub(super) struct Lost {
    pub receipt: String,
    pub index: Index,
    pub successor: Digest,
    /// Those who signed the successor.
    pub members: Vec<String>,
}

/// A successor that does not start as its predecessor ended.
#[derive(Serialize)]
pub(super) struct FalseStart {
    successor: Digest,
    reason: String,
    /// Those who signed it.
    members: Vec<String>,
}

/// What the members who signed a successor answer for. None of it is proof against a replica.
#[derive(Default)]
pub(super) struct Grievances {
    pub lost: Vec<Lost>,
    pub false_starts: Vec<FalseStart>,
}

/// What the evidence about earlier services comes to.
#[derive(Default)]
pub(super) struct Forebears {
    /// One for each service that needed a ledger, newest first.
    reports: Vec<(Digest, AuditReport)>,
    /// Why other audits had no finding.
    failures: Vec<Failure>,
    pub grievances: Grievances,
    notes: Vec<String>,
}

fn signers(descent: &Descent) -> Vec<String> {
    descent.signers().map(|member| member.name.clone()).collect()
}

fn convicts(report: &AuditReport) -> bool {
    matches!(report.conclusion, Conclusion::Misbehaviour(_))
}

impl Grievances {
    /// One for each.
    pub fn lines(&self) -> Vec<String> {
        let lost = self.lost.iter().map(|Lost { receipt, index, successor, members }| {
            format!("Lost in the succession: {receipt}, index {index}. Successor {successor:.16} was signed by {}.", members.join(", "))
        });
        let false_starts =
            self.false_starts.iter().map(|FalseStart { successor, reason, members }| {
                format!(
                    "A false start: {reason}. Successor {successor:.16} was signed by {}.",
                    members.join(", ")
                )
            });
        lost.chain(false_starts).collect()
    }
}

impl OldReceipt {
    pub fn new(path: &Path, receipt: &Receipt, descent: &Descent) -> Result<OldReceipt, Failure> {
        let (lineage, refuse) = (descent.predecessor(), |reason| refusal(path, reason));
        let own = lineage.follow(&receipt.handovers).map_err(refuse)?;
        Ok(OldReceipt {
            path: path.to_owned(),
            index: receipt.index,
            service: *lineage.service(),
            facts: Fact::of_receipt(receipt, lineage).map_err(refuse)?,
            fate: descent.fate(&receipt.header, &own),
            has_forked: descent.has_forked_by(&own),
            batch: receipt.header.reference(),
        })
    }
}

impl Forebears {
    /// Audits each service before the bench's that has `receipts`, or ledgers among `sources`.
    pub fn audit(
        bench: &Workbench,
        receipts: &[OldReceipt],
        sources: &mut Vec<Box<dyn Source>>,
    ) -> Forebears {
        let mut found = Forebears::default();
        for descent in bench.lineage.descents() {
            let (old, service) = (descent.predecessor(), *descent.predecessor().service());
            let is_own =
                |source: &mut Box<dyn Source>| *source.ledger().lineage().service() == service;
            let mut sources: Vec<_> = sources.extract_if(.., is_own).collect();
            let receipts: Vec<_> = receipts.iter().filter(|it| it.service == service).collect();
            if !receipts.is_empty() || !sources.is_empty() {
                let bench = bench.about(&old.epochs()[0].id);
                match found.audit_one(&bench, descent, &receipts, &mut sources) {
                    Ok(report) => found.reports.extend(report.map(|report| (service, report))),
                    Err(failure) => found.failures.push(failure),
                }
                if let Err(failure) = found.check_start(&bench, descent, &sources) {
                    found.failures.push(failure);
                }
            }
        }
        found
    }

    /// Whether there is a proof against a replica of an earlier service.
    pub fn has_proof(&self) -> bool {
        self.reports.iter().any(|(_, report)| convicts(report))
    }

    /// Computes the successor's first state again, if one of `sources` reaches the cut.
    fn check_start(
        &mut self,
        bench: &Workbench,
        descent: &Descent,
        sources: &[Box<dyn Source>],
    ) -> Result<(), Failure> {
        let sources: Vec<&dyn Source> = sources.iter().map(|source| &**source).collect();
        let survey = Survey { bench, sources: &sources, exhibits: &[], progress: &|_, _| {} };
        match survey.review(descent) {
            Ok(_) => {}
            Err(AuditError::Unsound(reason)) => self.grievances.false_starts.push(FalseStart {
                successor: *descent.service(),
                reason,
                members: signers(descent),
            }),
            Err(local) => return Err(local.into()),
        }
        Ok(())
    }

    /// Every receipt is evidence against a replica that cheated. But nobody owes the chain of one that the
    /// members gave up, or that their history vouches for: the disks that held it may be gone.
    fn audit_one(
        &mut self,
        bench: &Workbench,
        descent: &Descent,
        receipts: &[&OldReceipt],
        sources: &mut [Box<dyn Source>],
    ) -> Result<Option<AuditReport>, Failure> {
        let history = History::beside(descent);
        let (mut unexplained, mut is_disputed) = (Vec::new(), false);
        for receipt in receipts {
            let listed =
                history.as_ref().map(|it| it.id_at(receipt.batch.seq) == Some(receipt.batch.id));
            let is_lost =
                matches!(receipt.fate, Fate::Beyond | Fate::Forked) || listed == Some(false);
            if is_lost {
                self.grievances.lost.push(Lost {
                    receipt: receipt.path.display().to_string(),
                    index: receipt.index,
                    successor: *descent.service(),
                    members: signers(descent),
                });
            }
            let is_settled = if is_lost {
                receipt.fate == Fate::Beyond || receipt.has_forked
            } else {
                listed.is_some()
            };
            is_disputed |= is_lost || listed.is_none();
            unexplained.extend(receipt.facts.iter().filter(|_| !is_settled).cloned());
        }
        let cut = descent.cut();
        for source in sources.iter().filter(|source| source.ledger().committed_seq() > cut.seq) {
            self.notes.push(format!(
                "{} goes on past the cut at batch {}, and the successor lacks the rest",
                source.name(),
                cut.seq
            ));
        }
        // A correct replica may commit first batches that no chain keeps, after its configuration's end.
        let strays = |head: Header| {
            let kept = history.as_ref().and_then(|history| history.id_at(head.seq));
            let end = descent.predecessor().end_of(&head.configuration);
            let is_surplus = head.first && end.is_some_and(|end| end.seq < head.seq);
            kept.is_some_and(|kept| kept != head.id()) && !is_surplus
        };
        let is_contradicted = sources.iter().any(|source| strays(source.ledger().committed()));
        let of_cut = match is_disputed || !sources.is_empty() {
            true => Fact::of_cut(descent, is_contradicted),
            false => Vec::new(),
        };
        let has_ledgers = !sources.is_empty();
        let mut run = |facts: Vec<Fact>| {
            let sources =
                sources.iter_mut().map(|source| Box::new(&mut **source) as Box<dyn Source>);
            let facts = [facts, of_cut.clone()].concat();
            Audit {
                bench,
                facts,
                sources: sources.collect(),
                from_checkpoint: None,
                progress: &|_, _| {},
            }
            .run()
        };
        let report = run(receipts.iter().flat_map(|receipt| receipt.facts.clone()).collect())?;
        if !matches!(report.conclusion, Conclusion::Undecided(_)) {
            return Ok(Some(report));
        }
        self.notes.push(format!(
            "no ledger of service {:.16} reaches all its receipts, so some were held only to the successor's genesis and history",
            bench.lineage.service()
        ));
        Ok((has_ledgers || !unexplained.is_empty()).then(|| run(unexplained)).transpose()?)
    }

    /// The gravest of these reports and the successor's `own`, with the notes of all. Of equals, the newest.
    /// A proof about one service outweighs a failure to audit another.
    pub fn gravest(
        &mut self,
        own: Option<Result<AuditReport, Failure>>,
    ) -> Result<AuditReport, Failure> {
        let own = own.and_then(|own| own.map_err(|failure| self.failures.insert(0, failure)).ok());
        if !self.failures.is_empty() && !self.has_proof() && !own.as_ref().is_some_and(convicts) {
            return Err(self.failures.remove(0));
        }
        let gravity = |report: &AuditReport| match report.conclusion {
            Conclusion::Misbehaviour(_) => 2,
            Conclusion::Undecided(_) => 1,
            Conclusion::Consistent { .. } => 0,
        };
        let mut notes = std::mem::take(&mut self.notes);
        let failures = self.failures.iter().map(|failure| &failure.message);
        notes.extend(failures.map(|cause| format!("another service's audit failed: {cause}")));
        for (service, report) in &self.reports {
            let finding = [
                "",
                "lacks a chain; for a demand, use that service's own genesis",
                "shows misbehaviour",
            ][gravity(report)];
            notes.extend(
                (!finding.is_empty())
                    .then(|| format!("the earlier service {service:.16} {finding}")),
            );
        }
        let earlier = std::mem::take(&mut self.reports).into_iter().map(|(_, report)| report);
        let mut reports: Vec<AuditReport> = own.into_iter().chain(earlier).collect();
        notes.extend(reports.iter_mut().flat_map(|report| std::mem::take(&mut report.notes)));
        let nothing = Conclusion::Consistent {
            batches: Default::default(),
            transactions: Index(0),
            from_checkpoint: Default::default(),
        };
        let gravest = reports.into_iter().min_by_key(|report| std::cmp::Reverse(gravity(report)));
        Ok(AuditReport {
            notes,
            ..gravest.unwrap_or(AuditReport { conclusion: nothing, owed: None, notes: Vec::new() })
        })
    }
}
