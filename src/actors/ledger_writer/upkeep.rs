//! Looking after the cold folder: moving segments there, reading them through, and mending the
//! part of the index that is about them.

use super::history::Errand;
use super::{SCRUB_INTERVAL, SCRUB_REST};
use crate::actors::messages::{ColdStatus, Millis};
use crate::actors::runtime::Outbox;
use crate::ledger::{Checked, ColdFolder, Copied, Ledger, LedgerError};
use std::collections::BTreeMap;
use std::sync::Arc;

/// The pause after a round that found nothing to do, or failed.
pub(super) const ROUND: Millis = 1000;
/// A round that takes longer is warned of.
const PATIENCE: Millis = 10_000;
/// Files that are remembered as suspect, and as unreadable. A later reading finds any others.
const MAX_FILES: usize = 1024;

/// What a round leaves for the ledger writer to do.
pub(super) enum Done {
    Nothing,
    Copied(u32),
    Intact(u32),
    Damaged(u32, Vec<u8>),
    /// The index is sound up to this segment.
    Indexed(u32),
    Met(Vec<LedgerError>),
}

/// What the rounds know. Each takes a copy along, and brings it back.
#[derive(Clone, Default)]
struct Progress {
    keep_bytes: Option<u64>,
    /// Every segment before this has moved.
    moved: u32,
    /// Every segment before this is to move.
    due: u32,
    /// How many segments there were when that was worked out, and when it was.
    planned: (u32, Millis),
    /// The next file to read through, and when.
    scrub: (u32, Millis),
    /// What is wrong with the folder as a whole.
    trouble: Option<String>,
    unreadable: BTreeMap<u32, String>,
    /// The last of those to be tried again.
    retried: u32,
}

enum Task {
    Index,
    /// With whether a batch was missed in it.
    Check(u32, bool),
    Routine,
}

pub(super) struct Upkeep {
    progress: Progress,
    suspects: BTreeMap<u32, bool>,
    index_is_damaged: bool,
    /// The round that is out, and whether it is one for the index, which may rightly take long.
    round: Option<(Errand<(Progress, Done)>, bool)>,
    next_round: Millis,
    /// Other rounds must get their turn, however often reads fail.
    was_routine: bool,
}

impl Upkeep {
    pub fn new(keep_bytes: Option<u64>) -> Upkeep {
        Upkeep {
            progress: Progress { keep_bytes, ..Progress::default() },
            suspects: BTreeMap::new(),
            index_is_damaged: false,
            round: None,
            next_round: 0,
            was_routine: false,
        }
    }

    /// Every segment before this has moved.
    pub fn moved(&self) -> u32 {
        self.progress.moved
    }

    /// Has the file of `segment` read through soon.
    pub fn suspect(&mut self, segment: u32, lacks_batch: bool) {
        if self.suspects.len() < MAX_FILES {
            *self.suspects.entry(segment).or_default() |= lacks_batch;
        }
    }

    /// Has the index mended soon, and says whether that is news.
    pub fn suspect_index(&mut self) -> bool {
        !std::mem::replace(&mut self.index_is_damaged, true)
    }

    pub fn start(
        &mut self,
        ledger: &Ledger,
        folder: &Arc<ColdFolder>,
        now: Millis,
        out: &mut Outbox,
    ) {
        if self.round.is_some() || now < self.next_round {
            return;
        }
        let task = if !self.was_routine {
            Task::Routine
        } else if let Some((segment, lacks_batch)) = self.suspects.pop_first() {
            Task::Check(segment, lacks_batch)
        } else if self.index_is_damaged {
            Task::Index
        } else {
            Task::Routine
        };
        self.was_routine = matches!(task, Task::Routine);
        let is_for_index = matches!(task, Task::Index);
        let (mut progress, view, folder) =
            (self.progress.clone(), ledger.view(folder), folder.clone());
        let errand = Errand::start(now, out, move |_| {
            let done = progress.run(task, view, &folder, now);
            (progress, done.unwrap_or_else(|error| Done::Met(vec![error])))
        });
        self.round = Some((errand, is_for_index));
    }

    /// Ends the round that is out, if its chore has.
    pub fn finish(&mut self, now: Millis) -> Option<Done> {
        let (progress, done) = self.round.as_ref()?.0.result()?;
        (self.progress, self.round) = (progress, None);
        self.index_is_damaged &= !matches!(done, Done::Indexed(_));
        let goes_on = matches!(done, Done::Copied(_) | Done::Damaged(..));
        self.next_round = if goes_on { now } else { now + ROUND };
        Some(done)
    }

