//! Checks the store at start. Its entries are copied into a fresh store and their sum is compared,
//! so LMDB never opens a file that has lain on disk.

use super::environment::{DATA_FILE, in_store};
use super::lmdb::{Home, Seal, Successor};
use super::lmdb_file::LmdbFile;
use super::{LmdbStore, StoreError};
use crate::disk::{Disk as _, Folder};
use std::path::Path;
use std::{fs, io};

impl LmdbStore {
    /// Opens the store in `folder`. One that fails its check comes back empty, to be rebuilt from
    /// a checkpoint and the ledger. One from a newer release is refused, and left as it is.
    pub fn open_checked(folder: &Path, map_bytes: usize) -> Result<LmdbStore, StoreError> {
        LmdbStore::check_format(folder)?;
        remove_unfinished_copies(folder).map_err(in_store)?;
        let home = Home { folder: Some(folder.to_owned()), map_bytes };
        let mut copy = home.successor()?;
        if folder.join(DATA_FILE).exists()
            && let Err(problem) = open_file(folder).and_then(|old| copy.fill_from(&old))
        {
            match problem {
                StoreError::Damaged(_) => tracing::warn!(
                    "the store in {} is damaged; rebuilding it from a checkpoint",
                    folder.display()
                ),
                error => tracing::warn!(
                    "rebuilding the store from a checkpoint, since checking it failed: {error}"
                ),
            }
            // The failed copy may have taken the last of the disk.
            drop(copy);
            copy = home.successor()?;
        }
        Ok(LmdbStore::new(home.install(copy)?, home))
    }

    /// Fails only if the store in `folder` is from a newer release.
    pub(crate) fn check_format(folder: &Path) -> Result<(), StoreError> {
        match open_file(folder).and_then(|file| Seal::in_file(&file)) {
            Err(StoreError::Newer(_, version)) => {
                Err(StoreError::Newer(format!("the store in {}", folder.display()), version))
            }
            _ => Ok(()),
        }
    }
}

fn open_file(folder: &Path) -> Result<LmdbFile, StoreError> {
    LmdbFile::open(Folder::read_only(folder).open(DATA_FILE)?)
}

/// They are the folders within, and the one beside it that release 0.1.0 used.
fn remove_unfinished_copies(folder: &Path) -> io::Result<()> {
    fs::create_dir_all(folder)?;
    let within = fs::read_dir(folder)?.flatten().filter(|entry| {
        entry.file_name().as_encoded_bytes().starts_with(Successor::PREFIX.as_bytes())
    });
    let copies = within.map(|entry| entry.path()).chain([folder.with_extension("copy")]);
    copies.filter(|path| path.is_dir()).try_for_each(fs::remove_dir_all)
}
