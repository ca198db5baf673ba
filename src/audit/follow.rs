//! Audits a live service as it runs. The follower keeps its own copy of the ledger, which is the
//! evidence should every replica later rewrite theirs.

use super::checker::Checker;
use super::heads::{Heads, Sample};
use super::live::{append_piece, open_copy};
use super::{
    Audit, AuditError, AuditReport, Conclusion, Fact, FirstState, Landmark, LiveReplica, Replayed,
    Source, Workbench,
};
use crate::client::{Client, ClientError, Cursor, Overview, Pieces, Progress, pieces};
use crate::disk::Folder;
use crate::kv::{CheckpointId, Snapshot, Snapshots};
use crate::ledger::{Chain, Ledger};
use crate::net::ChainPiece;
use crate::protocol::{BatchId, CommitProof, Header, Index, Lineage, SeqNo};
use futures_util::StreamExt as _;
use std::cmp::Reverse;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::runtime::Handle;

/// How long a step waits for a push.
const STEP_PATIENCE: Duration = Duration::from_millis(100);
/// How often the replicas that have moved are compared with the copy: when nothing comes, and under load.
const QUIET_COMPARISONS: Duration = Duration::from_millis(500);
const BUSY_COMPARISONS: Duration = Duration::from_secs(5);
/// How long a last comparison waits for the slowest replica.
const LAST_PATIENCE: Duration = Duration::from_secs(2);

/// Its methods block, so use it on another thread than the runtime's.
pub struct Follower {
    bench: Workbench,
    client: Client,
    runtime: Handle,
    copy: Ledger,
    checker: Checker,
    /// What follows the copy's last batch.
    feed: Pieces,
    heads: Heads,
    compared_at: Instant,
    receipts: Vec<Fact>,
    /// Whether they have been held against the copy as it stands.
    receipts_compared: bool,
    trouble: Option<ClientError>,
    _lock: crate::files::FolderLock,
}

/// The follower's copy, lent to a full audit.
struct OwnCopy<'a>(&'a Ledger, Option<&'a Snapshots>);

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

    fn checkpoint(&self, id: &CheckpointId) -> Result<Option<Snapshot>, AuditError> {
        Ok(self.1.map(|saved| saved.open(id)).transpose()?.flatten())
    }
}

