//! Opening and writing key files that have a passphrase.

use super::keys::{MAKE_ONE, mistaken};
use super::passphrase::Source;
use super::{FileError, folder_of, read_text, stage, write_secret};
use crate::crypto::{ProtectedKey, SecretKey, Unusable};
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{MetadataExt as _, fchown};
use std::path::Path;

const TYPED_ATTEMPTS: u32 = 3;

pub(super) fn explain(path: &Path, problem: Unusable) -> FileError {
    match problem {
        Unusable::Unreadable(found) => mistaken(
            path,
            found,
            "if OpenSSL reads it, convert it with `openssl pkey -in FILE -aes256`",
        ),
        Unusable::OtherAlgorithm(found) => mistaken(path, &found, MAKE_ONE),
        Unusable::TooCostly(found) => {
            mistaken(path, &found, "if you trust it, lower its cost with the tool that made it")
        }
        Unusable::WrongPassphrase => FileError::content(path, "the passphrase is wrong"),
    }
}

/// Opens the key that was read from `path`, with the passphrase in `own_file` if it has one.
pub(super) fn open(
    key: &ProtectedKey,
    path: &Path,
    own_file: Option<&Path>,
) -> Result<SecretKey, FileError> {
    if !key.needs_passphrase() {
        return key.open(&[]).map_err(|problem| explain(path, problem));
    }
    let source = own_file.map_or_else(Source::usual, |file| Source::File(file.into()));
    let attempts = if matches!(source, Source::Terminal) { TYPED_ATTEMPTS } else { 1 };
    for attempt in 0..attempts {
        match key.open(&source.existing(path, if attempt > 0 { "That is wrong. " } else { "" })?) {
            Err(Unusable::WrongPassphrase) => {}
            other => return other.map_err(|problem| explain(path, problem)),
        }
    }
    let origin = source.origin();
    Err(FileError::content(
        path,
        format!(
            "the passphrase {origin} does not open it; check that, or else the file is damaged"
        ),
    ))
}

/// Writes an encrypted key that only its owner can read. Never replaces a file.
pub(crate) fn write_encrypted_key(
    path: &Path,
    key: &SecretKey,
    passphrase: &[u8],
) -> Result<(), FileError> {
    write_secret(path, &key.to_encrypted_pem(passphrase))
}

/// Replaces the file of `key`, at the end of any links, with an encrypted one of the same owner. The
/// old file stays until the new one is on disk and has been opened.
pub(crate) fn encrypt_in_place(
    path: &Path,
    key: &SecretKey,
    passphrase: &[u8],
) -> Result<(), FileError> {
    let attempt = || {
        let (file, text) = (fs::canonicalize(path)?, key.to_encrypted_pem(passphrase));
        let staged = stage(&file, 0o600, |staged| staged.write_all(text.as_bytes()))?;
        let (old, new) = (fs::metadata(&file)?, staged.as_file().metadata()?);
        if old.uid() != new.uid() {
            fchown(staged.as_file(), Some(old.uid()), Some(old.gid()))?;
            staged.as_file().sync_all()?;
        }
        let written = read_text(staged.path()).map_err(io::Error::other)?;
        let opened = ProtectedKey::find(&written).ok().flatten().map(|it| it.open(passphrase));
        if !matches!(opened, Some(Ok(opened)) if opened.public() == key.public()) {
            return Err(io::Error::other("the new file does not read back, so the old one stays"));
        }
        staged.persist(&file)?;
        File::open(folder_of(&file))?.sync_all()
    };
    attempt().map_err(|error| FileError::Write(path.to_owned(), error))
}
