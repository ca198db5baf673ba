//! Key files, and what to say of a file that is not the key asked for.

use super::input::read_secret_bytes;
use super::{FileError, Kind, decode_text, write_secret};
use crate::crypto::{Agent, FINGERPRINT_PREFIX, PublicKey, SecretKey, Signer, unusable};
use std::path::{Path, PathBuf};
use zeroize::Zeroizing;
#[cfg(feature = "protected-keys")]
use {super::protected, crate::crypto::ProtectedKey};

pub(super) const MAKE_ONE: &str = "iaccf needs an Ed25519 key, which `iaccf key new` makes";
const GIVE_PRIVATE: &str =
    "give the private half, which `iaccf key new` writes with the ending .key";
const IF_PROTECTED: &str = if cfg!(feature = "protected-keys") {
    "it is damaged, so restore it from a backup"
} else {
    "to read it, build iaccf with the feature `protected-keys`"
};

/// Files that are taken for usable keys: some words in each, what it is, and what to do.
const LOOKALIKES: [(&str, &str, &str); 10] = [
    ("BEGIN ENCRYPTED PRIVATE KEY", "an encrypted private key", IF_PROTECTED),
    ("BEGIN OPENSSH PRIVATE KEY", "an OpenSSH private key", IF_PROTECTED),
    ("BEGIN SSH2 PUBLIC KEY", "an SSH2 public key", "convert it with `ssh-keygen -i -f FILE`"),
    ("PuTTY-User-Key-File", "a PuTTY key", "convert it with `puttygen FILE -O private-openssh`"),
    ("ssh-ed25519 ", "an OpenSSH public key that is damaged or has options before it", MAKE_ONE),
    ("BEGIN RSA ", "an RSA key", MAKE_ONE),
    ("BEGIN EC ", "an ECDSA key", MAKE_ONE),
    ("BEGIN CERTIFICATE", "a certificate", "give the key's own file"),
    ("BEGIN PRIVATE KEY", "a private key that is damaged or of another algorithm", MAKE_ONE),
    ("BEGIN PUBLIC KEY", "a public key that is damaged or of another algorithm", MAKE_ONE),
];

enum Private {
    Plain(Box<SecretKey>),
    #[cfg(feature = "protected-keys")]
    Protected(ProtectedKey),
}

/// The keys in a file, which may hold both halves.
pub(crate) struct KeyFile {
    path: PathBuf,
    private: Option<Private>,
    /// The public key that is written there.
    stated: Option<PublicKey>,
    /// Bare hex is read as a public key, though nothing tells it from a secret seed.
    pub is_hex: bool,
    /// Whether it is one block of PKCS#8 and nothing else, so that to rewrite it loses nothing.
    pub is_only_pkcs8: bool,
}

impl KeyFile {
    /// Reads any key, but asks for no passphrase. `wanted` names the one that the caller needs, for messages.
    pub fn read(path: &Path, wanted: &str) -> Result<KeyFile, FileError> {
        let bytes = read_secret_bytes(path)?;
        // A sequence, with an object identifier in it.
        let is_der = bytes.starts_with(&[0x30]) && bytes.contains(&6);
        let text = decode_text(bytes.to_vec());
        let text = Zeroizing::new(text.unwrap_or_else(|_| char::REPLACEMENT_CHARACTER.into()));
        let hex = text.trim().parse().ok();
        let stated = match hex.or_else(|| PublicKey::from_pem(&text).ok()) {
            None => openssh_public(path, &text)?,
            stated => stated,
        };
        let private = SecretKey::from_pem(&text).ok().map(Box::new).map(Private::Plain);
        #[cfg(feature = "protected-keys")]
        let private = match private {
            None => match ProtectedKey::find(&text) {
                Err(problem) if stated.is_none() => return Err(protected::explain(path, problem)),
                found => found.ok().flatten().map(Private::Protected),
            },
            plain => plain,
        };
        if private.is_some() || stated.is_some() {
            let is_only_pkcs8 = matches!(
                text.trim().split("-----").collect::<Vec<_>>()[..],
                ["", "BEGIN PRIVATE KEY" | "BEGIN ENCRYPTED PRIVATE KEY", _, _, ""]
            );
            let (path, is_hex) = (path.to_owned(), hex.is_some());
            return Ok(KeyFile { path, private, stated, is_hex, is_only_pkcs8 });
        }
        Err(match LOOKALIKES.iter().find(|(words, ..)| text.contains(words)) {
            Some((_, found, remedy)) => mistaken(path, found, remedy),
            None if is_der => mistaken(
                path,
                "binary DER, not PEM",
                "convert it with `openssl pkey -inform DER -in FILE`",
            ),
            None => {
                let found = match Kind::of_text(&text) {
                    Kind::Key => "PEM of another type",
                    kind => kind.noun(),
                };
                mistaken(path, &format!("{found}, not an Ed25519 {wanted}"), MAKE_ONE)
            }
        })
    }

    /// Reads a file that was meant to be handed to others.
    pub fn read_public(path: &Path) -> Result<KeyFile, FileError> {
        let remedy = "keep it private, and use the .pub file that was written beside it";
        Some(KeyFile::read(path, "public key")?)
            .filter(|file| file.stated.is_some())
            .ok_or_else(|| mistaken(path, "a private key, where a public one is needed", remedy))
    }

