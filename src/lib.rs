//! A permissioned ledger for organisations that do not trust each other, after the paper "IA-CCF:
//! Individual Accountability for Permissioned Ledgers" by Shamis et al.
//!
//! - To call a service, start at [`client`].
//! - To give a service its own logic, implement [`execution::Application`].
//! - To run a replica, or to swap one of its actors, start at [`actors::ReplicaBuilder`].
//! - To check ledgers and receipts, start at [`audit`] and [`protocol::Receipt`].
//!
//! With `default-features = false`, which turns off the feature `server`, only [`client`],
//! [`crypto`], [`files`], [`net`] and [`protocol`] are built. The feature `protected-keys` then
//! adds encrypted and OpenSSH private keys.
//!
//! What these pages show keeps working in later releases. Items that they hide serve only this
//! package's binary, tests and benchmarks, and may change at any time.

#![warn(missing_docs)]
// The client's modules have crate-private helpers for the server. The full build finds what is dead.
#![cfg_attr(not(feature = "server"), allow(dead_code, unused_imports))]

#[cfg(feature = "server")]
pub mod actors;
#[cfg(feature = "server")]
pub mod admin;
#[cfg(feature = "server")]
pub mod audit;
#[cfg(feature = "server")]
#[doc(hidden)]
pub mod cli;
pub mod client;
pub mod crypto;
#[cfg(feature = "server")]
mod data;
#[cfg(feature = "server")]
pub mod disk;
#[cfg(feature = "server")]
pub mod execution;
pub mod files;
#[cfg(feature = "server")]
mod gateway;
#[cfg(feature = "server")]
mod guard;
#[cfg(feature = "server")]
pub mod kv;
#[cfg(feature = "server")]
pub mod ledger;
#[cfg(feature = "server")]
mod logging;
#[cfg(feature = "server")]
mod mirror;
pub mod net;
#[cfg(feature = "server")]
mod priority;
pub mod protocol;
#[cfg(feature = "server")]
mod signatures;
mod text;
