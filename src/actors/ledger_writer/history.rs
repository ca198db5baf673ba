//! History in the cold folder. Whatever touches that folder is a chore, on a view of the ledger, so
//! a folder that hangs holds up no vote. One read and one piece of upkeep are out at a time.

use super::LedgerWriter;
use super::jobs::Job;
use super::upkeep::{Done, Upkeep};
use crate::actors::messages::{ColdStatus, Millis, Observation, ToLedger};
use crate::actors::runtime::{Chore, Halt, Outbox, Work};
use crate::disk::Disk;
use crate::ledger::{ColdFolder, Ledger, LedgerError};
use parking_lot::Mutex;
use std::collections::VecDeque;
use std::sync::Arc;

/// A read that has waited this long, for its turn or for the folder, is answered "busy".
const READ_PATIENCE: Millis = 5000;
/// Steps that a long job takes before others get a turn.
const STEPS_PER_TURN: usize = 16;

/// A replica's cold folder.
#[derive(Clone)]
pub struct Cold {
    /// The folder.
    pub disk: Arc<dyn Disk>,
    /// How much of the log stays at hand. With `None`, nothing more moves.
    pub keep_bytes: Option<u64>,
}

/// A chore that is out, and where it leaves its result.
pub(super) struct Errand<T> {
    pub since: Millis,
    result: Arc<Mutex<Option<T>>>,
}

impl<T: Send + 'static> Errand<T> {
    pub fn start(
        now: Millis,
        out: &mut Outbox,
        work: impl FnOnce(&mut Outbox) -> T + Send + 'static,
    ) -> Errand<T> {
        let result = Arc::new(Mutex::new(None));
        let slot = result.clone();
        out.send(Chore::cold(move |out| {
            let done = work(out);
            *slot.lock() = Some(done);
            out.send(ToLedger::ChoreEnded);
        }));
        Errand { since: now, result }
    }

    pub fn result(&self) -> Option<T> {
        self.result.lock().take()
    }
}

struct Reading {
    errand: Errand<(Job, Result<Work, LedgerError>)>,
    /// What the asker is told if it takes too long; `None` once that has been sent.
    refusal: Option<Outbox>,
}

pub(super) struct History {
    folder: Arc<ColdFolder>,
    /// Jobs that need the folder, each with when it came.
    waiting: VecDeque<(Job, Millis)>,
    reading: Option<Reading>,
    pub upkeep: Upkeep,
    reported: Option<ColdStatus>,
}

impl History {
    pub fn new(ledger: &Ledger, cold: Cold) -> History {
        History {
            folder: ledger.cold_folder(cold.disk),
            waiting: VecDeque::new(),
            reading: None,
            upkeep: Upkeep::new(cold.keep_bytes),
            reported: None,
        }
    }

    pub fn waiting(&self) -> impl Iterator<Item = &Job> {
        self.waiting.iter().map(|(job, _)| job)
    }

    pub fn queue(&mut self, job: Job, now: Millis) {
        self.waiting.push_back((job, now));
    }

    fn is_hung(&self) -> bool {
        self.reading.as_ref().is_some_and(|reading| reading.refusal.is_none())
    }

    fn start_read(&mut self, ledger: &Ledger, now: Millis, out: &mut Outbox) {
        let Some((mut job, _)) = self.waiting.pop_front() else { return };
        let (view, mut refusal) = (ledger.view(&self.folder), Outbox::default());
        job.give_up(&mut refusal);
        let errand = Errand::start(now, out, move |out| {
            let mut steps = (0..STEPS_PER_TURN).map(|_| job.step(&view, out));
            let ended = steps.find(|step| !matches!(step, Ok(Work::More)));
            (job, ended.unwrap_or(Ok(Work::More)))
        });
        self.reading = Some(Reading { errand, refusal: Some(refusal) });
    }

    /// Takes out the jobs that have waited too long, and answers for the one that is out.
    fn overdue(&mut self, now: Millis, out: &mut Outbox) -> Vec<Job> {
        if let Some(reading) = &mut self.reading
            && let Some(mut refusal) =
                reading.refusal.take_if(|_| now >= reading.errand.since + READ_PATIENCE)
        {
            refusal.drain().for_each(|answer| out.send(answer));
        }
        let is_hung = self.is_hung();
        let overdue =
            self.waiting.iter().take_while(|(_, since)| is_hung || now >= since + READ_PATIENCE);
        self.waiting.drain(..overdue.count()).map(|(job, _)| job).collect()
    }

