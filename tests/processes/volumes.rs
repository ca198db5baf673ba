//! Mounted volumes, shared disks, and the variables that a container is given.

use crate::cluster::Cluster;
use std::fs::{self, File};

const CHECK: &str = "replica check --config replica-0/replica.toml";

#[test]
fn a_mount_point_serves_as_a_data_folder_or_for_an_export() {
    let mut cluster = Cluster::init("--replicas 1");
    let init = |dir: &str| {
        cluster.run(&format!("replica init --dir {dir} --name new --member-key member-0.key --peer-addr 127.0.0.1:1 --client-addr 127.0.0.1:2 --admin-addr 127.0.0.1:3"))
    };
    for folder in ["bare/data", "mounted/data/lost+found", "used/data/ledger", "out/lost+found"] {
        fs::create_dir_all(cluster.path(folder)).unwrap();
    }
    cluster.write("used/data/ledger/00000000.log", "");
    init("used").failed(1, "already exists");
    for dir in ["bare", "mounted"] {
        init(dir).json(0);
        assert!(cluster.path(dir).join("data/ledger/00000000.log").is_file());
    }

    for folder in ["", "ledger", "checkpoints", "proofs", "store"] {
        fs::create_dir_all(cluster.path("replica-0/data").join(folder).join("lost+found")).unwrap();
    }
    cluster.start_all();
    cluster.run("call kv.scan").json(0);
    cluster.run("ledger export --data replica-0/data --out out").json(0);
    cluster.run("ledger verify --data out --genesis genesis.json").json(0);
}

#[test]
fn a_data_folder_is_locked_both_as_a_folder_and_by_a_file() {
    let mut cluster = Cluster::running("--replicas 1");
    let locked = ["replica-0/data", "replica-0/data/iaccf.lock"].map(|name| cluster.path(name));
    for path in &locked {
        assert!(File::open(path).unwrap().try_lock().is_err());
    }
    cluster.kill(0);
    // The first is all that an older release holds, and the second all that another host sees.
    for path in &locked {
        let holder = File::open(path).unwrap();
        holder.lock().unwrap();
        cluster.run("replica run --config replica-0/replica.toml").failed(1, "in use");
    }
    cluster.start_all();
}

#[test]
fn unknown_variables_are_warned_of_and_known_ones_stay_text() {
    let cluster = Cluster::init("--replicas 1");
    let strangers = [
        ("IACCF_REPLICA_SERVICE_HOST", "127.0.0.1"),
        ("IACCF_REPLICA_PORT", "tcp://127.0.0.1:7400"),
        ("IACCF_REPLICA_PORT_7400_TCP_PORT", "7400"),
        ("IACCF_REPLICA_SOURCE", "x"),
    ];
    let said = Cluster::finish(cluster.command(CHECK).envs(strangers));
    for (name, _) in strangers {
        said.failed(0, &format!("{name} names no setting"));
    }
    for name in ["007", "1.50", "TRUE", "1e3", "a,b"] {
        cluster.copy("replica-0/data", &format!("replica-0/{name}"));
        let mut check = cluster.command(CHECK);
        check.env("IACCF_REPLICA_DATA", name).env("IACCF_REPLICA_MAX_CLIENTS", "007");
        check.env("IACCF_REPLICA_JOIN", "").env("IACCF_REPLICA_ADMIN_HOSTS", "1");
        let said = Cluster::finish(&mut check);
        said.failed(0, &format!("replica-0/{name}"));
        assert!(!said.stderr.contains("names no setting"));
    }
}
