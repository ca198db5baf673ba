//! Replicas with swapped actors, running in this process beside ordinary ones.

#[path = "../../examples/thieving_replica.rs"]
#[allow(dead_code, reason = "its `main` is for running it alone")]
mod thieving_replica;
#[path = "../../examples/traced_replica.rs"]
#[allow(dead_code, reason = "its `main` is for running it alone")]
pub mod traced_replica;

use crate::cluster::{Cluster, eventually};
use crate::traffic::BANK;
use iaccf::actors::checkpoint::ToCheckpoint;
use iaccf::actors::consensus::ToConsensus;
use iaccf::actors::view_change::ToViewChange;
use iaccf::actors::{
    BoxedMachine, Halt, Letter, Machine, Now, Outbox, ReplicaBuilder, ReplicaSettings, Work,
};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// Runs until it halts or is dropped.
struct Embedded(
    Option<tokio::sync::oneshot::Sender<()>>,
    Option<std::thread::JoinHandle<Option<Halt>>>,
);

impl Embedded {
    fn start(build: impl FnOnce() -> ReplicaBuilder + Send + 'static) -> Embedded {
        let (stop, stopped) = tokio::sync::oneshot::channel();
        let run = async move {
            let mut replica = build().start();
            tokio::select! { halt = replica.halted() => Some(halt), _ = stopped => None }
        };
        Embedded(Some(stop), Some(std::thread::spawn(|| actix::System::new().block_on(run))))
    }

    fn halt(mut self) -> String {
        eventually("it halts", || self.1.as_ref().unwrap().is_finished().then_some(()));
        self.1.take().unwrap().join().unwrap().unwrap().to_string()
    }
}

impl Drop for Embedded {
    fn drop(&mut self) {
        self.0.take();
        self.1.take().map(|thread| thread.join());
    }
}

/// A machine that is told whatever time `clock` makes of the real one.
struct Retimed<M>(BoxedMachine<M>, fn(Now) -> Now);

impl<M: Letter> Machine for Retimed<M> {
    type Message = M;

    fn handle(&mut self, message: M, now: Now, out: &mut Outbox) -> Result<(), Halt> {
        self.0.handle(message, self.1(now), out)
    }

    fn settle(&mut self, now: Now, out: &mut Outbox) -> Result<Work, Halt> {
        self.0.settle(self.1(now), out)
    }

    fn tick(&mut self, now: Now, out: &mut Outbox) -> Result<(), Halt> {
        self.0.tick(self.1(now), out)
    }
}

fn ordinary(cluster: &Cluster, number: usize) -> impl FnOnce() -> ReplicaBuilder + Send + use<> {
    let config = cluster.config(number);
    move || ReplicaBuilder::open(ReplicaSettings::load(&config).unwrap()).unwrap()
}

#[test]
fn a_quorum_of_thieves_is_convicted_and_the_honest_replica_stops() {
    let mut cluster = Cluster::init(BANK);
    let _thieves = [0, 1, 2]
        .map(|number| cluster.config(number))
        .map(|config| Embedded::start(move || thieving_replica::build(&config).unwrap()));
    cluster.start(3);
    cluster.run(r#"call smallbank.deposit_checking {"account":5,"amount":100}"#).json(0);
    assert_eq!(
        cluster.run(r#"call smallbank.balance {"account":5} --receipt robbed.json"#).json(0)["result"]
            ["balance"],
        2090
    );
    assert_eq!(cluster.replicas.get_mut(&3).unwrap().exit_code(), Some(1));
    cluster.await_index(0..3, 2);
    let found = cluster
        .run("audit robbed.json --genesis genesis.json --profile client.toml --proof theft.json")
        .json(3);
    let blamed: Vec<_> = found["blamed"]
        .as_array()
        .unwrap()
        .iter()
        .map(|blame| {
            format!("{} {}", blame["member"].as_str().unwrap(), blame["rule"].as_str().unwrap())
        })
        .collect();
    assert_eq!(blamed, ["member-0 R4", "member-1 R4", "member-2 R4"]);
    assert_eq!(
        cluster.run("enforcer verify theft.json --genesis genesis.json").json(0)["blamed"],
        found["blamed"]
    );
}

#[test]
fn decorated_mailboxes_trace_and_delay_without_breaking_anything() {
    let (cluster, lines) = (Cluster::init("--replicas 1"), Arc::new(Mutex::new(Vec::new())));
    let (config, printed) = (cluster.config(0), lines.clone());
    let _replica = Embedded::start(move || {
        traced_replica::build(&config, Duration::from_millis(20), move |line| {
            printed.lock().unwrap().push(line)
        })
        .unwrap()
    });
    cluster.run("call kv.scan").json(0);
    assert!(lines.lock().unwrap().iter().any(|line| line.starts_with("execution <- Propose")));
}

#[test]
fn a_replica_whose_clock_is_an_hour_ahead_says_so_and_the_service_goes_on() {
    let mut cluster = Cluster::init("");
    let build = ordinary(&cluster, 0);
    let _early = Embedded::start(|| {
        build()
            .replace(|machine| {
                Retimed::<ToConsensus>(machine, |now| Now { wall: now.wall + 3_600_000, ..now })
            })
            .replace(|machine| Retimed::<ToViewChange>(machine, |now| now))
    });
    (1..4).for_each(|number| cluster.start(number));
    cluster.run("call kv.scan").json(0);
    eventually("the warning", || {
        cluster.status()[0]["warnings"][0]
            .as_str()
            .filter(|warning| warning.contains("60 minutes ahead"))
            .map(drop)
    });
}

#[test]
fn the_death_of_any_actor_ends_the_replica() {
    let cluster = Cluster::init("--replicas 1");
    let build = ordinary(&cluster, 0);
    let doomed = Embedded::start(|| {
        build().replace(|machine| {
            Retimed::<ToCheckpoint>(machine, |_| panic!("this actor dies on purpose"))
        })
    });
    assert_eq!(doomed.halt(), "the checkpoint actor died");
}
