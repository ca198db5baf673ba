//! Keeping other processes out of a folder.

use super::{FileError, create_folder};
use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind};
use std::path::Path;
use std::time::{Duration, Instant};

/// The file that is locked. It stays behind, empty.
pub(crate) const LOCK_FILE: &str = "iaccf.lock";

/// A process that was just killed may hold a lock for a moment longer.
const LOCK_PATIENCE: Duration = Duration::from_secs(1);

/// Holds a folder until it is dropped.
#[derive(Debug)]
pub(crate) struct FolderLock {
    /// It cannot be deleted from under its holder, and it is all that older releases lock.
    _folder: File,
    /// On NFS, only a regular file's lock reaches other hosts.
    _file: Option<File>,
}

/// Creates a folder if need be, and locks it.
pub(crate) fn lock_folder(path: &Path) -> Result<FolderLock, FileError> {
    create_folder(path)?;
    let folder = File::open(path).map_err(|error| FileError::Read(path.to_owned(), error))?;
    let _folder = lock(folder, path)?;
    let lock_file = path.join(LOCK_FILE);
    let file = open_lock_file(&lock_file).map_err(|error| FileError::Write(lock_file, error))?;
    Ok(FolderLock { _folder, _file: file.map(|file| lock(file, path)).transpose()? })
}

/// `None` in a read-only folder that has none, where this process can do no harm.
fn open_lock_file(path: &Path) -> io::Result<Option<File>> {
    let denied = [ErrorKind::PermissionDenied, ErrorKind::ReadOnlyFilesystem];
    // NFS locks only a file that is open for writing.
    match File::options().read(true).write(true).create(true).truncate(false).open(path) {
        // A command that root ran here may have left one that we can only read.
        Err(error) if denied.contains(&error.kind()) => {
            path.exists().then(|| File::open(path)).transpose()
        }
        opened => opened.map(Some),
    }
}

fn lock(file: File, folder: &Path) -> Result<File, FileError> {
    let deadline = Instant::now() + LOCK_PATIENCE;
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::WouldBlock) if Instant::now() < deadline => {
                std::thread::sleep(LOCK_PATIENCE / 50)
            }
            Err(TryLockError::WouldBlock) => return Err(FileError::InUse(folder.to_owned())),
            Err(TryLockError::Error(error)) => {
                return Err(FileError::Write(folder.to_owned(), error));
            }
        }
    }
}
