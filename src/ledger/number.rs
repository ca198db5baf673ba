//! Integers in as few bytes as they need.

use serde::de::{Error as _, SeqAccess, Visitor};
use serde::ser::SerializeTuple as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

const MAX_BYTES: usize = 10;

/// Encoded as ULEB128, which the canonical encoding offers only for lengths.
#[derive(Clone, Copy)]
pub(super) struct Number(pub u64);

impl Serialize for Number {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let length = (u64::BITS - self.0.leading_zeros()).div_ceil(7).max(1);
        let mut bytes = serializer.serialize_tuple(length as usize)?;
        for place in 0..length {
            let more = if place + 1 < length { 0x80 } else { 0 };
            bytes.serialize_element(&((self.0 >> (7 * place)) as u8 & 0x7f | more))?;
        }
        bytes.end()
    }
}

impl<'de> Deserialize<'de> for Number {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Number, D::Error> {
        deserializer.deserialize_tuple(MAX_BYTES, Digits)
    }
}

struct Digits;

impl<'de> Visitor<'de> for Digits {
    type Value = Number;

    fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("a number in ULEB128")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut bytes: A) -> Result<Number, A::Error> {
        let mut value = 0;
        for place in 0..MAX_BYTES {
            let Some(byte) = bytes.next_element::<u8>()? else { break };
            value |= u64::from(byte & 0x7f) << (7 * place);
            if byte < 0x80 {
                return Ok(Number(value));
            }
        }
        Err(A::Error::custom("a number does not end"))
    }
}

#[cfg(test)]
mod tests {
    use super::Number;
    use crate::crypto::{decode, encode};

    #[test]
    fn numbers_of_every_length_come_back_and_an_endless_one_is_refused() {
        for value in (0..64).flat_map(|bits| [1 << bits, u64::MAX >> bits, (1 << bits) - 1]) {
            let (number, next): (Number, u8) = decode(&encode(&(Number(value), 7u8))).unwrap();
            assert_eq!((number.0, next), (value, 7));
        }
        assert!(decode::<Number>(&[0x80; 11]).is_err());
    }
}
