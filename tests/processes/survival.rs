//! A replica keeps going on an unkind machine, or says truly why not.

use crate::cluster::{Cluster, Process, eventually, restrict};
use crate::probes::{await_warning, metric};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use std::collections::BTreeSet;
use std::io::BufRead as _;
use std::net::TcpStream;
use std::process::Stdio;
use std::time::Duration;

/// Up to `count` connections that say nothing.
fn idle_connections(address: String, count: usize) -> impl Iterator<Item = TcpStream> {
    let address = address.parse().unwrap();
    (0..count).map_while(move |_| TcpStream::connect_timeout(&address, Duration::from_secs(2)).ok())
}

#[test]
fn a_log_that_nobody_reads_stops_nothing_and_its_losses_are_counted() {
    let mut cluster = Cluster::init("--replicas 1");
    for is_read_later in [false, true] {
        let (reader, writer) = std::io::pipe().unwrap();
        let mut command = cluster.replica_command(0);
        command.env("IACCF_LOG", "iaccf=debug").stdout(Stdio::null()).stderr(writer);
        cluster.replicas.insert(0, Process::spawn(&mut command));
        drop(command);
        cluster.await_index([0], 0);
        // Each connection that ends is a line in the log.
        eventually("lines are dropped", || {
            idle_connections(cluster.address(0, 1), 100).for_each(drop);
            cluster.run("call kv.scan").json(0);
            metric(&cluster, 0, "iaccf_log_lines_dropped_total").filter(|lines| *lines > 0.0)
        });
        await_warning(&cluster, 0, "log lines were dropped");
        if is_read_later {
            let mut lines = std::io::BufReader::new(reader).lines().map(Result::unwrap);
            let search =
                std::thread::spawn(move || lines.any(|line| line.contains("did not take")));
            eventually("the log owns up", || search.is_finished().then_some(()));
            assert!(search.join().unwrap());
        }
        cluster.replicas[&0].signal(libc::SIGTERM);
        assert_eq!(cluster.replicas.get_mut(&0).unwrap().exit_code(), Some(0));
    }
}

#[test]
fn signals_that_ask_for_a_reload_are_ignored_aloud() {
    let cluster = Cluster::running("--replicas 1");
    for (signal, name) in
        [(libc::SIGHUP, "SIGHUP"), (libc::SIGUSR1, "SIGUSR1"), (libc::SIGUSR2, "SIGUSR2")]
    {
        cluster.replicas[&0].signal(signal);
        cluster.run("call kv.scan").json(0);
        eventually(name, || cluster.log(0).contains(&format!("ignoring {name}")).then_some(()));
    }
}

#[test]
fn idle_connections_on_every_port_leave_descriptors_for_the_ledger() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let mut cluster = Cluster::init("--replicas 1 --checkpoint-interval 3");
    let mut command = cluster.replica_command(0);
    restrict(&mut command, libc::RLIMIT_NOFILE as i32, 256);
    cluster.start_as(0, &mut command);
    let client = cluster.client();
    let call = || cluster.runtime.block_on(client.call("kv.scan", "{}")).unwrap();
    call();
    let idle: Vec<TcpStream> = [(2, 110), (0, 150), (1, 200)]
        .into_iter()
        .flat_map(|(port, count)| idle_connections(cluster.address(0, port), count))
        .collect();
    assert!(idle.len() > 256);
    (0..20).for_each(|_| drop(call()));
    drop(idle);
    await_warning(&cluster, 0, "the limit of 256 file descriptors");
    assert!(!cluster.log(0).contains("Too many open files"));
}

