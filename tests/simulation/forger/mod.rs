//! The forger holds a quorum's keys and runs none of the replica's code, so it can sign what that
//! code would never make. This file has it write a history; `voice` has it speak.

mod bundles;
mod damage;
mod voice;

use crate::common::forge::Forge;
use crate::common::founders::{client_key, number_of, replica_key};
use crate::world::World;
use iaccf::execution::apps::Kv;
use iaccf::execution::governance::Action;
use iaccf::execution::wasm::{ModuleInfo, Runtime};
use iaccf::protocol::{Batch, BatchId, Blob, Receipt, Request, View};
use serde_json::json;
use std::collections::BTreeSet;
use std::sync::Arc;

/// The numbers of the keys that it makes up start here.
const THROW_AWAY: usize = 40;

pub struct Forger {
    pub forge: Forge,
    /// How many of its batches came from the real service.
    inherited: usize,
    /// How many it has told the replicas of.
    published: usize,
    /// How many it has told the witness of.
    recorded: usize,
    /// The tainted batches that need no execution to be refused.
    malformed: BTreeSet<BatchId>,
    /// Whether it has made a batch on which it cannot build.
    is_stuck: bool,
}

/// A module whose one procedure gives `digit`.
fn module(digit: u8) -> Vec<u8> {
    let text = format!(
        r#"(module (import "iaccf_v1" "result" (func $result (param i32 i32)))
            (memory (export "memory") 1) (data (i32.const 0) "{digit}")
            (func (export "ask") (call $result (i32.const 0) (i32.const 1))))"#
    );
    wat::parse_str(text).unwrap()
}

impl Forger {
    /// Takes over the real chain as far as `prefix`, and a quorum of the keys in office there.
    pub fn seize(world: &mut World, prefix: &[Arc<Batch>]) -> Forger {
        let epoch = world.lineage.epoch(&prefix[prefix.len() - 1].header().configuration).unwrap();
        let (replicas, quorum) = (&epoch.configuration.replicas, epoch.configuration.quorum());
        let count = if world.random.u8(..8) == 0 { replicas.len() } else { quorum };
        let mut forge = Forge::at_genesis(world.lineage.founding(), Arc::new(Kv));
        forge.signers = world
            .random
            .choose_multiple(replicas.iter().map(|replica| number_of(&replica.key)), count);
        prefix.iter().for_each(|batch| forge.adopt(batch));
        world.lawless = true;
        forge.signers.iter().for_each(|number| world.nodes[*number].faulty = true);
        let inherited = prefix.len();
        Forger {
            forge,
            inherited,
            published: inherited,
            recorded: inherited,
            malformed: BTreeSet::new(),
            is_stuck: false,
        }
    }

    /// Stops its replicas, and speaks in their place from now on.
    pub fn impersonate(&self, world: &mut World) {
        for node in 0..world.nodes.len() {
            if world.nodes[node].faulty {
                world.crash(node);
                world.nodes[node].overheard = Some(Vec::new());
            }
        }
    }

    /// The first view after `view` whose primary's key it holds.
    fn own_view_after(&self, view: View) -> View {
        let configuration = &self.forge.lineage.current().configuration;
        let is_own = |view: &View| {
            let primary = configuration.replica(configuration.primary(*view)).unwrap();
            self.forge.signers.contains(&number_of(&primary.key))
        };
        (1..).map(|step| view + step).find(is_own).unwrap()
    }

    /// Starts a view that it leads, above any that a replica is in.
    pub fn take_the_lead(&mut self, world: &World) {
        if !self.is_stuck {
            let reached = world.nodes.iter().filter_map(|node| Some(node.status.as_ref()?.view));
            let view = reached.chain([self.forge.tip.header().view]).max().unwrap();
            self.forge.start_view(self.own_view_after(view));
        }
    }

    /// Requests for one batch: often a client's, and last one of its own, which is sure to run.
    fn requests(&mut self, world: &mut World) -> Vec<Request> {
        let (client, value) = (world.random.usize(..world.setup.clients), world.operations.len());
        let arguments =
            json!({ "key": format!("k{}", value % 4), "value": format!("forged {value}") });
        let mut requests = Vec::from_iter(self.clients_bundle(world, client));
        if requests.is_empty() && world.random.bool() {
            requests.push(self.forge.request(client_key(client), "kv.put", arguments));
            world.submit(client, requests[0].clone());
        }
        requests.push(self.forge.request(client_key(7), "kv.get", json!({ "key": "k0" })));
        requests
    }

    /// Adds batches that are faultless in themselves, some at the very edge of a limit.
    pub fn carry_on(&mut self, world: &mut World, batches: u64) {
        for _ in (0..batches).filter(|_| !self.is_stuck).collect::<Vec<_>>() {
            match world.random.u8(..24) {
                0 => self.take_the_lead(world),
                1 => self.touch_a_limit(world),
                _ => {
                    let requests = self.requests(world);
                    self.forge.add(&requests);
                }
            }
        }
    }

