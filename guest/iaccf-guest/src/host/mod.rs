//! The host interface: a replica's imports in WebAssembly, and the in-memory host elsewhere.

#[cfg(any(target_arch = "wasm32", not(feature = "std")))]
mod imports;

#[cfg(all(feature = "std", not(target_arch = "wasm32")))]
pub use crate::testing::functions::*;
#[cfg(any(target_arch = "wasm32", not(feature = "std")))]
pub use imports::*;
