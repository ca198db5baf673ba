//! `iaccf key`

use super::output::{Exit, Failure, Printer};
use crate::crypto::{PublicKey, SecretKey};
use crate::files::{self, FileError};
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
        Command::Show { file } => read_either(&file)?,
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

pub(super) fn read_either(path: &Path) -> Result<PublicKey, FileError> {
    files::read_public_key(path).or_else(|_| files::read_secret_key(path).map(|key| key.public()))
}
