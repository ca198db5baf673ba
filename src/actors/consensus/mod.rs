//! Consensus: view, last vote, lock, the pipeline and the request pool. It alone signs or opens,
//! and `signer` has the rules for that.
//!
//! Handlers only record what arrived. `advance` then applies each rule of the protocol
//! to the new state, so no rule depends on the order in which messages came.

mod catch_up;
mod commit;
mod dues;
mod fetch;
mod gate;
mod handover;
mod liveness;
mod peers;
mod pool;
mod propose;
mod recall;
mod receive;
mod remind;
mod send;
mod signer;
mod status;
mod tallies;
mod tree;
mod vote;
mod witness;

pub use crate::actors::messages::{LeaveReason, NewView, ToConsensus};

use crate::actors::messages::{Millis, ToNetwork};
use crate::actors::runtime::{Halt, Machine, Now, Outbox, Work};
use crate::crypto::{PublicKey, SecretKey};
use crate::ledger::Recovered;
use crate::net::PrePrepare;
use crate::protocol::{BatchId, BatchRef, Epoch, Lineage, Parameters, SeqNo, View};
use std::collections::BTreeMap;
use std::sync::Arc;

/// The standard consensus machine.
pub struct Consensus {
    parameters: Parameters,
    lineage: Lineage,
    epoch: Arc<Epoch>,
    now: Now,

    signer: signer::Signer,
    tree: tree::Tree,
    tallies: tallies::Tallies,
    pool: pool::Pool,
    peers: peers::Peers,
    /// The first pre-prepare seen at each place in this view.
    proposals: BTreeMap<SeqNo, (BatchId, Arc<PrePrepare>)>,
    /// The uncommitted chain that execution has been told to run.
    executing: Vec<BatchId>,

    // Each of these is private to the file that defines it.
    lead: propose::Lead,
    hold_back: commit::HoldBack,
    succession: handover::Succession,
    fetches: fetch::Fetches,
    chain_sync: catch_up::ChainSync,
    pulse: liveness::Pulse,
    report: status::Report,
    dues: dues::Dues,
    witness: witness::Witness,
}

impl Consensus {
    /// Resumes from what the ledger recovered.
    pub fn new(key: Arc<SecretKey>, recovered: Recovered, join: Vec<String>) -> Consensus {
        let epoch = recovered.lineage.current().clone();
        let mut consensus = Consensus {
            signer: signer::Signer::new(key, &recovered),
            parameters: recovered.lineage.genesis().parameters,
            lineage: recovered.lineage,
            tallies: tallies::Tallies::new(&epoch),
            epoch,
            now: Now { monotonic: 0, wall: 0 },
            pool: pool::Pool::new(recovered.committed.header().next_index()),
            tree: tree::Tree::new(recovered.committed),
            peers: peers::Peers::default(),
            proposals: BTreeMap::new(),
            executing: Vec::new(),
            lead: propose::Lead::default(),
            hold_back: commit::HoldBack::default(),
            succession: handover::Succession::new(recovered.handovers, join),
            fetches: fetch::Fetches::default(),
            chain_sync: catch_up::ChainSync::default(),
            pulse: liveness::Pulse::default(),
            report: status::Report::default(),
            dues: dues::Dues::default(),
            witness: witness::Witness::default(),
        };
        consensus.tallies.add_tail(&recovered.lock_tail);
        for (header, openings) in recovered.certificates {
            consensus.tallies.add_commit_certificate(&header.reference(), &openings);
            consensus.tallies.learn_header(&header);
        }
        recovered.pending.into_iter().for_each(|batch| consensus.tree.restore(batch));
        consensus
    }

    /// Applies every rule that can now fire.
    fn advance(&mut self, out: &mut Outbox) {
        self.finish_recall(out);
        self.look_for_misbehaviour(out);
        self.connect_batches(out);
        self.commit_certified(out);
        self.execute_branch(out);
        self.vote(out);
        self.open();
        self.propose(out);
    }

    fn view(&self) -> View {
        self.signer.view()
    }

    fn timeout(&self) -> Millis {
        self.epoch.configuration.settings.view_timeout_ms
    }

    fn may_sign(&self) -> bool {
        self.signer.signs_as().is_some()
    }

    fn is_primary(&self) -> bool {
        self.signer.place() == Some(self.epoch.configuration.primary(self.view()))
    }

    fn primary_key(&self) -> PublicKey {
        let configuration = &self.epoch.configuration;
        configuration.replicas[usize::from(configuration.primary(self.view()).0)].key
    }

    fn is_in_view(&self, batch: &BatchRef) -> bool {
        self.signer.is_in_view(batch)
    }

    /// Whether a batch of the current view has committed.
    fn is_settled(&self) -> bool {
        self.is_in_view(&self.tree.committed().reference())
    }
}

impl Machine for Consensus {
    type Message = ToConsensus;

    fn handle(&mut self, message: ToConsensus, now: Now, out: &mut Outbox) -> Result<(), Halt> {
        self.now = now;
        match message {
            ToConsensus::Peer(from, message) => self.on_peer(from, message.into_inner(), out),
            ToConsensus::Connected(peer) => self.on_connected(peer, out),
            ToConsensus::Fresh { requests, forwarder } => {
                self.on_fresh(requests.into_inner(), forwarder, out)
            }
            ToConsensus::Stale(requests) => {
                requests.iter().for_each(|request| self.pool.remove(request))
            }
            ToConsensus::Recheck => self.recheck_pool(out),
            ToConsensus::Costly(requests) => {
                self.dues.note_costs(&requests, &mut self.pool, &self.epoch.configuration)
            }
            ToConsensus::Executed(batch) => self.on_executed(batch),
            ToConsensus::Invalid { batch, view, reason } => {
                self.on_invalid(batch, view, reason, out)
            }
            ToConsensus::Proposed { batch, rejected } => self.on_proposed(batch, rejected, out),
            ToConsensus::Configuration(configuration) => {
                self.succession.note_configuration(*configuration)
            }
            ToConsensus::ExecutionReady(next_index) => self.on_execution_ready(next_index),
            ToConsensus::SignaturesChecked(batch, verdict) => {
                self.on_signatures_checked(batch, verdict.into_inner(), out)
            }
            ToConsensus::Synced(ticket) => self.on_synced(ticket, out)?,
            ToConsensus::Damaged(batches) => self.signer.set_damaged(batches),
            ToConsensus::Leave { configuration, view, reason }
                if configuration == self.epoch.id =>
            {
                self.move_to(view, reason, out)
            }
            ToConsensus::Leave { .. } => {}
            ToConsensus::NewView(advice) => self.on_new_view(*advice),
            ToConsensus::Forward => self.forward_oldest(out),
            ToConsensus::TellLock => out.send(ToNetwork::Lock(
                self.may_sign().then(|| (self.epoch.id, self.signer.lock())),
            )),
        }
        Ok(())
    }

    fn settle(&mut self, now: Now, out: &mut Outbox) -> Result<Work, Halt> {
        self.now = now;
        let epoch = self.epoch.number;
        self.advance(out);
        self.signer.write(out);
        // A handover resets the state that the earlier rules looked at.
        Ok(Work::more_if(self.epoch.number != epoch))
    }

    fn tick(&mut self, now: Now, out: &mut Outbox) -> Result<(), Halt> {
        self.now = now;
        self.keep_alive(out);
        self.fetch_missing(out);
        self.sync_chain(out);
        self.expire_requests(out);
        self.retire_when_due()
    }
}
