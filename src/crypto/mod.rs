//! Digests, keys, the signature rule, nonces and Merkle trees.

mod agent;
pub(crate) mod bytes;
mod digest;
mod hashing;
mod keys;
#[doc(hidden)]
pub mod merkle;
mod openssh;
mod pem;
#[cfg(feature = "protected-keys")]
mod protected;
mod signer;
mod verify;

pub(crate) use agent::Agent;
pub use bytes::BadHex;
pub(crate) use bytes::fixed_bytes;
pub(crate) use digest::encode_into;
pub use digest::{Digest, Tag, decode, encode};
pub(crate) use keys::random_bytes;
pub use keys::{KeyError, Nonce, PublicKey, SecretKey, Signature};
pub(crate) use openssh::{FINGERPRINT_PREFIX, unusable};
#[cfg(feature = "protected-keys")]
pub(crate) use protected::{ProtectedKey, Unusable};
pub(crate) use signer::Signs;
pub use signer::{SignError, Signer};
pub use verify::{Claim, verify_all, verify_each};
