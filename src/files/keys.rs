//! Key files, and what to say of a file that is not the key asked for.

use super::{FileError, Kind, decode_text, read_bytes, write_secret};
use crate::crypto::{PublicKey, SecretKey};
use std::path::Path;

const MAKE_ONE: &str = "iaccf needs Ed25519 in PKCS#8 PEM, which `iaccf key new` makes";

/// Files that are taken for usable keys: some words in each, what it is, and what to do.
const LOOKALIKES: [(&str, &str, &str); 9] = [
    (
        "ENCRYPTED",
        "an encrypted private key",
        "decrypt it into a pipe, as in `--key <(openssl pkey -in FILE)`",
    ),
    ("BEGIN OPENSSH PRIVATE KEY", "an OpenSSH private key", MAKE_ONE),
    ("ssh-ed25519 ", "an OpenSSH public key", MAKE_ONE),
    ("ssh-rsa ", "an OpenSSH public key", MAKE_ONE),
    ("BEGIN RSA ", "an RSA key", MAKE_ONE),
    ("BEGIN EC ", "an ECDSA key", MAKE_ONE),
    ("BEGIN CERTIFICATE", "a certificate", "give the key's own file"),
    ("BEGIN PRIVATE KEY", "a private key that is damaged or of another algorithm", MAKE_ONE),
    ("BEGIN PUBLIC KEY", "a public key that is damaged or of another algorithm", MAKE_ONE),
];

/// The keys in a file, which may hold both halves.
pub(crate) struct KeyFile {
    secret: Option<SecretKey>,
    /// The one that is written there, or else the private key's.
    pub public: PublicKey,
    states_public: bool,
    /// Bare hex is read as a public key, though nothing tells it from a secret seed.
    pub is_hex: bool,
}

impl KeyFile {
    /// Reads any key. `wanted` names the one that the caller needs, for messages.
    pub fn read(path: &Path, wanted: &str) -> Result<KeyFile, FileError> {
        let bytes = read_bytes(path)?;
        // A sequence, with an object identifier in it.
        let is_der = bytes.starts_with(&[0x30]) && bytes.contains(&6);
        let text = decode_text(bytes).unwrap_or_else(|_| char::REPLACEMENT_CHARACTER.into());
        let (hex, secret) = (text.trim().parse().ok(), SecretKey::from_pem(&text).ok());
        let stated = hex.or_else(|| PublicKey::from_pem(&text).ok());
        if let Some(public) = stated.or(secret.as_ref().map(SecretKey::public)) {
            let (states_public, is_hex) = (stated.is_some(), hex.is_some());
            return Ok(KeyFile { secret, public, states_public, is_hex });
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
        let remedy = "keep it private, and use the .pub file that `iaccf key new` wrote beside it";
        Some(KeyFile::read(path, "public key")?)
            .filter(|file| file.states_public)
            .ok_or_else(|| mistaken(path, "a private key, where a public one is needed", remedy))
    }
}

fn mistaken(path: &Path, found: &str, remedy: &str) -> FileError {
    FileError::content(path, format!("it holds {found}; {remedy}"))
}

/// Reads a private key.
pub fn read_secret_key(path: &Path) -> Result<SecretKey, FileError> {
    let file = KeyFile::read(path, "private key")?;
    let found = if file.is_hex { "64 hex digits" } else { "a public key" };
    let remedy = "give the private half, which `iaccf key new` writes with the ending .key";
    file.secret
        .ok_or_else(|| mistaken(path, &format!("{found}, where a private key is needed"), remedy))
}

/// Reads a public key, as PEM or hex.
pub fn read_public_key(path: &Path) -> Result<PublicKey, FileError> {
    Ok(KeyFile::read_public(path)?.public)
}

/// Writes a private key that only its owner can read. Never replaces a file.
pub fn write_secret_key(path: &Path, key: &SecretKey) -> Result<(), FileError> {
    write_secret(path, &key.to_pem())
}
