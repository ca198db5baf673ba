//! Checks the store at start.
//!
//! LMDB trusts its file: one wrong bit can crash or hang the process that reads it. So a child
//! process copies the entries into a fresh store and compares their sum, and only that copy is used.

use super::{LmdbStore, StoreError};
use std::os::unix::process::ExitStatusExt as _;
use std::path::Path;
use std::process::ExitStatus;
use std::{fs, io};

const INTACT: i32 = 0;
const DAMAGED: i32 = 1;
const NO_ROOM: i32 = 2;

impl LmdbStore {
    /// Opens the store in `folder`. One that fails its check comes back empty, to be rebuilt from
    /// a checkpoint and the ledger.
    pub fn open_checked(folder: &Path, map_bytes: usize) -> Result<LmdbStore, StoreError> {
        let copy = folder.with_extension("copy");
        remove_folder(&copy)?;
        if let Ok(data) = fs::metadata(folder.join("data.mdb")) {
            let patience_seconds = 20 + (data.len() >> 22) as u32;
            let status =
                in_child_process(patience_seconds, || copy_store(folder, &copy, map_bytes))?;
            remove_folder(folder)?;
            match status.code() {
                Some(INTACT) => fs::rename(&copy, folder)?,
                Some(NO_ROOM) => tracing::warn!(
                    "there is no room to check the store; rebuilding it from a checkpoint"
                ),
                _ => tracing::warn!(
                    "the store in {} is damaged; rebuilding it from a checkpoint",
                    folder.display()
                ),
            }
            remove_folder(&copy)?;
        }
        LmdbStore::open(folder, map_bytes)
    }
}

fn copy_store(folder: &Path, copy: &Path, map_bytes: usize) -> i32 {
    let Ok(old) = LmdbStore::open(folder, map_bytes) else { return DAMAGED };
    match LmdbStore::open(copy, map_bytes).and_then(|fresh| old.copy_into(&fresh)) {
        Ok(true) => INTACT,
        Err(StoreError::Io(_) | StoreError::MapFull) => NO_ROOM,
        Ok(false) | Err(StoreError::Damaged(_)) => DAMAGED,
    }
}

fn remove_folder(folder: &Path) -> io::Result<()> {
    fs::remove_dir_all(folder)
        .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

fn in_child_process(patience_seconds: u32, work: impl FnOnce() -> i32) -> io::Result<ExitStatus> {
    // SAFETY: the child shares no memory with the parent and leaves through `_exit`, never
    // returning into its frames. If a lock was held by another thread at the fork, the child at
    // worst waits until its alarm ends it, which counts as damage.
    let child = unsafe { libc::fork() };
    if child == 0 {
        // SAFETY: these calls take plain numbers and affect only the child.
        unsafe {
            libc::alarm(patience_seconds);
            #[cfg(target_os = "linux")]
            libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
        }
        let code = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).unwrap_or(DAMAGED);
        // SAFETY: `_exit` runs no destructors, so the parent's buffers and files are left alone.
        unsafe { libc::_exit(code) }
    }
    let mut status = 0;
    // SAFETY: `status` is a live local that outlasts the call.
    while child < 0 || unsafe { libc::waitpid(child, &mut status, 0) } < 0 {
        let error = io::Error::last_os_error();
        if child < 0 || error.kind() != io::ErrorKind::Interrupted {
            return Err(error);
        }
    }
    Ok(ExitStatus::from_raw(status))
}
