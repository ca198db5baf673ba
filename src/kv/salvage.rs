//! Checks the store at start. Its entries are copied into a fresh store and their sum is compared,
//! so LMDB never opens a file that has lain on disk.

use super::lmdb_file::LmdbFile;
use super::{LmdbStore, StoreError};
use crate::disk::{Disk as _, Folder};
use std::path::Path;
use std::{fs, io};

const DATA_FILE: &str = "data.mdb";

impl LmdbStore {
    /// Opens the store in `folder`. One that fails its check comes back empty, to be rebuilt from
    /// a checkpoint and the ledger.
    pub fn open_checked(folder: &Path, map_bytes: usize) -> Result<LmdbStore, StoreError> {
        let copy = folder.with_extension("copy");
        remove_folder(&copy)?;
        if folder.join(DATA_FILE).exists() {
            let copied = copy_store(folder, &copy, map_bytes);
            remove_folder(folder)?;
            match copied {
                Ok(()) => fs::rename(&copy, folder)?,
                Err(StoreError::Damaged(_)) => tracing::warn!(
                    "the store in {} is damaged; rebuilding it from a checkpoint",
                    folder.display()
                ),
                Err(error) => tracing::warn!(
                    "rebuilding the store from a checkpoint, since checking it failed: {error}"
                ),
            }
            remove_folder(&copy)?;
        }
        LmdbStore::open(folder, map_bytes)
    }
}

fn copy_store(folder: &Path, copy: &Path, map_bytes: usize) -> Result<(), StoreError> {
    let old = LmdbFile::open(Folder::read_only(folder).open(DATA_FILE)?)?;
    LmdbStore::open(copy, map_bytes)?.fill_from(&old)
}

fn remove_folder(folder: &Path) -> io::Result<()> {
    fs::remove_dir_all(folder)
        .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}
