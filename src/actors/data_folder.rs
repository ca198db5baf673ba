//! A replica's data folder: its layout and its lock.

use super::StartError;
use crate::crypto::random_bytes;
use crate::disk::{Disk as _, Folder};
use crate::files::{self, FileError};
use crate::ledger::{Ledger, LedgerError};
use crate::protocol::Salt;
use std::fs::File;
use std::os::fd::AsRawFd as _;
use std::path::{Path, PathBuf};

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
        File::open(files::folder_of(&self.0))?.sync_all()?;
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
    pub(crate) fn lock(&self) -> Result<File, StartError> {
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

    /// Copies the ledger and the checkpoints to the new folder `target`. The log only grows, so a
    /// copy made while the replica runs is a ledger as it stood at some moment.
    pub fn export(&self, target: &Path) -> Result<(), FileError> {
        let read = |folder: PathBuf| {
            Folder::read_only(&folder).list().map_err(|error| FileError::Read(folder, error))
        };
        let (segments, checkpoints, copy) = (
            read(self.ledger())?,
            read(self.checkpoints()).unwrap_or_default(),
            DataFolder::at(target),
        );
        if target.exists() {
            return Err(FileError::Exists(target.to_owned()));
        }
        [copy.ledger(), copy.checkpoints()]
            .iter()
            .try_for_each(|folder| files::create_folder(folder))?;
        files::create_text(
            &copy.export_marker(),
            "An exported ledger, for audits. No replica can run from it.\n",
        )?;
        let copy_file = |from: PathBuf, to: PathBuf| {
            files::open(&from).and_then(|mut file| {
                files::write_with(&to, |writer| std::io::copy(&mut file, writer).map(drop))
            })
        };
        for name in segments.iter().filter(|name| name.ends_with(".log")) {
            copy_file(self.ledger().join(name), copy.ledger().join(name))?;
        }
        for name in checkpoints.iter().filter(|name| !name.contains('.')) {
            match copy_file(self.checkpoints().join(name), copy.checkpoints().join(name)) {
                // The replica may have pruned it meanwhile.
                Err(FileError::Read(_, error)) if error.kind() == std::io::ErrorKind::NotFound => {}
                other => other?,
            }
        }
        Ok(())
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

    fn export_marker(&self) -> PathBuf {
        self.0.join("exported")
    }
}
