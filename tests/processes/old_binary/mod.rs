//! This release together with the real release 0.1.0, which `IACCF_OLD_BINARY` names.

mod audits;
mod bundles;
mod cold;
mod feed;
mod queries;
mod replicas;
mod succession;

use crate::cluster::{Cluster, Said};
use std::path::PathBuf;

fn old_binary() -> PathBuf {
    let path = std::env::var_os("IACCF_OLD_BINARY");
    std::path::absolute(path.expect("IACCF_OLD_BINARY=$(.ci/old-binary)")).unwrap()
}

fn run_old(cluster: &Cluster, words: &str) -> Said {
    Cluster::finish(&mut cluster.command_of(&old_binary(), words))
}

/// Four replicas that the old release founded, of which those in `old` run it.
fn mixed(options: &str, old: &[usize]) -> Cluster {
    let mut cluster = Cluster::unfounded();
    let init = format!("local init --dir . --base-port {} {options}", cluster.base_port);
    run_old(&cluster, &init).json(0);
    cluster.size = 4;
    (0..4).for_each(|number| start(&mut cluster, number, old.contains(&number)));
    cluster.await_index(0..4, 0);
    cluster
}

fn start(cluster: &mut Cluster, number: usize, is_old: bool) {
    let binary = if is_old { old_binary() } else { crate::cluster::binary() };
    let words = format!("replica run --config replica-{number}/replica.toml");
    cluster.start_as(number, &mut cluster.command_of(&binary, &words));
}

/// The most that any replica reports in `field` of its status.
fn highest(cluster: &Cluster, field: &str) -> u64 {
    cluster.status().iter().filter_map(|replica| replica[field].as_u64()).max().unwrap_or(0)
}

/// One turn of a rolling upgrade, as the manual has it.
fn upgrade(cluster: &mut Cluster, number: usize) {
    let replica = cluster.replicas.get_mut(&number).unwrap();
    replica.signal(libc::SIGTERM);
    assert_eq!(replica.exit_code(), Some(0));
    cluster.run(&format!("replica check --config replica-{number}/replica.toml")).json(0);
    cluster.start(number);
    cluster.await_index([number], highest(cluster, "committed_index"));
}
