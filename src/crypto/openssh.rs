//! Public keys as OpenSSH spells them.

use super::PublicKey;
use base64::Engine as _;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use sha2::{Digest as _, Sha256};

pub(super) const ED25519: &str = "ssh-ed25519";
pub(crate) const FINGERPRINT_PREFIX: &str = "SHA256:";

/// Each of `parts` with its length in front (RFC 4251).
pub(super) fn strings(parts: &[&[u8]]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(parts.iter().map(|part| 4 + part.len()).sum());
    for part in parts {
        bytes.extend((part.len() as u32).to_be_bytes());
        bytes.extend(*part);
    }
    bytes
}

/// Takes one string off the front of `bytes`.
pub(super) fn take_string<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (length, rest) = bytes.split_first_chunk()?;
    let (string, rest) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)?;
    *bytes = rest;
    Some(string)
}

/// The content of an Ed25519 key's blob, or a signature's.
pub(super) fn ed25519_content<const N: usize>(mut blob: &[u8]) -> Option<[u8; N]> {
    let (kind, content) = (take_string(&mut blob)?, take_string(&mut blob)?);
    content.try_into().ok().filter(|_| kind == ED25519.as_bytes() && blob.is_empty())
}

/// What `ssh-add -l` shows for a key of any type.
pub(super) fn fingerprint(blob: &[u8]) -> String {
    format!("{FINGERPRINT_PREFIX}{}", STANDARD_NO_PAD.encode(Sha256::digest(blob)))
}

/// Why a key of this type is of no use. Completes "it is ...".
pub(crate) fn unusable(kind: &str) -> String {
    let reason = if kind.starts_with("sk-") {
        "a FIDO token signs other bytes than those it is given"
    } else if kind.contains("-cert-") {
        "that is a certificate, not the key itself"
    } else {
        "that is another algorithm"
    };
    let kind = crate::text::printable(kind);
    format!("an OpenSSH key of type {kind:.64}, which cannot work, since {reason}")
}

impl PublicKey {
    /// Reads a line such as `ssh-ed25519 AAAA... comment`.
    pub(crate) fn from_openssh(line: &str) -> Option<PublicKey> {
        let mut words = line.split_whitespace();
        let blob = words.next().filter(|kind| *kind == ED25519).and(words.next())?;
        ed25519_content(&STANDARD.decode(blob).ok()?).map(PublicKey)
    }

    pub(crate) fn to_openssh(self) -> String {
        format!("{ED25519} {}", STANDARD.encode(self.blob()))
    }

    pub(crate) fn fingerprint(&self) -> String {
        fingerprint(&self.blob())
    }

    pub(super) fn blob(&self) -> Vec<u8> {
        strings(&[ED25519.as_bytes(), &self.0])
    }
}
