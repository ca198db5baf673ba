use crate::cluster::Cluster;

const RUN: &str = "replica run --config replica-0/replica.toml";

#[test]
fn mistakes_in_the_settings_name_the_file_the_field_and_the_fix() {
    let (mut cluster, other) = (Cluster::init(""), Cluster::init(""));
    cluster.write("other.json", other.read("genesis.json"));
    let good = cluster.read("replica-0/replica.toml");
    let _taken = std::net::TcpListener::bind(cluster.address(9, 0)).unwrap();
    for (from, to, words) in [
        ("max_clients", "max_cleints", "unknown field `max_cleints`"),
        ("max_clients = 1024", "max_clients = \"many\"", "max_clients"),
        ("version = 1", "version = 2", "format version 2 is not supported"),
        ("../genesis.json", "../other.json", "is not a replica's in `genesis`"),
        ("replica.key", "../client.key", "or set `join`"),
        (&cluster.address(0, 1), &cluster.address(9, 0), "`client_listen`: cannot listen"),
        (&cluster.address(0, 2), "0.0.0.0:9", "`admin_token`"),
    ] {
        cluster.write("replica-0/replica.toml", good.replace(from, to));
        for words in [words, "replica.toml"] {
            cluster.run(RUN).failed(1, words);
            cluster.run("replica check --config replica-0/replica.toml").failed(1, words);
        }
    }
    cluster.write("replica-0/replica.toml", good);
    Cluster::finish(cluster.command(RUN).env("IACCF_REPLICA_MAX_CLIENTS", "x"))
        .failed(1, "IACCF_REPLICA_MAX_CLIENTS");
    cluster.run("replica check --config replica-0/replica.toml").json(0);

    cluster.start_all();
    cluster.run(RUN).failed(1, "in use");
    cluster.replicas.clear();
    Cluster::finish(cluster.command(RUN).env("IACCF_REPLICA_DATA", "../replica-1/data"))
        .failed(1, "belongs to the replica with key");
}

#[test]
fn a_replica_whose_data_is_gone_refuses_to_sign_and_names_the_way_back() {
    let mut cluster = Cluster::running("");
    cluster.run("ledger export --data replica-0/data --out export").json(0);
    cluster.kill(0);
    std::fs::remove_dir_all(cluster.path("replica-0/data")).unwrap();
    cluster.run(RUN).failed(1, "rotate_replica_key");
    std::fs::create_dir_all(cluster.path("replica-0/data/ledger")).unwrap();
    cluster.run(RUN).failed(1, "rotate_replica_key");
    cluster.copy("export", "replica-0/data");
    cluster.run(RUN).failed(1, "is an export");
}

#[test]
fn keys_are_private_and_never_overwritten() {
    let cluster = Cluster::init("--replicas 1");
    let made = cluster.run("key new own.key").json(0);
    assert_eq!(
        ["own.key", "own.pub"].map(|file| cluster.run(&format!("key show {file}")).json(0)),
        [made.clone(), made]
    );
    assert_eq!(
        std::os::unix::fs::MetadataExt::mode(&std::fs::metadata(cluster.path("own.key")).unwrap())
            & 0o777,
        0o600
    );
    cluster.run("key new own.key").failed(1, "already exists");
    cluster.run("local init --dir .").failed(1, "already exists");
}