#[test]
fn too_few_descriptors_are_named_before_a_start() {
    let cluster = Cluster::init("--replicas 1");
    for verb in ["check", "run"] {
        let mut command =
            cluster.command(&format!("replica {verb} --config replica-0/replica.toml"));
        restrict(&mut command, libc::RLIMIT_NOFILE as i32, 32);
        Cluster::finish(&mut command).failed(1, "only 32 file descriptors");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_replica_that_runs_out_of_descriptors_does_not_blame_the_disk() {
    let mut cluster = Cluster::running("--replicas 1 --checkpoint-interval 3");
    let client = cluster.client();
    cluster.runtime.block_on(client.call("kv.scan", "{}")).unwrap();
    let replica = cluster.replicas.get_mut(&0).unwrap();
    let (process, few) = (rustix::process::Pid::from_child(&replica.0), Some(3));
    rustix::process::prlimit(
        Some(process),
        Resource::Nofile,
        Rlimit { current: few, maximum: few },
    )
    .unwrap();
    cluster.runtime.spawn(async move { while client.call("kv.scan", "{}").await.is_ok() {} });
    assert_eq!(replica.exit_code(), Some(1));
    let log = cluster.log(0);
    let last = log.lines().last().unwrap();
    assert!(last.contains("ulimit -n") && !last.contains("disk"), "{last}");
}

#[test]
fn a_small_map_grows_for_writes_for_a_checkpoint_and_for_a_start() {
    let mut cluster = Cluster::init("--checkpoint-interval 5");
    let start = |cluster: &mut Cluster, number| {
        let mut command = cluster.replica_command(number);
        cluster.start_as(number, command.env("IACCF_REPLICA_STORE_MAP_MB", "1"));
    };
    (0..3).for_each(|number| start(&mut cluster, number));
    let client = cluster.client();
    for key in 0..70 {
        let arguments = serde_json::json!({ "key": key.to_string(), "value": "x".repeat(60_000) });
        cluster.runtime.block_on(client.call("kv.put", &arguments.to_string())).unwrap();
    }
    start(&mut cluster, 3);
    cluster.await_index([3], 70);
    eventually("a checkpoint", || cluster.log(3).contains("fetched checkpoint").then_some(()));
    cluster.kill(0);
    cluster.kill(1);
    start(&mut cluster, 1);
    cluster.runtime.block_on(client.call("kv.get", r#"{"key":"7"}"#)).unwrap();
    assert!(!cluster.log(1).contains("rebuilding"));
}

#[cfg(target_os = "linux")]
#[test]
fn filling_or_copying_a_store_takes_far_less_memory_than_the_store() {
    let mut cluster = Cluster::init("--replicas 1 --app smallbank --accounts 2000000");
    // The first start fills the store, as a join does, and the second copies it.
    for start in 0..2 {
        cluster.start(0);
        let mut most = 0;
        eventually("it has its state", || {
            most = most.max(cluster.replicas[&0].memory());
            let (code, _) = crate::probes::ask(&cluster, 0, "GET", "/api/governance")?;
            (code == 200).then_some(())
        });
        most = most.max(cluster.replicas[&0].memory());
        let store = metric(&cluster, 0, "iaccf_store_bytes").unwrap() as u64;
        println!("start {start}: {most} bytes of memory for a store of {store}");
        assert!(most < store * 2 / 3);
        cluster.kill(0);
    }
}

#[cfg(target_os = "linux")]
#[test]
fn bulk_work_gives_way_in_a_replica_that_is_itself_started_with_nice() {
    use rustix::process::{Pid, getpriority_process};
    let mut cluster = Cluster::init("--replicas 1");
    let mut nice = std::process::Command::new("nice");
    nice.args(["-n", "7"]).arg(crate::cluster::binary()).args(["replica", "run", "--config"]);
    cluster.start_as(0, nice.arg(cluster.config(0)));
    cluster.await_index([0], 0);
    let own = getpriority_process(None).unwrap();
    let expected = BTreeSet::from([7, 12, 13, 14, 17].map(|step| (own + step).min(19)));
    eventually("five levels", || {
        let threads = std::fs::read_dir(format!("/proc/{}/task", cluster.replicas[&0].0.id()));
        let levels = threads.unwrap().flatten().filter_map(|thread| {
            getpriority_process(Pid::from_raw(thread.file_name().to_str()?.parse().ok()?)).ok()
        });
        let levels: BTreeSet<i32> = levels.collect();
        assert!(levels.first() == expected.first(), "a thread has jumped the queue: {levels:?}");
        (levels == expected).then_some(())
    });
}
