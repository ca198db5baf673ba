//! Secrets stay out of core dumps, logs and environments.

use crate::cluster::{Cluster, eventually};
use std::os::unix::fs::PermissionsExt as _;
use std::os::unix::process::ExitStatusExt as _;

#[test]
fn a_running_replica_shows_its_passphrase_nowhere_and_dumps_no_core() {
    let mut cluster = Cluster::init("--replicas 1");
    super::run_with(&cluster, "IACCF_PASSPHRASE", "sesame", "key encrypt replica-0/replica.key")
        .json(0);
    let mut command = cluster.replica_command(0);
    cluster.start_as(0, command.env("IACCF_PASSPHRASE", "sesame").env("IACCF_LOG", "iaccf=trace"));
    cluster.run("call kv.scan {}").json(0);

    let mut replica = cluster.replicas.remove(&0).unwrap();
    let read = |name: &str| std::fs::read_to_string(format!("/proc/{}/{name}", replica.0.id()));
    let limits = read("limits").unwrap();
    let core = limits.lines().find_map(|line| line.strip_prefix("Max core file size")).unwrap();
    assert_eq!(core.split_whitespace().collect::<Vec<_>>(), ["0", "0", "bytes"]);
    match read("environ") {
        Ok(seen) => assert!(rustix::process::geteuid().is_root() && !seen.contains("sesame")),
        Err(error) => assert_eq!(error.kind(), std::io::ErrorKind::PermissionDenied),
    }
    replica.signal(libc::SIGABRT);
    assert!(!eventually("its end", || replica.0.try_wait().unwrap()).core_dumped());
    assert!(!cluster.log(0).contains("sesame"));
}

#[test]
fn a_program_that_a_command_starts_inherits_no_passphrase() {
    let cluster = Cluster::unfounded();
    cluster.write("Cargo.toml", "");
    cluster.write("cargo", "#!/bin/sh\n/usr/bin/env >\"$TMPDIR/seen\"\nexit 1\n");
    let executable = std::fs::Permissions::from_mode(0o755);
    std::fs::set_permissions(cluster.path("cargo"), executable).unwrap();
    let mut build = cluster.command("module build");
    build.envs([("IACCF_PASSPHRASE", "sesame"), ("IACCF_NEW_PASSPHRASE", "sesame")]);
    build.env("PATH", cluster.path(""));
    // A child of another test may still hold the script open for writing.
    eventually("it runs", || {
        Cluster::finish(&mut build);
        cluster.path("seen").exists().then_some(())
    });
    let seen = cluster.read("seen");
    assert!(seen.contains("IACCF_PROFILE=") && !seen.contains("PASSPHRASE"));
}
