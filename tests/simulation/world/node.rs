//! One machine: its disks, its actors, and the delays between them.

use super::{Adversary, Event, Micros, World};
use crate::common::cold::{Mount, as_actor};
use crate::common::founders::replica_key;
use crate::common::memory::{MemoryDisk, MemoryStore, Power};
use iaccf::actors::consensus::ToConsensus;
use iaccf::actors::execution::Origin;
use iaccf::actors::ledger_writer::Cold;
use iaccf::actors::network::{Contact, ToNetwork, Transmit};
use iaccf::actors::verifier::{SignatureCheck, ToVerifier};
use iaccf::actors::{
    BoxedMachine, Envelope, Halt, Letter, Machines, Now, Observation, Outbox, Parts, Work,
};
use iaccf::crypto::PublicKey;
use iaccf::execution::{Application, apps};
use iaccf::ledger::Ledger;
use iaccf::net::{PeerMessage, ReplicaStatus};
use iaccf::protocol::Salt;
use std::sync::Arc;

const ACTORS: usize = 7;
const CONSENSUS: usize = 0;
const EXECUTION: usize = 2;
pub const NETWORK: usize = 6;
/// Where chores are done. It is no actor, but it sends like one.
const POOL: usize = ACTORS;
/// Some day in 2030.
const EPOCH: u64 = 1_900_000_000_000;

#[expect(clippy::large_enum_variant, reason = "the event around it is boxed")]
pub enum Input {
    Message(Envelope),
    Tick,
    Settle,
}

pub struct Node {
    /// Which replica's key it has. Twins share one.
    pub number: usize,
    pub key: PublicKey,
    pub faulty: bool,
    pub adversary: Option<Box<dyn Adversary>>,
    pub application: Arc<dyn Application>,
    /// In place of the real check.
    pub signatures: Option<Arc<dyn SignatureCheck>>,
    pub clock_error: i64,
    /// Frozen, as by SIGSTOP, but losing what is sent to it.
    pub paused: bool,
    /// If the forger speaks in its name: what was sent to it, and by which node.
    pub overheard: Option<Vec<(usize, PeerMessage)>>,
    /// Whether a bit of its ledger may have been flipped.
    pub damaged: bool,
    pub power: Power,
    pub ledger: Arc<MemoryDisk>,
    pub cold: Arc<MemoryDisk>,
    /// Where the replica looks for `cold`.
    pub mount: Arc<Mount>,
    pub checkpoints: Arc<MemoryDisk>,
    pub proofs: Arc<MemoryDisk>,
    pub store: Arc<MemoryStore>,
    pub status: Option<ReplicaStatus>,
    pub waiting_requests: usize,
    pub halt: Option<Halt>,
    /// Whether its next start is from a backup, and so is bound to have forgotten things.
    restored: bool,
    pub(super) contacts: Vec<Contact>,
    pub(super) life: u32,
    machines: Option<Machines>,
    /// When the last message from one actor to another arrives, since none overtakes.
    arrivals: [[Micros; ACTORS + 1]; ACTORS + 1],
}

impl Node {
    pub fn new(number: usize) -> Node {
        let power = Power::default();
        let cold = MemoryDisk::on(&power);
        let node = Node {
            number,
            key: replica_key(number).public(),
            faulty: false,
            adversary: None,
            application: Arc::new(apps::Kv),
            signatures: None,
            clock_error: 0,
            paused: false,
            ledger: MemoryDisk::on(&power),
            mount: Mount::of(cold.clone()),
            cold,
            checkpoints: MemoryDisk::on(&power),
            proofs: MemoryDisk::on(&power),
            store: MemoryStore::on(&power),
            power,
            status: None,
            waiting_requests: 0,
            halt: None,
            restored: false,
            overheard: None,
            damaged: false,
            contacts: Vec::new(),
            life: 0,
            machines: None,
            arrivals: Default::default(),
        };
        Ledger::create(&*node.ledger, Salt([number as u8; 16])).unwrap();
        node
    }

    /// Puts back an old ledger, without the store that went with it.
    pub fn restore(&mut self, ledger: Arc<MemoryDisk>) {
        (self.ledger, self.store, self.restored) = (ledger, MemoryStore::on(&self.power), true);
    }

    pub fn is_up(&self) -> bool {
        self.machines.is_some()
    }
}

