//! The ledger writer: appends, group syncs and numbered acknowledgements. Reads are done in small
//! steps between syncs, so that none holds up a vote for long.

mod history;
mod jobs;
mod package;
mod search;
mod upkeep;

pub use crate::actors::messages::{ReadFrom, ToLedger};
#[doc(hidden)]
pub use history::Cold;

use crate::actors::messages::{Millis, Observation, ToConsensus, ToExecution};
use crate::actors::runtime::{Halt, Machine, Now, Outbox, Work};
use crate::crypto::SecretKey;
use crate::disk::Disk;
use crate::ledger::{Ledger, LedgerError, Promises};
use crate::net::ClientMessage;
use crate::protocol::{BatchId, Charge, SeqNo};
use history::History;
use jobs::Job;
use package::Packing;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

/// One sealed segment is checked this often, and all of them again after a day's rest.
const SCRUB_INTERVAL: Millis = 2000;
const SCRUB_REST: Millis = 24 * 3600 * 1000;
/// Damaged batches repaired at a time. A later scrub finds any others.
const MAX_DAMAGED: usize = 4096;

const MAX_PROOFS: usize = 1024;

/// The standard ledger-writer machine.
pub struct LedgerWriter {
    ledger: Ledger,
    /// Only for sealing packages.
    key: Arc<SecretKey>,
    proofs: Arc<dyn Disk>,
    /// The last write that is not durable yet.
    unsynced: Option<(u64, Promises)>,
    urgent: bool,
    /// Whether a tick has passed since the last sync, with a write waiting.
    has_waited: bool,
    /// Lets a read follow every other sync at once, so that steady writes cannot starve reads.
    read_is_due: bool,
    jobs: VecDeque<Job>,
    /// Execution's read, while a batch that it needs is damaged or unavailable.
    parked: Option<Job>,
    newest_read: u64,
    /// When a parked read next gets a try at the cold folder.
    retry_at: Millis,
    history: Option<History>,
    damaged: BTreeMap<SeqNo, BatchId>,
    /// The next segment to check, and when.
    scrub: (u32, Millis),
}

impl LedgerWriter {
    /// Takes over an open ledger, and the folder for proofs of misbehaviour.
    pub fn new(ledger: Ledger, key: Arc<SecretKey>, proofs: Arc<dyn Disk>) -> LedgerWriter {
        LedgerWriter {
            ledger,
            key,
            proofs,
            unsynced: None,
            urgent: false,
            has_waited: false,
            read_is_due: false,
            jobs: VecDeque::new(),
            parked: None,
            newest_read: 0,
            retry_at: 0,
            history: None,
            damaged: BTreeMap::new(),
            scrub: (0, 0),
        }
    }

    /// Gives it a cold folder, unless that neither holds anything nor is to.
    pub(in crate::actors) fn with_cold(
        mut self,
        cold: Option<Cold>,
    ) -> Result<LedgerWriter, LedgerError> {
        if let Some(cold) = cold
            && (cold.keep_bytes.is_some() || self.ledger.has_cold_folder()?)
        {
            self.history = Some(History::new(&self.ledger, cold));
        }
        Ok(self)
    }

    /// A failed write or sync is never retried: the kernel may have dropped the dirty pages.
    fn sync(&mut self, out: &mut Outbox) -> Result<(), Halt> {
        (self.urgent, self.has_waited) = (false, false);
        let Some((ticket, promises)) = self.unsynced.take() else { return Ok(()) };
        let before = self.ledger.committed_seq();
        // Only for the metrics; no decision depends on this clock.
        let started = Instant::now();
        self.ledger.sync(promises)?;
        out.send(ToConsensus::Synced(ticket));
        out.send(Observation::Synced(started.elapsed()));
        if self.ledger.committed_seq() > before {
            out.send(ToExecution::Committed(Box::new(self.ledger.committed())));
        }
        Ok(())
    }

    /// Deals with what a read ran into. Only a failing disk is fatal.
    fn on_trouble(&mut self, error: LedgerError, out: &mut Outbox) -> Result<(), Halt> {
        match error {
            LedgerError::DamagedBatch { seq, id, .. } => {
                if self.damaged.len() < MAX_DAMAGED && self.damaged.insert(seq, id).is_none() {
                    tracing::error!("{error}; fetching it from a peer");
                    self.report_damage(out);
                }
                Ok(())
            }
            LedgerError::DamagedIndex => {
                if self.history.as_mut().is_none_or(|history| history.upkeep.suspect_index()) {
                    tracing::warn!("the ledger's index is damaged; rebuilding it from the log");
                }
                // With a cold folder that is a chore, since it reads all of the log.
                if self.history.is_none() {
                    self.sync(out)?;
                    self.ledger.reindex()?;
                }
                Ok(())
            }
            other => Err(other.into()),
        }
    }

    fn save_proof(&self, charge: &Charge, out: &mut Outbox) -> std::io::Result<()> {
        let name = format!("{}.json", charge.digest());
        if self.proofs.list()?.len() < MAX_PROOFS {
            let file = self.proofs.open_or_create("proof.tmp")?;
            file.truncate(0)?;
            file.write(0, crate::files::pretty_json(charge).as_bytes())?;
            file.sync()?;
            self.proofs.rename("proof.tmp", &name)?;
            tracing::error!(
                "saw signed messages that contradict each other; the proof is proofs/{name} in the data folder"
            );
            out.send(Observation::ProofSaved(charge.digest()));
        }
        Ok(())
    }

