//! Replicas on separate hosts, founded by the ceremony, under faults of the network and the hosts.

mod crooked;
mod history;
mod network;

use crate::cluster::{Cluster, binary, eventually};
use history::{Callers, History};
use iaccf::audit::{Audit, Conclusion, Fact, OfflineLedger, Source, Workbench};
use network::{CLIENTS, Network, address};
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::process::Command;
use std::time::{Duration, Instant};

const NAME: &str = "hosts::faults_leave_a_linearizable_history_and_a_clean_audit";
const THIS_TEST: [&str; 4] = [NAME, "--exact", "--ignored", "--nocapture"];
const INSIDE: &str = "IACCF_INSIDE_NAMESPACE";
/// Makes this test run as that crooked replica instead, in the folder of the service.
const CROOKED: &str = "IACCF_CROOKED_REPLICA";
const NEWCOMER: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    Partition,
    OneWayLoss,
    Pause,
    Kill,
}

struct Consortium {
    cluster: Cluster,
    network: Network,
}

impl Consortium {
    fn found() -> Consortium {
        let mut consortium =
            Consortium { cluster: Cluster::unfounded(), network: Network::new(NEWCOMER + 1) };
        let cluster = &mut consortium.cluster;
        let mut genesis = "genesis new --client client.pub --checkpoint-interval 200".to_owned();
        cluster.size = 4;
        cluster.run("key new client.key").json(0);
        cluster.write("client.toml", "genesis = 'genesis.json'\nkey = 'client.key'");
        for number in 0..4 {
            consortium.cluster.run(&format!("key new member-{number}.key")).json(0);
            consortium.prepare(number, number, "");
            genesis += &format!(
                " --member member-{number}=member-{number}.pub --replica replica-{number}/endorsement.json"
            );
        }
        consortium.cluster.run(&genesis).json(0);
        for number in 0..4 {
            consortium.cluster.copy("genesis.json", &format!("replica-{number}/genesis.json"));
            consortium.start(number);
        }
        consortium.cluster.await_index(0..4, 0);
        consortium
    }

    /// Every host uses the same ports.
    fn prepare(&self, number: usize, member: usize, options: &str) {
        let (host, identity) =
            (address(number), format!("--name replica-{number} --member-key member-{member}.key"));
        let addresses = format!(
            "--peer-addr {host}:7400 --client-addr {host}:7401 --admin-addr 127.0.0.1:7402"
        );
        self.cluster
            .run(&format!("replica init --dir replica-{number} {identity} {addresses} {options}"))
            .json(0);
    }

    fn start(&mut self, number: usize) {
        let mut command;
        if [crooked::STALE, crooked::LIAR].contains(&number) {
            command = self.network.on(number, std::env::current_exe().unwrap());
            command.args(THIS_TEST).env(CROOKED, number.to_string());
            command.current_dir(self.cluster.path("."));
        } else {
            command = self.network.on(number, binary());
            command.args(["replica", "run", "--config"]).arg(self.cluster.config(number));
        }
        self.cluster.start_as(number, &mut command);
    }

    /// Applies `fault` to any number of replicas for up to three seconds, and then undoes it.
    fn suffer(&mut self, fault: Fault) {
        let mut victims: Vec<usize> = self.cluster.replicas.keys().copied().collect();
        fastrand::shuffle(&mut victims);
        victims.truncate(fastrand::choice([1, 1, 1, 2, 2, 4]).unwrap());
        let signal = |cluster: &Cluster, signal: i32| {
            victims.iter().for_each(|victim| cluster.replicas[victim].signal(signal))
        };
        match fault {
            Fault::Partition if fastrand::bool() => {
                self.network.partition(&[&victims[..], &[CLIENTS]].concat())
            }
            Fault::Partition => self.network.partition(&victims),
            Fault::OneWayLoss => {
                let pairs = victims
                    .iter()
                    .flat_map(|victim| self.network.hosts().map(|other| (*victim, other)));
                for (victim, other) in pairs.filter(|(victim, other)| victim != other) {
                    match fastrand::u8(..3) {
                        0 => self.network.cut(victim, other),
                        1 => self.network.cut(other, victim),
                        _ => {}
                    }
                }
            }
            Fault::Pause => signal(&self.cluster, libc::SIGSTOP),
            Fault::Kill => victims.iter().for_each(|victim| self.cluster.kill(*victim)),
        }
        // How long the fault lasts is part of the schedule; nothing is being waited for.
        std::thread::sleep(Duration::from_millis(fastrand::u64(200..3000)));
        match fault {
            Fault::Partition | Fault::OneWayLoss => self.network.heal(),
            Fault::Pause => signal(&self.cluster, libc::SIGCONT),
            Fault::Kill => victims.iter().for_each(|victim| self.start(*victim)),
        }
    }