    /// Has the members change the configuration, as they may.
    pub fn reconfigure(&mut self, world: &mut World) {
        if !self.is_stuck
            && !self.forge.tip.has_ended()
            && self.forge.signers.iter().all(|number| *number < THROW_AWAY)
        {
            let clock_tolerance_ms = Some(30_000 + self.forge.height().0);
            self.forge.pass(&[Action::SetTimeouts { view_timeout_ms: None, clock_tolerance_ms }]);
            self.take_the_lead(world);
        }
    }

    /// Hands over, with no vote, to a key that nobody answers for.
    pub fn usurp(&mut self, world: &mut World) {
        if !self.is_stuck {
            let node = world.add_node(THROW_AWAY + world.nodes.len());
            (world.nodes[node].faulty, world.nodes[node].overheard) = (true, Some(Vec::new()));
            self.forge.usurp(world.nodes[node].number);
            world.forgeries.tainted.insert(self.forge.tip.header().parent);
        }
    }

    /// Installs a module, and has the next checkpoint hold its code under the hash of the next version.
    pub fn misfile_a_module(&mut self) {
        self.forge.pass(&[Action::InstallModule { name: "m".into(), code: Blob(module(1)) }]);
        let record =
            iaccf::crypto::encode(&ModuleInfo::of(&module(2), &Runtime::default()).unwrap());
        self.forge.false_writes.insert(b"\0module/m"[..].into(), Some(record.into()));
    }

    /// Calls the module, upgrades it, and calls it until no checkpoint from before is named any more.
    pub fn upgrade_the_module(&mut self, world: &World) {
        let ask = |forge: &mut Forge| forge.call(client_key(7), "m.ask", "{}").unwrap();
        ask(&mut self.forge);
        self.forge.pass(&[Action::UpgradeModule { name: "m".into(), code: Blob(module(2)) }]);
        (0..=2 * world.setup.parameters.checkpoint_interval).for_each(|_| _ = ask(&mut self.forge));
    }

    /// Tells the witness of its new batches and votes, as though they had been sent.
    fn record(&mut self, world: &mut World) {
        for batch in
            &self.forge.batches[std::mem::replace(&mut self.recorded, self.forge.batches.len())..]
        {
            world.witness.note_batch(batch);
            let Ok(epoch) = self.forge.lineage.epoch(&batch.header().configuration) else {
                continue;
            };
            for opening in &self.forge.certificate(&batch.id()).0 {
                let key = epoch.configuration.replica(opening.replica).unwrap().key;
                let prepare = iaccf::net::PeerMessage::Prepare(
                    batch.reference(),
                    iaccf::protocol::Ballot::vote(opening),
                );
                world.witness.note_message(key, &prepare);
            }
        }
    }

    /// Leaves its data and some receipts where an audit can find them.
    pub fn leave_evidence(&mut self, world: &mut World) {
        self.record(world);
        let forge = &self.forge;
        for (batch, place) in forge.batches.iter().zip(1..).skip(self.inherited) {
            let commit = iaccf::protocol::CommitProof::direct(forge.certificate(&batch.id()));
            let receipt =
                Receipt::assemble(batch, batch.header().first_index, commit, &forge.lineage);
            let is_evidence =
                |receipt: &Receipt| iaccf::audit::Fact::of_receipt(receipt, &forge.lineage).is_ok();
            if place + 2 > forge.batches.len() || world.random.u8(..6) == 0 {
                world.forgeries.receipts.extend(receipt.filter(is_evidence));
            }
        }
        world.forgeries.lineage = Some(forge.lineage.clone());
        world.forgeries.disks =
            Some([forge.bare_ledger(forge.batches.len(), true), forge.checkpoints.clone()]);
    }

    /// Fails if a correct replica voted for a damaged batch, or for any that follows a malformed one.
    /// Returns whether one voted for a history that it had skipped a fault in.
    pub fn check_votes(&self, world: &World) -> bool {
        let (mut after_malformed, mut after_fault, mut skipped) = (false, false, false);
        for batch in &self.forge.batches[self.inherited..] {
            let is_tainted = world.forgeries.tainted.contains(&batch.id());
            after_malformed |= self.malformed.contains(&batch.id());
            let mut correct = world.nodes.iter().filter(|node| !node.faulty);
            let has_vote = correct.any(|node| {
                let signed = world.witness.signed.get(&replica_key(node.number).public());
                signed.is_some_and(|signed| signed.votes.contains_key(&batch.reference()))
            });
            assert!(
                !(has_vote && (is_tainted || after_malformed)),
                "a correct replica voted for a forgery"
            );
            skipped |= has_vote && after_fault;
            after_fault |= is_tainted;
        }
        skipped
    }
}
