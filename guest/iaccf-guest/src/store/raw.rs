//! The store as bytes, for an encoding of your own, or for data that an earlier module wrote.
//!
//! An [`Item`](crate::Item) lies under its name. A [`Map`](crate::Map)'s entries lie under its name, a
//! `/` and the [`Key`](crate::Key).

use crate::host;
use alloc::vec::Vec;

/// The value under `key`.
pub fn get(key: &[u8]) -> Option<Vec<u8>> {
    host::get(key)
}

/// Whether there is a value under `key`.
pub fn contains(key: &[u8]) -> bool {
    host::contains(key)
}

/// Stores `value` under `key`.
pub fn put(key: &[u8], value: &[u8]) {
    host::put(key, value);
}

/// Removes `key`, if it is there.
pub fn delete(key: &[u8]) {
    host::delete(key);
}

/// The first key at or after `start`, in byte order. Append a zero byte to a key to find the next.
pub fn seek(start: &[u8]) -> Option<Vec<u8>> {
    host::seek(start)
}
