//! Health checks, warnings, metrics and `replica check` tell the truth.

use crate::cluster::{Cluster, eventually};
use crate::probes::{ask, await_metric, await_warning, found_alone, metric};

const CHECK: &str = "replica check --config replica-0/replica.toml";

#[test]
fn head_is_answered_like_get_but_with_no_body() {
    let cluster = Cluster::running("--replicas 1");
    eventually("it is ready", || {
        ask(&cluster, 0, "GET", "/readyz").filter(|(code, _)| *code == 200)
    });
    for path in
        ["/healthz", "/readyz", "/metrics", "/", "/api/status", "/api/stream", "/api/batches"]
    {
        assert_eq!(ask(&cluster, 0, "HEAD", path), Some((200, String::new())), "{path}");
    }
    assert_eq!(ask(&cluster, 0, "HEAD", "/api/batches/999"), Some((404, String::new())));
}

#[test]
fn a_name_in_a_label_is_escaped_once() {
    let mut cluster = Cluster::unfounded();
    let options = format!(r#"--name a"b\c --client-addr {}"#, cluster.address(0, 1));
    found_alone(&mut cluster, &options);
    cluster.start(0);
    await_metric(&cluster, 0, r#"iaccf_peer_queue_bytes{peer="a\"b\\c"}"#, 0.0);
}

#[test]
fn a_copy_of_a_replica_is_named_by_it_and_by_its_peers_until_it_stops() {
    const WORDS: &str = "a copy of replica-3 seems to be running";
    const SERIES: &str = r#"iaccf_key_in_use_twice{replica="replica-3"}"#;
    let mut cluster = Cluster::init("");
    cluster.copy("replica-3", "replica-4");
    cluster.start_all();
    let mut copy = cluster.replica_command(4);
    for (offset, port) in (0..).zip(["PEER", "CLIENT", "ADMIN"]) {
        copy.env(format!("IACCF_REPLICA_{port}_LISTEN"), cluster.address(4, offset));
    }
    cluster.start_as(4, &mut copy);
    for number in [0, 3] {
        await_warning(&cluster, number, WORDS);
        await_metric(&cluster, number, SERIES, 1.0);
        let log = cluster.log(number);
        assert_eq!(log.matches("a copy of").count(), log.matches(WORDS).count());
    }
    // It takes eight reconnections to raise the warning.
    let reconnection = format!("connected to {}", cluster.address(0, 0));
    let log = cluster.log(3);
    let lines = log.lines().take_while(|line| !line.contains("left out"));
    assert!(lines.filter(|line| line.contains(&reconnection)).count() <= 5, "{log}");
    cluster.kill(4);
    eventually("the warning ends", || {
        [0, 3].iter().all(|number| metric(&cluster, *number, SERIES) == Some(0.0)).then_some(())
    });
}

#[test]
fn check_fails_on_a_replica_that_has_forgotten_what_it_signed() {
    let mut cluster = Cluster::init("");
    cluster.copy("replica-0/data", "backup");
    cluster.start_all();
    // With one replica away, every certificate has a signature of each of the others.
    cluster.kill(3);
    (0..3).for_each(|_| drop(cluster.run("call kv.scan").json(0)));
    cluster.kill(0);
    cluster.run(CHECK).json(0);
    cluster.copy("backup", "replica-0/data");
    cluster.start(0);
    eventually("it finds out", || (cluster.status()[0]["state"] == "data_lost").then_some(()));
    // The state is reported before it is synced.
    eventually("the check fails", || {
        cluster.kill(0);
        let said = cluster.run(CHECK);
        cluster.start(0);
        eventually("it runs", || (cluster.status()[0]["state"] == "data_lost").then_some(()));
        (said.code != Some(0)).then_some(said)
    })
    .failed(1, "rotate_replica_key");
}

#[test]
fn check_fails_on_a_damaged_ledger_and_changes_nothing() {
    let mut cluster = Cluster::running("--replicas 1");
    for _ in 0..3 {
        cluster.run(r#"call kv.put {"key":"needle","value":"v"}"#).json(0);
    }
    cluster.await_index([0], 3);
    cluster.kill(0);
    let path = cluster.path("replica-0/data/ledger/00000000.log");
    let good = std::fs::read(&path).unwrap();
    let check = |bytes: &[u8]| {
        std::fs::write(&path, bytes).unwrap();
        let said = cluster.run(CHECK);
        assert!(std::fs::read(&path).unwrap() == bytes);
        said
    };
    check(&[&good[..], b"a torn tail"].concat()).json(0);

    let mut bytes = good.clone();
    bytes[good.windows(6).position(|window| window == b"needle").unwrap()] ^= 1;
    check(&bytes).failed(1, "damaged in 00000000.log");

    // The last two records are the promises. Each payload follows a frame of 24 bytes.
    let mut bytes = good.clone();
    let next = |at: &usize| {
        Some(at + 24 + u32::from_le_bytes(*good.get(at + 4..)?.first_chunk()?) as usize)
    };
    let records = std::iter::successors(Some(72), next);
    let records: Vec<_> = records.take_while(|at| good.get(*at) == Some(&0xd1)).collect();
    records.iter().rev().take(2).for_each(|at| bytes[at + 24] ^= 1);
    check(&bytes).failed(1, "both copies of its last promises");
}

/// Stops the thread that votes, and no other, for as long as the process lives.
#[cfg(target_os = "linux")]
fn freeze_first_actor_thread(process: u32) {
    let tasks = std::fs::read_dir(format!("/proc/{process}/task")).unwrap().flatten();
    let is_actors = |task: &std::fs::DirEntry| {
        std::fs::read_to_string(task.path().join("comm"))
            .is_ok_and(|name| name.starts_with("actix-rt"))
    };
    let thread: libc::pid_t =
        tasks.filter(is_actors).find_map(|task| task.file_name().to_str()?.parse().ok()).unwrap();
    // SAFETY: these calls take plain numbers and null pointers, and the thread is our own child's.
    std::thread::spawn(move || unsafe {
        for request in [libc::PTRACE_SEIZE, libc::PTRACE_INTERRUPT] {
            assert_eq!(libc::ptrace(request, thread, 0usize, 0usize), 0);
        }
        while libc::waitpid(thread, std::ptr::null_mut(), libc::__WALL) == thread {}
    });
}

#[cfg(target_os = "linux")]
#[test]
#[ignore = "needs ptrace"]
fn a_stuck_actor_fails_the_health_checks_and_does_not_hold_up_sigterm() {
    let mut cluster = Cluster::init("--replicas 1");
    cluster.start_as(0, cluster.replica_command(0).env("IACCF_DEBUGGABLE", "1"));
    let code = |path| ask(&cluster, 0, "GET", path).map(|(code, _)| code);
    eventually("it is ready", || code("/readyz").filter(|code| *code == 200));
    assert_eq!(code("/healthz"), Some(200));
    freeze_first_actor_thread(cluster.replicas[&0].0.id());
    eventually("it is not alive", || code("/healthz").filter(|code| *code == 503));
    assert_eq!(code("/readyz"), Some(503));
    await_metric(&cluster, 0, "iaccf_actor_stuck", 1.0);
    assert!(ask(&cluster, 0, "GET", "/api/status").unwrap().1.contains("Not working"));
    cluster.replicas[&0].signal(libc::SIGTERM);
    assert_eq!(cluster.replicas.get_mut(&0).unwrap().exit_code(), Some(0));
    assert!(cluster.log(0).lines().last().unwrap().contains("busy or stuck"));
}
