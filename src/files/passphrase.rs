//! Where a key's passphrase comes from: a file, a variable, or the terminal.

use super::input::{name_of, read_secret_bytes};
use super::{FileError, decode_text};
use std::os::unix::ffi::OsStringExt as _;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use zeroize::Zeroizing;

pub(crate) const VARIABLE: &str = "IACCF_PASSPHRASE";
pub(crate) const FILE_VARIABLE: &str = "IACCF_PASSPHRASE_FILE";
/// OpenSSL reads no more than this from a file.
const MAX_BYTES: usize = 1023;

pub(crate) type Passphrase = Zeroizing<Vec<u8>>;

#[derive(Clone)]
pub(crate) enum Source {
    /// Its first line.
    File(PathBuf),
    /// A name, and its value.
    Variable(&'static str, Passphrase),
    Terminal,
}

static USUAL: OnceLock<Source> = OnceLock::new();

impl Source {
    /// The `file`, or else the `variable`, or else the terminal.
    pub fn first_of(file: Option<PathBuf>, variable: &'static str) -> Source {
        let value = std::env::var_os(variable).filter(|value| !value.is_empty());
        let value = value.map(|value| Source::Variable(variable, value.into_vec().into()));
        let file = file.filter(|file| !file.as_os_str().is_empty());
        file.map(Source::File).or(value).unwrap_or(Source::Terminal)
    }

    /// For a key that has no passphrase file of its own.
    pub fn usual() -> Source {
        USUAL.get().cloned().unwrap_or_else(|| {
            Source::first_of(std::env::var_os(FILE_VARIABLE).map(PathBuf::from), VARIABLE)
        })
    }

    /// From now on, the environment is not asked.
    pub fn make_usual(self) {
        USUAL.get_or_init(|| self);
    }

    /// Completes "the passphrase ...".
    pub fn origin(&self) -> String {
        match self {
            Source::File(path) => format!("in {}", name_of(path)),
            Source::Variable(name, _) => format!("in {name}"),
            Source::Terminal => "that was typed".into(),
        }
    }

    /// The passphrase of the key at `key`. On the terminal, `lead` comes before the question.
    pub fn existing(&self, key: &Path, lead: &str) -> Result<Passphrase, FileError> {
        let otherwise = format!(
            "it is encrypted, and there is no terminal on which to ask for its passphrase; give --passphrase-file, or set {FILE_VARIABLE} or {VARIABLE}"
        );
        self.get(key, &format!("{lead}Passphrase"), &otherwise)
    }

    /// A passphrase to encrypt `key` with. A typed one is asked for twice.
    pub fn fresh(&self, key: &Path, flag: &str) -> Result<Passphrase, FileError> {
        let refuse =
            |problem: &str| FileError::content(key, format!("nothing was written: {problem}"));
        let otherwise = format!(
            "nothing was written: there is no terminal on which to ask for a new passphrase; give {flag}"
        );
        let passphrase = self.get(key, "New passphrase", &otherwise)?;
        if !(1..=MAX_BYTES).contains(&passphrase.len()) || passphrase.contains(&0) {
            let origin = self.origin();
            return Err(refuse(&format!(
                "the passphrase {origin} must be text of 1 to {MAX_BYTES} bytes"
            )));
        }
        if matches!(self, Source::Terminal)
            && passphrase != self.get(key, "Repeat the passphrase", &otherwise)?
        {
            return Err(refuse("the two passphrases differ; try again"));
        }
        Ok(passphrase)
    }

    fn get(&self, key: &Path, question: &str, otherwise: &str) -> Result<Passphrase, FileError> {
        match self {
            Source::File(path) => first_line(path),
            Source::Variable(_, value) => Ok(value.clone()),
            Source::Terminal if !has_terminal() => Err(FileError::content(key, otherwise)),
            Source::Terminal => {
                let name = crate::text::printable(&name_of(key));
                let typed = rpassword::prompt_password(format!("{question} for {name}: "));
                typed.map(|typed| typed.into_bytes().into()).map_err(|error| {
                    FileError::content(key, format!("no passphrase was typed ({error})"))
                })
            }
        }
    }
}

/// A job in the background has none, since to touch it would stop the job until somebody looks.
fn has_terminal() -> bool {
    let foreground = std::fs::File::open("/dev/tty").map(rustix::termios::tcgetpgrp);
    matches!(foreground, Ok(Ok(group)) if group == rustix::process::getpgrp())
}

fn first_line(path: &Path) -> Result<Passphrase, FileError> {
    let bytes = read_secret_bytes(path)?;
    // What is no text is taken as it is, as OpenSSL takes it.
    let text = decode_text(bytes.to_vec()).map_or(bytes, |text| text.into_bytes().into());
    let line = text.split(|byte| *byte == b'\n').next().unwrap_or_default();
    match line.strip_suffix(b"\r").unwrap_or(line) {
        [] => Err(FileError::content(path, "its first line is empty; put the passphrase there")),
        line => Ok(line.to_vec().into()),
    }
}
