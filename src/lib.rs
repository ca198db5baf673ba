//! A permissioned ledger for organisations that do not trust each other, after the paper "IA-CCF:
//! Individual Accountability for Permissioned Ledgers" by Shamis et al.
//!
//! - To call a service, start at [`client`].
//! - To give a service its own logic, implement [`execution::Application`].
//! - To run a replica, or to swap one of its actors, start at [`actors::ReplicaBuilder`].
//! - To check ledgers and receipts, start at [`audit`] and [`protocol::Receipt`].
//!
//! What these pages show keeps working in later releases. Items that they hide serve only this
//! package's binary, tests and benchmarks, and may change at any time.

#![warn(missing_docs)]

pub mod actors;
pub mod admin;
pub mod audit;
#[doc(hidden)]
pub mod cli;
pub mod client;
pub mod crypto;
mod data;
pub mod disk;
pub mod execution;
pub mod files;
pub mod kv;
pub mod ledger;
mod logging;
pub mod net;
mod priority;
pub mod protocol;
mod signatures;
mod text;
