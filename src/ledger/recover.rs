//! Taking up the log again after a stop or a crash.

use super::expand::{Expander, Records, parse, unreadable};
use super::index::{ChainIndex, ChainRow};
use super::records::{Kind, Summary};
use super::scan::Scan;
use super::short::ShortPromises;
use super::{Commit, Format, Ledger, LedgerError, Log, Pending, Position, Promises};
use crate::crypto::merkle::{self, Frontier};
use crate::crypto::{PublicKey, decode};
use crate::disk::Disk;
use crate::protocol::{
    Batch, BatchId, BatchRef, ChainTip, CommitCertificate, HandoverNotice, Header, Lineage, SeqNo,
    Tail,
};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

/// What consensus starts from.
pub struct Recovered {
    /// The configurations in the log.
    pub lineage: Lineage,
    /// The notices that made them.
    pub handovers: Vec<Arc<HandoverNotice>>,
    /// The last that were synced.
    pub promises: Promises,
    /// Empty if there is no lock, or if both copies of its tail are lost.
    pub lock_tail: Tail,
    /// The end of the committed chain.
    pub committed: ChainTip,
    /// Whether `promises.last_vote` is on the committed chain.
    pub last_vote_committed: bool,
    /// The certificates of the last committed batches, which the next proposals must carry.
    pub certificates: Vec<(Header, CommitCertificate)>,
    /// Stored descendants of the committed batch, parents first.
    pub pending: Vec<Arc<Batch>>,
}

/// What reading a log found wrong with it.
#[derive(Debug, Default)]
pub struct Inspection {
    /// Where damaged records lie. A torn last record is no damage.
    pub damaged: Vec<Position>,
    /// The segments whose cold files are damaged, each with its file's name.
    pub damaged_cold: Vec<(u32, String)>,
    /// A batch that a commit needs and that the log lacks.
    pub missing: Option<BatchId>,
    /// Says which segment, if the newest is gone.
    pub lost_segment: Option<String>,
    /// Certificates that the replica found to contradict its chain.
    pub conflicts: Vec<(BatchRef, CommitCertificate)>,
}

/// The progress of one pass over the log.
#[derive(Default)]
struct Replay {
    found: Inspection,
    /// The newest commit that waits for the missing batch.
    stalled: Option<(Commit, Position)>,
    has_promises: bool,
    unreadable_promises: usize,
    end: u32,
    tear: Option<u32>,
}

fn summary(scan: &Scan) -> Option<Summary> {
    scan.records()
        .filter(|record| record.0 == Kind::Summary)
        .find_map(|record| decode(record.2).ok())
}

impl Summary {
    fn check_owner(
        &self,
        lineage: &Lineage,
        replica: Option<PublicKey>,
    ) -> Result<(), LedgerError> {
        if self.service != *lineage.service() {
            return Err(LedgerError::Foreign(format!(
                "service {}, not to this genesis",
                self.service
            )));
        }
        if replica.is_some_and(|replica| replica != self.replica) {
            return Err(LedgerError::Foreign(format!("the replica with key {}", self.replica)));
        }
        Ok(())
    }
}

impl Ledger {
    /// Opens the ledger of the replica with this key. Drops a torn tail, and reports damage.
    pub fn open(
        disk: Arc<dyn Disk>,
        lineage: &Lineage,
        replica: PublicKey,
        segment_bytes: u64,
    ) -> Result<(Ledger, Recovered), LedgerError> {
        Ledger::open_with(disk, None, lineage, replica, segment_bytes)
    }

