//! Exports: copies of a ledger that say whether they are whole.

use super::{DataFolder, LOST_AND_FOUND};
use crate::crypto::Digest;
use crate::disk::{Disk as _, Folder, copy_settled};
use crate::files::{self, FileError};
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
struct Manifest {
    version: Version,
    files: Option<BTreeMap<String, Listed>>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Listed {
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
        if let Err(flaw) = self.check_export() {
            return Err(FileError::content(self.path(), flaw));
        }
        let (names, copy) = (self.exported_names()?, DataFolder::at(target));
        // Asked before, so as to put no lock in a stranger's folder, and again under the lock.
        copy.require_room_for_export()?;
        let _lock = files::lock_folder(target)?;
        copy.require_room_for_export()?;
        files::write_json(&copy.manifest(), &Manifest { version: Version, files: None })?;
        files::write_with(&copy.export_marker(), |file| file.write_all(MARKER.as_bytes()))?;
        for folder in [copy.ledger(), copy.checkpoints()] {
            empty_folder(&folder).map_err(|error| FileError::Write(folder, error))?;
        }
        let mut listed = BTreeMap::new();
        // The first segment comes last, since no release takes a log without it for a ledger.
        for name in names.into_iter().rev() {
            let original = match Folder::read_only(self.path()).open(&name) {
                // The replica may have pruned it meanwhile.
                Err(error)
                    if error.kind() == ErrorKind::NotFound && name.starts_with("checkpoints") =>
                {
                    continue;
                }
                other => other.map_err(|error| FileError::Read(self.path().to_owned(), error))?,
            };
            let path = target.join(&name);
            files::write_with(&path, |file| {
                copy_settled(&*original, |_, piece| file.write_all(piece))
            })?;
            listed.insert(name, Listed::of(&path)?);
        }
        files::write_json(&copy.manifest(), &Manifest { version: Version, files: Some(listed) })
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
        self.compare_with_manifest().map_err(|flaw| format!("the export is incomplete ({flaw})"))
    }

    fn compare_with_manifest(&self) -> Result<(), String> {
        if !self.manifest().exists() {
            return Err(format!("{MANIFEST} is missing"));
        }
        let manifest: Manifest =
            files::read_json(&self.manifest()).map_err(|error| error.to_string())?;
        let mut listed =
            manifest.files.ok_or("it was never finished; run `iaccf ledger export` again")?;
        // Only the folder's own names are opened, never one that the manifest supplies.
        for name in self.exported_names().map_err(|error| error.to_string())? {
            let expected = listed.remove(&name).ok_or_else(|| format!("{name} was added"))?;
            let found = Listed::of(&self.path().join(&name)).map_err(|error| error.to_string())?;
            if found.bytes != expected.bytes {
                return Err(format!("{name} has {} bytes, not {}", found.bytes, expected.bytes));
            }
            if found.sha256 != expected.sha256 {
                return Err(format!("{name} is damaged"));
            }
        }
        listed.keys().next().map_or(Ok(()), |name| Err(format!("{name:.200} is missing")))
    }

    /// The segments in order, then the checkpoints, as paths within the folder.
    fn exported_names(&self) -> Result<Vec<String>, FileError> {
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

    fn require_room_for_export(&self) -> Result<(), FileError> {
        let manifest = files::read_json::<Manifest>(&self.manifest());
        if self.is_vacant() || manifest.is_ok_and(|manifest| manifest.files.is_none()) {
            return Ok(());
        }
        Err(FileError::Exists(self.path().to_owned()))
    }

    fn manifest(&self) -> PathBuf {
        self.path().join(MANIFEST)
    }
}

/// Creates `folder`, or removes what an earlier attempt left in it.
fn empty_folder(folder: &Path) -> std::io::Result<()> {
    if folder.is_symlink() {
        return Err(std::io::Error::other("it is a link, which no export has"));
    }
    let folder = Folder::create(folder)?;
    let names = folder.list()?;
    names.iter().filter(|name| *name != LOST_AND_FOUND).try_for_each(|name| folder.remove(name))
}
