//! The cold folder on real disks, and exports that are added to.

use crate::cluster::{Cluster, Process, Said, eventually};
use crate::probes::{ask, await_metric, await_warning, metric};
use serde_json::{Value, json};
use std::fs;
use std::os::unix::fs::MetadataExt as _;
use std::path::PathBuf;
use std::process::{Command, Stdio};

pub const SMALL: &str = "--checkpoint-interval 4 --request-window 8";
const ADD: &str = "ledger export --add --data replica-0/data --out export";

/// Gives a replica the folder `cold-N`, and has it keep 1 MiB.
pub fn give_cold_folder(cluster: &Cluster, number: usize) {
    fs::create_dir(cluster.path(format!("cold-{number}"))).unwrap();
    let settings = fs::read_to_string(cluster.config(number)).unwrap();
    fs::write(
        cluster.config(number),
        format!("cold = '../cold-{number}'\nkeep_mb = 1\n{settings}"),
    )
    .unwrap();
}

fn service(replicas: usize) -> Cluster {
    let cluster = Cluster::init(&format!("--replicas {replicas} {SMALL}"));
    (0..replicas).for_each(|number| give_cold_folder(&cluster, number));
    cluster
}

/// Commits so many batches of 60 kB, and returns the last index.
pub fn fill(cluster: &Cluster, batches: usize) -> u64 {
    let (client, arguments) =
        (cluster.client(), json!({ "key": "k", "value": "v".repeat(60_000) }).to_string());
    let put = |_| cluster.runtime.block_on(client.call("kv.put", &arguments)).unwrap().index().0;
    (0..batches).map(put).last().unwrap()
}

#[track_caller]
pub fn await_moved(cluster: &Cluster, number: usize, segments: u32) {
    eventually("history moves", || {
        metric(cluster, number, "iaccf_cold_segments").filter(|moved| *moved >= segments.into())
    });
    await_metric(cluster, number, "iaccf_cold_waiting_segments", 0.0);
}

fn files(cluster: &Cluster, folder: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(cluster.path(folder)).unwrap();
    let mut paths: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths
}

fn verify(cluster: &Cluster, folder: &str) -> Said {
    cluster.run(&format!("ledger verify --data {folder} --genesis genesis.json"))
}

fn old_transaction(cluster: &Cluster) -> (u16, String) {
    eventually("the dashboard answers", || ask(cluster, 0, "GET", "/api/transactions/2"))
}

#[test]
fn receipts_catching_up_feeds_audits_and_demands_all_work_from_moved_history() {
    let mut cluster = service(4);
    (0..3).for_each(|number| cluster.start(number));
    let last = fill(&cluster, 44);
    (0..3).for_each(|number| await_moved(&cluster, number, 2));
    cluster.start(3);
    cluster.await_index(0..4, last);
    // Its segments are larger, since each ends with a whole piece of the chain.
    await_moved(&cluster, 3, 1);

    cluster.run("receipt fetch 1 --out old.json").json(0);
    cluster.run("receipt verify old.json --genesis genesis.json").json(0);
    assert_eq!(old_transaction(&cluster).0, 200);
    assert_eq!(cluster.run("watch --from 1 --until-level").lines(0).len() as u64, last);
    assert_eq!(cluster.run("ledger show --data replica-0/data").lines(0).len() as u64, last);
    assert_eq!(verify(&cluster, "replica-3/data").json(0)["transactions"], last);
    for source in ["--profile client.toml", "--data replica-1/data"] {
        cluster.run(&format!("audit old.json --genesis genesis.json {source}")).json(0);
    }
    let case =
        cluster.run("enforcer demand old.json --genesis genesis.json --key client.key").json(0);
    let case = case["case"].as_str().unwrap();
    let collected = cluster.run(&format!("enforcer collect {case} --profile client.toml")).json(0)
        ["responses"]
        .to_string();
    assert_eq!(collected.matches("answered").count(), 3, "{collected}");

    // A damaged file is found, and its batches come from the peers.
    let file = files(&cluster, "cold-0").remove(0);
    let sound = fs::read(&file).unwrap();
    fs::write(&file, &sound[..sound.len() / 2]).unwrap();
    verify(&cluster, "replica-0/data").failed(3, "is damaged");
    cluster.start(0);
    eventually("it is repaired", || {
        (verify(&cluster, "replica-0/data").code == Some(0)).then_some(())
    });
    await_moved(&cluster, 0, 2);
    assert!(cluster.log(0).contains("cold file of ledger segment 0 is damaged"));
    cluster.await_index(0..4, fill(&cluster, 1));
}

