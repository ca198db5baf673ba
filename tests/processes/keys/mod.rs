//! Keys with passphrases, in OpenSSH's formats, and in an agent.

mod agent;
mod agents;
mod passphrases;
#[cfg(target_os = "linux")]
mod secrecy;
#[cfg(target_os = "linux")]
mod terminal;
mod tools;

use crate::cluster::{Cluster, Said};
use serde_json::Value;
use std::ffi::OsStr;
use std::os::unix::process::CommandExt as _;
use std::process::Command;

/// Without the terminal of whoever runs the tests, on which a command would ask for a passphrase.
fn detached(mut command: Command) -> Command {
    // SAFETY: `setsid` is async-signal-safe, and the closure touches no memory of the parent.
    unsafe { command.pre_exec(|| Ok(rustix::process::setsid().map(drop)?)) };
    command
}

fn run(cluster: &Cluster, words: &str) -> Said {
    Cluster::finish(&mut detached(cluster.command(words)))
}

fn run_with(cluster: &Cluster, variable: &str, value: impl AsRef<OsStr>, words: &str) -> Said {
    Cluster::finish(detached(cluster.command(words)).env(variable, value))
}

#[track_caller]
fn public_key(said: Said) -> Value {
    let key = said.json(0)["public_key"].clone();
    assert!(key.is_string());
    key
}
