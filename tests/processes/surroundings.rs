//! Disks and name servers that misbehave. Each test runs in mount and network namespaces of its own.

use crate::cluster::{Cluster, eventually};
use crate::probes::{await_warning, found_alone, metric};
use std::io::Write as _;
use std::net::{SocketAddr, TcpListener, TcpStream, ToSocketAddrs as _, UdpSocket};
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

const INSIDE: &str = "IACCF_INSIDE_NAMESPACE";

#[track_caller]
fn succeed(command: &mut Command) {
    let said = Cluster::finish(command);
    assert_eq!(said.code, Some(0), "{}", said.stderr);
}

/// Says whether this is the run inside the namespaces. If not, that run has now passed.
fn is_inside_namespaces() -> bool {
    if std::env::var_os(INSIDE).is_some() {
        succeed(Command::new("ip").args(["link", "set", "lo", "up"]));
        return true;
    }
    let mut command = Command::new("unshare");
    command.args((!rustix::process::geteuid().is_root()).then_some("--map-root-user"));
    command.args(["--mount", "--net"]).arg(std::env::current_exe().unwrap());
    command.args([std::thread::current().name().unwrap(), "--exact", "--ignored", "--nocapture"]);
    let said = Cluster::finish(command.env(INSIDE, "yes").env("RESOLV_MULTI", "on"));
    assert!(said.stdout.contains("1 passed"), "{}{}", said.stdout, said.stderr);
    false
}

/// A file system of 16 MiB in memory.
struct SmallDisk(PathBuf);

impl SmallDisk {
    fn under_data_of(cluster: &Cluster) -> SmallDisk {
        cluster.copy("replica-0/data/ledger", "ledger");
        let data = cluster.path("replica-0/data");
        succeed(Command::new("mount").args(["-t", "tmpfs", "-o", "size=16m", "tmpfs"]).arg(&data));
        cluster.copy("ledger", "replica-0/data/ledger");
        SmallDisk(data)
    }

    /// Fills it, but for `bytes`.
    fn leave(&self, bytes: u64) {
        let free =
            || rustix::fs::statvfs(&self.0).map(|disk| disk.f_bavail * disk.f_frsize).unwrap();
        let mut ballast = std::fs::File::create(self.0.join("ballast")).unwrap();
        ballast.write_all(&vec![1; free().saturating_sub(bytes) as usize]).unwrap();
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.0).status();
    }
}

#[test]
#[ignore = "needs iproute2 and namespaces"]
fn a_start_on_a_full_disk_says_so_and_loses_nothing() {
    if !is_inside_namespaces() {
        return;
    }
    let mut cluster = Cluster::init("--replicas 1");
    let disk = SmallDisk::under_data_of(&cluster);
    for index in 1..=2 {
        // The first round has no store yet. Room runs out at another step each time.
        for room in (0..=24 << 10).step_by(4096) {
            disk.leave(room);
            cluster.start(0);
            let code = cluster.replicas.get_mut(&0).unwrap().exit_code();
            let log = cluster.log(0);
            assert_eq!(code, Some(1), "with {room} bytes free");
            assert!(log.lines().last().unwrap().contains("free some space"), "{log}");
        }
        disk.leave(u64::MAX);
        cluster.start(0);
        assert_eq!(cluster.run("call kv.scan").json(0)["index"], index);
        cluster.kill(0);
    }
}

#[test]
#[ignore = "needs iproute2 and namespaces"]
fn a_store_that_outgrows_its_disk_is_reported_while_there_is_still_room() {
    if !is_inside_namespaces() {
        return;
    }
    let mut cluster = Cluster::init("--replicas 1 --app smallbank --accounts 40000");
    let disk = SmallDisk::under_data_of(&cluster);
    cluster.start_all();
    cluster.run(r#"call smallbank.balance {"account":1}"#).json(0);
    assert_eq!(metric(&cluster, 0, "iaccf_warnings"), Some(0.0));
    let store = metric(&cluster, 0, "iaccf_store_bytes").unwrap();
    disk.leave((1.9 * store) as u64);
    await_warning(&cluster, 0, "the disk is filling");
    assert!(metric(&cluster, 0, "iaccf_disk_free_bytes").unwrap() < 2.0 * store);
    disk.leave(u64::MAX);
    eventually("the warning ends", || {
        metric(&cluster, 0, "iaccf_warnings").filter(|count| *count == 0.0)
    });
}

fn replace_system_file(cluster: &Cluster, name: &str, content: &str) {
    cluster.write(name, content);
    succeed(
        Command::new("mount").arg("--bind").arg(cluster.path(name)).arg(format!("/etc/{name}")),
    );
}

#[test]
#[ignore = "needs iproute2 and namespaces"]
fn a_name_is_reached_past_its_silent_addresses() {
    if !is_inside_namespaces() {
        return;
    }
    let mut cluster = Cluster::unfounded();
    let hosts: String = (2..6).map(|host| format!("127.0.0.{host} ledger.test\n")).collect();
    replace_system_file(&cluster, "hosts", &hosts);
    let addresses: Vec<SocketAddr> = "ledger.test:7401".to_socket_addrs().unwrap().collect();
    let [deaf, mute, _refusing, real] = addresses[..] else { panic!("{addresses:?}") };
    let [deaf_listener, _mute] = [deaf, mute].map(|address| TcpListener::bind(address).unwrap());
    // A listener whose queue is full ignores whoever else calls.
    rustix::net::listen(&deaf_listener, 0).unwrap();
    let call = |_| TcpStream::connect_timeout(&deaf, Duration::from_millis(500)).ok();
    let queue: Vec<TcpStream> = (0..10).map_while(call).collect();
    assert!(queue.len() < 10);
    found_alone(
        &mut cluster,
        &format!("--name one --client-addr ledger.test:7401 --client-listen {real}"),
    );
    cluster.start(0);
    cluster.run("call kv.scan --timeout 30").json(0);
}

#[test]
#[ignore = "needs iproute2 and namespaces"]
fn a_slow_resolver_does_not_use_up_the_time_for_connecting() {
    if !is_inside_namespaces() {
        return;
    }
    let mut cluster = Cluster::unfounded();
    // Each lookup waits for this name server in vain, and then finds the name in the file.
    let _silent = UdpSocket::bind("127.0.0.1:53").unwrap();
    replace_system_file(
        &cluster,
        "resolv.conf",
        "nameserver 127.0.0.1\nsearch .\noptions timeout:4 attempts:1\n",
    );
    replace_system_file(&cluster, "nsswitch.conf", "hosts: dns files\n");
    replace_system_file(&cluster, "hosts", "127.0.0.1 ledger.test\n");
    found_alone(
        &mut cluster,
        "--name one --client-addr ledger.test:7401 --client-listen 127.0.0.1:7401",
    );
    cluster.start(0);
    cluster.run("call kv.scan --timeout 30").json(0);
}
