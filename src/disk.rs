//! The few file operations that the ledger and checkpoints need, so that a simulator can stand in.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt as _;
use std::path::{Path, PathBuf};

const PIECE_BYTES: u64 = 64 << 10;

/// One folder of files. Creating, renaming and removing are durable on return.
pub trait Disk: Send + Sync {
    /// Opens an existing file.
    fn open(&self, name: &str) -> io::Result<Box<dyn DiskFile>>;
    /// Opens a file, first creating it empty if need be.
    fn open_or_create(&self, name: &str) -> io::Result<Box<dyn DiskFile>>;
    /// Every file's name, sorted.
    fn list(&self) -> io::Result<Vec<String>>;
    /// Renames a file, replacing any that has the new name.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// Removes a file.
    fn remove(&self, name: &str) -> io::Result<()>;
}

/// An open file. A crash may lose any part of what was written since the last `sync`.
pub trait DiskFile: Send + Sync {
    /// The length in bytes.
    fn size(&self) -> io::Result<u64>;
    /// Reads exactly `length` bytes.
    fn read(&self, offset: u64, length: usize) -> io::Result<Vec<u8>>;
    /// Writes all of `bytes`.
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Cuts the file to `length`.
    fn truncate(&self, length: u64) -> io::Result<()>;
    /// Makes every earlier write durable.
    fn sync(&self) -> io::Result<()>;
    /// Has the next reads come from the disk and not from memory, where that is possible.
    fn forget_cache(&self) {}
}

/// A folder in the file system.
pub struct Folder {
    path: PathBuf,
    /// Whether existing files are opened for writing.
    writable: bool,
    may_create: bool,
    _temporary: Option<tempfile::TempDir>,
}

impl Folder {
    /// The folder at `path`, which is created if need be.
    pub fn create(path: &Path) -> io::Result<Folder> {
        fs::create_dir_all(path)?;
        File::open(crate::files::folder_of(path))?.sync_all()?;
        Ok(Folder::existing(path))
    }

    /// The existing folder at `path`.
    pub fn existing(path: &Path) -> Folder {
        Folder { path: path.to_owned(), writable: true, may_create: true, _temporary: None }
    }

    /// The existing folder at `path`, whose files are opened for reading only.
    pub fn read_only(path: &Path) -> Folder {
        Folder { may_create: false, ..Folder::write_once(path) }
    }

    /// The folder at `path`, where only new files are written. So it still reads when mounted read-only.
    pub(crate) fn write_once(path: &Path) -> Folder {
        Folder { writable: false, ..Folder::existing(path) }
    }

    /// A new folder that is removed when this is dropped. Files that are open then stay usable.
    pub fn temporary() -> io::Result<Folder> {
        let temporary = tempfile::Builder::new().prefix("iaccf-").tempdir()?;
        Ok(Folder {
            path: temporary.path().to_owned(),
            writable: true,
            may_create: true,
            _temporary: Some(temporary),
        })
    }

    fn file(&self, name: &str, create: bool) -> io::Result<Box<dyn DiskFile>> {
        let path = self.path.join(name);
        let writes = self.writable || create && self.may_create;
        let file = File::options().read(true).write(writes).create(create).open(&path);
        Ok(Box::new(NamedFile { file: file.map_err(|error| named(&path, error))?, path }))
    }

    fn settle(&self, change: io::Result<()>) -> io::Result<()> {
        change
            .and_then(|()| File::open(&self.path)?.sync_all())
            .map_err(|error| named(&self.path, error))
    }
}

impl Disk for Folder {
    fn open(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        self.file(name, false)
    }

    fn open_or_create(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        let file = self.file(name, true)?;
        self.settle(Ok(())).map(|()| file)
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let entries = fs::read_dir(&self.path).map_err(|error| named(&self.path, error))?;
        let names = entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
        let mut names = names.collect::<io::Result<Vec<_>>>()?;
        names.sort();
        Ok(names)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.settle(fs::rename(self.path.join(from), self.path.join(to)))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.settle(fs::remove_file(self.path.join(name)))
    }
}

struct NamedFile {
    file: File,
    path: PathBuf,
}

fn named(path: &Path, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

impl DiskFile for NamedFile {
    fn size(&self) -> io::Result<u64> {
        self.file
            .metadata()
            .map(|metadata| metadata.len())
            .map_err(|error| named(&self.path, error))
    }

    fn read(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        self.file.read_exact_at(&mut bytes, offset).map_err(|error| named(&self.path, error))?;
        Ok(bytes)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, offset).map_err(|error| named(&self.path, error))
    }

    fn truncate(&self, length: u64) -> io::Result<()> {
        self.file.set_len(length).map_err(|error| named(&self.path, error))
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data().map_err(|error| named(&self.path, error))
    }

    fn forget_cache(&self) {
        // Advice, which a file system need not take.
        #[cfg(target_os = "linux")]
        let _ = rustix::fs::fadvise(&self.file, 0, None, rustix::fs::Advice::DontNeed);
    }
}

/// Reads like [`DiskFile::read`], but a file that is too short gives `None`: that is damage to
/// repair, not a failing disk.
pub(crate) fn read_if_present(
    file: &dyn DiskFile,
    offset: u64,
    length: usize,
) -> io::Result<Option<Vec<u8>>> {
    match file.read(offset, length) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(None),
        other => other.map(Some),
    }
}

/// Where the zeros start that `file`, of this `size`, ends with.
///
/// A running replica fills them in from the front. Whoever reads past that point could meet zeros
/// and then records that were written meanwhile, which looks like damage.
pub(crate) fn used_length(file: &dyn DiskFile, size: u64) -> io::Result<u64> {
    for start in (0..size.div_ceil(PIECE_BYTES)).rev().map(|piece| piece * PIECE_BYTES) {
        // A replica that starts cuts the zeros off, so the piece may be shorter by now.
        let end = size.min(start + PIECE_BYTES);
        let bytes = match read_if_present(file, start, (end - start) as usize)? {
            Some(bytes) => bytes,
            None => file.read(start, (file.size()?.clamp(start, end) - start) as usize)?,
        };
        if let Some(last) = bytes.iter().rposition(|byte| *byte != 0) {
            return Ok(start + last as u64 + 1);
        }
    }
    Ok(0)
}

/// Gives `put` each piece of `file` with its offset, as the file stood at one moment, even if it is
/// the segment that a running replica writes to.
pub(crate) fn copy_settled(
    file: &dyn DiskFile,
    mut put: impl FnMut(u64, &[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let size = file.size()?;
    let used = used_length(file, size)?;
    for start in (0..size).step_by(PIECE_BYTES as usize) {
        let mut piece = file.read(start, used.saturating_sub(start).min(PIECE_BYTES) as usize)?;
        piece.resize((size - start).min(PIECE_BYTES) as usize, 0);
        put(start, &piece)?;
    }
    Ok(())
}
