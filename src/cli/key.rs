//! `iaccf key`

use super::output::{Exit, Failure, Printer};
use super::secrets::{Given, NEW_VARIABLE};
use crate::crypto::{Agent, PublicKey, SecretKey};
use crate::files::passphrase::{Passphrase, Source};
use crate::files::{self, FileError, KeyFile};
use serde_json::json;
use std::os::unix::fs::MetadataExt as _;
use std::path::{Path, PathBuf};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Make a private key, and its public key beside it with the ending .pub
    New {
        #[arg(required_unless_present = "out", conflicts_with = "out")]
        file: Option<PathBuf>,
        /// The same as FILE
        #[arg(long, value_name = "FILE")]
        out: Option<PathBuf>,
        /// Protect it with a passphrase; --passphrase-file implies this
        #[arg(long)]
        encrypt: bool,
    },
    /// Print the public key in a private or public key file, or of a fingerprint in ssh-agent
    Show {
        file: PathBuf,
        /// Print it as OpenSSH does, with its fingerprint
        #[arg(long)]
        openssh: bool,
    },
    /// Protect a private key with a passphrase, or change its passphrase
    Encrypt {
        file: PathBuf,
        /// Take the new passphrase from this file's first line, not from IACCF_NEW_PASSPHRASE or the terminal
        #[arg(long, value_name = "FILE")]
        new_passphrase_file: Option<PathBuf>,
        /// Write a new file, and leave FILE as it is
        #[arg(long, value_name = "FILE")]
        out: Option<PathBuf>,
    },
    /// Hand a private key to ssh-agent, after which its .pub file serves as --key
    Load {
        file: PathBuf,
        /// Have the agent forget it after so long
        #[arg(long, value_name = "SECONDS", value_parser = clap::value_parser!(u32).range(1..))]
        lifetime: Option<u32>,
    },
}

pub(super) fn run(command: Command, given: Given, printer: &Printer) -> Result<Exit, Failure> {
    let key = match command {
        Command::New { file, out, encrypt } => {
            let (path, key) = (file.or(out).unwrap_or_default(), SecretKey::generate());
            check_vacant(&path)?;
            let passphrase = (encrypt || given.has_flag)
                .then(|| Source::usual().fresh(&path, "--passphrase-file"))
                .transpose()?;
            write(&path, &key, passphrase.as_ref())?;
            printer.note(format!(
                "Wrote {} ({}) and {}",
                path.display(),
                if passphrase.is_some() { "encrypted" } else { "unencrypted, so keep it private" },
                path.with_extension("pub").display()
            ));
            key.public()
        }
        Command::Show { file, openssh } => return show(&file, openssh, printer),
        Command::Encrypt { file, new_passphrase_file, out } => {
            encrypt(&file, new_passphrase_file.map_or(given.new, Source::File), out, printer)?
        }
        Command::Load { file, lifetime } => {
            let (agent, key) = (Agent::of_environment()?, files::read_secret_key(&file)?);
            agent.add(&key, &file.to_string_lossy(), lifetime)?;
            let fingerprint = key.public().fingerprint();
            printer.note(format!(
                "The agent holds it. Give its .pub file, or {fingerprint}, as --key."
            ));
            key.public()
        }
    };
    printer.show(&json!({ "public_key": key }), [key.to_string()])
}

fn show(file: &Path, as_openssh: bool, printer: &Printer) -> Result<Exit, Failure> {
    let (key, is_hex) = read_any(file, printer)?;
    let (mut document, mut line) = (json!({ "public_key": key }), key.to_string());
    if is_hex {
        document["read_as"] = "public key in hex".into();
    }
    if as_openssh {
        document["openssh"] = key.to_openssh().into();
        document["fingerprint"] = key.fingerprint().into();
        line = format!("{} {}", key.to_openssh(), key.fingerprint());
    }
    printer.show(&document, [line])
}

