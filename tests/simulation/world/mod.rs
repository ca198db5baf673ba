//! The simulated world: machines, the network between them, clients, and one queue of events.
#![allow(dead_code, reason = "the benchmarks use only a part of it")]

mod bundles;
mod clients;
mod enforcement;
mod links;
mod model;
mod node;
mod readings;
mod referee;
mod succession;
mod verdicts;
mod witness;

pub use clients::Operation;
pub use enforcement::Forgeries;
pub use links::{Adversary, Conduct, Weather};
pub use node::Node;
pub use verdicts::AuditOutcome;
pub use witness::Witness;

use crate::common::founders;
use crate::common::memory::CheckedOnce;
use iaccf::actors::network::{ConnectionId, ToNetwork};
use iaccf::actors::{Envelope, Millis};
use iaccf::crypto::PublicKey;
use iaccf::execution::apps::Kv;
use iaccf::net::{PeerMessage, ReplicaStatus, ServerMessage};
use iaccf::protocol::{Lineage, Parameters, RequestId, Rules};
use std::collections::BTreeMap;
use std::sync::Arc;

/// The view-change timeout.
pub const T: Millis = 200;
const TICK: Micros = 20_000;

type Micros = u64;
type Filter = Box<dyn FnMut(usize, usize, &PeerMessage) -> bool>;

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub seed: u64,
    pub replicas: usize,
    pub parameters: Parameters,
    pub clients: usize,
    pub max_batch: u32,
    pub segment_bytes: u64,
    /// With this, each replica has a cold folder.
    pub keep_bytes: Option<u64>,
    /// Those of the genesis.
    pub rules: Rules,
}

impl Default for Setup {
    fn default() -> Setup {
        let parameters = Parameters {
            pipeline_depth: 2,
            checkpoint_interval: 8,
            request_window: 10_000,
            checkpoint_chunk_bytes: 128,
        };
        Setup {
            seed: 1,
            replicas: 4,
            parameters,
            clients: 2,
            max_batch: 16,
            rules: Rules::FIRST,
            segment_bytes: 64 << 10,
            keep_bytes: None,
        }
    }
}

enum Event {
    /// For one life of one node; a crash loses what was on its way.
    Actor {
        node: usize,
        life: u32,
        actor: usize,
        input: node::Input,
    },
    Tick(usize),
    Peer {
        from: usize,
        to: usize,
        message: PeerMessage,
    },
    ToClient {
        connection: ConnectionId,
        from: PublicKey,
        message: ServerMessage,
    },
    ClientTick,
}

/// How often things happened.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub view_changes: u64,
    pub undos: u64,
    pub crashes: u64,
    pub switches: u64,
    pub transfers: u64,
    /// Runs in which a correct replica voted after a fault that a checkpoint had let it skip.
    pub skipped_faults: u64,
    /// Queries that were asked again at a named batch.
    pub named_queries: u64,
    pub successors: u64,
    pub forks_given_up: u64,
    pub lost_receipts: u64,
    pub peer_messages: u64,
    pub peer_bytes: u64,
}

pub struct World {
    pub setup: Setup,
    pub lineage: Lineage,
    pub random: fastrand::Rng,
    pub nodes: Vec<Node>,
    pub weather: Weather,
    pub witness: Witness,
    pub counts: Counts,
    pub signatures: Arc<CheckedOnce>,
    /// Every call that clients have made.
    pub operations: Vec<Operation>,
    pub readings: Vec<readings::Reading>,
    /// How many calls ran of each bundle whose rest a client has signed again.
    pub cuts: BTreeMap<RequestId, usize>,
    /// Whether more than f replicas are faulty, so that only blame can be checked.
    pub lawless: bool,
    pub count_bytes: bool,
    pub forgeries: Forgeries,
    model: model::Model,
    clients: Vec<clients::Client>,
    filter: Option<Filter>,
    now: Micros,
    serial: u64,
    events: BTreeMap<(Micros, u64), Box<Event>>,
}

impl World {
    /// A service whose founders exist but have not been started.
    pub fn founded(setup: Setup) -> World {
        let mut founding = founders::founding(setup.replicas, setup.parameters);
        let settings = &mut founding.configuration.settings;
        (settings.view_timeout_ms, settings.max_batch_transactions, settings.threshold) =
            (T, setup.max_batch, Some(setup.replicas.min(2) as u32));
        World::of(setup, founders::found(founding.under(setup.rules), &Kv))
    }

    /// The same, for a genesis that is given.
    pub fn of(setup: Setup, lineage: Lineage) -> World {
        let founders = lineage.genesis().configuration.replicas.clone();
        let mut world = World {
            setup,
            random: fastrand::Rng::with_seed(setup.seed),
            nodes: Vec::new(),
            weather: Weather::default(),
            witness: Witness::default(),
            counts: Counts::default(),
            signatures: Arc::default(),
            operations: Vec::new(),
            readings: Vec::new(),
            cuts: BTreeMap::new(),
            lawless: false,
            count_bytes: false,
            forgeries: Forgeries::default(),
            model: model::Model::new(&lineage),
            clients: (0..setup.clients).map(|_| clients::Client::new(&lineage)).collect(),
            filter: None,
            now: 0,
            serial: 0,
            events: BTreeMap::new(),
            lineage,
        };
        founders.iter().for_each(|replica| _ = world.add_node(founders::number_of(&replica.key)));
        world.schedule(0, Event::ClientTick);
        world
    }