    pub fn status(&self, now: Millis, read_hangs: bool) -> ColdStatus {
        let Progress { moved, due, trouble, unreadable, .. } = &self.progress;
        let hangs = self
            .round
            .as_ref()
            .is_some_and(|(errand, is_long)| !is_long && now >= errand.since + PATIENCE);
        let slow = (hangs || read_hangs).then(|| {
            "the cold folder is slow or hangs: old history is unavailable meanwhile; check its storage".into()
        });
        let lost = unreadable.values().next().map(|cause| {
            format!("a cold file cannot be read: {cause}; copy it back from a backup")
        });
        ColdStatus {
            trouble: slow.or(trouble.clone()).or(lost),
            moved: *moved,
            waiting: due.saturating_sub(*moved),
        }
    }
}

impl Progress {
    fn run(
        &mut self,
        task: Task,
        view: Ledger,
        folder: &ColdFolder,
        now: Millis,
    ) -> Result<Done, LedgerError> {
        while self.moved + 1 < view.segments() && view.is_moved(self.moved)? {
            self.moved += 1;
        }
        if matches!(task, Task::Index) {
            return view.mend_index().map(Done::Indexed);
        }
        let claimed = view.claim(folder);
        self.trouble = claimed.err().map(|error| {
            format!("the cold folder is unavailable: {error}; old history cannot be read, and no more moves, until it is back")
        });
        let planned = self.plan(&view, now);
        match task {
            _ if self.trouble.is_some() => planned.map(|()| Done::Nothing),
            Task::Check(segment, lacks_batch) => self.check(&view, segment, lacks_batch),
            _ if self.moved < self.due => self.copy(&view, folder),
            _ => planned.and_then(|()| self.scrub(&view, now)),
        }
    }

    /// Looks at the size of every segment that stays, so it is not done in each round.
    fn plan(&mut self, view: &Ledger, now: Millis) -> Result<(), LedgerError> {
        if let Some(keep) = self.keep_bytes
            && (self.planned.0 != view.segments() || now >= self.planned.1 + PATIENCE)
        {
            self.due = self.due.max(view.oldest_to_keep(keep)?);
            self.planned = (view.segments(), now);
        }
        Ok(())
    }

    fn copy(&mut self, view: &Ledger, folder: &ColdFolder) -> Result<Done, LedgerError> {
        let cause = match view.copy_out(self.moved, folder) {
            Ok(Copied::Safely) => return Ok(Done::Copied(self.moved)),
            Ok(Copied::Not(damage)) => return Ok(Done::Met(damage)),
            Err(LedgerError::DamagedIndex) => return Err(LedgerError::DamagedIndex),
            Ok(Copied::Failed(error)) => error.to_string(),
            Err(error) => error.to_string(),
        };
        self.trouble = Some(format!(
            "history cannot move to the cold folder: {cause}; it stays on the first disk meanwhile"
        ));
        Ok(Done::Nothing)
    }

    /// Reads the next file through if its time has come, and otherwise retries one that was unreadable.
    fn scrub(&mut self, view: &Ledger, now: Millis) -> Result<Done, LedgerError> {
        let (segment, time) = self.scrub;
        if now >= time && segment < self.moved {
            self.scrub = (segment + 1, now + SCRUB_INTERVAL);
            return self.check(view, segment, false);
        } else if now >= time {
            self.scrub = (0, now + SCRUB_REST);
        }
        let later = self.unreadable.range(self.retried + 1..);
        let Some((&segment, _)) = later.chain(&self.unreadable).next() else {
            return Ok(Done::Nothing);
        };
        self.retried = segment;
        self.check(view, segment, false)
    }

    fn check(
        &mut self,
        view: &Ledger,
        segment: u32,
        lacks_batch: bool,
    ) -> Result<Done, LedgerError> {
        self.unreadable.remove(&segment);
        if !view.is_moved(segment)? {
            return Ok(Done::Nothing);
        }
        match view.check_moved(segment, lacks_batch) {
            Ok(Checked::Intact) => Ok(Done::Intact(segment)),
            Ok(Checked::Damaged(bytes)) => {
                (self.moved, self.due) = (self.moved.min(segment), self.due.max(segment + 1));
                Ok(Done::Damaged(segment, bytes))
            }
            Err(LedgerError::Unavailable { cause, .. }) => {
                if self.unreadable.len() < MAX_FILES {
                    self.unreadable.insert(segment, cause);
                }
                Ok(Done::Nothing)
            }
            Err(other) => Err(other),
        }
    }
}
