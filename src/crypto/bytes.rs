//! Fixed-size byte strings: hex in text formats, raw bytes in the canonical encoding.

use serde::de::{Error as _, SeqAccess, Visitor};
use serde::ser::SerializeTuple;
use serde::{Deserialize, Deserializer, Serializer};
use std::fmt;

/// Text that is not hex of the expected length.
#[derive(Debug, thiserror::Error)]
#[error("expected {0} hexadecimal digits")]
pub struct BadHex(usize);

/// Bytes move as little-endian words: the same encoding as byte by byte, in far fewer calls.
const WORD: usize = 16;

pub(crate) fn parse<const N: usize>(text: &str) -> Result<[u8; N], BadHex> {
    let mut bytes = [0; N];
    hex::decode_to_slice(text, &mut bytes).map_err(|_| BadHex(2 * N))?;
    Ok(bytes)
}

pub(crate) fn serialize<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    if serializer.is_human_readable() {
        return serializer.serialize_str(&hex::encode(bytes));
    }
    let mut tuple = serializer.serialize_tuple(bytes.len() / WORD)?;
    for word in bytes.as_chunks::<WORD>().0 {
        tuple.serialize_element(&u128::from_le_bytes(*word))?;
    }
    tuple.end()
}

pub(crate) fn deserialize<'de, D: Deserializer<'de>, const N: usize>(
    deserializer: D,
) -> Result<[u8; N], D::Error> {
    if deserializer.is_human_readable() {
        return parse(&String::deserialize(deserializer)?).map_err(D::Error::custom);
    }
    deserializer.deserialize_tuple(N / WORD, Words::<N>)
}

struct Words<const N: usize>;

impl<'de, const N: usize> Visitor<'de> for Words<N> {
    type Value = [u8; N];

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{N} bytes")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut words: A) -> Result<[u8; N], A::Error> {
        let mut bytes = [0; N];
        for word in bytes.as_chunks_mut::<WORD>().0 {
            let value: u128 = words.next_element()?.ok_or_else(|| A::Error::custom("too short"))?;
            *word = value.to_le_bytes();
        }
        Ok(bytes)
    }
}

/// Declares a newtype over a byte array whose length is a multiple of 16.
macro_rules! fixed_bytes {
    ($(#[$doc:meta])* $name:ident, $len:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
        pub struct $name(pub [u8; $len]);

        impl std::hash::Hash for $name {
            #[inline]
            fn hash<H: std::hash::Hasher>(&self, hasher: &mut H) {
                // Tables hash whole words several times faster than a slice.
                for word in self.0.as_chunks().0 {
                    hasher.write_u128(u128::from_le_bytes(*word));
                }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
                formatter.pad(&hex::encode(self.0))
            }
        }

        impl std::fmt::Debug for $name {
            fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
                write!(formatter, "{self:.8}")
            }
        }

        impl std::str::FromStr for $name {
            type Err = $crate::crypto::BadHex;
            fn from_str(text: &str) -> Result<Self, Self::Err> {
                $crate::crypto::bytes::parse(text).map(Self)
            }
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                $crate::crypto::bytes::serialize(&self.0, serializer)
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                $crate::crypto::bytes::deserialize(deserializer).map(Self)
            }
        }
    };
}
pub(crate) use fixed_bytes;
