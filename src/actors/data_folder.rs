//! A replica's data folder: its layout and its lock.

use super::StartError;
use crate::crypto::random_bytes;
use crate::disk::Folder;
use crate::files;
use crate::ledger::{Ledger, LedgerError};
use crate::protocol::Salt;
use std::fs::File;
use std::os::fd::AsRawFd as _;
use std::path::{Path, PathBuf};

/// What a fresh file system has in its root.
pub(super) const LOST_AND_FOUND: &str = "lost+found";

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
        if !(self.0.is_dir() && self.is_vacant()) {
            std::fs::create_dir(&self.0)?;
        }
        File::open(files::folder_of(&self.0))?.sync_all()?;
        Ledger::create(&Folder::create(&self.ledger())?, Salt(random_bytes()))
    }

    /// Whether it is absent, or as empty as a mount point can be.
    pub(crate) fn is_vacant(&self) -> bool {
        let is_nothing = |entry: std::fs::DirEntry| {
            let name = entry.file_name().to_string_lossy().into_owned();
            let is_folder = entry.file_type().is_ok_and(|kind| kind.is_dir());
            name == LOST_AND_FOUND
                || name == files::LOCK_FILE
                || name.starts_with(files::STAGED_PREFIX)
                || is_folder && DataFolder(entry.path()).is_vacant()
        };
        match std::fs::read_dir(&self.0) {
            Ok(mut entries) => entries.all(|entry| entry.is_ok_and(is_nothing)),
            Err(error) => error.kind() == std::io::ErrorKind::NotFound && !self.0.is_symlink(),
        }
    }

    pub(super) fn path(&self) -> &Path {
        &self.0
    }

    /// The log and its index.
    pub fn ledger(&self) -> PathBuf {
        self.0.join("ledger")
    }

    /// The snapshots.
    pub fn checkpoints(&self) -> PathBuf {
        self.0.join("checkpoints")
    }

    /// The proofs of misbehaviour that the replica has saved.
    pub fn proofs(&self) -> PathBuf {
        self.0.join("proofs")
    }

    /// The LMDB environment.
    pub fn store(&self) -> PathBuf {
        self.0.join("store")
    }

    /// Exists once the replica has retired.
    pub(crate) fn retired_marker(&self) -> PathBuf {
        self.0.join("retired")
    }

    /// Takes the lock, which lasts as long as the returned file is open.
    pub(crate) fn lock(&self) -> Result<files::FolderLock, StartError> {
        if !self.ledger().is_dir() {
            return Err(LedgerError::DataGone(format!(
                "{} does not exist",
                self.ledger().display()
            ))
            .into());
        }
        if self.export_marker().exists() {
            return Err(LedgerError::DataGone(format!(
                "{} is an export, which lacks what the replica signed afterwards",
                self.0.display()
            ))
            .into());
        }
        Ok(files::lock_folder(&self.0)?)
    }

    /// The bytes free on the folder's file system, and its size.
    pub fn space(&self) -> std::io::Result<(u64, u64)> {
        let folder = File::open(&self.0)?;
        let mut found = std::mem::MaybeUninit::<libc::statvfs>::uninit();
        // SAFETY: the descriptor is open, and `found` is read only after the call has filled it in.
        let found = unsafe {
            (libc::fstatvfs(folder.as_raw_fd(), found.as_mut_ptr()) == 0)
                .then(|| found.assume_init())
        };
        let found = found.ok_or_else(std::io::Error::last_os_error)?;
        #[allow(clippy::useless_conversion, reason = "these fields' types differ between systems")]
        Ok([found.f_bavail, found.f_blocks]
            .map(|blocks| u64::from(blocks) * u64::from(found.f_frsize))
            .into())
    }

    pub(super) fn export_marker(&self) -> PathBuf {
        self.0.join("exported")
    }
}
