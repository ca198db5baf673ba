//! Clients' and members' keys.

use crate::{Error, Result};
use core::fmt;
use serde::de::{self, Deserialize, Deserializer, Visitor};
use serde::{Serialize, Serializer};

const EXPECTED: &str = "a public key of 64 hexadecimal digits";

/// An Ed25519 public key. As text and in JSON, it is 64 hexadecimal digits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PublicKey(pub [u8; 32]);

impl PublicKey {
    fn with_text<T>(&self, use_text: impl FnOnce(&str) -> T) -> T {
        let (digits, mut text) = (b"0123456789abcdef", [0; 64]);
        for (at, byte) in self.0.into_iter().enumerate() {
            text[2 * at] = digits[usize::from(byte >> 4)];
            text[2 * at + 1] = digits[usize::from(byte & 15)];
        }
        use_text(core::str::from_utf8(&text).unwrap_or_default())
    }

    fn from_text(text: &str) -> Option<PublicKey> {
        let text: &[u8; 64] = text.as_bytes().try_into().ok()?;
        let (digit, mut key) = (|at: usize| char::from(text[at]).to_digit(16), [0; 32]);
        for (at, byte) in key.iter_mut().enumerate() {
            *byte = (digit(2 * at)? << 4 | digit(2 * at + 1)?) as u8;
        }
        Some(PublicKey(key))
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.with_text(|text| formatter.pad(text))
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

impl core::str::FromStr for PublicKey {
    type Err = Error;

    fn from_str(text: &str) -> Result<PublicKey> {
        PublicKey::from_text(text).ok_or_else(|| crate::error!("expected {EXPECTED}"))
    }
}

impl Serialize for PublicKey {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.with_text(|text| serializer.serialize_str(text))
    }
}

impl<'de> Deserialize<'de> for PublicKey {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<PublicKey, D::Error> {
        deserializer.deserialize_str(Digits)
    }
}

struct Digits;

impl Visitor<'_> for Digits {
    type Value = PublicKey;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(EXPECTED)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<PublicKey, E> {
        PublicKey::from_text(text).ok_or_else(|| E::custom(format_args!("expected {EXPECTED}")))
    }
}