    /// The same, for a ledger that may have a `cold` folder. That is read only to rebuild an index
    /// without which there can be no start, and never afterwards.
    pub(crate) fn open_with(
        disk: Arc<dyn Disk>,
        cold: Option<Arc<dyn Disk>>,
        lineage: &Lineage,
        replica: PublicKey,
        segment_bytes: u64,
    ) -> Result<(Ledger, Recovered), LedgerError> {
        let mut ledger = Ledger::blank(
            Log::open(disk.clone())?,
            ChainIndex::open(&*disk)?,
            lineage,
            replica,
            segment_bytes,
        );
        ledger.check_whole()?;
        ledger.log.reach(cold);
        let recovered = match ledger.recover(ledger.log.segment()) {
            Err(LedgerError::DamagedIndex) => {
                tracing::warn!("the ledger's index is damaged; rebuilding it from the log");
                ledger.recover(0)?
            }
            other => other?,
        };
        ledger.log.reach(None);
        Ok((ledger, recovered))
    }

    /// Reads a whole ledger without changing it, even while its replica runs. The index is built
    /// afresh in `scratch`, so nothing but the log is relied on. Without a `lineage`, the log's own
    /// copy of the genesis is used.
    pub fn inspect(
        disk: Arc<dyn Disk>,
        scratch: &dyn Disk,
        lineage: Option<&Lineage>,
    ) -> Result<(Ledger, Inspection), LedgerError> {
        Ledger::inspect_with(disk, None, scratch, lineage)
    }

    /// The same, for a ledger that may have a `cold` folder.
    #[doc(hidden)]
    pub fn inspect_with(
        disk: Arc<dyn Disk>,
        cold: Option<Arc<dyn Disk>>,
        scratch: &dyn Disk,
        lineage: Option<&Lineage>,
    ) -> Result<(Ledger, Inspection), LedgerError> {
        let mut log = Log::open(disk)?;
        log.reach(cold);
        let stored = || {
            let scan = log.scan(0)?;
            let genesis = scan
                .records()
                .filter(|record| record.0 == Kind::Genesis)
                .find_map(|record| Lineage::from_encoded(record.2));
            genesis.ok_or_else(|| {
                LedgerError::Segment(
                    "0".into(),
                    "it holds no genesis; has this replica ever run?".into(),
                )
            })
        };
        let lineage = lineage.cloned().map_or_else(stored, Ok)?;
        let mut ledger =
            Ledger::blank(log, ChainIndex::open(scratch)?, &lineage, PublicKey([0; 32]), u64::MAX);
        let lost_segment = ledger.log.lost_segment(super::SEGMENT_BYTES);
        let replay = ledger.replay(0, false)?;
        Ok((ledger, Inspection { lost_segment, ..replay.found }))
    }

    /// Checks, without changing it, that the log is that of `replica` in this service. Returns the
    /// configurations that its last segment knows.
    pub fn peek(
        disk: Arc<dyn Disk>,
        lineage: &Lineage,
        replica: PublicKey,
    ) -> Result<Lineage, LedgerError> {
        let log = Log::open(disk)?;
        let (scan, mut lineage) = (log.scan(log.segment())?, lineage.founding());
        let Some(summary) = summary(&scan) else { return Ok(lineage) };
        summary.check_owner(&lineage, Some(replica))?;
        let later = scan
            .records()
            .filter(|record| record.0 == Kind::Handover)
            .filter_map(|record| decode(record.2).ok());
        // The second copy of each record no longer follows on, and is refused.
        summary
            .handovers
            .into_iter()
            .chain(later)
            .for_each(|notice: Arc<HandoverNotice>| drop(lineage.push(notice.handover.clone())));
        Ok(lineage)
    }

    /// Rebuilds a damaged index from the log, which must be synced.
    pub fn reindex(&mut self) -> Result<(), LedgerError> {
        self.reindex_from(0)
    }

    /// Has a view write the index's rows for all sealed segments again, where they are. Returns the
    /// segment from which the ledger itself must [go on](Self::reindex_from).
    pub(crate) fn mend_index(mut self) -> Result<u32, LedgerError> {
        let open = self.log.segment();
        if open > 0 {
            self.log.end_at_sealed()?;
            let found = self.replay(0, false)?.found;
            if let (Some(_), Some((segment, _))) = (found.missing, found.damaged_cold.first()) {
                return Err(self.damaged_cold_file(*segment));
            }
        }
        Ok(open)
    }