#[test]
fn with_its_folder_away_or_hung_a_replica_starts_votes_warns_and_says_unavailable() {
    let mut cluster = service(1);
    cluster.start_all();
    fill(&cluster, 36);
    await_moved(&cluster, 0, 2);
    cluster.kill(0);
    fs::rename(cluster.path("cold-0"), cluster.path("unmounted")).unwrap();
    fs::create_dir(cluster.path("cold-0")).unwrap();
    let checked = cluster.run("replica check --config replica-0/replica.toml").json(0);
    assert!(checked.to_string().contains("not mounted"), "{checked}");
    verify(&cluster, "replica-0/data").failed(1, "unavailable");
    cluster.run(ADD).failed(1, "unavailable");

    cluster.start(0);
    fill(&cluster, 10);
    await_warning(&cluster, 0, "not mounted");
    await_metric(&cluster, 0, "iaccf_cold_trouble", 1.0);
    let (status, text) = old_transaction(&cluster);
    assert!(status == 503 && text.contains("unavailable"), "{status} {text}");
    cluster.run("receipt fetch 2 --out old.json --timeout 1").failed(5, "unavailable");
    assert!(
        cluster.log(0).contains("the cold folder is unavailable")
            && files(&cluster, "cold-0").is_empty()
    );

    // Opening a pipe that nobody writes to hangs, as a dead mount does.
    for file in files(&cluster, "unmounted") {
        let pipe = cluster.path("cold-0").join(file.file_name().unwrap());
        assert!(Command::new("mkfifo").arg(pipe).status().unwrap().success());
    }
    cluster.start(0);
    let last = fill(&cluster, 2);
    assert_eq!(old_transaction(&cluster).0, 503);
    await_warning(&cluster, 0, "slow or hangs");
    assert_eq!(ask(&cluster, 0, "GET", "/healthz").unwrap().0, 200);
    let replica = cluster.replicas.get_mut(&0).unwrap();
    replica.signal(libc::SIGTERM);
    assert_eq!(replica.exit_code(), Some(0));
    assert!(!cluster.log(0).contains("without waiting"));

    // It may come back anywhere.
    cluster.start_as(0, cluster.replica_command(0).env("IACCF_REPLICA_COLD", "../unmounted"));
    await_moved(&cluster, 0, 4);
    assert_eq!(old_transaction(&cluster).0, 200);
    assert_eq!(verify(&cluster, "replica-0/data").json(0)["transactions"], last);
}

#[test]
fn settings_that_make_no_sense_are_refused() {
    let cluster = Cluster::init("--replicas 1");
    for (variables, words) in [
        (&[("IACCF_REPLICA_KEEP_MB", "5")][..], "needs `cold`"),
        (&[("IACCF_REPLICA_KEEP_MB", "0"), ("IACCF_REPLICA_COLD", "cold")], "at least 1"),
        (&[("IACCF_REPLICA_COLD", "")], "`cold` is empty"),
    ] {
        Cluster::finish(cluster.replica_command(0).envs(variables.iter().copied()))
            .failed(1, words);
    }
}

