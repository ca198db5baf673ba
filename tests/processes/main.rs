//! Tests of the binary: real processes, TCP, TLS, LMDB and fsync. `IACCF_BINARY` names another
//! build of it than cargo's.

mod audits;
mod clients;
#[path = "../common/cluster.rs"]
#[allow(dead_code, reason = "the benchmarks share it")]
mod cluster;
mod commands;
mod faults;
mod files;
mod fixtures;
mod governance;
mod health;
#[cfg(target_os = "linux")]
mod hosts;
mod limits;
mod operator;
mod probes;
#[cfg(target_os = "linux")]
mod surroundings;
mod survival;
mod swaps;
mod traffic;
