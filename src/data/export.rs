//! Exports: copies of a ledger that say whether they are whole.

use super::{DataFolder, LOST_AND_FOUND};
use crate::crypto::Digest;
use crate::disk::{Disk as _, DiskFile, Folder, copy_settled};
use crate::files::{self, FileError};
use crate::ledger::Outline;
use crate::protocol::Version;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

const MANIFEST: &str = "export.json";
const MARKER: &str =
    "An exported ledger, for audits. No replica can run from it. export.json lists its files.\n";
/// Marks an export from before there were manifests.
const MARKER_WITHOUT_MANIFEST: &str =
    "An exported ledger, for audits. No replica can run from it.\n";

/// Written first without `files`, and again with them once they are all durable.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Manifest {
    pub version: Version,
    pub files: Option<Listing>,
    /// While an addition is being put in place: the files as they will be. Until then, each may be
    /// as in either list.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next: Option<Listing>,
}

/// By path within the export.
pub(super) type Listing = BTreeMap<String, Listed>;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Listed {
    bytes: u64,
    sha256: Digest,
}

impl Listed {
    fn of(path: &Path) -> Result<Listed, FileError> {
        let file = files::open(path)?;
        let bytes = file.get_ref().metadata().map(|found| found.len());
        bytes
            .and_then(|bytes| Ok(Listed { bytes, sha256: Digest::of_reader(file)? }))
            .map_err(|error| FileError::Read(path.to_owned(), error))
    }
}

impl DataFolder {
    /// Copies the ledger and the checkpoints to `target`, which must be new, empty or an export
    /// that was never finished. The log only grows, so a copy made while the replica runs is a
    /// ledger as it stood at some moment.
    pub fn export(&self, target: &Path) -> Result<(), FileError> {
        self.check_export().map_err(|flaw| FileError::content(self.path(), flaw))?;
        let (names, copy) = (self.exported_names()?, DataFolder::at(target));
        // Asked before, so as to put no lock in a stranger's folder, and again under the lock.
        copy.require_room_for_export()?;
        let _lock = files::lock_folder(target)?;
        copy.require_room_for_export()?;
        files::write_json(
            &copy.manifest(),
            &Manifest { version: Version, files: None, next: None },
        )?;
        files::write_with(&copy.export_marker(), |file| file.write_all(MARKER.as_bytes()))?;
        for folder in [copy.ledger(), copy.checkpoints(), copy.cold()] {
            empty_folder(&folder).map_err(|error| FileError::Write(folder, error))?;
        }
        let mut listed = BTreeMap::new();
        // The first segment comes last, since no release takes a log without it for a ledger.
        for name in names.into_iter().rev() {
            listed.extend(self.copy_file(name, |name| target.join(name))?);
        }
        files::write_json(
            &copy.manifest(),
            &Manifest { version: Version, files: Some(listed), next: None },
        )
    }

    /// Copies the file `name` to its `place`. If it is a stub, its cold file goes first. Lists what it
    /// copied, in that order.
    pub(super) fn copy_file(
        &self,
        name: String,
        place: impl Fn(&str) -> PathBuf,
    ) -> Result<Vec<(String, Listed)>, FileError> {
        let folder = Folder::read_only(self.path());
        let original = match folder.open(&name) {
            // The replica may have pruned it meanwhile.
            Err(error)
                if error.kind() == ErrorKind::NotFound && name.starts_with("checkpoints") =>
            {
                return Ok(Vec::new());
            }
            other => other.map_err(|error| FileError::Read(self.path().to_owned(), error))?,
        };
        // A damaged segment is copied as it is, and whoever reads the copy is told.
        let outline =
            segment_number(&name).and_then(|segment| Outline::of(segment, &*original).ok());
        let cold = outline.and_then(|outline| outline.cold_name).map(|name| format!("cold/{name}"));
        let cold = cold.map(|name| match folder.open(&name) {
            Ok(file) => Ok((name, file)),
            Err(error) => Err(FileError::content(self.path(), format!("part of the ledger has moved to the cold folder, and is unavailable ({error}); mount that folder"))),
        });
        let copy = |(name, original): (String, Box<dyn DiskFile>)| {
            let path = place(&name);
            files::write_with(&path, |file| {
                copy_settled(&*original, |_, piece| file.write_all(piece))
            })?;
            Ok((name, Listed::of(&path)?))
        };
        cold.transpose()?.into_iter().chain([(name, original)]).map(copy).collect()
    }

