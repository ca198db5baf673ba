//! Reading and writing the text files that people handle: keys, settings, genesis, receipts.

use crate::crypto::{PublicKey, SecretKey};
use crate::protocol::{Genesis, Lineage, Version};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::fs::{self, File, TryLockError};
use std::io::{self, Read as _, Write};
use std::os::unix::fs::PermissionsExt as _;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

/// The largest text file that is read.
pub(crate) const MAX_FILE_BYTES: u64 = 64 << 20;

/// A process that was just killed may hold a lock for a moment longer.
const LOCK_PATIENCE: Duration = Duration::from_secs(1);

/// A file that could not be read, understood or written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FileError {
    /// Reading failed.
    #[error("cannot read {0}: {1}; check the path and its permissions")]
    Read(PathBuf, io::Error),
    /// Writing failed.
    #[error("cannot write {0}: {1}; check the folder, its permissions and the free space")]
    Write(PathBuf, io::Error),
    /// The file is there already, and is never overwritten.
    #[error("{0} already exists; choose another path or remove it first")]
    Exists(PathBuf),
    /// Another process holds the folder's lock.
    #[error("{0} is in use by another process; stop that one first")]
    InUse(PathBuf),
    /// What it says is wrong, for this reason.
    #[error("{0}: {1}")]
    Content(PathBuf, String),
}

impl FileError {
    /// The file at `path` was read, but what it says is wrong.
    pub fn content(path: &Path, problem: impl ToString) -> FileError {
        FileError::Content(path.to_owned(), problem.to_string())
    }
}

/// Reads UTF-8 or UTF-16 text, with or without a byte-order mark.
pub(crate) fn read_text(path: &Path) -> Result<String, FileError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| FileError::Read(path.to_owned(), error))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(FileError::content(
            path,
            format!("larger than the limit of {MAX_FILE_BYTES} bytes"),
        ));
    }
    decode_text(bytes).map_err(|problem| FileError::content(path, problem))
}

pub(crate) fn decode_text(bytes: Vec<u8>) -> Result<String, String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| match bytes.as_chunks::<2>() {
        (pairs, []) => char::decode_utf16(pairs.iter().map(|pair| unit(*pair)))
            .collect::<Result<String, _>>()
            .ok(),
        _ => None,
    };
    let text = match bytes[..] {
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8(bytes).ok(),
    };
    let mut text = text.ok_or("not UTF-8 or UTF-16 text; save it as UTF-8")?;
    if text.starts_with('\u{feff}') {
        text.remove(0);
    }
    Ok(text)
}

/// Reads a JSON file.
pub fn read_json<T: DeserializeOwned>(path: &Path) -> Result<T, FileError> {
    parse_json(&read_text(path)?).map_err(|problem| FileError::content(path, problem))
}

/// Reads a JSON file that may be over the size limit by the handovers of `lineage`'s service in it.
pub(crate) fn read_with_handovers<T: DeserializeOwned>(
    path: &Path,
    lineage: &Lineage,
) -> Result<T, FileError> {
    if !fs::metadata(path).is_ok_and(|file| file.len() > MAX_FILE_BYTES) {
        return read_json(path);
    }
    crate::protocol::read_document(open(path)?, MAX_FILE_BYTES, lineage).map_err(|_| {
        FileError::content(path, format!("larger than the limit of {MAX_FILE_BYTES} bytes"))
    })
}

/// A document of another format version is refused as that, whatever else it holds.
pub(crate) fn parse_json<T: DeserializeOwned>(text: &str) -> Result<T, String> {
    #[derive(serde::Deserialize)]
    struct Versioned {
        version: u32,
    }
    if let Ok(Versioned { version }) = serde_json::from_str(text) {
        Version::try_from(version)?;
    }
    serde_json::from_str(text).map_err(|error| error.to_string())
}

