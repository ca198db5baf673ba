//! Adding to an earlier export. It is a whole export before and after every step.

use super::DataFolder;
use super::export::{Listing, Manifest, empty_folder, segment_number};
use crate::disk::{Disk as _, Folder, used_length};
use crate::files::{self, FileError};
use crate::ledger::{Ledger, LedgerError, Outline};
use crate::protocol::Version;
use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::sync::Arc;

/// Where new files wait until all of them are durable.
const STAGE: &str = "adding";

/// How far a log has come.
struct Reach {
    log: u64,
    segment: u32,
    bytes: u64,
}

impl DataFolder {
    /// As [`export`](Self::export), but if `target` holds an earlier export of this ledger, only the
    /// newest segment that it has and what it lacks are copied.
    pub(crate) fn add_to_export(&self, target: &Path) -> Result<(), FileError> {
        let copy = DataFolder::at(target);
        if !copy.manifest().exists() || copy.require_room_for_export().is_ok() {
            return self.export(target);
        }
        self.check_export().map_err(|flaw| FileError::content(self.path(), flaw))?;
        let _lock = files::lock_folder(target)?;
        let refuse = |problem: &str| {
            FileError::content(target, format!("{problem}; export to a new folder"))
        };
        let earlier = copy.checked_files().map_err(|flaw| refuse(&flaw))?;
        let names = self.exported_names()?;
        let (had, has) = (copy.reach(earlier.keys())?, self.reach(&names)?);
        if had.log != has.log {
            return Err(refuse("it is an export of another replica's ledger"));
        }
        if (had.segment, had.bytes) > (has.segment, has.bytes) {
            return Err(refuse(&format!("it holds more than {} does", self.path().display())));
        }
        // That segment is about to be replaced, and the export's copy may be the last good one.
        let disks = |data: &DataFolder| {
            [data.ledger(), data.cold()].map(|path| Arc::new(Folder::read_only(&path)) as _)
        };
        if Ledger::has_lost_since(disks(self), disks(&copy), had.segment)
            .map_err(|error| FileError::content(self.path(), error))?
        {
            let problem = format!(
                "ledger segment {} is damaged, and the export's copy is not; add to it once the replica has repaired that, or export to a new folder",
                had.segment
            );
            return Err(FileError::content(self.path(), problem));
        }
        let failed = |error| FileError::Write(target.to_owned(), error);
        copy.prepare_addition().map_err(failed)?;
        let staged = |name: &str| target.join(STAGE).join(name.replace('/', "-"));
        let is_new = |name: &&String| {
            segment_number(name)
                .map_or(!earlier.contains_key(*name), |segment| segment >= had.segment)
        };
        let mut added = Vec::new();
        for name in names.iter().filter(is_new) {
            added.extend(self.copy_file(name.clone(), staged)?);
        }
        let is_outdated = |name: &&String| name.starts_with("checkpoints") && !names.contains(name);
        let mut next: Listing = earlier.clone();
        next.retain(|name, _| !is_outdated(&name));
        next.extend(added.iter().cloned());
        let both =
            Manifest { version: Version, files: Some(earlier.clone()), next: Some(next.clone()) };
        files::write_json(&copy.manifest(), &both)?;
        // In order, so that the log has no gap at any moment.
        for (name, _) in &added {
            settle(&target.join(name), |path| fs::rename(staged(name), path)).map_err(failed)?;
        }
        for name in earlier.keys().filter(is_outdated) {
            settle(&target.join(name), |path| fs::remove_file(path)).map_err(failed)?;
        }
        files::write_json(
            &copy.manifest(),
            &Manifest { version: Version, files: Some(next), next: None },
        )?;
        fs::remove_dir(target.join(STAGE)).map_err(failed)
    }

    fn prepare_addition(&self) -> io::Result<()> {
        for folder in [self.ledger(), self.checkpoints(), self.cold()] {
            if folder.is_symlink() {
                return Err(io::Error::other(format!(
                    "{} is a link, which no export has",
                    folder.display()
                )));
            }
            Folder::create(&folder)?;
        }
        empty_folder(&self.path().join(STAGE))
    }

    /// That of the log which has the segments among `names`.
    fn reach<'a>(&self, names: impl IntoIterator<Item = &'a String>) -> Result<Reach, FileError> {
        let newest = names.into_iter().filter_map(|name| Some((segment_number(name)?, name))).max();
        let (segment, name) =
            newest.ok_or_else(|| FileError::content(self.path(), "it holds no ledger"))?;
        let read = || -> Result<Reach, LedgerError> {
            let file = Folder::read_only(self.path()).open(name)?;
            let log = Outline::of(segment, &*file)?.log;
            Ok(Reach { log, segment, bytes: used_length(&*file, file.size()?)? })
        };
        read().map_err(|error| match error {
            LedgerError::Io(error) => FileError::Read(self.path().to_owned(), error),
            other => FileError::content(self.path(), other),
        })
    }
}

/// Makes a `change` to the name `path`, durably.
fn settle(path: &Path, change: impl FnOnce(&Path) -> io::Result<()>) -> io::Result<()> {
    change(path)?;
    File::open(files::folder_of(path))?.sync_all()
}
