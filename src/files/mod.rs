//! Reading and writing the text files that people handle: keys, settings, genesis, receipts.
//!
//! Wherever a file is read, the path `-` is standard input.

mod genesis;
mod input;
mod keys;
mod kind;
mod lines;
mod lock;
mod output;
#[cfg(feature = "protected-keys")]
pub(crate) mod passphrase;
#[cfg(feature = "protected-keys")]
mod protected;
mod remedy;
mod settings;

pub(crate) use genesis::{History, first_state_beside, first_state_name, read_draft};
pub use genesis::{read_genesis, verify_receipt};
pub use input::open;
pub(crate) use input::{
    MAX_FILE_BYTES, UnreadInput, decode_text, is_lasting, open_records, read_bytes, read_text,
    unread_input,
};
pub(crate) use keys::{KeyFile, as_fingerprint, read_signer_with};
pub use keys::{read_public_key, read_secret_key, read_signer, write_secret_key};
pub(crate) use kind::Kind;
pub(crate) use lines::Lines;
pub(crate) use lock::{FolderLock, LOCK_FILE, lock_folder};
pub(crate) use output::{check_output, save};
#[cfg(feature = "protected-keys")]
pub(crate) use protected::{encrypt_in_place, write_encrypted_key};
pub(crate) use remedy::{MORE_DESCRIPTORS, remedy};
pub(crate) use settings::read_settings;

use crate::protocol::{Lineage, Version};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt as _;
use std::path::{Path, PathBuf};

/// Starts the name of a file that is still being written.
pub(crate) const STAGED_PREFIX: &str = ".iaccf-staged-";

/// A client takes any receipt that fits a frame, and JSON may spell each of its bytes with six.
const MAX_EVIDENCE_BYTES: u64 = 2 * MAX_FILE_BYTES;

/// A file that could not be read, understood or written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FileError {
    /// Reading failed.
    #[error("cannot read {0}: {1}; {advice}", advice = advice(.1, "check the path and its permissions"))]
    Read(PathBuf, io::Error),
    /// Writing failed.
    #[error("cannot write {0}: {1}; {advice}", advice = advice(.1, "check the folder, its permissions and the free space"))]
    Write(PathBuf, io::Error),
    /// The file is there already, and is never overwritten.
    #[error("{0} already exists; choose another path or remove it first")]
    Exists(PathBuf),
    /// Another process holds the folder's lock.
    #[error("{0} is in use by another process; stop that one first")]
    InUse(PathBuf),
    /// What it says is wrong, for this reason.
    #[error("{name}: {1}", name = input::name_of(.0))]
    Content(PathBuf, String),
    /// Writing there would destroy something, of which this says what it is.
    #[error("{0} {1}, so it is left as it is; choose another path")]
    Occupied(PathBuf, String),
    /// The path `-` was given twice.
    #[error("stdin can be read only once; give - for one input, and a file for the others")]
    StdinTaken,
}

/// The `usual` advice, unless the trouble has nothing to do with the file.
fn advice(error: &io::Error, usual: &str) -> String {
    match rustix::io::Errno::from_io_error(error) {
        Some(rustix::io::Errno::MFILE | rustix::io::Errno::NFILE) => remedy(error),
        _ => usual.into(),
    }
}

impl FileError {
    /// The file at `path` was read, but what it says is wrong.
    pub fn content(path: &Path, problem: impl ToString) -> FileError {
        FileError::Content(path.to_owned(), problem.to_string())
    }
}

/// Reads a JSON file.
pub fn read_json<T: DeserializeOwned>(path: &Path) -> Result<T, FileError> {
    parse_json(&read_text(path)?).map_err(|problem| FileError::content(path, problem))
}

/// Reads evidence in JSON, which may be over its size limit by the handovers of `lineage`'s service in it.
pub(crate) fn read_with_handovers<T: DeserializeOwned>(
    path: &Path,
    lineage: &Lineage,
) -> Result<T, FileError> {
    if !fs::metadata(path).is_ok_and(|file| file.len() > MAX_FILE_BYTES) {
        return read_json(path);
    }
    crate::protocol::read_document(open(path)?, MAX_EVIDENCE_BYTES, lineage).map_err(|error| {
        match error.io_error_kind() {
            Some(io::ErrorKind::FileTooLarge) => FileError::content(
                path,
                format!("larger than the limit of {MAX_EVIDENCE_BYTES} bytes"),
            ),
            _ => FileError::content(path, error),
        }
    })
}

