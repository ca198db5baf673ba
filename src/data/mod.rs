//! A replica's data folder: its layout, its exports and the room that it takes.

mod addition;
mod export;
mod room;

pub(crate) use room::{Room, folder_bytes};

use crate::crypto::random_bytes;
use crate::disk::Folder;
use crate::files;
use crate::kv::{LmdbStore, Snapshots, StoreError};
use crate::ledger::{Ledger, LedgerError};
use crate::protocol::Salt;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// What a fresh file system has in its root.
const LOST_AND_FOUND: &str = "lost+found";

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

    fn path(&self) -> &Path {
        &self.0
    }

    /// The log and its index.
    pub fn ledger(&self) -> PathBuf {
        self.0.join("ledger")
    }

    /// History that has moved: a link to a replica's cold folder, and a folder in an export.
    pub(crate) fn cold(&self) -> PathBuf {
        self.0.join("cold")
    }

    /// Points the link to `folder`, so that whoever reads the data folder finds all of the ledger.
    /// It never looks at `folder` itself, which may hang.
    pub(crate) fn link_cold(&self, folder: &Path) -> std::io::Result<()> {
        let (link, folder) = (std::path::absolute(self.cold())?, std::path::absolute(folder)?);
        if folder == link || link.read_link().is_ok_and(|target| target == folder) {
            return Ok(());
        }
        if link.symlink_metadata().is_ok_and(|found| !found.is_symlink()) {
            return Err(std::io::Error::other(format!(
                "{} is in the way of the link to that folder; move it",
                link.display()
            )));
        }
        let draft = link.with_extension("tmp");
        if draft.is_symlink() {
            std::fs::remove_file(&draft)?;
        }
        std::os::unix::fs::symlink(folder, &draft)?;
        std::fs::rename(draft, link)?;
        File::open(&self.0)?.sync_all()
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

    /// Refuses a folder that no replica may run from.
    pub(crate) fn check_runnable(&self) -> Result<(), LedgerError> {
        let cause = if !self.ledger().is_dir() {
            format!("{} does not exist", self.ledger().display())
        } else if self.export_marker().exists() {
            format!(
                "{} is an export, which lacks what the replica signed afterwards",
                self.0.display()
            )
        } else {
            return Ok(());
        };
        Err(LedgerError::DataGone(cause))
    }

    /// Refuses a store or a snapshot from a newer release, and changes nothing.
    pub(crate) fn check_state_format(&self) -> Result<(), StoreError> {
        LmdbStore::check_format(&self.store())?;
        Snapshots::new(Arc::new(Folder::read_only(&self.checkpoints()))).check_format()
    }

    /// The bytes free on the folder's file system, and its size.
    pub fn space(&self) -> std::io::Result<(u64, u64)> {
        let found = rustix::fs::statvfs(&self.0)?;
        Ok([found.f_bavail, found.f_blocks].map(|blocks| blocks * found.f_frsize).into())
    }

    fn export_marker(&self) -> PathBuf {
        self.0.join("exported")
    }
}