/// Reads TOML settings. With a `prefix`, variables named `<prefix>_<SETTING>` override the file;
/// those for the settings in `lists` are split at commas.
pub(crate) fn read_settings<T: DeserializeOwned>(
    path: &Path,
    prefix: Option<&str>,
    lists: &[&str],
) -> Result<T, FileError> {
    let mut layers = config::Config::builder()
        .add_source(config::File::from_str(&read_text(path)?, config::FileFormat::Toml));
    let mut hint = String::new();
    if let Some(prefix) = prefix {
        let variables =
            config::Environment::with_prefix(prefix).try_parsing(true).list_separator(",");
        layers = layers.add_source(
            lists.iter().fold(variables, |variables, list| variables.with_list_parse_key(list)),
        );
        hint = format!(" or in the {prefix}_* variables");
    }
    let settings = layers.build().and_then(config::Config::try_deserialize);
    settings.map_err(|error| {
        FileError::content(
            path,
            format!("{}; correct it in this file{hint}", error.to_string().trim_end()),
        )
    })
}

/// Reads and checks a genesis.
pub fn read_genesis(path: &Path) -> Result<Lineage, FileError> {
    Lineage::new(read_json::<Genesis>(path)?).map_err(|error| FileError::content(path, error))
}

/// Reads a private key.
pub fn read_secret_key(path: &Path) -> Result<SecretKey, FileError> {
    SecretKey::from_pem(&read_text(path)?)
        .map_err(|error| FileError::content(path, format!("{error}; `iaccf key new` makes one")))
}

/// Reads a public key, as PEM or hex.
pub fn read_public_key(path: &Path) -> Result<PublicKey, FileError> {
    let text = read_text(path)?;
    text.trim().parse().or_else(|_| PublicKey::from_pem(&text)).map_err(|error| {
        FileError::content(path, format!("{error}; use the .pub file that `iaccf key new` wrote"))
    })
}

/// Writes a private key that only its owner can read. Never replaces a file.
pub fn write_secret_key(path: &Path, key: &SecretKey) -> Result<(), FileError> {
    write_secret(path, &key.to_pem())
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

/// `value` as the text of a JSON file.
pub(crate) fn pretty_json<T: Serialize>(value: &T) -> String {
    serde_json::to_string_pretty(value).expect("file types have string keys") + "\n"
}

/// Writes or replaces a file with whatever `fill` writes.
pub(crate) fn write_with(
    path: &Path,
    fill: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> Result<(), FileError> {
    write(path, fill, 0o644, true)
}

/// Opens a file that may be too large to read at once.
pub fn open(path: &Path) -> Result<io::BufReader<File>, FileError> {
    File::open(path)
        .map(io::BufReader::new)
        .map_err(|error| FileError::Read(path.to_owned(), error))
}

/// Creates a folder if need be, and keeps other processes out while the returned file is open.
pub(crate) fn lock_folder(path: &Path) -> Result<File, FileError> {
    create_folder(path)?;
    // The folder itself is locked, since a lock file could be deleted from under its holder.
    let folder = File::open(path).map_err(|error| FileError::Read(path.to_owned(), error))?;
    let deadline = Instant::now() + LOCK_PATIENCE;
    loop {
        match folder.try_lock() {
            Ok(()) => return Ok(folder),
            Err(TryLockError::WouldBlock) if Instant::now() < deadline => {
                std::thread::sleep(LOCK_PATIENCE / 50)
            }
            Err(TryLockError::WouldBlock) => return Err(FileError::InUse(path.to_owned())),
            Err(TryLockError::Error(error)) => {
                return Err(FileError::Write(path.to_owned(), error));
            }
        }
    }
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
    let fill_file = |file: &File| {
        let mut buffered = io::BufWriter::new(file);
        fill(&mut buffered).and_then(|()| buffered.flush())
    };
    let attempt = || {
        // Renaming onto a pipe, a link or a device such as /dev/stdout would replace it.
        if replace && fs::symlink_metadata(path).is_ok_and(|found| !found.is_file()) {
            return fill_file(&File::create(path)?);
        }
        let file = tempfile::Builder::new()
            .permissions(fs::Permissions::from_mode(mode))
            .tempfile_in(folder_of(path))?;
        fill_file(file.as_file())?;
        file.as_file().sync_all()?;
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