    fn report_damage(&self, out: &mut Outbox) {
        out.send(ToConsensus::Damaged(self.damaged.iter().map(|(seq, id)| (*seq, *id)).collect()));
    }

    fn scrub(&mut self, now: Millis, out: &mut Outbox) -> Result<(), Halt> {
        let segment =
            self.scrub.0.max(self.history.as_ref().map_or(0, |history| history.upkeep.moved()));
        if segment + 1 >= self.ledger.segments() {
            self.scrub = (0, now + SCRUB_REST);
            return Ok(());
        }
        self.scrub = (segment + 1, now + SCRUB_INTERVAL);
        let troubles = match self.ledger.scrub(segment) {
            Ok(hit) => hit.into_iter().filter_map(|seq| self.ledger.batch(seq).err()).collect(),
            Err(error) => vec![error],
        };
        troubles.into_iter().try_for_each(|error| self.on_trouble(error, out))
    }
}

impl Machine for LedgerWriter {
    type Message = ToLedger;

    fn handle(&mut self, message: ToLedger, now: Now, out: &mut Outbox) -> Result<(), Halt> {
        match message {
            ToLedger::Write { ticket, entries, promises, urgent } => {
                entries.into_iter().for_each(|entry| self.ledger.append(entry));
                self.unsynced = Some((ticket, *promises));
                self.urgent |= urgent;
            }
            ToLedger::Repair(batch) => match self.ledger.repair(&batch) {
                Ok(()) => {
                    if self.damaged.remove(&batch.header().seq).is_some() {
                        tracing::info!("repaired batch {}", batch.header().seq);
                    }
                    self.jobs.extend(self.parked.take());
                    self.report_damage(out);
                }
                Err(error) => self.on_trouble(error, out)?,
            },
            ToLedger::Read(number, from) => {
                self.newest_read = number;
                self.jobs.push_front(Job::Read(number, from))
            }
            ToLedger::Search(requests) => self.queue_search(requests, out),
            ToLedger::Announce(indices) => self.queue_announcement(indices),
            ToLedger::ServeChain(peer, after) => self.queue_query(Job::Chain(peer, after), out),
            ToLedger::ServeBatch(peer, seq, id) => self.queue_query(Job::Batch(peer, seq, id), out),
            ToLedger::ServeClient(client, ClientMessage::Demand(demand)) => self.queue_query(
                Job::Package(Box::new(Packing::new(client, demand, self.key.clone()))),
                out,
            ),
            ToLedger::ServeClient(client, query) => {
                self.queue_query(Job::Client(client, query), out)
            }
            ToLedger::ReadFeed(after) => self.queue_query(Job::Feed(after), out),
            ToLedger::Probe(probe) => self.queue_query(Job::Probe(Some(probe)), out),
            ToLedger::ProbeHistory(probe) => {
                self.queue_cold(Job::Probe(Some(probe)), now.monotonic, out)
            }
            ToLedger::ChoreEnded => {}
            ToLedger::SaveProof(charge) => {
                self.save_proof(&charge, out).map_err(LedgerError::from)?
            }
        }
        Ok(())
    }

    fn settle(&mut self, now: Now, out: &mut Outbox) -> Result<Work, Halt> {
        // Reads see only what is durable, so they make a put-off sync urgent too.
        if self.unsynced.is_some() && (self.urgent || !self.jobs.is_empty()) {
            self.sync(out)?;
            self.read_is_due = !std::mem::take(&mut self.read_is_due);
            if self.read_is_due {
                // The acknowledgement leaves first.
                return Ok(Work::more_if(!self.jobs.is_empty()));
            }
        }
        if let Some(mut job) = self.jobs.pop_front() {
            match job.step(&self.ledger, out) {
                Ok(Work::Done) => {}
                Ok(Work::More) => self.jobs.push_back(job),
                Err(LedgerError::Unavailable { .. }) => self.queue_cold(job, now.monotonic, out),
                Err(error) => {
                    match error {
                        LedgerError::DamagedIndex if self.history.is_none() => {
                            self.jobs.push_back(job)
                        }
                        _ => self.abandon(job, out),
                    }
                    self.on_trouble(error, out)?;
                }
            }
        }
        if self.unsynced.is_none() {
            self.tend_history(now.monotonic, out)?;
        }
        Ok(Work::more_if(!self.jobs.is_empty()))
    }

    fn tick(&mut self, now: Now, out: &mut Outbox) -> Result<(), Halt> {
        // What nothing waits for gets a whole tick to share the next vote's sync, and not delay it.
        self.urgent |= std::mem::replace(&mut self.has_waited, self.unsynced.is_some());
        if self.history.is_some() && now.monotonic >= self.retry_at {
            self.retry_at = now.monotonic + upkeep::ROUND;
            self.jobs.extend(self.parked.take());
        }
        if now.monotonic >= self.scrub.1 { self.scrub(now.monotonic, out) } else { Ok(()) }
    }
}
