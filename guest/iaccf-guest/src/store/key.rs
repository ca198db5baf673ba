//! Keys as bytes that sort as the keys do.
//!
//! A number is big-endian, with its sign bit flipped. A string is its own bytes if it ends the key.
//! Elsewhere each zero byte in it is followed by a one, and two zero bytes end it.

use crate::PublicKey;
use alloc::string::String;
use alloc::vec::Vec;
use core::cmp::Reverse;

/// What a [`Map`](crate::Map) can be ordered by: integers, `bool`, `String`, `Vec<u8>`, byte arrays,
/// [`PublicKey`], and pairs and triples of keys. `Reverse` of an integer puts the highest first.
///
/// For a type of your own, implement this and [`AsKey`] by way of those.
pub trait Key: AsKey<Self> + Sized {
    /// Takes a key from the front of `bytes`. `is_last` says that no other part follows it.
    fn take_from(bytes: &mut &[u8], is_last: bool) -> Option<Self>;
}

/// What can stand for a key of type `K`: itself, a reference, `str` for `String`, or a tuple of such.
pub trait AsKey<K> {
    /// Appends the key to `bytes`. `is_last` says that no other part follows it.
    fn append_to(&self, bytes: &mut Vec<u8>, is_last: bool);
}

impl<K, Q: AsKey<K> + ?Sized> AsKey<K> for &Q {
    fn append_to(&self, bytes: &mut Vec<u8>, is_last: bool) {
        Q::append_to(self, bytes, is_last);
    }
}

impl<const N: usize> AsKey<[u8; N]> for [u8; N] {
    fn append_to(&self, bytes: &mut Vec<u8>, _: bool) {
        bytes.extend_from_slice(self);
    }
}

impl<const N: usize> Key for [u8; N] {
    fn take_from(bytes: &mut &[u8], _: bool) -> Option<[u8; N]> {
        let (key, rest) = bytes.split_first_chunk()?;
        *bytes = rest;
        Some(*key)
    }
}

/// A key of a fixed size, given how it turns into an array and back.
macro_rules! fixed {
    ($kind:ty, |$key:ident| $array:expr, |$bytes:ident| $read:expr) => {
        impl AsKey<$kind> for $kind {
            fn append_to(&self, bytes: &mut Vec<u8>, _: bool) {
                let $key = *self;
                bytes.extend_from_slice(&$array);
            }
        }

        impl Key for $kind {
            fn take_from(bytes: &mut &[u8], is_last: bool) -> Option<$kind> {
                let $bytes = Key::take_from(bytes, is_last)?;
                Some($read)
            }
        }
    };
}

macro_rules! integers {
    ($($kind:ty)+) => {$(
        fixed!($kind, |key| (key ^ <$kind>::MIN).to_be_bytes(), |bytes| {
            <$kind>::from_be_bytes(bytes) ^ <$kind>::MIN
        });
        fixed!(Reverse<$kind>, |key| (key.0 ^ <$kind>::MAX).to_be_bytes(), |bytes| {
            Reverse(<$kind>::from_be_bytes(bytes) ^ <$kind>::MAX)
        });
    )+};
}

integers!(u8 u16 u32 u64 u128 i8 i16 i32 i64 i128);
fixed!(bool, |key| [u8::from(key)], |bytes| u8::from_be_bytes(bytes) != 0);
fixed!(PublicKey, |key| key.0, |bytes| PublicKey(bytes));

fn append_sequence(sequence: &[u8], bytes: &mut Vec<u8>, is_last: bool) {
    if is_last {
        return bytes.extend_from_slice(sequence);
    }
    for byte in sequence {
        bytes.push(*byte);
        if *byte == 0 {
            bytes.push(1);
        }
    }
    bytes.extend_from_slice(&[0, 0]);
}

macro_rules! sequences {
    ($($given:ty => $kind:ty),+) => {$(
        impl AsKey<$kind> for $given {
            fn append_to(&self, bytes: &mut Vec<u8>, is_last: bool) {
                append_sequence(self.as_ref(), bytes, is_last);
            }
        }
    )+};
}

sequences!(str => String, String => String, [u8] => Vec<u8>, Vec<u8> => Vec<u8>);

impl Key for Vec<u8> {
    fn take_from(bytes: &mut &[u8], is_last: bool) -> Option<Vec<u8>> {
        if is_last {
            return Some(core::mem::take(bytes).to_vec());
        }
        let mut key = Vec::new();
        loop {
            match *bytes {
                [0, 0, rest @ ..] => {
                    *bytes = rest;
                    return Some(key);
                }
                [byte @ 0, 1, rest @ ..] | [byte @ 1..=255, rest @ ..] => {
                    *bytes = rest;
                    key.push(*byte);
                }
                _ => return None,
            }
        }
    }
}

impl Key for String {
    fn take_from(bytes: &mut &[u8], is_last: bool) -> Option<String> {
        String::from_utf8(Key::take_from(bytes, is_last)?).ok()
    }
}

macro_rules! tuple {
    ($($kind:ident $given:ident $at:tt),+; $last:ident $given_last:ident $end:tt) => {
        impl<$($kind, $given: AsKey<$kind>,)+ $last, $given_last: AsKey<$last>>
            AsKey<($($kind,)+ $last)> for ($($given,)+ $given_last)
        {
            fn append_to(&self, bytes: &mut Vec<u8>, is_last: bool) {
                $(self.$at.append_to(bytes, false);)+
                self.$end.append_to(bytes, is_last);
            }
        }

        impl<$($kind: Key,)+ $last: Key> Key for ($($kind,)+ $last) {
            fn take_from(bytes: &mut &[u8], is_last: bool) -> Option<Self> {
                Some(($($kind::take_from(bytes, false)?,)+ $last::take_from(bytes, is_last)?))
            }
        }
    };
}

tuple!(A P 0; B Q 1);
tuple!(A P 0, B Q 1; C R 2);