fn drive<M: Letter>(
    machine: &mut BoxedMachine<M>,
    message: Option<M>,
    tick: bool,
    settle: bool,
    now: Now,
    out: &mut Outbox,
) -> Result<Work, Halt> {
    message.map_or(Ok(()), |message| machine.handle(message, now, out))?;
    if tick {
        machine.tick(now, out)?;
    }
    if settle { machine.settle(now, out) } else { Ok(Work::More) }
}

macro_rules! actors {
    ($($place:literal $variant:ident $field:ident),*) => {
        fn place_of(envelope: &Envelope) -> usize {
            match envelope {
                $(Envelope::$variant(_) => $place,)*
                Envelope::Chore(_) => POOL,
                _ => unreachable!("these are for no actor"),
            }
        }

        fn dispatch(machines: &mut Machines, actor: usize, input: Input, settle: bool, now: Now, out: &mut Outbox) -> Result<Work, Halt> {
            match (actor, input) {
                $(
                    (_, Input::Message(Envelope::$variant(message))) => drive(&mut machines.$field, Some(message), false, settle, now, out),
                    ($place, input @ (Input::Tick | Input::Settle)) => drive(&mut machines.$field, None, matches!(input, Input::Tick), true, now, out),
                )*
                _ => unreachable!("no such actor"),
            }
        }
    };
}

actors!(0 Consensus consensus, 1 ViewChange view_change, 2 Execution execution, 3 Ledger ledger_writer, 4 Verifier verifier, 5 Checkpoint checkpoint, 6 Network network);

impl World {
    /// Starts a node from whatever its disks hold, unless it is up or has retired.
    pub fn start(&mut self, place: usize) {
        let node = &mut self.nodes[place];
        if node.is_up() || node.halt == Some(Halt::Retired) {
            return;
        }
        let parts = Parts {
            key: replica_key(node.number).clone(),
            lineage: self.lineage.founding(),
            application: node.application.clone(),
            store: node.store.clone(),
            ledger_disk: node.ledger.clone(),
            checkpoint_disk: node.checkpoints.clone(),
            proof_disk: node.proofs.clone(),
            signatures: node.signatures.clone().unwrap_or(self.signatures.clone()),
            segment_bytes: self.setup.segment_bytes,
            join: (0..self.setup.replicas + 4)
                .map(|number| format!("replica-{number}:1"))
                .collect(),
        };
        let recovered = (!node.faulty && node.life > 0).then(|| {
            Ledger::open(node.ledger.copy(&Power::default()), &parts.lineage, node.key, u64::MAX)
        });
        (node.life, node.halt) = (node.life + 1, None);
        let cold = Cold { disk: node.mount.clone(), keep_bytes: self.setup.keep_bytes };
        // A start waits for the cold folder only to rebuild a damaged index.
        node.mount.put(Some(node.cold.clone()));
        let assemble = || Machines::assemble_with(&parts, Some(cold));
        match if node.damaged { assemble() } else { as_actor(assemble) } {
            Ok(machines) => {
                node.machines = Some(machines);
                let from_backup = std::mem::take(&mut node.restored);
                if let Some(recovered) = recovered {
                    self.follow_start(place, &recovered.unwrap().1, from_backup);
                }
            }
            Err(halt) => self.on_halt(place, halt),
        }
    }

    /// Cuts the power. Unsynced writes are lost or torn.
    pub fn crash(&mut self, place: usize) {
        let node = &mut self.nodes[place];
        self.counts.crashes += u64::from(node.is_up() && node.halt.is_none());
        (node.machines, node.life, node.paused) = (None, node.life + 1, false);
        node.contacts.clear();
        node.power.fail_after(None);
        [&node.ledger, &node.cold, &node.checkpoints, &node.proofs]
            .into_iter()
            .for_each(|disk| disk.crash(&mut self.random));
    }

    pub fn restart(&mut self, place: usize) {
        self.crash(place);
        self.start(place);
    }

    pub(super) fn tick(&mut self, place: usize) {
        for actor in 0..ACTORS {
            if !self.nodes[place].paused {
                self.run_actor(place, actor, Input::Tick);
            }
        }
    }