/// What identifies each file of the export, so that one that was written again differs.
fn identities(cluster: &Cluster) -> Vec<(PathBuf, u64)> {
    let all =
        ["export/ledger", "export/cold"].into_iter().flat_map(|folder| files(cluster, folder));
    all.map(|path| (path.clone(), path.metadata().unwrap().ino())).collect()
}

/// An export, and a stopped replica that has since moved even that export's newest segment.
fn outdated_export() -> (Cluster, Value, Value) {
    let mut cluster = service(1);
    cluster.start_all();
    cluster.await_index([0], fill(&cluster, 32));
    await_moved(&cluster, 0, 1);
    cluster.run(ADD).json(0);
    cluster.await_index([0], fill(&cluster, 32));
    await_moved(&cluster, 0, files(&cluster, "export/ledger").len() as u32);
    cluster.kill(0);
    let [earlier, later] =
        ["export", "replica-0/data"].map(|folder| verify(&cluster, folder).json(0));
    (cluster, earlier, later)
}

#[test]
fn an_addition_to_an_export_copies_only_what_is_new() {
    let (cluster, _, later) = outdated_export();
    cluster.copy("export", "earlier");
    let before = identities(&cluster);
    let newest = &files(&cluster, "cold-0")[files(&cluster, "export/ledger").len() - 1];
    let sound = fs::read(newest).unwrap();
    fs::write(newest, &sound[..200]).unwrap();
    cluster.run(ADD).failed(1, "the export's copy is not");
    fs::write(newest, sound).unwrap();
    cluster.run(ADD).json(0);
    let after = identities(&cluster);
    assert_eq!(
        before.iter().filter(|file| !after.contains(file)).count(),
        1,
        "only its newest segment"
    );
    assert_eq!(files(&cluster, "export/checkpoints").len(), cluster.checkpoints(0).len());
    fs::remove_dir_all(cluster.path("cold-0")).unwrap();
    assert_eq!(verify(&cluster, "export").json(0), later);

    cluster.run("ledger export --add --data earlier --out export").failed(1, "holds more");
    let other = Cluster::running("--replicas 1");
    other.await_index([0], fill(&other, 1));
    let mut foreign = other.command("ledger export --add --data replica-0/data --out");
    Cluster::finish(foreign.arg(cluster.path("export"))).failed(1, "another replica's ledger");
    cluster
        .run("ledger export --add --data export --out replica-0/data")
        .failed(1, "already exists");
    fs::write(&files(&cluster, "earlier/cold")[0], "damaged").unwrap();
    cluster.run("ledger export --add --data export --out earlier").failed(1, "incomplete");
}

#[test]
fn an_addition_takes_no_batch_from_an_export_when_the_source_is_cut_short() {
    let mut cluster = service(1);
    cluster.start_all();
    cluster.await_index([0], fill(&cluster, 2));
    cluster.run(ADD).json(0);
    let earlier = verify(&cluster, "export").json(0);
    cluster.await_index([0], fill(&cluster, 6));
    cluster.kill(0);
    let sealed = cluster.path("replica-0/data/ledger/00000000.log");
    fs::File::options().write(true).open(sealed).unwrap().set_len(30_000).unwrap();
    cluster.run(ADD).failed(1, "the export's copy is not");
    assert_eq!(verify(&cluster, "export").json(0), earlier);
}

#[test]
fn a_successor_leaves_out_a_ledger_that_cannot_be_read_only_if_that_is_given_up() {
    let (cluster, earlier, _) = outdated_export();
    let heirs = cluster.heirs(4..5);
    let draft = format!("successor draft --genesis genesis.json {heirs} --out next --data export");
    let sign = "successor sign next --key member-0.key";
    let refuses = |command: &str, folder: &str| {
        cluster.run(&format!("{command} --data {folder}")).failed(1, "name it with --give-up");
    };
    fs::rename(cluster.path("cold-0"), cluster.path("unmounted")).unwrap();
    refuses(&draft, "replica-0/data");
    let drafted = cluster.run(&format!("{draft} --give-up replica-0/data")).json(0);
    assert_eq!(drafted["cut"]["index"], earlier["transactions"]);
    fs::remove_file(&files(&cluster, "export/cold")[0]).unwrap();
    ["replica-0/data", "export", "mistyped"].into_iter().for_each(|folder| refuses(sign, folder));
    cluster.run(&format!("{sign} --give-up replica-0/data")).json(0);
}