    fn report(&mut self, now: Millis, out: &mut Outbox) {
        let status = self.upkeep.status(now, self.is_hung());
        if self.reported.as_ref() != Some(&status) {
            if status.trouble.is_none()
                && self.reported.as_ref().is_some_and(|old| old.trouble.is_some())
            {
                tracing::info!("the cold folder is in order again");
            }
            out.send(Observation::Cold(self.reported.insert(status).clone()));
        }
    }
}

impl LedgerWriter {
    /// Takes in the chores that have ended, and starts the next. The ledger must be synced.
    pub(super) fn tend_history(&mut self, now: Millis, out: &mut Outbox) -> Result<(), Halt> {
        let Some(history) = &mut self.history else { return Ok(()) };
        let read = history.reading.as_ref().and_then(|reading| reading.errand.result());
        let read = read.zip(Some(history.is_hung()));
        history.reading.take_if(|_| read.is_some());
        let (overdue, done) = (history.overdue(now, out), history.upkeep.finish(now));
        overdue.into_iter().for_each(|job| self.abandon(job, out));
        match read {
            None | Some(((_, Ok(Work::Done)), _)) => {}
            Some(((job, Ok(Work::More)), was_refused)) => {
                self.jobs.extend((!was_refused).then_some(job))
            }
            Some(((job, Err(error)), was_refused)) => {
                let mut unheard = Outbox::default();
                self.abandon(job, if was_refused { &mut unheard } else { out });
                self.on_cold_trouble(error, out)?;
            }
        }
        done.map_or(Ok(()), |done| self.on_upkeep(done, out))?;
        let Some(history) = &mut self.history else { return Ok(()) };
        if history.reading.is_none() {
            history.start_read(&self.ledger, now, out);
        }
        history.upkeep.start(&self.ledger, &history.folder, now, out);
        history.report(now, out);
        Ok(())
    }

    /// As [`on_trouble`](Self::on_trouble), but nothing that a chore meets stops the replica.
    fn on_cold_trouble(&mut self, error: LedgerError, out: &mut Outbox) -> Result<(), Halt> {
        let Some(history) = &mut self.history else { return Ok(()) };
        match error {
            LedgerError::Unavailable { segment, .. } => history.upkeep.suspect(segment, false),
            // The view may be out of date, so the ledger itself is asked.
            LedgerError::DamagedBatch { seq, .. } => match self.ledger.batch(seq) {
                Err(LedgerError::Unavailable { segment, .. }) => {
                    history.upkeep.suspect(segment, true)
                }
                Err(error) => return self.on_trouble(error, out),
                Ok(_) => {}
            },
            LedgerError::DamagedIndex => return self.on_trouble(error, out),
            other => tracing::warn!("old history cannot be read: {other}"),
        }
        Ok(())
    }

    fn on_upkeep(&mut self, done: Done, out: &mut Outbox) -> Result<(), Halt> {
        match done {
            Done::Nothing => {}
            Done::Copied(segment) => {
                self.ledger.release(segment)?;
                tracing::debug!("moved ledger segment {segment} to the cold folder");
                let (ledger, before) = (&self.ledger, self.damaged.len());
                self.damaged.retain(|seq, _| ledger.segment_of(*seq).ok() != Some(segment));
                if self.damaged.len() < before {
                    self.report_damage(out);
                }
            }
            // This mends its stub, if need be.
            Done::Intact(segment) => drop(self.ledger.scrub(segment)?),
            Done::Damaged(segment, bytes) => {
                tracing::error!(
                    "the cold file of ledger segment {segment} is damaged; bringing it back to repair it"
                );
                self.ledger.bring_back(segment, &bytes)?;
            }
            Done::Indexed(segment) => self.ledger.reindex_from(segment)?,
            Done::Met(troubles) => {
                troubles.into_iter().try_for_each(|error| self.on_cold_trouble(error, out))?
            }
        }
        Ok(())
    }
}
