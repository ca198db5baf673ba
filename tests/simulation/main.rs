//! A deterministic simulator. It drives the shipped state machines from one seed, with virtual
//! time, a faulty network, delays between actors, and disks that lose or tear unsynced writes.

mod adversaries;
#[path = "../common/mod.rs"]
mod common;
mod forger;
mod hostile_auditor;
mod planted;
mod scenarios;
mod seeded;
mod world;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