    pub(super) fn damaged_cold_file(&self, segment: u32) -> LedgerError {
        LedgerError::Unavailable {
            segment,
            cause: format!("{}: it is damaged", self.log.cold_name(segment)),
        }
    }

    /// Rebuilds the index from `segment` on.
    pub(crate) fn reindex_from(&mut self, segment: u32) -> Result<(), LedgerError> {
        let before = self.committed_seq();
        self.replay(segment, true)?;
        self.index.sync()?;
        if self.committed_seq() == before { Ok(()) } else { Err(LedgerError::DamagedIndex) }
    }

    fn blank(
        log: Log,
        index: ChainIndex,
        lineage: &Lineage,
        replica: PublicKey,
        segment_bytes: u64,
    ) -> Ledger {
        let lineage = lineage.founding();
        Ledger {
            format: if lineage.admits_format_1() { log.format() } else { Format::Second },
            held: VecDeque::new(),
            log,
            index,
            promises: Promises::fresh(lineage.current().id),
            lineage,
            replica,
            segment_bytes,
            lock_tail: Tail::default(),
            handovers: Vec::new(),
            committed: None,
            history: Frontier::default(),
            unsynced: Vec::new(),
            pending: BTreeMap::new(),
        }
    }

    /// Refuses a log that has lost its end, and with it promises that the replica may have sent.
    fn check_whole(&mut self) -> Result<(), LedgerError> {
        if let Some(loss) = self.log.lost_segment(self.segment_bytes) {
            return Err(LedgerError::DataGone(loss));
        }
        if self.log.format() == Format::Moved {
            return Err(LedgerError::DataGone(super::log::missing(self.log.segment() + 1)));
        }
        let end = self.log.write_end_again()?;
        // The index hears of a commit only once it is synced, so no torn write explains this.
        match self.index.last_commit().filter(|commit| *commit >= end) {
            None => Ok(()),
            Some(commit) if commit.segment > end.segment => {
                Err(LedgerError::DataGone(super::log::missing(end.segment + 1)))
            }
            Some(_) => Err(LedgerError::DataGone(format!(
                "the ledger ends in {end}, but more had been synced"
            ))),
        }
    }

    fn recover(&mut self, segment: u32) -> Result<Recovered, LedgerError> {
        let unused = self.log.is_unused();
        let replay = self.replay(segment, true)?;
        if unused {
            self.start_segment(0)?;
        } else if !replay.has_promises || replay.unreadable_promises >= 2 {
            return Err(LedgerError::DataGone(
                "both copies of its last promises are damaged".into(),
            ));
        } else if let Some(tear) = replay.tear.filter(|_| self.promises_dangle()) {
            self.index.cut(Position { segment: self.log.segment(), offset: tear })?;
            self.log.cut(tear)?;
            return self.recover(self.log.segment());
        } else {
            self.log.cut(replay.end)?;
        }
        // A torn group can hold a handover without the promises that go with it.
        if self.promises.configuration != self.lineage.current().id {
            if self.lineage.epoch(&self.promises.configuration).is_err() {
                return Err(LedgerError::DataGone(
                    "both copies of a handover proof are damaged".into(),
                ));
            }
            self.promises = Promises {
                amnesia: self.promises.amnesia,
                ..Promises::fresh(self.lineage.current().id)
            };
        }
        // Likewise a tail. Its batch had our durable vote, and no later view-change can have left.
        let newest = self
            .lock_tail
            .head()
            .map(Header::reference)
            .filter(|head| head.configuration == self.promises.configuration);
        self.promises.lock = self.promises.lock.max(newest);
        let recovered = self.recovered()?;
        recovered.pending.iter().for_each(|batch| self.note_announcement(batch));
        self.log.name_newest()?;
        self.sync(self.promises)?;
        Ok(recovered)
    }

