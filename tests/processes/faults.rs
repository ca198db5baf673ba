use crate::cluster::{Cluster, eventually};
use crate::traffic::{BANK, Traffic};
use serde_json::json;

const QUICK: &str = "--view-timeout-ms 400 --checkpoint-interval 20";

#[test]
fn the_service_outlives_a_backup_and_then_the_death_of_all() {
    let mut cluster = Cluster::running(BANK);
    let traffic = Traffic::start(&cluster);
    cluster.kill(3);
    traffic.await_more(50);
    cluster.run(r#"call smallbank.balance {"account":0} --sign-only request.json"#).json(0);
    let original = cluster.run("submit request.json").json(0);
    cluster.replicas.values().for_each(|replica| replica.signal(libc::SIGKILL));
    cluster.replicas.clear();
    cluster.start_all();
    assert_eq!(cluster.run("submit request.json").json(0), original);
    traffic.finish(&cluster, 3);
}

#[test]
fn a_killed_and_then_a_frozen_primary_are_replaced_under_load() {
    let mut cluster = Cluster::running(BANK);
    let traffic = Traffic::start(&cluster);
    let killed = cluster.primary();
    cluster.kill(killed);
    traffic.await_more(50);
    cluster.start(killed);
    cluster.await_index(0..4, 50);
    cluster.replicas[&cluster.primary()].signal(libc::SIGSTOP);
    traffic.await_more(50);
    let (answers, pause) = traffic.finish(&cluster, killed);
    assert!(answers.last().unwrap().header().view.0 >= 2);
    println!("the longest pause was {pause:?}");
}

fn survive_kills(kills: usize) {
    let mut cluster = Cluster::running(&format!("{BANK} {QUICK}"));
    let (traffic, mut random) = (Traffic::start(&cluster), fastrand::Rng::with_seed(3));
    let mut killed = 0;
    while killed < kills {
        let count = random.choice([1, 1, 1, 2, 4]).unwrap();
        let victims = random.choose_multiple(0..4, count);
        victims.iter().for_each(|victim| cluster.kill(*victim));
        victims.iter().for_each(|victim| cluster.start(*victim));
        traffic.await_more(random.usize(1..40));
        killed += count;
    }
    let (answers, _) = traffic.finish(&cluster, 0);
    cluster.await_index(0..4, answers.iter().map(|answer| answer.index().0).max().unwrap());
    println!("{killed} kills, {} transactions", answers.len());
}

#[test]
fn a_hundred_random_kills_lose_nothing() {
    survive_kills(100);
}

#[test]
fn without_a_quorum_status_names_who_is_missing_and_a_call_says_how_to_find_out() {
    let mut cluster = Cluster::running(QUICK);
    cluster.run("call kv.scan --sign-only request.json").json(0);
    cluster.kill(1);
    cluster.replicas[&2].signal(libc::SIGSTOP);
    eventually("no quorum", || {
        cluster.status().into_iter().find(|replica| {
            replica["state"] == "no_quorum"
                && replica["missing"] == json!(["replica-1", "replica-2"])
        })
    });
    cluster.run("submit request.json --timeout 3").failed(5, "iaccf submit request.json");
    cluster.replicas[&2].signal(libc::SIGCONT);
    assert_eq!(cluster.run("submit request.json --timeout 180").json(0)["index"], 1);
}

#[test]
fn a_twin_of_one_replica_forks_nothing() {
    let mut cluster = Cluster::init(&format!("{BANK} {QUICK}"));
    cluster.copy("replica-0", "replica-4");
    cluster.start_all();
    let mut twin = cluster.replica_command(4);
    for (offset, setting) in (0..).zip(["PEER", "CLIENT", "ADMIN"]) {
        twin.env(format!("IACCF_REPLICA_{setting}_LISTEN"), cluster.address(4, offset));
    }
    cluster.start_as(4, &mut twin);
    let traffic = Traffic::start(&cluster);
    eventually("the twin is linked", || cluster.log(4).contains("connected to").then_some(()));
    traffic.await_more(300);
    traffic.finish(&cluster, 1);
}

/// Has replica 3 miss `count` values of `size` bytes and then several checkpoints, and come back to
/// an idle service.
fn catch_up(count: usize, size: usize) {
    let mut cluster = Cluster::running("--checkpoint-interval 20");
    cluster.kill(3);
    let client = cluster.client();
    let put = |key: usize, size: usize| {
        let (client, arguments) = (
            client.clone(),
            json!({ "key": key.to_string(), "value": "x".repeat(size) }).to_string(),
        );
        cluster
            .runtime
            .spawn(async move { client.call("kv.put", &arguments).await.unwrap().index().0 })
    };
    for group in (0..count).collect::<Vec<_>>().chunks(100) {
        group
            .iter()
            .map(|key| put(*key, size))
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|put| _ = cluster.runtime.block_on(put).unwrap());
    }
    let last = (0..100).map(|_| cluster.runtime.block_on(put(count, 1)).unwrap()).max().unwrap();
    cluster.start(3);
    cluster.await_status([3], last);
    assert!(!cluster.checkpoints(3).is_empty(), "it is active before it has its state");
    eventually("it fetches a checkpoint", || {
        cluster.log(3).contains("fetched checkpoint").then_some(())
    });
    cluster.kill(2);
    assert_eq!(
        cluster.run(r#"call kv.get {"key":"7"}"#).json(0)["result"]["value"]
            .as_str()
            .unwrap()
            .len(),
        size
    );
}

#[test]
fn a_replica_that_missed_several_checkpoints_catches_up_with_no_traffic() {
    catch_up(200, 10_000);
}

#[test]
#[ignore = "writes about 4 GB"]
fn a_state_ten_times_the_frame_limit_is_transferred() {
    catch_up(10 * iaccf::net::MAX_FRAME_BYTES / 64_000 + 1, 64_000);
}

#[test]
fn damage_to_the_ledger_the_store_and_the_snapshots_is_named_and_repaired() {
    let mut cluster = Cluster::running(&format!("{BANK} {QUICK}"));
    let traffic = Traffic::start(&cluster);
    eventually("a few checkpoints", || {
        let has_batches = cluster.status()[2]["committed_batch"].as_u64() > Some(70);
        (has_batches && cluster.checkpoints(2).len() >= 2).then_some(())
    });
    cluster.await_index([2], 70);
    cluster.kill(2);
    let damage = |path: std::path::PathBuf, needle: &[u8]| {
        let mut bytes = std::fs::read(&path).unwrap();
        let places: Vec<usize> =
            (0..bytes.len()).filter(|at| bytes[*at..].starts_with(needle)).collect();
        places
            .iter()
            .take(if needle.ends_with(b"/") { usize::MAX } else { 1 })
            .for_each(|at| bytes[at + needle.len()] ^= 1);
        std::fs::write(path, [&bytes[..], b"half a record"].concat()).unwrap();
    };
    damage(cluster.path("replica-2/data/ledger/00000000.log"), b"smallbank.send_payment");
    damage(cluster.path("replica-2/data/store/data.mdb"), b"smallbank/");
    std::fs::read_dir(cluster.path("replica-2/data/checkpoints"))
        .unwrap()
        .for_each(|entry| damage(entry.unwrap().path(), b"smallbank/"));
    cluster
        .run("ledger verify --data replica-2/data --genesis genesis.json")
        .failed(3, "damaged in 00000000.log");
    cluster.start(2);
    cluster.await_index([2], 70);
    cluster.kill(3);
    traffic.await_more(50);
    traffic.finish(&cluster, 2);
    cluster.run("ledger verify --data replica-2/data --genesis genesis.json").json(0);
    for words in ["damaged bytes in ledger", "rebuilding it from a checkpoint", "checkpoint file"] {
        eventually(words, || cluster.log(2).contains(words).then_some(()));
    }
}

#[test]
fn a_full_disk_stops_a_replica_which_recovers_once_there_is_room() {
    let mut cluster = Cluster::running("--checkpoint-interval 5");
    let mut limited = cluster.replica_command(3);
    crate::cluster::restrict(&mut limited, libc::RLIMIT_FSIZE as i32, 1 << 20);
    let (client, mut key) = (cluster.client(), 0);
    cluster.kill(3);
    cluster.start_as(3, &mut limited);
    let ended = eventually("it stops", || {
        key += 1;
        let arguments = json!({ "key": key.to_string(), "value": "x".repeat(50_000) });
        cluster.runtime.block_on(client.call("kv.put", &arguments.to_string())).unwrap();
        cluster.replicas.get_mut(&3).unwrap().0.try_wait().unwrap()
    });
    assert!(ended.code() == Some(1) && cluster.log(3).contains("free some space"), "{ended}");
    cluster.start(3);
    cluster.await_index([3], key);
    cluster.kill(2);
    cluster.run(r#"call kv.get {"key":"1"}"#).json(0);
}

#[test]
fn a_torn_last_write_is_dropped_and_logged() {
    let mut cluster = Cluster::running("--replicas 1");
    cluster.kill(0);
    // The room that the log has made ahead is no torn write.
    cluster.start_all();
    cluster.run("call kv.scan").json(0);
    cluster.kill(0);
    assert!(!cluster.log(0).contains("torn"), "{}", cluster.log(0));
    let log = cluster.path("replica-0/data/ledger/00000000.log");
    std::fs::write(&log, [std::fs::read(&log).unwrap(), vec![7; 100]].concat()).unwrap();
    cluster.start_all();
    eventually("it says so", || cluster.log(0).contains("dropped a torn write").then_some(()));
}

#[test]
fn a_replica_whose_store_has_gone_wrong_names_the_call_and_a_remedy_that_works() {
    use iaccf::kv::{LmdbStore, Store as _, WriteMap};
    let mut cluster = Cluster::running("");
    cluster.kill(3);
    let folder = cluster.path("replica-3/data/store");
    {
        let store = LmdbStore::open(&folder, 1 << 30).unwrap();
        let wrong = WriteMap::from_iter([(b"kv/k"[..].into(), Some(b"stray"[..].into()))]);
        store.apply(&[wrong.into()], store.position().unwrap().unwrap()).unwrap();
    }
    cluster.run(r#"call kv.get {"key":"k"}"#).json(0);
    cluster.start(3);
    assert_eq!(cluster.replicas.get_mut(&3).unwrap().exit_code(), Some(1));
    let log = cluster.log(3).replace('\\', "");
    for words in
        ["transaction 1", "kv.get", r#"{"value":null}"#, "stray", "delete the `store` folder"]
    {
        assert!(log.contains(words), "{words}: {log}");
    }
    std::fs::remove_dir_all(folder).unwrap();
    cluster.start(3);
    cluster.await_index([3], 1);
}
