//! The cold folder, where sealed segments go, each leaving a stub in the log. Records keep their
//! positions, so the index does not change. Any call here may take for ever.

mod file;
mod moving;
mod thin;

pub(crate) use moving::{Checked, Copied};

use super::records::Kind;
use super::scan::Scan;
use super::{LedgerError, Position};
use crate::disk::{Disk, DiskFile};
use file::{Directory, flaw};
use parking_lot::Mutex;
use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::Arc;

/// An empty file, whose name ends with the log's id, shows whose folder it is.
const MARKER: &str = "iaccf-ledger-";
const CACHED_BLOCKS: usize = 4;

/// The cold folder of one log.
pub(crate) struct ColdFolder {
    disk: Arc<dyn Disk>,
    log: u64,
    /// The blocks read last. No file is kept open, so that the folder can be unmounted.
    recent: Mutex<VecDeque<Cached>>,
}

/// A segment, a part of it, and the records there.
type Cached = (u32, Range<u32>, Arc<Scan>);

/// The name of the cold file for `segment` of the log with this id.
pub(super) fn cold_name(log: u64, segment: u32) -> String {
    format!("{segment:08}.{log:016x}.zst")
}

impl ColdFolder {
    pub(super) fn new(disk: Arc<dyn Disk>, log: u64) -> ColdFolder {
        ColdFolder { disk, log, recent: Mutex::default() }
    }

    pub(super) fn name(&self, segment: u32) -> String {
        cold_name(self.log, segment)
    }

    fn marker(&self) -> String {
        format!("{MARKER}{:016x}", self.log)
    }

    /// Checks that this is the right folder. If `may_be_new`, one that is nobody's will do, and
    /// then the answer is `false`.
    fn is_ours(&self, may_be_new: bool) -> io::Result<bool> {
        match self.disk.open(&self.marker()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            other => return other.map(|_| true),
        }
        if self.disk.list()?.iter().any(|name| name.starts_with(MARKER)) {
            Err(flaw("it is another replica's; give each replica a folder of its own"))
        } else if may_be_new {
            Ok(false)
        } else {
            Err(flaw(format!(
                "it lacks the file {}, so it is not mounted or is another folder",
                self.marker()
            )))
        }
    }

    fn open(&self, segment: u32) -> io::Result<(Box<dyn DiskFile>, Directory)> {
        let file = self.disk.open(&self.name(segment))?;
        let directory = Directory::read(&*file, self.log, segment)?;
        Ok((file, directory))
    }

    fn unavailable(&self, segment: u32, error: io::Error) -> LedgerError {
        let cause = match error.kind() {
            io::ErrorKind::InvalidData => format!("{}: {error}", self.name(segment)),
            _ => error.to_string(),
        };
        LedgerError::Unavailable { segment, cause }
    }

    /// The batch, tail or commit at `at`, unless the file never had one there.
    pub(super) fn read(&self, at: Position) -> Result<Option<(Kind, Vec<u8>)>, LedgerError> {
        let block = self.block(at).map_err(|error| self.unavailable(at.segment, error))?;
        Ok(block.record(at).map(|(kind, payload)| (kind, payload.to_vec())))
    }

    fn block(&self, at: Position) -> io::Result<Arc<Scan>> {
        let cached = self.recent.lock().iter().find_map(|(segment, span, block)| {
            (*segment == at.segment && span.contains(&at.offset)).then(|| block.clone())
        });
        if let Some(block) = cached {
            return Ok(block);
        }
        let (file, directory) = self.open(at.segment)?;
        let number = directory.block_of(at.offset);
        let block =
            Arc::new(directory.block(&*file, number)?.ok_or_else(|| flaw("it is damaged"))?);
        let mut recent = self.recent.lock();
        recent.truncate(CACHED_BLOCKS - 1);
        recent.push_front((at.segment, directory.span(number), block.clone()));
        Ok(block)
    }

    /// All that is left of a segment.
    pub(super) fn scan(&self, segment: u32) -> Result<Scan, LedgerError> {
        let scan = self.open(segment).and_then(|(file, directory)| {
            file.forget_cache();
            directory.scan(&*file)
        });
        scan.map_err(|error| self.unavailable(segment, error))
    }

    /// Stores the records of `scan`. On success they are durable, and have been read back.
    fn store(&self, segment: u32, scan: &Scan) -> io::Result<()> {
        let (name, bytes) = (self.name(segment), file::write(self.log, segment, scan)?);
        let draft = format!("{name}.tmp");
        let file = self.disk.open_or_create(&draft)?;
        file.truncate(0)?;
        file.write(0, &bytes)?;
        file.sync()?;
        self.set_aside(&name, &bytes)?;
        self.disk.rename(&draft, &name)?;
        self.recent.lock().clear();
        let (file, directory) = self.open(segment)?;
        file.forget_cache();
        let stored = directory.scan(&*file)?;
        if stored.is_damaged() || !stored.records().eq(scan.records()) {
            // Or every further try would leave one more file aside.
            self.disk.remove(&name)?;
            return Err(flaw(format!(
                "{name} did not read back as it was written; check that disk"
            )));
        }
        // Had it been unmounted meanwhile, the file would lie in the mount point.
        self.is_ours(false).map(drop)
    }

    /// Keeps a file that is about to be replaced by other `bytes`, since more may be saved from it.
    fn set_aside(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        let old = match self.disk.open(name) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            other => other?,
        };
        if old.size()? == bytes.len() as u64
            && old.read(0, bytes.len()).is_ok_and(|old| old == bytes)
        {
            return Ok(());
        }
        let names = self.disk.list()?;
        let earlier =
            names.iter().filter(|other| other.starts_with(name) && other.ends_with(".damaged"));
        self.disk.rename(name, &format!("{name}.{}.damaged", earlier.count() + 1))
    }
}
