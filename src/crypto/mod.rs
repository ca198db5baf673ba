//! Digests, keys, the signature rule, nonces and Merkle trees.

pub(crate) mod bytes;
mod digest;
mod hashing;
mod keys;
#[doc(hidden)]
pub mod merkle;
mod verify;

pub use bytes::BadHex;
pub(crate) use bytes::fixed_bytes;
pub(crate) use digest::encode_into;
pub use digest::{Digest, Tag, decode, encode};
pub(crate) use keys::random_bytes;
pub use keys::{KeyError, Nonce, PublicKey, SecretKey, Signature};
pub use verify::{Claim, verify_all, verify_each};