/// `command`, killed as a thread of it enters one of these system `calls` for the `nth` time.
fn doomed(command: &Command, calls: &str, nth: usize, paths: &[PathBuf]) -> Command {
    let mut traced = Command::new("strace");
    traced.args(["-f", "-o", "/dev/null", "-e", &format!("inject={calls}:signal=KILL:when={nth}")]);
    paths.iter().for_each(|path| _ = traced.arg("-P").arg(path));
    traced.arg(command.get_program()).args(command.get_args());
    traced.current_dir(command.get_current_dir().unwrap());
    traced
}

#[test]
#[ignore = "needs strace"]
fn a_kill_at_any_step_of_an_addition_leaves_a_whole_export() {
    let (cluster, earlier, later) = outdated_export();
    cluster.copy("export", "earlier");
    // Each step ends with a sync of a file or of its folder.
    for step in 1.. {
        cluster.copy("earlier", "export");
        if Cluster::finish(&mut doomed(&cluster.command(ADD), "fsync", step, &[])).code == Some(0) {
            return assert!(step > 20);
        }
        let shown = cluster.run("ledger show --data export --from 32").lines(0).len() as u64;
        assert!(31 + shown >= earlier["transactions"].as_u64().unwrap(), "step {step}");
        assert_eq!(cluster.run(ADD).json(0)["transactions"], later["transactions"], "step {step}");
    }
}

#[test]
#[ignore = "needs strace"]
fn a_kill_at_any_step_of_a_move_loses_nothing() {
    let mut cluster = service(1);
    cluster.start_all();
    await_metric(&cluster, 0, "iaccf_cold_trouble", 0.0);
    let marker = eventually("the folder is claimed", || files(&cluster, "cold-0").pop());
    fs::rename(cluster.path("cold-0"), cluster.path("empty")).unwrap();
    let last = fill(&cluster, 32);
    cluster.await_index([0], last);
    cluster.kill(0);
    cluster.copy("replica-0/data", "unmoved");
    let id = marker.to_str().unwrap().rsplit('-').next().unwrap();
    let file = format!("cold-0/00000000.{id}.zst");
    let (draft, stub) = (format!("{file}.tmp"), "replica-0/data/ledger/segment.tmp");
    let renames = "rename,renameat,renameat2";
    for (calls, path) in [
        ("ftruncate", &*draft),
        ("pwrite64", &draft),
        ("fdatasync", &draft),
        (renames, &draft),
        ("pread64", &file),
        ("pwrite64", stub),
        ("fdatasync", stub),
        (renames, stub),
        ("openat", &draft.replace("00000000.", "00000001.")),
    ] {
        cluster.copy("unmoved", "replica-0/data");
        cluster.copy("empty", "cold-0");
        // strace knows a path as it is spelt in a call, and a descriptor by its real path.
        let spelt = path.replace("cold-0", "replica-0/../cold-0");
        let mut command =
            doomed(&cluster.replica_command(0), calls, 1, &[cluster.path(path), spelt.into()]);
        assert_eq!(
            Process::spawn(command.stderr(Stdio::null())).exit_code(),
            None,
            "{calls} of {path}"
        );
        assert_eq!(
            verify(&cluster, "replica-0/data").json(0)["transactions"],
            last,
            "{calls} of {path}"
        );
        cluster.start(0);
        await_moved(&cluster, 0, 1);
        assert_eq!(old_transaction(&cluster).0, 200);
        cluster.kill(0);
    }
}
