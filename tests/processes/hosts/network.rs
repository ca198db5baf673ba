//! Hosts as network namespaces on one bridge. This process must be in a namespace of its own, which
//! is the clients' host. Nothing outlives it.

use crate::cluster::{Cluster, Process, eventually};
use std::process::Command;

/// The clients' host, among the replicas' numbers.
pub const CLIENTS: usize = 99;

pub struct Network {
    /// One idle process keeps each namespace alive.
    holders: Vec<Process>,
}

pub fn address(host: usize) -> String {
    format!("10.77.0.{}", host + 1)
}

impl Network {
    pub fn new(hosts: usize) -> Network {
        let hold = |_| Process::spawn(Command::new("unshare").args(["--net", "sleep", "infinity"]));
        let network = Network { holders: (0..hosts).map(hold).collect() };
        network.ip(CLIENTS, "link add eth0 type bridge");
        for (host, holder) in network.holders.iter().enumerate() {
            let namespace =
                |process: &str| std::fs::read_link(format!("/proc/{process}/ns/net")).unwrap();
            let id = holder.0.id().to_string();
            eventually("the namespace exists", || {
                (namespace(&id) != namespace("self")).then_some(())
            });
            network
                .ip(CLIENTS, &format!("link add host{host} type veth peer name eth0 netns {id}"));
            network.ip(CLIENTS, &format!("link set host{host} master eth0 up"));
        }
        for host in network.hosts() {
            network.ip(host, &format!("address add {}/24 dev eth0", address(host)));
            network.ip(host, "link set eth0 up");
            network.ip(host, "link set lo up");
        }
        network
    }

    pub fn hosts(&self) -> impl Iterator<Item = usize> + use<> {
        (0..self.holders.len()).chain([CLIENTS])
    }

    /// A command that runs `program` on `host`.
    pub fn on(&self, host: usize, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let Some(holder) = self.holders.get(host) else { return Command::new(program) };
        let mut command = Command::new("nsenter");
        command.arg(format!("--net=/proc/{}/ns/net", holder.0.id())).arg(program);
        command
    }

    /// Loses every packet from one host to another, silently: they go to a card that nobody has.
    pub fn cut(&self, from: usize, to: usize) {
        self.ip(
            from,
            &format!(
                "neighbour replace {} dev eth0 lladdr 02:00:00:00:00:ff nud permanent",
                address(to)
            ),
        );
    }

    /// Cuts both ways between `group` and the other hosts.
    pub fn partition(&self, group: &[usize]) {
        for outside in self.hosts().filter(|host| !group.contains(host)) {
            for inside in group {
                self.cut(*inside, outside);
                self.cut(outside, *inside);
            }
        }
    }

    pub fn heal(&self) {
        self.hosts().for_each(|host| self.ip(host, "neighbour flush dev eth0 nud permanent"));
    }

    fn ip(&self, host: usize, words: &str) {
        let said = Cluster::finish(self.on(host, "ip").args(words.split(' ')));
        assert_eq!(said.code, Some(0), "ip {words}: {}", said.stderr);
    }
}
