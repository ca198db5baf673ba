//! Programs written against format 1, built and run as they were released.
//!
//! Three are Cargo examples. Plain `cargo test` builds those, but `--test compat` alone does not,
//! so run `cargo build --examples` before it.

#[path = "../common/cluster.rs"]
#[allow(dead_code, reason = "the process tests use the rest")]
mod cluster;
#[path = "format-1/paths.rs"]
#[allow(unused_imports, reason = "they only have to resolve")]
#[rustfmt::skip]
mod paths;

mod manual {
    include!("format-1/application.rs");

    pub fn counter() -> std::sync::Arc<dyn Application> {
        std::sync::Arc::new(Counter)
    }
}

use cluster::Cluster;
use iaccf::actors::{ReplicaBuilder, ReplicaSettings};
use iaccf::crypto::Digest;
use iaccf::execution::Founding;
use std::path::Path;
use std::process::Command;

/// The SHA-256 of each file in `format-1/`.
const RELEASED: [(&str, &str); 5] = [
    ("application.rs", "bdb29b5bdbfaa33bfe210e211eee6d9da09a1ddac197bb5e48fac4380749c7a4"),
    ("client.rs", "cecff7929db99cb111487c837ca021e18245104bc6397cace986b7b4a6ffc36d"),
    ("paths.rs", "a4d8f16944d6e9171f0b9dd3cc56f8f938c724ced9b0b5c8cd3a1f8d5aeda829"),
    ("thieving_replica.rs", "750a10eb9098baa646da5a80633948714ffb0b37eb7c3797620754e240da62f8"),
    ("traced_replica.rs", "88b69e61b7404232cbe5fee9604c9249bf7db937d090546f354635f75ff02760"),
];

fn example(name: &str) -> Command {
    let path = Path::new(env!("CARGO_BIN_EXE_iaccf")).with_file_name("examples").join(name);
    assert!(path.exists(), "{} is missing; run `cargo build --examples`", path.display());
    Command::new(path)
}

#[test]
fn the_programs_are_as_they_were_released() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/compat/format-1");
    for (name, hash) in RELEASED {
        let found = Digest::of_parts(&[&std::fs::read(folder.join(name)).unwrap()]);
        assert_eq!(found.to_string(), hash, "{name} was edited; restore it, and mend the library");
    }
}

#[test]
fn the_client_reads_back_what_it_wrote() {
    let cluster = Cluster::running("");
    let said = Cluster::finish(example("format_1_client").arg(cluster.path("client.toml")));
    assert_eq!((said.code, said.stdout.as_str()), (Some(0), "green\n"), "{}", said.stderr);
}

#[test]
fn the_thieves_skim_a_deposit_and_are_convicted() {
    let mut cluster = Cluster::init("--app smallbank --accounts 20");
    for number in 0..3 {
        cluster.start_as(number, example("format_1_thief").arg(cluster.config(number)));
    }
    cluster.run(r#"call smallbank.deposit_checking {"account":5,"amount":100}"#).json(0);
    let read = cluster.run(r#"call smallbank.balance {"account":5} --receipt robbed.json"#).json(0);
    assert_eq!(read["result"]["balance"], 2090);
    cluster.await_index(0..3, 2);
    let audit = "audit robbed.json --genesis genesis.json --profile client.toml --proof theft.json";
    assert_eq!(cluster.run(audit).json(3)["blamed"].as_array().unwrap().len(), 3);
}

#[test]
fn the_traced_replica_completes_a_quorum_of_ordinary_ones() {
    let mut cluster = Cluster::init("");
    cluster.start_as(0, example("format_1_traced").arg(cluster.config(0)).arg("20"));
    (1..3).for_each(|number| cluster.start(number));
    assert_eq!(cluster.run("call kv.scan").json(0)["index"], 1);
    assert!(cluster.log(0).contains("execution <- "), "{}", cluster.log(0));
}

#[test]
fn the_application_counts() {
    let cluster = Cluster::init("--replicas 1");
    let local = cluster.genesis().genesis().clone();
    let founding = Founding {
        salt: local.salt,
        parameters: local.parameters,
        configuration: local.configuration,
        access: local.access,
        application_arguments: "{}".into(),
    };
    let genesis = founding.genesis(&*manual::counter()).unwrap();
    iaccf::files::write_json(&cluster.path("genesis.json"), &genesis).unwrap();
    let settings = ReplicaSettings::load(&cluster.config(0)).unwrap();
    let builder = ReplicaBuilder::open_with(settings, manual::counter()).unwrap();
    let totals = actix::System::new().block_on(async {
        let _replica = builder.start();
        let add = move |amount: i64| {
            let said = cluster.run(&format!(r#"call counter.add {{"amount":{amount}}}"#));
            said.json(0)["result"]["total"].clone()
        };
        // The cluster outlives the replica, whose data it holds.
        tokio::task::spawn_blocking(move || ([2, 3].map(&add), add)).await.unwrap()
    });
    assert_eq!(totals.0, [2, 5]);
}