    /// Whether the promises rest on a record of which both copies are gone. One flipped bit cannot do that.
    fn promises_dangle(&self) -> bool {
        let shown = self
            .lock_tail
            .head()
            .map(Header::reference)
            .filter(|head| head.configuration == self.promises.configuration);
        self.promises.lock > shown || self.lineage.epoch(&self.promises.configuration).is_err()
    }

    /// Reads the log from the newest summary at or before `segment`. Damage is marked only in our own.
    fn replay(&mut self, mut segment: u32, is_own: bool) -> Result<Replay, LedgerError> {
        let mut scan = self.log.scan(segment)?;

        while segment > 0 && summary(&scan).is_none() {
            segment -= 1;
            scan = self.log.scan(segment)?;
        }
        let start = summary(&scan);
        start.iter().try_for_each(|start| {
            start.check_owner(&self.lineage, is_own.then_some(self.replica))
        })?;
        if segment == 0
            && start
                .as_ref()
                .is_some_and(|start| start.committed.is_some() || !start.pending.is_empty())
        {
            return Err(LedgerError::Segment("0".into(), "it does not start at genesis".into()));
        }
        let mut replay = Replay::default();
        self.start_from(start)?;
        loop {
            self.replay_segment(segment, &scan, &mut replay)?;
            if is_own {
                self.report_damage(segment, &scan)?;
            }
            if segment == self.log.segment() {
                break;
            }
            segment += 1;
            scan = self.log.scan(segment)?;
        }
        if let Some((commit, position)) = replay.stalled.take() {
            replay.found.missing = self.apply_commit(commit, position)?;
        }
        Ok(replay)
    }

    fn start_from(&mut self, summary: Option<Summary>) -> Result<(), LedgerError> {
        (self.lineage, self.handovers) = (self.lineage.founding(), Vec::new());
        (self.committed, self.pending, self.lock_tail) = (None, BTreeMap::new(), Tail::default());
        self.index.archive.keep(summary.as_ref().map_or(0, |summary| summary.archived))?;
        if let Some(summary) = summary {
            summary.handovers.into_iter().for_each(|notice| self.note_handover(notice));
            self.pending = summary.pending.into_iter().map(|batch| (batch.id, batch)).collect();
            (self.committed, self.lock_tail) = (summary.committed, summary.lock_tail);
        }
        let tip = self.committed();
        if self.committed.is_none() {
            let (id, nowhere) = (tip.id(), Position::default());
            self.index.chain.keep(0)?;
            self.index.chain.push(&ChainRow {
                id,
                peak: merkle::leaf_hash(&id.0),
                next_index: tip.next_index(),
                batch: nowhere,
                commit: nowhere,
            })?;
        }
        self.index.chain.keep((tip.seq + 1).0)?;
        self.history = self.history_before(tip.seq + 1)?;
        if self.id_at(tip.seq)? == Some(tip.id()) { Ok(()) } else { Err(LedgerError::DamagedIndex) }
    }

    fn replay_segment(
        &mut self,
        segment: u32,
        scan: &Scan,
        replay: &mut Replay,
    ) -> Result<(), LedgerError> {
        let starts = scan
            .damaged
            .iter()
            .map(|stretch| stretch.start)
            .chain(scan.damaged_preamble.then_some(0));
        let torn_early = scan.is_torn() && segment < self.log.segment();
        if scan.is_moved() {
            replay
                .found
                .damaged_cold
                .extend(scan.is_damaged().then(|| (segment, self.log.cold_name(segment))));
        } else {
            let starts = starts.chain(torn_early.then_some(scan.end));
            replay.found.damaged.extend(starts.map(|offset| Position { segment, offset }));
        }
        (replay.end, replay.unreadable_promises, replay.has_promises) =
            (scan.end, scan.unreadable_promises, false);
        let mut last_group = 0;
        for (kind, at, payload) in scan.records() {
            let record = Expander { records: Records::Scanned(scan), lineage: &self.lineage, at };
            match kind {
                Kind::Promises => {
                    (self.promises, replay.has_promises) = (parse(payload, at)?, true)
                }
                Kind::ShortPromises => {
                    let short: ShortPromises = parse(payload, at)?;
                    last_group = u64::from(at.offset).saturating_sub(short.group.0) as u32;
                    (self.promises, replay.has_promises) =
                        (short.expand(&self.lineage, &self.lock_tail), true);
                }
                Kind::Batch => {
                    let header = Header::decode_prefix(payload).map_err(|_| unreadable(at))?;
                    self.pending.insert(header.id(), Pending::new(&header, at));
                }
                Kind::Tail | Kind::ShortTail => {
                    record.tail(kind, payload)?.into_iter().for_each(|tail| self.note_tail(tail))
                }
                Kind::Handover => self.note_handover(parse(payload, at)?),
                Kind::Commit | Kind::ShortCommit => {
                    if let Some(commit) = record.commit(kind, payload)? {
                        self.replay_commit(commit, at, replay)?;
                    }
                }
                Kind::Conflict => replay.found.conflicts.push(parse(payload, at)?),
                Kind::Void | Kind::Summary | Kind::Genesis => {}
            }
        }
        replay.tear = scan.tear_in_last_group(last_group);
        Ok(())
    }