    /// The one that is written there, or else the private key's, which may take its passphrase.
    pub fn public(&self) -> Result<PublicKey, FileError> {
        let shown = match &self.private {
            #[cfg(feature = "protected-keys")]
            Some(Private::Protected(key)) => key.public(),
            _ => None,
        };
        self.stated.or(shown).map_or_else(|| Ok(self.secret(None)?.public()), Ok)
    }

    #[cfg(feature = "protected-keys")]
    pub fn is_encrypted(&self) -> bool {
        matches!(&self.private, Some(Private::Protected(key)) if key.needs_passphrase())
    }

    /// The private key. Its passphrase is in `passphrase_file`, or else comes from the usual source.
    #[cfg_attr(not(feature = "protected-keys"), allow(unused_variables))]
    pub fn secret(&self, passphrase_file: Option<&Path>) -> Result<SecretKey, FileError> {
        match &self.private {
            Some(Private::Plain(key)) => Ok(SecretKey::clone(key)),
            #[cfg(feature = "protected-keys")]
            Some(Private::Protected(key)) => protected::open(key, &self.path, passphrase_file),
            None => {
                let found = if self.is_hex { "64 hex digits" } else { "a public key" };
                let found = format!("{found}, where a private key is needed");
                Err(mistaken(&self.path, &found, GIVE_PRIVATE))
            }
        }
    }
}

/// The key on the one line of an OpenSSH public key file, if `text` is such a file.
fn openssh_public(path: &Path, text: &str) -> Result<Option<PublicKey>, FileError> {
    let is_key = |line: &&str| {
        let (kind, rest) = line.split_once([' ', '\t']).unwrap_or_default();
        ["ssh-", "ecdsa-", "sk-"].iter().any(|family| kind.starts_with(family))
            && rest.trim_start().starts_with("AAAA")
    };
    let mut lines = text.split(['\n', '\r']).map(str::trim).filter(is_key);
    let Some(line) = lines.next().filter(|_| !text.contains("PRIVATE KEY-----")) else {
        return Ok(None);
    };
    if lines.next().is_some() {
        return Err(mistaken(path, "several OpenSSH public keys", "give a file with just one"));
    }
    match line.split_whitespace().next().unwrap_or_default() {
        "ssh-ed25519" => Ok(PublicKey::from_openssh(line)),
        kind => Err(mistaken(path, &unusable(kind), MAKE_ONE)),
    }
}

pub(super) fn mistaken(path: &Path, found: &str, remedy: &str) -> FileError {
    FileError::content(path, format!("it holds {found}; {remedy}"))
}

/// What stands in place of a path, if it is the fingerprint of a key in ssh-agent.
pub(crate) fn as_fingerprint(key: &Path) -> Option<&str> {
    key.to_str().filter(|text| text.starts_with(FINGERPRINT_PREFIX) && !key.exists())
}

/// Reads a private key: PKCS#8 PEM or, with the feature `protected-keys`, encrypted PKCS#8 or OpenSSH's
/// format. A passphrase comes from the file that `IACCF_PASSPHRASE_FILE` names, or else from
/// `IACCF_PASSPHRASE`, or else is asked for on the terminal.
pub fn read_secret_key(path: &Path) -> Result<SecretKey, FileError> {
    KeyFile::read(path, "private key")?.secret(None)
}

/// Finds the key that `--key` would. That is a private key, as for [`read_secret_key`], or one in the
/// ssh-agent at `SSH_AUTH_SOCK`, named by its public key's file or by its fingerprint, `SHA256:...`.
pub fn read_signer(key: &Path) -> Result<Signer, FileError> {
    read_signer_with(key, None)
}

/// The same, for a key that may have a passphrase file of its own.
pub(crate) fn read_signer_with(
    key: &Path,
    passphrase_file: Option<&Path>,
) -> Result<Signer, FileError> {
    let in_agent = |fingerprint: &str| Signer::find(Agent::of_environment()?, fingerprint);
    if let Some(fingerprint) = as_fingerprint(key) {
        return in_agent(fingerprint).map_err(|error| FileError::content(key, error));
    }
    match KeyFile::read(key, "private key")? {
        // Hex may be a secret seed, of which nothing must be shown.
        KeyFile { private: None, stated: Some(public), is_hex: false, .. } => {
            in_agent(&public.fingerprint()).map_err(|error| {
                let found = format!("a public key, so an agent must sign, but {error}");
                mistaken(key, &found, "or give the private key's file")
            })
        }
        file => Ok(file.secret(passphrase_file)?.into()),
    }
}

/// Reads a public key, as PEM, in OpenSSH's format, or as hex.
pub fn read_public_key(path: &Path) -> Result<PublicKey, FileError> {
    KeyFile::read_public(path)?.public()
}

/// Writes an unencrypted private key that only its owner can read. Never replaces a file.
pub fn write_secret_key(path: &Path, key: &SecretKey) -> Result<(), FileError> {
    write_secret(path, &Zeroizing::new(key.to_pem()))
}