    /// Says why, if this is an export that was never finished or has changed since.
    pub(crate) fn check_export(&self) -> Result<(), String> {
        let marker = self.export_marker();
        let needs_none = !marker.exists()
            || files::read_text(&marker)
                .is_ok_and(|text| text.trim() == MARKER_WITHOUT_MANIFEST.trim());
        if needs_none && !self.manifest().exists() {
            return Ok(());
        }
        self.checked_files().map(drop)
    }

    /// The files of this export, if they are as its manifest says.
    pub(super) fn checked_files(&self) -> Result<Listing, String> {
        self.compare_with_manifest().map_err(|flaw| format!("the export is incomplete ({flaw})"))
    }

    fn compare_with_manifest(&self) -> Result<Listing, String> {
        if !self.manifest().exists() {
            return Err(format!("{MANIFEST} is missing"));
        }
        let manifest: Manifest =
            files::read_json(&self.manifest()).map_err(|error| error.to_string())?;
        let listed =
            manifest.files.ok_or("it was never finished; run `iaccf ledger export` again")?;
        let (next, mut present) = (manifest.next.as_ref().unwrap_or(&listed), Listing::new());
        let cold = Folder::read_only(&self.cold()).list().unwrap_or_default();
        let cold =
            cold.iter().filter(|name| name.ends_with(".zst")).map(|name| format!("cold/{name}"));
        // Only the folder's own names are opened, never one that the manifest supplies.
        for name in
            self.exported_names().map_err(|error| error.to_string())?.into_iter().chain(cold)
        {
            let shown = crate::text::printable(&name);
            let expected = listed
                .get(&name)
                .or(next.get(&name))
                .ok_or_else(|| format!("{shown} was added"))?;
            let found = Listed::of(&self.path().join(&name)).map_err(|error| error.to_string())?;
            let expected = next.get(&name).filter(|later| **later == found).unwrap_or(expected);
            if found.bytes != expected.bytes {
                return Err(format!("{shown} has {} bytes, not {}", found.bytes, expected.bytes));
            }
            if found.sha256 != expected.sha256 {
                return Err(format!("{shown} is damaged"));
            }
            present.insert(name, found);
        }
        let missing =
            listed.keys().find(|name| next.contains_key(*name) && !present.contains_key(*name));
        missing.map_or(Ok(present), |name| Err(format!("{name:.200} is missing")))
    }

    /// The segments in order, then the checkpoints, as paths within the folder.
    pub(super) fn exported_names(&self) -> Result<Vec<String>, FileError> {
        let list = |folder: PathBuf| {
            Folder::read_only(&folder).list().map_err(|error| FileError::Read(folder, error))
        };
        let is_number = |text: &str| text.parse::<u64>().is_ok();
        let segments = list(self.ledger())?
            .into_iter()
            .filter(|name| name.strip_suffix(".log").is_some_and(is_number));
        let checkpoints = list(self.checkpoints()).unwrap_or_default().into_iter().filter(|name| {
            name.split_once('-')
                .is_some_and(|(seq, digest)| is_number(seq) && digest.parse::<Digest>().is_ok())
        });
        Ok(segments
            .map(|name| format!("ledger/{name}"))
            .chain(checkpoints.map(|name| format!("checkpoints/{name}")))
            .collect())
    }

    pub(super) fn require_room_for_export(&self) -> Result<(), FileError> {
        let manifest = files::read_json::<Manifest>(&self.manifest());
        if self.is_vacant() || manifest.is_ok_and(|manifest| manifest.files.is_none()) {
            return Ok(());
        }
        Err(FileError::Exists(self.path().to_owned()))
    }

    pub(super) fn manifest(&self) -> PathBuf {
        self.path().join(MANIFEST)
    }
}

/// The number of the segment that has this path within a data folder.
pub(super) fn segment_number(name: &str) -> Option<u32> {
    name.strip_prefix("ledger/")?.strip_suffix(".log")?.parse().ok()
}

/// Creates `folder`, or removes what an earlier attempt left in it.
pub(super) fn empty_folder(folder: &Path) -> std::io::Result<()> {
    if folder.is_symlink() {
        return Err(std::io::Error::other("it is a link, which no export has"));
    }
    let folder = Folder::create(folder)?;
    let names = folder.list()?;
    names.iter().filter(|name| *name != LOST_AND_FOUND).try_for_each(|name| folder.remove(name))
}