    fn replay_commit(
        &mut self,
        commit: Commit,
        position: Position,
        replay: &mut Replay,
    ) -> Result<(), LedgerError> {
        // Walking back to the same gap for every later commit would take quadratic time.
        let blocked = replay.found.missing.is_some_and(|id| !self.pending.contains_key(&id))
            && replay
                .stalled
                .as_ref()
                .is_some_and(|(stalled, _)| stalled.header.seq <= commit.header.seq);
        if !blocked {
            replay.found.missing = self.apply_commit(commit.clone(), position)?;
        }
        if replay.found.missing.is_some() {
            replay.stalled = Some((commit, position));
        }
        Ok(())
    }

    fn history_before(&self, seq: SeqNo) -> Result<Frontier, LedgerError> {
        Frontier::rebuild(seq.0, |leaves| self.index.subtree(leaves, &[]))
    }

    fn recovered(&mut self) -> Result<Recovered, LedgerError> {
        let header = self.committed();
        let run_length = self.committed.as_ref().map_or(1, |(commit, _)| commit.run);
        let run_seqs = || ((header.seq + 1 - run_length).0..=header.seq.0).map(SeqNo);
        let run = run_seqs()
            .map(|seq| Ok(self.index.chain.get(seq.0)?.id))
            .collect::<Result<_, LedgerError>>()?;
        let certificates = run_seqs()
            .filter_map(|seq| self.own_certificate(seq).transpose())
            .collect::<Result<_, _>>()?;
        let lock = self.promises.lock;
        let committed = ChainTip::resume(
            self.lineage.genesis().parameters,
            header.clone(),
            self.history_before(header.seq)?,
            run,
        );
        Ok(Recovered {
            lineage: self.lineage.clone(),
            handovers: self.handovers.clone(),
            promises: self.promises,
            lock_tail: Some(self.lock_tail.clone())
                .filter(|tail| tail.head().map(Header::reference) == lock)
                .unwrap_or_default(),
            last_vote_committed: self
                .promises
                .last_vote
                .map_or(Ok(false), |vote| self.is_committed(&vote))?,
            certificates,
            pending: self.load_pending(committed.id())?,
            committed,
        })
    }

    /// Reads the pending batches that hang from `tip`. Those beyond a gap are fetched again.
    fn load_pending(&self, tip: BatchId) -> Result<Vec<Arc<Batch>>, LedgerError> {
        let mut in_order: Vec<&Pending> = self.pending.values().collect();
        in_order.sort_by_key(|batch| batch.seq);
        let (mut connected, mut batches) = (BTreeSet::from([tip]), Vec::new());
        for pending in in_order {
            if connected.contains(&pending.parent)
                && let Some(batch) = self.batch_at(pending.position)?
            {
                connected.insert(pending.id);
                batches.push(Arc::new(batch));
            }
        }
        Ok(batches)
    }
}