    /// Also shows that a cut really cuts.
    fn depose_the_primary(&self) {
        let primary = self.cluster.primary();
        self.network.partition(&[primary]);
        eventually("another primary", || (self.cluster.primary() != primary).then_some(()));
        self.network.heal();
    }

    fn replace_a_founder(&mut self) {
        self.prepare(NEWCOMER, 0, "--genesis genesis.json");
        self.start(NEWCOMER);
        let endorsement: Value = serde_json::from_str(
            &self.cluster.read(&format!("replica-{NEWCOMER}/endorsement.json")),
        )
        .unwrap();
        self.cluster.pass(
            json!([{ "remove_replica": { "name": "replica-0" } }, { "add_replica": endorsement }]),
        );
        assert_eq!(self.cluster.replicas.remove(&0).unwrap().exit_code(), Some(0));
    }

    /// Audits every receipt against the ledger of every replica, the retired one too.
    fn audit(&self, history: &History) -> u64 {
        let lineage = self.cluster.genesis();
        let open = |number| {
            let folder = self.cluster.path(format!("replica-{number}/data"));
            Box::new(OfflineLedger::open(&folder, Some(&lineage)).unwrap()) as Box<dyn Source>
        };
        let facts = history
            .answers
            .iter()
            .flat_map(|answer| Fact::of_receipt(&answer.receipt(), &lineage).unwrap());
        let (bench, sources) =
            (&Workbench::new(&lineage).unwrap(), (0..=NEWCOMER).map(open).collect());
        let report = Audit {
            bench,
            facts: facts.collect(),
            sources,
            from_checkpoint: None,
            progress: &|_, _| {},
        }
        .run()
        .unwrap();
        let Conclusion::Consistent { transactions, .. } = report.conclusion else {
            panic!("the audit is not clean: {:?}", report.notes)
        };
        transactions.0
    }
}

/// Runs this test again, in a network namespace of its own.
fn enter_a_namespace() {
    let mut command = Command::new("unshare");
    // SAFETY: `geteuid` takes nothing and cannot fail.
    command.args((unsafe { libc::geteuid() } != 0).then_some("--map-root-user"));
    command.arg("--net").arg(std::env::current_exe().unwrap()).env(INSIDE, "yes");
    let said = Cluster::finish(command.args(THIS_TEST));
    println!("{}{}", said.stdout, said.stderr);
    assert!(said.stdout.contains("1 passed"));
}

#[test]
#[ignore = "needs iproute2 and network namespaces; IACCF_SECONDS sets its length"]
fn faults_leave_a_linearizable_history_and_a_clean_audit() {
    if let Ok(number) = std::env::var(CROOKED) {
        let config = format!("replica-{number}/replica.toml");
        return crooked::run(number.parse().unwrap(), config.as_ref());
    }
    if std::env::var_os(INSIDE).is_none() {
        return enter_a_namespace();
    }
    let seconds = std::env::var("IACCF_SECONDS").map_or(15, |text| text.parse().unwrap());
    let mut consortium = Consortium::found();
    let (callers, mut counts) =
        (Callers::start(&consortium.cluster), BTreeMap::<Fault, u32>::new());
    callers.await_more(100);
    consortium.depose_the_primary();
    for half in 0..2 {
        let end = Instant::now() + Duration::from_secs(seconds) / 2;
        while Instant::now() < end {
            let mut faults = [Fault::Partition, Fault::OneWayLoss, Fault::Pause, Fault::Kill];
            fastrand::shuffle(&mut faults);
            for fault in faults {
                consortium.suffer(fault);
                *counts.entry(fault).or_default() += 1;
                callers.await_more(50);
            }
        }
        if half == 0 {
            consortium.replace_a_founder();
        }
    }
    let history = callers.finish(&consortium.cluster);
    let last = history.answers.iter().map(|answer| answer.index().0).max().unwrap();
    consortium.cluster.await_index(1..=NEWCOMER, last);
    consortium.cluster.replicas.clear();

    history.assert_linearizable();
    assert!(history.queries > 0);
    // The one proposal and its three votes aside, each call ran exactly once.
    assert_eq!(consortium.audit(&history), history.answers.len() as u64 + 4);
    let moves = [0, 1, NEWCOMER]
        .map(|number| consortium.cluster.log(number).matches("moving from view").count());
    println!(
        "{} calls and {} queries; {counts:?}; views left by each ordinary replica: {:?}",
        history.answers.len(),
        history.queries,
        moves
    );
}
