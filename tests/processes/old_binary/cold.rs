//! Release 0.1.0 on a data folder whose history has moved.

use super::run_old;
use crate::cluster::Cluster;
use crate::cold::{SMALL, await_moved, fill, give_cold_folder};
use std::fs;

#[test]
#[ignore = "needs IACCF_OLD_BINARY"]
fn the_old_release_refuses_a_ledger_whose_history_has_moved_and_leaves_it_as_it_is() {
    let mut cluster = Cluster::unfounded();
    let init = format!("local init --dir . --base-port {} --replicas 1 {SMALL}", cluster.base_port);
    run_old(&cluster, &init).json(0);
    cluster.copy("replica-0/replica.toml", "replica-0/old.toml");
    give_cold_folder(&cluster, 0);
    cluster.start(0);
    cluster.await_index([0], fill(&cluster, 32));
    await_moved(&cluster, 0, 1);
    cluster.kill(0);
    let ledger = || {
        let files = fs::read_dir(cluster.path("replica-0/data/ledger"))
            .unwrap()
            .map(|file| file.unwrap().path());
        files
            .map(|path| (path.clone(), fs::read(path).unwrap()))
            .collect::<std::collections::BTreeMap<_, _>>()
    };
    let before = ledger();
    run_old(&cluster, "replica run --config replica-0/old.toml").failed(1, "version 2");
    assert!(ledger() == before);
    cluster.start(0);
    fill(&cluster, 1);
}
