//! The thread that writes the database, while the next batches are being replayed.

use super::MirrorError;
use super::database::Database;
use crate::audit::{FirstState, Landmark, Replayed, Workbench};
use crate::protocol::Index;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

/// A commit rewrites a page for nearly every key that it touches, so catching up makes few of them.
const COMMIT_INTERVAL: Duration = Duration::from_secs(2);
/// Groups that wait for the writer. Replaying waits for room.
const MAX_WAITING: usize = 2;

type Thread = JoinHandle<Result<(), MirrorError>>;

/// Consecutive good batches.
pub(super) struct Group {
    pub batches: Vec<Replayed>,
    pub last: Landmark,
    /// Whether the service is known to have more.
    pub is_behind: bool,
}

pub(super) struct Writer {
    /// `None` once it has ended.
    running: Option<(SyncSender<Group>, Thread)>,
    committed: Arc<AtomicU64>,
}

impl Writer {
    /// Takes over a database that goes up to `held`. With `founding`, it first gets the first state.
    pub fn start(
        database: Database,
        held: Index,
        founding: Option<(Workbench, FirstState)>,
    ) -> Writer {
        let ((sender, groups), committed) =
            (sync_channel(MAX_WAITING), Arc::new(AtomicU64::new(held.0)));
        let published = committed.clone();
        let thread = std::thread::spawn(move || {
            if let Some((bench, first)) = founding {
                database.start(&bench.lineage, &first, &bench)?;
            }
            write(&database, &groups, &published)
        });
        Writer { running: Some((sender, thread)), committed }
    }

    /// The last index that readers can see.
    pub fn committed(&self) -> Index {
        Index(self.committed.load(Acquire))
    }

    /// Hands over `group`, if there is one. Fails if any write so far has.
    pub fn send(&mut self, group: Option<Group>) -> Result<(), MirrorError> {
        let Some((sender, thread)) = &self.running else { return Ok(()) };
        let has_failed = group.map_or(thread.is_finished(), |group| sender.send(group).is_err());
        if has_failed { self.finish() } else { Ok(()) }
    }

    /// Waits until all that was sent is committed.
    pub fn finish(&mut self) -> Result<(), MirrorError> {
        let Some((sender, thread)) = self.running.take() else { return Ok(()) };
        drop(sender);
        thread.join().expect("a panic ends the process")
    }
}

fn write(
    database: &Database,
    groups: &Receiver<Group>,
    committed: &AtomicU64,
) -> Result<(), MirrorError> {
    while let Ok(mut group) = groups.recv() {
        let deadline = Instant::now() + COMMIT_INTERVAL;
        loop {
            database.add(&group.batches, &group.last)?;
            let Some(left) = deadline.checked_duration_since(Instant::now()) else { break };
            let patience = if group.is_behind { left } else { Duration::ZERO };
            let Ok(next) = groups.recv_timeout(patience) else { break };
            group = next;
        }
        database.commit()?;
        committed.store(group.last.header.next_index().0 - 1, Release);
    }
    Ok(())
}
