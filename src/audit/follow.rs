//! Audits a live service as it runs. The follower keeps its own copy of the ledger, which is the
//! evidence should every replica later rewrite theirs.

use super::checker::Checker;
use super::live::{Line, append_piece, open_copy};
use super::{Audit, AuditError, AuditReport, Conclusion, Fact, LiveReplica, Source, Workbench};
use crate::client::Client;
use crate::disk::Folder;
use crate::kv::Snapshots;
use crate::ledger::{Chain, Ledger};
use crate::protocol::{Index, Lineage, SeqNo};
use std::cmp::Reverse;
use std::path::Path;
use std::sync::Arc;
use tokio::runtime::Handle;

/// Its methods block, so use it on another thread than the runtime's.
pub struct Follower {
    bench: Workbench,
    client: Client,
    runtime: Handle,
    copy: Ledger,
    checker: Checker,
    /// From the receipts, and of the copy's last batch.
    receipts: Vec<Fact>,
    head: Vec<Fact>,
    turn: usize,
    _lock: crate::files::FolderLock,
}

/// The follower's copy, lent to a full audit.
struct OwnCopy<'a>(&'a Ledger);

impl Source for OwnCopy<'_> {
    fn name(&self) -> &str {
        "the auditor's own copy"
    }

    fn facts(&mut self, _: &Lineage) -> Result<Vec<Fact>, AuditError> {
        Ok(Vec::new())
    }

    fn ledger(&self) -> &Ledger {
        self.0
    }
}

fn whole(copy: &Ledger) -> Result<Chain, AuditError> {
    let head = copy.committed();
    Chain::to(copy, head.seq, head.id())?
        .ok_or_else(|| AuditError::Other("the auditor's copy of the ledger is damaged".into()))
}

impl Follower {
    /// Opens or starts the state in `folder`, resuming at the newest checkpoint that it has audited.
    pub fn open(
        folder: &Path,
        bench: Workbench,
        client: Client,
        runtime: Handle,
        receipts: Vec<Fact>,
    ) -> Result<Follower, AuditError> {
        let lock = crate::files::lock_folder(folder)?;
        let copy = open_copy(Arc::new(Folder::create(&folder.join("ledger"))?), &bench.lineage)?;
        let disk = Arc::new(Folder::create(&folder.join("checkpoints"))?);
        let snapshots = || Some(Snapshots::new(disk.clone()));
        let (last, mut head) = (copy.committed(), Vec::new());
        let lineage = bench.lineage.follow(&copy.lineage().handovers_to(u64::MAX))?;
        if let Some(proof) = (last.seq.0 > 0).then(|| copy.proof(&last)).transpose()?.flatten() {
            head = Fact::with_handovers(&last, &proof, &lineage.handovers_to(u64::MAX), &lineage)?;
        }
        let (chain, saved) = (whole(&copy)?, Snapshots::new(disk.clone()));
        let resume = |id| {
            Checker::from_checkpoint(
                &bench,
                &lineage,
                (&copy, &chain),
                (id, &saved.open(&id).ok()??),
                snapshots(),
            )
            .ok()
        };
        let checker = saved
            .list()?
            .into_iter()
            .rev()
            .find_map(resume)
            .map_or_else(|| Checker::from_genesis(&bench, snapshots()), Ok)?;
        Ok(Follower { bench, client, runtime, copy, checker, receipts, head, turn: 0, _lock: lock })
    }

    /// The last batch found good, and its last index.
    pub fn position(&self) -> (SeqNo, Index) {
        (self.checker.tip.seq(), self.checker.tip.header().next_index() - 1)
    }

    /// How things stand: consistent so far, unless a receipt's batch is not among those checked.
    pub fn report(&self) -> Result<AuditReport, AuditError> {
        self.checker.check_rules()?;
        let (batches, transactions) = self.position();
        let mut unexplained = Vec::new();
        for fact in &self.receipts {
            if fact.claimed.seq > batches || !self.copy.is_committed(&fact.claimed)? {
                unexplained.push(fact);
            }
        }
        let earliest = |fact: &&Fact| (fact.configuration(), Reverse(fact.certified.rank()));
        let owed = unexplained.into_iter().min_by_key(earliest).cloned().map(Box::new);
        let consistent =
            Conclusion::Consistent { batches, transactions, from_checkpoint: SeqNo(0) };
        let conclusion = owed.clone().map_or(consistent, Conclusion::Undecided);
        Ok(AuditReport { conclusion, owed, notes: Vec::new() })
    }

    /// Whether everything fetched so far has been checked.
    pub fn is_idle(&self) -> bool {
        self.checker.tip.seq() == self.copy.committed_seq()
    }

    /// Does a little work with the next replica in turn. Returns a report only when something is wrong.
    pub fn step(&mut self, notes: &mut Vec<String>) -> Result<Option<AuditReport>, AuditError> {
        if self.receipts.iter().any(|fact| fact.offence().is_some()) {
            return self.investigate(Vec::new()).map(Some);
        }
        if !self.is_idle() {
            let (_, flaw) = self.checker.advance(&self.copy, &whole(&self.copy)?)?;
            let report = flaw.map(|_| self.investigate(Vec::new())).transpose()?;
            return report.map_or_else(
                || self.checker.check_rules().map(|()| None),
                |report| Ok(Some(report)),
            );
        }
        let lines = Line::all(&self.client, &self.runtime);
        self.turn += 1;
        let line = &lines[self.turn % lines.len()];
        match self.compare_with(line) {
            Ok(None) => Ok(None),
            Ok(Some(rivals)) => Ok(Some(self.investigate(rivals)?)
                .filter(|report| !matches!(report.conclusion, Conclusion::Consistent { .. }))),
            Err(AuditError::Unsound(reason)) => {
                notes.push(format!("{} was passed over: {reason}", line.name));
                Ok(None)
            }
            Err(local) => Err(local),
        }
    }

    /// Takes the replica's next piece. Returns the facts that contradict the copy, if any do.
    fn compare_with(&mut self, line: &Line) -> Result<Option<Vec<Fact>>, AuditError> {
        let facts = match line.piece_after(self.copy.committed_seq())? {
            Some(piece) => {
                let facts = line.facts_of(&piece)?;
                if !append_piece(&mut self.copy, &piece)? {
                    return Ok(Some(facts));
                }
                self.head = facts;
                Vec::new()
            }
            None => line.head_facts()?,
        };
        for fact in facts.iter().chain(&self.receipts) {
            if self.copy.id_at(fact.claimed.seq)?.is_some_and(|ours| ours != fact.claimed.id) {
                return Ok(Some(facts));
            }
        }
        Ok(None)
    }

    fn investigate(&self, rivals: Vec<Fact>) -> Result<AuditReport, AuditError> {
        let live = LiveReplica::all(&self.client, &self.runtime, &self.bench)?
            .into_iter()
            .map(|replica| Box::new(replica) as Box<dyn Source>);
        let sources =
            std::iter::once(Box::new(OwnCopy(&self.copy)) as Box<dyn Source>).chain(live).collect();
        let facts = [&self.head[..], &self.receipts, &rivals].concat();
        Audit { bench: &self.bench, facts, sources, from_checkpoint: None, progress: &|_, _| {} }
            .run()
    }
}