/// Saves a successor's first state, so that the follower's evidence never depends on a replica.
fn keep_first_state(
    saved: &Snapshots,
    bench: &Workbench,
    client: &Client,
    runtime: &Handle,
) -> Result<(), AuditError> {
    let held = saved.open(&CheckpointId::first(&bench.lineage)).ok().flatten();
    if bench.lineage.descent().is_none() || held.is_some_and(|held| held.is_whole()) {
        return Ok(());
    }
    runtime.block_on(client.survey(LAST_PATIENCE));
    let live = LiveReplica::all(client, runtime, bench)?;
    let sources: Vec<&dyn Source> = live.iter().map(|replica| replica as _).collect();
    let first = FirstState::find(&bench.lineage, &sources)?;
    Ok(first.snapshot().map_or(Ok(()), |snapshot| saved.import(snapshot))?)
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
        Follower::open_at(folder, SeqNo(u64::MAX), bench, client, runtime, receipts)
    }

    /// Like [`open`](Self::open), but every batch after `seen` is replayed.
    pub(crate) fn open_at(
        folder: &Path,
        seen: SeqNo,
        bench: Workbench,
        client: Client,
        runtime: Handle,
        receipts: Vec<Fact>,
    ) -> Result<Follower, AuditError> {
        let lock = crate::files::lock_folder(folder)?;
        let copy = open_copy(Arc::new(Folder::create(&folder.join("ledger"))?), &bench.lineage)?;
        let disk = Arc::new(Folder::create(&folder.join("checkpoints"))?);
        let snapshots = || Some(Snapshots::new(disk.clone()));
        let handovers = copy.lineage().handovers_to(u64::MAX);
        let lineage = bench.lineage.follow(&handovers)?;
        runtime.block_on(client.learn(handovers));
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
            .filter(|id| (SeqNo(1)..=seen).contains(&id.seq))
            .find_map(resume);
        let checker = match checker {
            Some(checker) => checker,
            None => {
                keep_first_state(&saved, &bench, &client, &runtime)?;
                Checker::from_genesis(&bench, &[&OwnCopy(&copy, Some(&saved))], snapshots())?
            }
        };
        Ok(Follower {
            feed: pieces(client.clone(), lineage, Cursor::after(&copy.committed())),
            bench,
            client,
            runtime,
            copy,
            checker,
            heads: Heads::default(),
            compared_at: Instant::now(),
            receipts,
            receipts_compared: false,
            trouble: None,
            _lock: lock,
        })
    }

    /// The state that its replay started from, or once did.
    pub(crate) fn first_state(&self) -> Result<FirstState, AuditError> {
        FirstState::find(
            &self.bench.lineage,
            &[&OwnCopy(&self.copy, self.checker.snapshots.as_ref())],
        )
    }

    /// From now on, each step leaves what it found good for [`take_replayed`](Self::take_replayed).
    pub(crate) fn keep_changes(&mut self) {
        self.checker.keep_changes();
    }

    /// The batches that the last step replayed and found good.
    pub(crate) fn take_replayed(&mut self) -> Vec<Replayed> {
        std::mem::take(&mut self.checker.replayed)
    }

    /// Why no replica has served it, if that has happened since the last call.
    pub(crate) fn take_trouble(&mut self) -> Option<ClientError> {
        self.trouble.take()
    }

    /// The landmark of a batch in the copy.
    pub(crate) fn landmark(&self, header: &Header) -> Result<Landmark, AuditError> {
        // The path leads to a later batch, which may not have been checked yet.
        let leads_there = |proof: &CommitProof| {
            proof.descendant.as_ref().is_none_or(|later| {
                later.header.descends_from(header.seq, &header.id(), &later.path)
            })
        };
        Ok(self.landmark_of(header, self.copy.proof(header)?.filter(leads_there)))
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

    /// Checks the next few batches, or waits a moment for a replica to push some. Returns a report only
    /// when something is wrong.
    pub fn step(&mut self, notes: &mut Vec<String>) -> Result<Option<AuditReport>, AuditError> {
        if self.receipts.iter().any(|fact| fact.offence().is_some()) {
            return self.investigate(Vec::new()).map(Some);
        }
        if !std::mem::replace(&mut self.receipts_compared, true)
            && self.contradicts(self.receipts.iter().map(place_of))?
        {
            return self.investigate_fork(Vec::new());
        }
        if !self.is_idle() {
            let (_, flaw) = self.checker.advance(&self.copy, &whole(&self.copy)?)?;
            let report = flaw.map(|_| self.investigate(Vec::new())).transpose()?;
            return report.map_or_else(
                || self.checker.check_rules().map(|()| None),
                |report| Ok(Some(report)),
            );
        }
        let push = async { tokio::time::timeout(STEP_PATIENCE, self.feed.next()).await };
        let progress = self.runtime.block_on(push).ok().flatten();
        let interval = if progress.is_some() { BUSY_COMPARISONS } else { QUIET_COMPARISONS };
        let mut samples = self.heads.take();
        match progress {
            Some(Progress::Piece(piece)) => self.append(&piece, notes)?,
            Some(Progress::Fork(piece)) => samples.push(("a replica".into(), Ok(piece))),
            Some(Progress::PassedOver(note)) => notes.push(note),
            Some(Progress::Failed(error)) => {
                notes.push(error.to_string());
                self.trouble = Some(error);
            }
            None => {}
        }
        if self.compared_at.elapsed() >= interval {
            self.compared_at = Instant::now();
            samples.extend(self.heads.ask(&self.client, &self.runtime, self.copy.committed_seq()));
        }
        self.compare(samples, notes)
    }

    /// Compares every replica with the copy now, for a run that is about to end.
    pub(crate) fn compare_all(
        &mut self,
        notes: &mut Vec<String>,
    ) -> Result<Option<AuditReport>, AuditError> {
        let deadline = Instant::now() + LAST_PATIENCE;
        let mut samples = self.heads.ask(&self.client, &self.runtime, self.copy.committed_seq());
        while self.heads.is_waiting() && Instant::now() < deadline {
            std::thread::sleep(STEP_PATIENCE / 20);
            samples.extend(self.heads.take());
        }
        self.compare(samples, notes)
    }

    fn append(&mut self, piece: &ChainPiece, notes: &mut Vec<String>) -> Result<(), AuditError> {
        match append_piece(&mut self.copy, piece) {
            Ok(true) => self.receipts_compared = false,
            Ok(false) | Err(AuditError::Unsound(_)) => {
                notes.push("a replica was passed over: its chain runs on past a handover".into());
                let (known, cursor) =
                    (self.client.overview().lineage, Cursor::after(&self.copy.committed()));
                self.feed = pieces(self.client.clone(), known, cursor);
            }
            Err(local) => return Err(local),
        }
        Ok(())
    }

    fn compare(
        &self,
        samples: Vec<Sample>,
        notes: &mut Vec<String>,
    ) -> Result<Option<AuditReport>, AuditError> {
        for (name, piece) in samples {
            match piece.map_err(AuditError::Unsound).and_then(|piece| self.rivals_in(&piece)) {
                Ok(None) => {}
                Ok(Some(rivals)) => return self.investigate_fork(rivals),
                Err(AuditError::Unsound(reason)) => {
                    notes.push(format!("{name} was passed over: {reason}"))
                }
                Err(local) => return Err(local),
            }
        }
        Ok(None)
    }

    /// The facts of `piece`, if it contradicts the copy. Retired keys' batches count too, as evidence.
    fn rivals_in(&self, piece: &ChainPiece) -> Result<Option<Vec<Fact>>, AuditError> {
        let mut lineage = self.client.overview().lineage;
        let (first, last) = piece.verify(&mut lineage)?;
        let handovers = lineage.handovers_to(lineage.epoch(&last.configuration)?.number);
        let ends = handovers.iter().map(|handover| (handover.header.seq, handover.header.id()));
        let batches = piece.batches.iter().map(|batch| (batch.header().seq, batch.id()));
        let places = ends.chain([(first.seq - 1, first.parent)]).chain(batches);
        // Correct replicas may commit first batches after their configuration's end. No chain keeps those.
        let only_starts_views = |end: &&Header| {
            let headers = piece.batches.iter().map(|batch| batch.header());
            headers.filter(|header| header.seq > end.seq).all(|header| header.first)
        };
        let end = self.copy.lineage().end_of(&last.configuration).filter(only_starts_views);
        if !self.contradicts(places.filter(|(seq, _)| end.is_none_or(|end| *seq <= end.seq)))? {
            return Ok(None);
        }
        Ok(Some(Fact::with_handovers(last, &piece.proof, &handovers, &lineage)?))
    }

    /// Whether the copy has another batch in any of these places.
    fn contradicts(
        &self,
        batches: impl IntoIterator<Item = (SeqNo, BatchId)>,
    ) -> Result<bool, AuditError> {
        for (seq, id) in batches {
            if self.copy.id_at(seq)?.is_some_and(|ours| ours != id) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// A malformed chain may lack the handover to its own configuration.
    fn landmark_of(&self, header: &Header, proof: Option<CommitProof>) -> Landmark {
        let handovers = match self.copy.lineage().epoch(&header.configuration) {
            Ok(epoch) => self.copy.lineage().handovers_to(epoch.number),
            Err(_) => {
                let knows_it =
                    |known: &Overview| known.lineage.epoch(&header.configuration).is_ok();
                let known = self.runtime.block_on(self.client.wait_until(LAST_PATIENCE, knows_it));
                known.lineage.handovers_to(u64::MAX)
            }
        };
        Landmark { header: header.clone(), proof, handovers }
    }

    fn investigate_fork(&self, rivals: Vec<Fact>) -> Result<Option<AuditReport>, AuditError> {
        Ok(Some(self.investigate(rivals)?)
            .filter(|report| !matches!(report.conclusion, Conclusion::Consistent { .. })))
    }

    fn investigate(&self, rivals: Vec<Fact>) -> Result<AuditReport, AuditError> {
        let live = LiveReplica::all(&self.client, &self.runtime, &self.bench)?
            .into_iter()
            .map(|replica| Box::new(replica) as Box<dyn Source>);
        let sources = std::iter::once(
            Box::new(OwnCopy(&self.copy, self.checker.snapshots.as_ref())) as Box<dyn Source>,
        )
        .chain(live)
        .collect();
        let (last, mut head) = (self.copy.committed(), Vec::new());
        if let Some(Landmark { header, proof: Some(proof), handovers }) =
            (last.seq.0 > 0).then(|| self.landmark(&last)).transpose()?
        {
            head = Fact::with_handovers(&header, &proof, &handovers, &self.bench.lineage)?;
        }
        let facts = [&head[..], &self.receipts, &rivals].concat();
        Audit { bench: &self.bench, facts, sources, from_checkpoint: None, progress: &|_, _| {} }
            .run()
    }
}

fn place_of(fact: &Fact) -> (SeqNo, BatchId) {
    (fact.claimed.seq, fact.claimed.id)
}
