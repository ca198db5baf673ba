//! Writing where a user said to, without destroying what is there.

use super::{FileError, Kind, LOCK_FILE, fill_file, folder_of, stage};
use crate::crypto::Digest;
use rustix::fs::Access;
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsFd as _;
use std::os::unix::fs::{FileTypeExt as _, MetadataExt as _};
use std::path::{Path, PathBuf};

/// About the size of a small receipt.
const PROBE_BYTES: usize = 4096;
const MAX_LINKS: usize = 40;

enum Target {
    /// Standard output or standard error, whose position must be shared.
    Inherited(File),
    /// A pipe, a terminal or a descriptor. It is appended to, and never replaced.
    Stream,
    /// A file, at the end of any links. It need not exist.
    File(PathBuf),
}

/// Finds out whether [`save`] would work, before anything is done that cannot be undone.
pub(crate) fn check_output(path: &Path, kind: Kind) -> Result<(), FileError> {
    match Target::of(path, kind)? {
        Target::Inherited(_) => Ok(()),
        Target::Stream => rustix::fs::access(path, Access::WRITE_OK).map_err(io::Error::from),
        Target::File(file) => {
            stage(&file, 0o644, |probe| probe.write_all(&[b' '; PROBE_BYTES])).map(drop)
        }
    }
    .map_err(|error| FileError::Write(path.to_owned(), error))
}

/// Writes a file of this `kind`. An earlier one is kept under the numbered name that is returned,
/// and a file of any other kind is refused. The path `-` is standard output.
pub(crate) fn save(
    path: &Path,
    kind: Kind,
    fill: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> Result<Option<PathBuf>, FileError> {
    match Target::of(path, kind)? {
        Target::Inherited(stream) => fill_file(&stream, fill).map(|()| None),
        Target::Stream => File::options()
            .append(true)
            .open(path)
            .and_then(|stream| fill_file(&stream, fill))
            .map(|()| None),
        Target::File(file) => {
            stage(&file, 0o644, fill).and_then(|staged| install(staged, &file, kind))
        }
    }
    .map_err(|error| FileError::Write(path.to_owned(), error))
}

impl Target {
    fn of(path: &Path, kind: Kind) -> Result<Target, FileError> {
        let failed = |error| FileError::Write(path.to_owned(), error);
        let occupied = |what: String| Err(FileError::Occupied(path.to_owned(), what));
        if path.as_os_str() == "-" {
            let stdout = io::stdout().as_fd().try_clone_to_owned().map_err(failed)?;
            return Ok(Target::Inherited(stdout.into()));
        }
        let file = follow_links(path);
        if is_reserved(&file) {
            return occupied("is a name that a replica's data folder uses".into());
        }
        let found = match fs::metadata(path) {
            Ok(found) => found,
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(failed(error)),
            Err(error) if file.as_os_str().as_encoded_bytes().ends_with(b"/") => {
                return Err(failed(error));
            }
            Err(_) => return Ok(Target::File(file)),
        };
        if let Some(stream) = inherited(&found).filter(|_| path.is_symlink()) {
            return Ok(Target::Inherited(stream));
        }
        if found.file_type().is_fifo() || found.file_type().is_char_device() {
            return Ok(Target::Stream);
        }
        if !found.is_file() {
            return occupied(if found.is_dir() { "is a folder" } else { "is not a file" }.into());
        }
        let held = match Kind::of_file(path) {
            // Another process is just now putting its own in place.
            Err(error) if error.kind() == ErrorKind::NotFound => Kind::Empty,
            other => other.map_err(|error| FileError::Read(path.to_owned(), error))?,
        };
        // A damaged cache must be able to heal.
        if ![kind, Kind::Empty].contains(&held) && (kind, held) != (Kind::Cache, Kind::Unknown) {
            return occupied(format!("holds {}, not {}", held.noun(), kind.noun()));
        }
        let is_descriptor = path.starts_with("/dev/fd") || path.starts_with("/proc");
        Ok(if is_descriptor { Target::Stream } else { Target::File(file) })
    }
}

/// Standard output or standard error, if `found` is the file behind it.
fn inherited(found: &Metadata) -> Option<File> {
    [io::stdout().as_fd(), io::stderr().as_fd()]
        .iter()
        .filter_map(|stream| stream.try_clone_to_owned().ok().map(File::from))
        .find(|stream| {
            stream.metadata().is_ok_and(|own| (own.dev(), own.ino()) == (found.dev(), found.ino()))
        })
}

/// Unlike `canonicalize`, this also follows a link to a file that is not there yet.
fn follow_links(path: &Path) -> PathBuf {
    let next = |link: &PathBuf| Some(folder_of(link).join(fs::read_link(link).ok()?));
    std::iter::successors(Some(path.to_owned()), next).take(MAX_LINKS).last().unwrap_or_default()
}

/// Even a new file does harm as a log segment, or as the marker that has a replica delete its key.
fn is_reserved(file: &Path) -> bool {
    let is_log = |folder: &Path| folder.join("00000000.log").exists();
    let is_marker =
        ["retired", "exported", "export.json", LOCK_FILE].iter().any(|name| file.ends_with(name));
    is_log(folder_of(file)) || is_marker && is_log(&folder_of(file).join("ledger"))
}

fn install(
    mut staged: tempfile::NamedTempFile,
    file: &Path,
    kind: Kind,
) -> io::Result<Option<PathBuf>> {
    let mut kept = None;
    if kind == Kind::Cache {
        staged.persist(file)?;
    } else {
        // Never a plain rename, which would destroy what another process has just saved.
        while let Err(refused) = staged.persist_noclobber(file) {
            if refused.error.kind() != ErrorKind::AlreadyExists {
                return Err(refused.error);
            }
            staged = refused.file;
            match move_aside(file)? {
                Some(aside) if adds_nothing(&aside, staged.path()) => fs::remove_file(aside)?,
                aside => kept = aside.or(kept),
            }
        }
    }
    File::open(folder_of(file))?.sync_all()?;
    Ok(kept)
}

/// Whether the file `old` is empty, or the same as `new`.
fn adds_nothing(old: &Path, new: &Path) -> bool {
    let size = |path| fs::metadata(path).map(|found| found.len()).ok();
    let hash = |path| File::open(path).and_then(Digest::of_reader).ok();
    size(old) == Some(0)
        || size(old) == size(new) && hash(old).is_some_and(|old| Some(old) == hash(new))
}

/// Renames `file` to a free numbered name, unless another process does so first.
fn move_aside(file: &Path) -> io::Result<Option<PathBuf>> {
    let numbered = |number: u64| file.with_added_extension(number.to_string());
    // In long strides, since a script may have left a great many.
    let mut taken = 0;
    for stride in (0..32).rev().map(|power| 1 << power) {
        if fs::symlink_metadata(numbered(taken + stride)).is_ok() {
            taken += stride;
        }
    }
    let aside = loop {
        taken += 1;
        match File::create_new(numbered(taken)) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            claimed => break claimed.map(|_| numbered(taken))?,
        }
    };
    let Err(error) = fs::rename(file, &aside) else { return Ok(Some(aside)) };
    fs::remove_file(&aside)?;
    if error.kind() == ErrorKind::NotFound { Ok(None) } else { Err(error) }
}
