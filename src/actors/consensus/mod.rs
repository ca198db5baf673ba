//! Consensus: view, last vote, lock, the pipeline and the request pool. It alone signs or opens.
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
mod messages;
mod peers;
mod pool;
mod propose;
mod recall;
mod receive;
mod status;
mod tallies;
mod tree;
mod vote;
mod witness;

pub use messages::{LeaveReason, NewView, ToConsensus};

use super::{Halt, Machine, Millis, Now, Outbox, Work};
use crate::crypto::{PublicKey, SecretKey};
use crate::ledger::{Promises, Recovered};
use crate::net::PrePrepare;
use crate::protocol::{
    BatchId, BatchRef, Epoch, HandoverNotice, Lineage, Parameters, ReplicaId, SeqNo, Tail, View,
};
use std::collections::BTreeMap;
use std::sync::Arc;

/// The standard consensus machine.
pub struct Consensus {
    key: Arc<SecretKey>,
    parameters: Parameters,
    lineage: Lineage,
    handovers: Vec<Arc<HandoverNotice>>,
    epoch: Arc<Epoch>,
    /// Our place in `epoch`, if we have one.
    me: Option<ReplicaId>,
    join: Vec<String>,
    now: Now,

    promises: Promises,
    lock_tail: Tail,
    /// Whether `promises.last_vote` is on the committed chain.
    last_vote_committed: bool,
    /// Until enough peers have said what they hold of our signatures.
    recall: Option<recall::Recall>,
    gate: gate::Gate,

    tree: tree::Tree,
    tallies: tallies::Tallies,
    pool: pool::Pool,
    dues: dues::Dues,
    /// The first pre-prepare seen at each place in this view.
    proposals: BTreeMap<SeqNo, (BatchId, Arc<PrePrepare>)>,
    /// The uncommitted chain that execution has been told to run.
    executing: Vec<BatchId>,
    execution_ready: bool,
    /// Whether execution is making a batch for us.
    proposing: bool,
    /// As primary, what this view's first batch must extend.
    new_view: Option<NewView>,

    peers: peers::Peers,
    fetches: fetch::Fetches,
    chain_sync: catch_up::ChainSync,
    pulse: liveness::Pulse,
    /// Committed batches that the ledger cannot read.
    damaged: Vec<(SeqNo, BatchId)>,
    ending: handover::Ending,
    witness: witness::Witness,
    /// Since when a commit has been put off so that we can vote first.
    holding_back: Option<Millis>,
    retire_at: Option<Millis>,
    /// Set on a commit certificate that contradicts the committed chain.
    forked: bool,
}

impl Consensus {
    /// Resumes from what the ledger recovered.
    pub fn new(key: Arc<SecretKey>, recovered: Recovered, join: Vec<String>) -> Consensus {
        let epoch = recovered.lineage.current().clone();
        let mut consensus = Consensus {
            me: epoch.configuration.replica_id(&key.public()),
            key,
            parameters: recovered.lineage.genesis().parameters,
            lineage: recovered.lineage,
            handovers: recovered.handovers,
            tallies: tallies::Tallies::new(&epoch),
            epoch,
            join,
            now: Now { monotonic: 0, wall: 0 },
            promises: recovered.promises,
            lock_tail: recovered.lock_tail.clone(),
            last_vote_committed: recovered.last_vote_committed,
            recall: Some(recall::Recall::default()),
            dues: dues::Dues::default(),
            gate: gate::Gate::new(recovered.promises),
            pool: pool::Pool::new(recovered.committed.header().next_index()),
            tree: tree::Tree::new(recovered.committed),
            proposals: BTreeMap::new(),
            executing: Vec::new(),
            execution_ready: false,
            proposing: false,
            new_view: None,
            peers: peers::Peers::default(),
            fetches: fetch::Fetches::default(),
            chain_sync: catch_up::ChainSync::default(),
            pulse: liveness::Pulse::default(),
            damaged: Vec::new(),
            ending: handover::Ending::default(),
            witness: witness::Witness::default(),
            holding_back: None,
            retire_at: None,
            forked: false,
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
        self.promises.view
    }

    fn timeout(&self) -> Millis {
        self.epoch.configuration.settings.view_timeout_ms
    }

    /// Our place, if we may sign at present.
    fn signer(&self) -> Option<ReplicaId> {
        let is_sound = !self.promises.amnesia && self.damaged.is_empty() && !self.forked;
        self.me.filter(|_| is_sound && self.recall.is_none())
    }

    fn is_primary(&self) -> bool {
        self.me == Some(self.epoch.configuration.primary(self.view()))
    }

    fn primary_key(&self) -> PublicKey {
        let configuration = &self.epoch.configuration;
        configuration.replicas[usize::from(configuration.primary(self.view()).0)].key
    }

    fn is_in_view(&self, batch: &BatchRef) -> bool {
        batch.configuration == self.epoch.id && batch.view == self.view()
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
            ToConsensus::Costly(requests) => self.dues.note_costs(&requests, &self.pool),
            ToConsensus::Executed(batch) => self.on_executed(batch),
            ToConsensus::Invalid { batch, view, reason } => {
                self.on_invalid(batch, view, reason, out)
            }
            ToConsensus::Proposed { batch, rejected } => self.on_proposed(batch, rejected, out),
            ToConsensus::Configuration(configuration) => {
                self.ending.configuration = Some(*configuration)
            }
            ToConsensus::ExecutionReady(next_index) => self.on_execution_ready(next_index),
            ToConsensus::SignaturesChecked(batch, verdict) => {
                self.on_signatures_checked(batch, verdict.into_inner(), out)
            }
            ToConsensus::Synced(ticket) => self.on_synced(ticket, out)?,
            ToConsensus::Damaged(batches) => self.damaged = batches,
            ToConsensus::Leave { configuration, view, reason }
                if configuration == self.epoch.id =>
            {
                self.move_to(view, reason, out)
            }
            ToConsensus::Leave { .. } => {}
            ToConsensus::NewView(advice) => self.on_new_view(*advice),
            ToConsensus::Forward => self.forward_oldest(out),
        }
        Ok(())
    }

    fn settle(&mut self, now: Now, out: &mut Outbox) -> Result<Work, Halt> {
        self.now = now;
        let epoch = self.epoch.number;
        self.advance(out);
        self.gate.write(self.promises, out);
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
