//! Stored procedures for iaccf, as plain Rust functions.
//!
//! ```
//! use iaccf_guest::testing::TestHost;
//! use iaccf_guest::{Error, Map, PublicKey, Result, caller, ensure, procedure};
//!
//! const OWNERS: Map<String, PublicKey> = Map::new("owner");
//!
//! /// Clients call this with `{"name": "ada"}`.
//! #[procedure]
//! fn claim(name: &str) -> Result<PublicKey> {
//!     ensure!(!OWNERS.contains(name), "{name} is taken");
//!     OWNERS.insert(name, &caller())?;
//!     Ok(caller())
//! }
//!
//! let host = TestHost::new();
//! assert!(host.call(|| claim("ada")).is_ok());
//! assert_eq!(host.call(|| claim("ada")), Err(Error::new("ada is taken")));
//! ```
//!
//! Each call gets a fresh instance, so only the store lasts. An `Err`, a panic or a
//! [limit](limits) ends the call in an error outcome, and undoes its writes.
//!
//! Without the `std` feature the crate needs only `alloc`, and takes all its memory from the global
//! allocator. The module's panic handler should then call [`report_panic`].

#![no_std]
#![warn(missing_docs, clippy::undocumented_unsafe_blocks)]

extern crate alloc;
#[cfg(feature = "std")]
extern crate std;

mod arguments;
mod context;
mod entry;
mod error;
mod host;
pub mod limits;
mod public_key;
mod store;
#[cfg(all(feature = "std", not(target_arch = "wasm32")))]
pub mod testing;

pub use context::{caller, enroller, index, member, time};
pub use entry::report_panic;
pub use error::{Error, Result};
pub use public_key::PublicKey;
pub use store::{AsKey, Entries, Item, Key, Map, Page, raw};

/// Exports a function as a procedure of the same name.
///
/// Each parameter is one argument of the call, and has a type that serde can deserialise, or is a
/// reference to one. An `Option` may be left out. Any other argument is refused, so that a misspelt
/// one is not ignored.
///
/// The function returns a `Result`. `Ok` is serialised as the call's result, with `()` as `{}`. `Err`
/// may hold anything that has `Display`, and becomes the error outcome.
///
/// Beside a function `claim`, this defines `claim_json`, for `TestHost::call_json`.
///
/// ```compile_fail
/// #[iaccf_guest::procedure]
/// fn _hidden() -> iaccf_guest::Result<()> { Ok(()) }
/// ```
///
/// Nor may it have the name of a C function that the compiler calls, such as `round`, `log` or `memcpy`.
///
/// ```compile_fail
/// #[iaccf_guest::procedure]
/// fn round() -> iaccf_guest::Result<()> { Ok(()) }
/// ```
pub use iaccf_guest_macros::procedure;

/// What the macros expand to.
#[doc(hidden)]
pub mod internal {
    pub use crate::arguments::bind;
    pub use crate::context::log;
    pub use crate::entry::{reply, serve};
    pub use alloc::string::String;
    pub use alloc::vec::Vec;
}