/// A document of another format version is refused as that, whatever else it holds.
pub(crate) fn parse_json<T: DeserializeOwned>(text: &str) -> Result<T, String> {
    #[derive(serde::Deserialize)]
    struct Versioned {
        version: u32,
    }
    if text.trim().is_empty() {
        return Err("it is empty".into());
    }
    if let Ok(Versioned { version }) = serde_json::from_str(text) {
        Version::try_from(version)?;
    }
    serde_json::from_str(text).map_err(|error| error.to_string())
}

/// Writes text that only its owner can read. Never replaces a file.
pub(crate) fn write_secret(path: &Path, text: &str) -> Result<(), FileError> {
    write(path, |file| file.write_all(text.as_bytes()), 0o600, false)
}

/// Writes a file that must not exist yet.
pub(crate) fn create_text(path: &Path, text: &str) -> Result<(), FileError> {
    write(path, |file| file.write_all(text.as_bytes()), 0o644, false)
}

/// Writes or replaces a JSON file.
pub fn write_json<T: Serialize>(path: &Path, value: &T) -> Result<(), FileError> {
    write_with(path, |file| file.write_all(pretty_json(value).as_bytes()))
}

/// Like [`save`], for a JSON file.
pub(crate) fn save_json<T: Serialize>(
    path: &Path,
    kind: Kind,
    value: &T,
) -> Result<Option<PathBuf>, FileError> {
    save(path, kind, |file| file.write_all(pretty_json(value).as_bytes()))
}

/// `value` as the text of a JSON file.
pub(crate) fn pretty_json<T: Serialize>(value: &T) -> String {
    let text = serde_json::to_string_pretty(value).expect("file types have string keys");
    text.split('\n').map(|line| crate::text::printable(line) + "\n").collect()
}

/// Writes or replaces a file with whatever `fill` writes.
pub(crate) fn write_with(
    path: &Path,
    fill: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> Result<(), FileError> {
    write(path, fill, 0o644, true)
}

/// Writes or replaces `to` with the content of `from`, which may be the same file.
pub(crate) fn copy(from: &Path, to: &Path) -> Result<(), FileError> {
    let mut source = open(from)?;
    let is_same =
        to.canonicalize().is_ok_and(|to| from.canonicalize().is_ok_and(|from| from == to));
    if is_same { Ok(()) } else { write_with(to, |file| io::copy(&mut source, file).map(drop)) }
}

/// Creates a folder and its parents.
pub(crate) fn create_folder(path: &Path) -> Result<(), FileError> {
    fs::create_dir_all(path).map_err(|error| FileError::Write(path.to_owned(), error))
}

/// The folder that holds `path`, where its relative paths start.
pub(crate) fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Writes through a temporary file, so that a crash leaves the old content or the new.
fn write(
    path: &Path,
    fill: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    mode: u32,
    replace: bool,
) -> Result<(), FileError> {
    if path.as_os_str() == "-" && !replace {
        return Err(FileError::Occupied(path.to_owned(), "stands for stdout, not a file".into()));
    }
    let attempt = || {
        // Renaming onto a pipe, a link or a device such as /dev/stdout would replace it.
        if replace && fs::symlink_metadata(path).is_ok_and(|found| !found.is_file()) {
            return fill_file(&File::create(path)?, fill);
        }
        let file = stage(path, mode, fill)?;
        if replace {
            file.persist(path)?
        } else {
            file.persist_noclobber(path)?
        };
        File::open(folder_of(path))?.sync_all()
    };
    attempt().map_err(|error| match error.kind() {
        io::ErrorKind::AlreadyExists => FileError::Exists(path.to_owned()),
        _ => FileError::Write(path.to_owned(), error),
    })
}

/// A durable temporary file beside `path`, ready to take its place.
fn stage(
    path: &Path,
    mode: u32,
    fill: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> io::Result<tempfile::NamedTempFile> {
    let staged =
        tempfile::Builder::new().prefix(STAGED_PREFIX).make_in(folder_of(path), |name| {
            File::options().write(true).create_new(true).mode(mode).open(name)
        })?;
    fill_file(staged.as_file(), fill)?;
    staged.as_file().sync_all()?;
    Ok(staged)
}

fn fill_file(file: &File, fill: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> io::Result<()> {
    let mut buffered = io::BufWriter::new(file);
    fill(&mut buffered).and_then(|()| buffered.flush())
}