    pub(super) fn run_actor(&mut self, place: usize, actor: usize, input: Input) {
        if let Input::Message(Envelope::Consensus(ToConsensus::Synced(ticket))) = input {
            self.follow_sync(place, ticket);
        }
        let node = &mut self.nodes[place];
        let now = Now {
            monotonic: self.now / 1000,
            wall: (EPOCH + self.now / 1000).saturating_add_signed(node.clock_error),
        };
        let (life, mut out) = (node.life, Outbox::default());
        let Some(machines) = &mut node.machines else { return };
        if let Input::Message(Envelope::Chore(chore)) = input {
            return chore.run().drain().for_each(|envelope| self.route(place, POOL, envelope));
        }
        // Now and then further messages get in before the actor settles.
        let settle = self.random.u8(..8) > 0;
        match as_actor(|| dispatch(machines, actor, input, settle, now, &mut out)) {
            Ok(Work::Done) => {}
            Ok(Work::More) => {
                let delay = self.random.u64(..100);
                self.schedule(
                    delay,
                    Event::Actor { node: place, life, actor, input: Input::Settle },
                );
            }
            Err(halt) => return self.on_halt(place, halt),
        }
        for envelope in out.drain() {
            self.route(place, actor, envelope);
        }
    }

    fn on_halt(&mut self, place: usize, halt: Halt) {
        let node = &mut self.nodes[place];
        if !node.power.has_failed() {
            assert!(
                halt == Halt::Retired || node.faulty || self.lawless,
                "replica-{} stopped: {halt}",
                node.number
            );
            node.halt = Some(halt);
        }
        self.crash(place);
    }

    fn route(&mut self, place: usize, from: usize, envelope: Envelope) {
        if from == CONSENSUS {
            self.follow_consensus(place, &envelope);
        }
        let envelope = match envelope {
            Envelope::Transmit(Transmit::Peers(keys, message)) => {
                return self.transmit(place, keys, message);
            }
            Envelope::Transmit(Transmit::Client(connection, message)) => {
                return self.reply(place, connection, message);
            }
            Envelope::Transmit(Transmit::Dial { contacts, .. }) => {
                return self.nodes[place].contacts = contacts;
            }
            Envelope::Observation(observation) => return self.observe(place, observation),
            other => other,
        };
        match &envelope {
            Envelope::Network(ToNetwork::Status(status)) => {
                self.nodes[place].status = Some(status.clone())
            }
            Envelope::Verifier(ToVerifier::Requests(Origin::Client, _)) if from == EXECUTION => {
                self.counts.undos += 1
            }
            _ => {}
        }
        if matches!(&envelope, Envelope::Chore(chore) if chore.is_cold()) {
            return self.start_cold_chore(place, envelope);
        }
        let slow = self.weather.slow_actors && self.random.u8(..64) == 0;
        let (delay, to) = (self.random.u64(..if slow { 40_000 } else { 200 }), place_of(&envelope));
        let node = &mut self.nodes[place];
        node.arrivals[from][to] = node.arrivals[from][to].max(self.now + delay);
        let (delay, life) = (node.arrivals[from][to] - self.now, node.life);
        self.schedule(
            delay,
            Event::Actor { node: place, life, actor: to, input: Input::Message(envelope) },
        );
    }

    /// Now and then it finds the folder away, or hangs for a long time. Nothing waits behind it.
    fn start_cold_chore(&mut self, place: usize, chore: Envelope) {
        let node = &self.nodes[place];
        node.mount.put((self.random.u8(..16) > 0).then(|| node.cold.clone() as _));
        let longest = if self.random.u8(..32) == 0 { 8_000_000 } else { 20_000 };
        let (delay, life) = (self.random.u64(..longest), node.life);
        self.schedule(
            delay,
            Event::Actor { node: place, life, actor: POOL, input: Input::Message(chore) },
        );
    }

    fn observe(&mut self, place: usize, observation: Observation) {
        let node = &mut self.nodes[place];
        match observation {
            Observation::Committed(batch, _) => {
                self.witness.note_commit(batch, node.number, !node.faulty && !self.lawless)
            }
            Observation::Standing(standing) => {
                node.waiting_requests = standing.waiting_requests;
                if !node.faulty && standing.lineage.current().number > self.lineage.current().number
                {
                    self.lineage = standing.lineage;
                }
            }
            Observation::LeftView { .. } if !node.faulty => self.counts.view_changes += 1,
            Observation::Transfer(_, Some((received, total))) if received + 1 == total => {
                self.counts.transfers += 1
            }
            _ => {}
        }
    }
}
