//! An export is whole, or is called incomplete.

use crate::cluster::{Cluster, Said, restrict};
use std::fs;

const EXPORT: &str = "ledger export --data replica-0/data --out export";
const SEGMENT: &str = "ledger/00000000.log";

/// A stopped replica with some checkpoints, and a log that is far larger than they are.
fn stopped_service() -> Cluster {
    let mut cluster = Cluster::running("--replicas 1 --checkpoint-interval 4");
    let put = format!(r#"call kv.put {{"key":"a","value":"{}"}}"#, "v".repeat(20_000));
    (0..14).for_each(|_| drop(cluster.run(&put).json(0)));
    let replica = cluster.replicas.get_mut(&0).unwrap();
    replica.signal(libc::SIGTERM);
    assert_eq!(replica.exit_code(), Some(0));
    cluster
}

fn verify(cluster: &Cluster, folder: &str) -> Said {
    cluster.run(&format!("ledger verify --data {folder} --genesis genesis.json"))
}

#[test]
fn an_export_that_is_killed_is_incomplete_and_a_retry_finishes_it() {
    let cluster = stopped_service();
    let mut doomed = cluster.command(EXPORT);
    restrict(&mut doomed, libc::RLIMIT_FSIZE as i32, 100_000);
    assert_ne!(Cluster::finish(&mut doomed).code, Some(0));
    verify(&cluster, "export").failed(3, "never finished");
    cluster.run("ledger show --data export").failed(3, "never finished");
    cluster.run("audit --genesis genesis.json --data export").failed(1, "never finished");

    cluster.run(EXPORT).json(0);
    assert_eq!(verify(&cluster, "export").json(0), verify(&cluster, "replica-0/data").json(0));
    assert_eq!(fs::read_dir(cluster.path("export/ledger")).unwrap().count(), 1);
    for taken in ["export", "replica-0/data", "replica-0", "client.key"] {
        let words = format!("ledger export --data replica-0/data --out {taken}");
        cluster.run(&words).failed(1, "already exists");
    }
}

#[test]
fn an_export_that_is_damaged_later_is_incomplete() {
    let cluster = stopped_service();
    cluster.run(EXPORT).json(0);
    let log = fs::read(cluster.path("export").join(SEGMENT)).unwrap();
    let mut flipped = log.clone();
    *flipped.last_mut().unwrap() ^= 1;
    let checkpoint = fs::read_dir(cluster.path("export/checkpoints")).unwrap().next().unwrap();
    let checkpoint = format!("checkpoints/{}", checkpoint.unwrap().file_name().display());
    for (name, content, cause) in [
        (SEGMENT, Some(&log[..log.len() / 2]), "bytes, not"),
        (SEGMENT, Some(&flipped[..]), "00000000.log is damaged"),
        (SEGMENT, None, "00000000.log is missing"),
        ("ledger/00000001.log", Some(&log[..72]), "was added"),
        (&checkpoint, None, "is missing"),
        ("export.json", None, "export.json is missing"),
        ("export.json", Some(b"{"), "export.json"),
    ] {
        cluster.copy("export", "copy");
        let path = cluster.path("copy").join(name);
        content.map_or_else(|| fs::remove_file(&path), |bytes| fs::write(&path, bytes)).unwrap();
        verify(&cluster, "copy").failed(3, cause);
        cluster.run("ledger show --data copy").failed(3, "incomplete");
        cluster.run("ledger export --data copy --out again").failed(1, "incomplete");
        assert!(
            cluster.run("audit --genesis genesis.json --data copy").stderr.contains("incomplete")
        );
        // What is left may be the only copy.
        cluster.run("ledger export --data replica-0/data --out copy").failed(1, "already exists");
    }
}

#[test]
fn an_export_without_a_manifest_from_the_first_release_still_opens() {
    let cluster = Cluster::unfounded();
    let fixtures = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/v1");
    cluster.copy(&format!("{fixtures}/genesis.json"), "genesis.json");
    cluster.copy(&format!("{fixtures}/replica-1/data"), "old");
    cluster.write("old/exported", "An exported ledger, for audits. No replica can run from it.\n");
    cluster.run("ledger export --data old --out new").json(0);
    assert_eq!(verify(&cluster, "old").json(0), verify(&cluster, "new").json(0));
}