fn encrypt(
    path: &Path,
    new: Source,
    out: Option<PathBuf>,
    printer: &Printer,
) -> Result<PublicKey, Failure> {
    let file = KeyFile::read(path, "private key")?;
    match &out {
        Some(out) if out.exists() => return Err(FileError::Exists(out.clone()).into()),
        Some(_) => {}
        None => check_replaceable(path, &file)?,
    }
    let (key, target) = (file.secret(None)?, out.as_deref().unwrap_or(path));
    // Where there is no old passphrase, the usual source can only mean the new one.
    let source = match new {
        Source::Terminal if !file.is_encrypted() => Source::usual(),
        given => given,
    };
    let passphrase = source.fresh(target, &format!("--new-passphrase-file or {NEW_VARIABLE}"))?;
    match &out {
        Some(out) => files::write_encrypted_key(out, &key, &passphrase)?,
        None => files::encrypt_in_place(path, &key, &passphrase)?,
    }
    printer.note(format!(
        "{} is encrypted. Earlier copies, as in backups or in a disk's free space, are as they were.",
        target.display()
    ));
    Ok(key.public())
}

fn check_replaceable(path: &Path, file: &KeyFile) -> Result<(), FileError> {
    let problem = if !files::is_lasting(path) {
        "it is not a file"
    } else if !file.is_only_pkcs8 {
        "it is not just one PKCS#8 private key (`ssh-keygen -p` encrypts one of OpenSSH's)"
    } else if path.metadata().is_ok_and(|found| found.nlink() > 1) {
        "it has other hard links, which would keep the key as it is"
    } else {
        return Ok(());
    };
    Err(FileError::content(path, format!("{problem}; give --out to write an encrypted copy")))
}

fn check_vacant(path: &Path) -> Result<(), FileError> {
    let public_path = path.with_extension("pub");
    if public_path == path {
        return Err(FileError::content(
            path,
            "the ending .pub is for the public half; name the key like alice.key",
        ));
    }
    let taken = [path.to_owned(), public_path].into_iter().find(|path| path.exists());
    taken.map_or(Ok(()), |taken| Err(FileError::Exists(taken)))
}

/// Makes an unencrypted key at `path`, with its public half beside it.
pub(super) fn create(path: &Path) -> Result<SecretKey, FileError> {
    let key = SecretKey::generate();
    write(path, &key, None).map(|()| key)
}

/// Writes a new key to `path`, with its public half beside it.
pub(super) fn write(
    path: &Path,
    key: &SecretKey,
    passphrase: Option<&Passphrase>,
) -> Result<(), FileError> {
    check_vacant(path)?;
    match passphrase {
        Some(passphrase) => files::write_encrypted_key(path, key, passphrase)?,
        None => files::write_secret_key(path, key)?,
    }
    files::create_text(&path.with_extension("pub"), &key.public().to_pem())
}

/// The public half of a key in any form, and whether it was bare hex.
pub(super) fn read_any(key: &Path, printer: &Printer) -> Result<(PublicKey, bool), FileError> {
    if files::as_fingerprint(key).is_some() {
        return Ok((files::read_signer(key)?.public(), false));
    }
    let found = KeyFile::read(key, "key")?;
    Ok((public_of(&found, key, printer)?, found.is_hex))
}

/// The public key in a file that was meant to be handed to others.
pub(super) fn read_public(path: &Path, printer: &Printer) -> Result<PublicKey, FileError> {
    public_of(&KeyFile::read_public(path)?, path, printer)
}

/// The public key in a file, with a warning if it could as well be a secret.
fn public_of(found: &KeyFile, path: &Path, printer: &Printer) -> Result<PublicKey, FileError> {
    if found.is_hex {
        printer.warn(&[format!(
            "{} is bare hex, and was read as a public key. If it is a secret seed, what is shown here is that secret: do not pass it on",
            path.display()
        )]);
    }
    found.public()
}
