//! `iaccf key`

use super::output::{Exit, Failure, Printer};
use crate::crypto::{PublicKey, SecretKey};
use crate::files::{self, FileError, KeyFile};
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
    },
    /// Print the public key in a private or public key file
    Show { file: PathBuf },
}

pub(super) fn run(command: Command, printer: &Printer) -> Result<Exit, Failure> {
    let key = match command {
        Command::New { file, out } => {
            let path = file.or(out).unwrap_or_default();
            let key = create(&path)?.public();
            printer.note(format!(
                "Wrote {} (keep it private) and {}",
                path.display(),
                path.with_extension("pub").display()
            ));
            key
        }
        Command::Show { file } => {
            let found = KeyFile::read(&file, "key")?;
            let key = public_of(&found, &file, printer);
            if found.is_hex {
                let document =
                    serde_json::json!({ "public_key": key, "read_as": "public key in hex" });
                return printer.show(&document, [key.to_string()]);
            }
            key
        }
    };
    printer.show(&serde_json::json!({ "public_key": key }), [key.to_string()])
}

/// Makes a key at `path`, with its public half beside it.
pub(super) fn create(path: &Path) -> Result<SecretKey, FileError> {
    let (key, public_path) = (SecretKey::generate(), path.with_extension("pub"));
    if public_path == path {
        return Err(FileError::content(
            path,
            "the ending .pub is for the public half; name the key like alice.key",
        ));
    }
    if !path.exists() && public_path.exists() {
        return Err(FileError::Exists(public_path));
    }
    files::write_secret_key(path, &key)?;
    files::create_text(&public_path, &key.public().to_pem())?;
    Ok(key)
}

/// The public key in a file, with a warning if it could as well be a secret.
pub(super) fn public_of(found: &KeyFile, path: &Path, printer: &Printer) -> PublicKey {
    if found.is_hex {
        printer.warn(&[format!(
            "{} is bare hex, and was read as a public key. If it is a secret seed, what is shown here is that secret: do not pass it on",
            path.display()
        )]);
    }
    found.public
}