    /// A service that is up, and whose clients know where it stands.
    pub fn running(setup: Setup) -> World {
        let mut world = World::founded(setup);
        world.start_all();
        world
    }

    pub fn start_all(&mut self) {
        (0..self.nodes.len()).for_each(|node| self.start(node));
        self.expect("the service starts", 10 * T, |world| {
            world.committed_everywhere(1) && world.clients_are_ready()
        });
    }

    /// A machine with the key of replica `number`, and an empty data folder. Returns its place.
    pub fn add_node(&mut self, number: usize) -> usize {
        self.nodes.push(Node::new(number));
        let delay = self.random.u64(..TICK);
        self.schedule(delay, Event::Tick(self.nodes.len() - 1));
        self.nodes.len() - 1
    }

    pub fn now(&self) -> Millis {
        self.now / 1000
    }

    /// Lets through only the peer messages for which `keep(from, to, message)` holds.
    pub fn filter(&mut self, keep: impl FnMut(usize, usize, &PeerMessage) -> bool + 'static) {
        self.filter = Some(Box::new(keep));
    }

    pub fn heal(&mut self) {
        (self.filter, self.weather) = (None, Weather::default());
    }

    pub fn run_for(&mut self, duration: Millis) {
        self.run_until(duration, |_| false);
    }

    /// Says whether `condition` came to hold within `patience`.
    pub fn run_until(
        &mut self,
        patience: Millis,
        mut condition: impl FnMut(&World) -> bool,
    ) -> bool {
        let (deadline, mut next_look) = (self.now + 1000 * patience, self.now);
        while let Some(entry) = self.events.first_entry().filter(|entry| entry.key().0 <= deadline)
        {
            let ((time, _), event) = entry.remove_entry();
            self.now = time;
            self.handle(*event);
            if self.now >= next_look {
                next_look = self.now + 500;
                if condition(self) {
                    return true;
                }
            }
        }
        self.now = deadline;
        condition(self)
    }

    #[track_caller]
    pub fn expect(&mut self, what: &str, patience: Millis, condition: impl FnMut(&World) -> bool) {
        assert!(
            self.run_until(patience, condition),
            "not within {patience} ms: {what}\n{}",
            self.describe()
        );
    }

    pub fn status(&self, node: usize) -> &ReplicaStatus {
        self.nodes[node].status.as_ref().expect("the node has reported")
    }

    /// Whether every correct node that is up has committed batch `seq`.
    pub fn committed_everywhere(&self, seq: u64) -> bool {
        let mut awake =
            self.nodes.iter().filter(|node| node.is_up() && !node.faulty && !node.paused);
        awake.all(|node| node.status.as_ref().is_some_and(|status| status.committed_seq.0 >= seq))
    }

    /// Differs between any two runs in which an event or a random choice did.
    pub fn fingerprint(&self) -> u64 {
        let batches: Vec<_> = self.witness.batches.keys().collect();
        let run = (self.now, self.serial, self.random.get_seed(), batches);
        iaccf::crypto::Digest::of_parts(&[&iaccf::crypto::encode(&run)]).prefix()
    }

    pub fn describe(&self) -> String {
        let line = |node: &Node| {
            let status = node.status.as_ref().map(|status| {
                format!(
                    "{:?} epoch {} view {} batch {}",
                    status.state, status.epoch, status.view, status.committed_seq
                )
            });
            format!(
                "  replica-{} faulty {} up {} halt {:?} {}\n",
                node.number,
                node.faulty,
                node.is_up(),
                node.halt,
                status.unwrap_or_default()
            )
        };
        format!(
            "at {} ms, {:?}\n{}",
            self.now(),
            self.setup,
            self.nodes.iter().map(line).collect::<String>()
        )
    }

    fn schedule(&mut self, delay: Micros, event: Event) {
        self.serial += 1;
        self.events.insert((self.now + delay, self.serial), Box::new(event));
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Actor { node, life, actor, input } if self.nodes[node].life == life => {
                self.run_actor(node, actor, input)
            }
            Event::Actor { .. } => {}
            Event::Tick(node) => {
                self.schedule(TICK, Event::Tick(node));
                self.tick(node);
            }
            Event::Peer { from, to, message } => self.receive(from, to, message),
            Event::ToClient { connection, from, message } => {
                self.on_server_message(connection, from, message)
            }
            Event::ClientTick => {
                self.schedule(TICK / 2, Event::ClientTick);
                self.tick_clients();
            }
        }
    }

    pub fn tell_network(&mut self, node: usize, delay: Micros, message: ToNetwork) {
        let input = node::Input::Message(Envelope::Network(message));
        self.schedule(
            delay,
            Event::Actor { node, life: self.nodes[node].life, actor: node::NETWORK, input },
        );
    }
}
