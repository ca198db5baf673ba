//! The mirror: a SQLite database of every transaction, every change and the current state.
//!
//! An auditor's [`Follower`] does the fetching and replaying. The database records its own last batch
//! in each commit, so it is the cursor: the follower starts at or before that, and what the database
//! has is replayed but not written again.

mod database;
mod error;
mod inherit;
mod writer;

pub(crate) use error::MirrorError;

use crate::audit::{AuditError, AuditReport, Follower, Past, Workbench};
use crate::client::Client;
use crate::files::lock_folder;
use crate::protocol::{Header, Index, Lineage};
use database::{Database, Extent};
use std::path::{Path, PathBuf};
use tokio::runtime::Handle;
use writer::{Group, Writer};

/// Its methods block, so use it on another thread than the runtime's.
pub(crate) struct Mirror {
    pub follower: Follower,
    path: PathBuf,
    client: Client,
    writer: Writer,
    /// The last batch that the database had at the start.
    held: Header,
}

impl Mirror {
    /// Opens or starts the database at `path`. The follower's state goes in a folder beside it.
    /// The `pasts` supply what it lacks of earlier services.
    pub fn open(
        path: &Path,
        pasts: &[Past],
        bench: Workbench,
        client: Client,
        runtime: Handle,
    ) -> Result<Mirror, MirrorError> {
        let (database, folder) =
            (Database::open(path, &bench.lineage)?, folder_of(path, &bench.lineage));
        if bench.lineage.descent().is_some() {
            // A mirror of the service before may still be running, and so may one of this.
            let folders = bench.lineage.generations().map(|it| folder_of(path, it));
            let held = folders.filter(|it| *it == folder || it.exists()).map(|it| lock_folder(&it));
            let _locks = held.collect::<Result<Vec<_>, _>>().map_err(AuditError::from)?;
            database.inherit(&bench, pasts)?;
        }
        let last = |extent: &Extent| extent.last(&bench.lineage);
        // If the folder is lost and the replicas have rewritten their ledgers, this is the evidence.
        let extent = database.extent()?;
        let facts = match &extent {
            Extent::Batch(last) => last.facts(&bench.lineage).map_err(|_| database.damaged())?,
            _ => Vec::new(),
        };
        let seen = last(&extent).seq;
        let opened =
            Follower::open_at(&folder, seen, bench.clone(), client.clone(), runtime, facts);
        let mut follower = opened.map_err(|error| match error {
            AuditError::Unsound(reason) => MirrorError::refused(
                &folder,
                format!("cannot be used: {reason}; move it away, and the mirror fetches the ledger again"),
            ),
            other => other.into(),
        })?;
        follower.keep_changes();
        // Only now is the folder locked, and an earlier run surely over.
        let extent = database.extent()?;
        let held = last(&extent);
        let founding =
            matches!(extent, Extent::Nothing).then(|| follower.first_state()).transpose()?;
        let founding = founding.map(|first| (bench, first));
        let writer = Writer::start(database, held.next_index() - 1, founding);
        Ok(Mirror { follower, path: path.to_owned(), client, writer, held })
    }

    /// The last index that readers of the database can see.
    pub fn committed(&self) -> Index {
        self.writer.committed()
    }

    /// Whether the replay has come up to where the database was at the start.
    pub fn has_resumed(&self) -> bool {
        self.follower.position().0 >= self.held.seq
    }

    /// One step of the follower. Whatever else comes of it, the good batches are written.
    pub fn step(&mut self, notes: &mut Vec<String>) -> Result<Option<AuditReport>, MirrorError> {
        let outcome = self.follower.step(notes);
        let written = self.next_group().and_then(|group| self.writer.send(group));
        match outcome {
            // A proof matters more than a write that failed.
            Ok(Some(report)) => {
                notes.extend(written.err().map(|error| format!("warning: {error}")));
                Ok(Some(report))
            }
            other => written.and(other.map_err(MirrorError::from)),
        }
    }

    /// Waits until the database has every batch that was found good.
    pub fn finish(&mut self) -> Result<(), MirrorError> {
        self.writer.finish()
    }

    fn next_group(&mut self) -> Result<Option<Group>, MirrorError> {
        let mut batches = self.follower.take_replayed();
        let strays = |new: &Header| {
            (new.seq == self.held.seq && *new != self.held)
                || (new.seq == self.held.seq + 1 && new.parent != self.held.id())
        };
        if batches.iter().any(|new| strays(new.batch.header())) {
            let reason = "holds another history than the service's; keep it for an audit, and choose another path";
            return Err(MirrorError::refused(&self.path, reason));
        }
        batches.retain(|new| new.batch.header().seq > self.held.seq);
        let Some(header) = batches.last().map(|new| new.batch.header()) else { return Ok(None) };
        let last = self.follower.landmark(header)?;
        let is_behind = Some(header.next_index()) < self.client.overview().min_index;
        Ok(Some(Group { batches, last, is_behind }))
    }
}

/// Named as SQLite names its own files, which it too puts beside the target of a link.
fn folder_of(database: &Path, lineage: &Lineage) -> PathBuf {
    let target = database.is_symlink().then(|| database.canonicalize().ok()).flatten();
    let mut name = target.unwrap_or_else(|| database.to_owned()).into_os_string();
    name.push("-audit");
    name.extend(
        lineage.descent().map(|it| std::ffi::OsString::from(format!("-{:.16}", it.service()))),
    );
    name.into()
}
