//! Digests, keys, the signature rule, nonces and Merkle trees.

pub(crate) mod bytes;
mod digest;
mod keys;
pub mod merkle;
mod verify;

pub use bytes::BadHex;
pub(crate) use bytes::fixed_bytes;
pub use digest::{Digest, Tag, decode, encode, encode_into};
pub use keys::{KeyError, Nonce, PublicKey, SecretKey, Signature, random_bytes};
pub use verify::{Claim, verify_all, verify_each};
