//! The part of an audit that concerns the services before a successor.

use super::output::Failure;
use super::receipt::refusal;
use crate::audit::{Audit, AuditReport, Conclusion, Fact, Source, Workbench};
use crate::crypto::Digest;
use crate::files::History;
use crate::protocol::{Descent, Fate, Index, Receipt};
use serde::Serialize;
use std::path::{Path, PathBuf};

/// A receipt of an earlier service, which a quorum there signed.
pub(super) struct OldReceipt {
    path: PathBuf,
    index: Index,
    service: Digest,
    facts: Vec<Fact>,
    fate: Fate,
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

/// What the evidence about earlier services comes to.
#[derive(Default)]
pub(super) struct Forebears {
    /// One for each service that needed a ledger, newest first.
    pub reports: Vec<(Digest, AuditReport)>,
    pub lost: Vec<Lost>,
    pub notes: Vec<String>,
}

impl OldReceipt {
    pub fn new(path: &Path, receipt: &Receipt, descent: &Descent) -> Result<OldReceipt, Failure> {
        let (lineage, refuse) = (descent.predecessor(), |reason| refusal(path, reason));
        Ok(OldReceipt {
            path: path.to_owned(),
            index: receipt.index,
            service: *lineage.service(),
            facts: Fact::of_receipt(receipt, lineage).map_err(refuse)?,
            fate: descent
                .fate(&receipt.header, &lineage.follow(&receipt.handovers).map_err(refuse)?),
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
    ) -> Result<Forebears, Failure> {
        let mut found = Forebears::default();
        for descent in bench.lineage.descents() {
            let (old, service) = (descent.predecessor(), *descent.predecessor().service());
            let is_own =
                |source: &mut Box<dyn Source>| *source.ledger().lineage().service() == service;
            let mut sources: Vec<_> = sources.extract_if(.., is_own).collect();
            let receipts: Vec<_> = receipts.iter().filter(|it| it.service == service).collect();
            if !receipts.is_empty() || !sources.is_empty() {
                let report = found.audit_one(
                    &bench.about(&old.epochs()[0].id),
                    descent,
                    &receipts,
                    &mut sources,
                )?;
                found.reports.extend(report.map(|report| (service, report)));
            }
        }
        Ok(found)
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
        let (history, has_forked) = (History::beside(descent), descent.succession().fork.is_some());
        let (mut unexplained, mut is_disputed) = (Vec::new(), false);
        for receipt in receipts {
            let listed =
                history.as_ref().map(|it| it.id_at(receipt.batch.seq) == Some(receipt.batch.id));
            let is_lost =
                matches!(receipt.fate, Fate::Beyond | Fate::Forked) || listed == Some(false);
            if is_lost {
                self.lost.push(Lost {
                    receipt: receipt.path.display().to_string(),
                    index: receipt.index,
                    successor: *descent.service(),
                    members: descent.signers().map(|member| member.name.clone()).collect(),
                });
            }
            let is_settled =
                if is_lost { receipt.fate == Fate::Beyond || has_forked } else { listed.is_some() };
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
        let of_cut =
            if is_disputed || !sources.is_empty() { Fact::of_cut(descent) } else { Vec::new() };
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
    pub fn gravest(&mut self, own: Option<AuditReport>) -> AuditReport {
        let gravity = |report: &AuditReport| match report.conclusion {
            Conclusion::Misbehaviour(_) => 2,
            Conclusion::Undecided(_) => 1,
            Conclusion::Consistent { .. } => 0,
        };
        let mut notes = std::mem::take(&mut self.notes);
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
        AuditReport {
            notes,
            ..gravest.unwrap_or(AuditReport { conclusion: nothing, owed: None, notes: Vec::new() })
        }
    }
}
