//! Tests of the binary: real processes, TCP, TLS, LMDB and fsync. `IACCF_BINARY` names another
//! build of it than cargo's.

mod audits;
mod bundles;
mod cheats;
mod clients;
#[path = "../common/cluster.rs"]
#[allow(dead_code, reason = "the benchmarks share it")]
mod cluster;
mod commands;
#[path = "../common/mod.rs"]
mod common;
mod each;
mod edges;
mod enrolment;
mod exports;
mod faults;
mod feed;
mod files;
mod fixtures;
mod gateway;
mod governance;
mod health;
#[cfg(target_os = "linux")]
mod hosts;
mod inputs;
mod json;
mod limits;
mod messages;
mod mirror;
mod modules;
mod newer_data;
mod old_binary;
mod operator;
mod outputs;
mod probes;
mod queries;
mod rules;
mod succession;
#[cfg(target_os = "linux")]
mod surroundings;
mod survival;
mod swaps;
mod traffic;
mod volumes;
