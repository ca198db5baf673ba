//! A replica's data folder: its layout and its lock.

use super::StartError;
use crate::crypto::random_bytes;
use crate::disk::Folder;
use crate::ledger::{Ledger, LedgerError};
use crate::protocol::Salt;
use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

/// A process that was just killed may hold the lock for a moment longer.
const LOCK_PATIENCE: Duration = Duration::from_secs(1);

/// The folder that holds all of one replica's state.
#[derive(Clone, Debug)]
pub struct DataFolder(PathBuf);

impl DataFolder {
    /// The data folder at `path`.
    pub fn at(path: &Path) -> DataFolder {
        DataFolder(path.to_owned())
    }

    /// Makes an empty one. This is done only together with a new key: a replica never makes its
    /// own, because it could not tell a first start from lost data.
    pub fn create(&self) -> Result<(), LedgerError> {
        std::fs::create_dir(&self.0)?;
        File::open(crate::files::folder_of(&self.0))?.sync_all()?;
        Ledger::create(&Folder::create(&self.ledger())?, Salt(random_bytes()))
    }

    /// The log and its index.
    pub fn ledger(&self) -> PathBuf {
        self.0.join("ledger")
    }

    /// The snapshots.
    pub fn checkpoints(&self) -> PathBuf {
        self.0.join("checkpoints")
    }

    /// The LMDB environment.
    pub fn store(&self) -> PathBuf {
        self.0.join("store")
    }

    /// Exists once the replica has retired.
    pub(super) fn retired_marker(&self) -> PathBuf {
        self.0.join("retired")
    }

    /// Takes the lock, which lasts as long as the returned file is open.
    pub(super) fn lock(&self) -> Result<File, StartError> {
        if !self.ledger().is_dir() {
            return Err(LedgerError::DataGone(format!(
                "{} does not exist",
                self.ledger().display()
            ))
            .into());
        }
        // The folder itself is locked, since a lock file could be deleted from under its holder.
        let folder = File::open(&self.0).map_err(LedgerError::from)?;
        let deadline = Instant::now() + LOCK_PATIENCE;
        loop {
            match folder.try_lock() {
                Ok(()) => return Ok(folder),
                Err(TryLockError::WouldBlock) if Instant::now() < deadline => {
                    std::thread::sleep(LOCK_PATIENCE / 50)
                }
                Err(TryLockError::WouldBlock) => return Err(StartError::InUse(self.0.clone())),
                Err(TryLockError::Error(error)) => return Err(LedgerError::from(error).into()),
            }
        }
    }
}
