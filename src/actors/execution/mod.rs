//! Execution: the state and its overlay. It runs what consensus orders ahead of the commit, and
//! replays from the ledger whatever committed without it.

mod lend;
mod load;
mod running;
mod screen;

pub use crate::actors::messages::{LentState, Loan, Order, Origin, ToExecution};

use crate::actors::messages::{ReadFrom, ToConsensus, ToLedger};
use crate::actors::runtime::{Halt, Machine, Now, Outbox, Work};
use crate::crypto::PublicKey;
use crate::execution::Application;
use crate::kv::{CheckpointId, Store};
use crate::protocol::{Batch, Configuration, Header, Lineage};
use running::{Phase, Running, Step};
use std::collections::VecDeque;
use std::sync::Arc;

/// The standard execution machine.
pub struct Execution {
    lineage: Lineage,
    application: Arc<dyn Application>,
    store: Arc<dyn Store>,
    stage: Stage,
    /// The newest batch that the ledger has committed.
    target: Header,
    /// While a checkpoint is being loaded, the store must not be read.
    loading: Option<CheckpointId>,
    /// The checkpoints that no peer supplied, until replay has caught up.
    unavailable: Vec<CheckpointId>,
    deferred: bool,
    /// The number of the latest read from the ledger, and whether its answer is outstanding.
    read: (u64, bool),
    replay: VecDeque<Arc<Batch>>,
    /// Each with whether it is a proposal of our own.
    orders: VecDeque<(Order, bool)>,
    ready: bool,
    phase: Phase,
}

enum Stage {
    /// The store holds nothing usable.
    Empty,
    Windowing(Box<load::Windowing>),
    Running(Box<Running>),
}

impl Execution {
    /// Starts from whatever `store` holds, given the ledger's newest committed header.
    pub fn new(
        lineage: &Lineage,
        application: Arc<dyn Application>,
        store: Arc<dyn Store>,
        target: Header,
    ) -> Result<Execution, Halt> {
        let position = store.position()?.filter(|position| position.seq <= target.seq);
        Ok(Execution {
            lineage: lineage.founding(),
            application,
            store,
            stage: position.map_or(Stage::Empty, Stage::windowing),
            target,
            loading: None,
            unavailable: Vec::new(),
            deferred: false,
            read: (0, false),
            replay: VecDeque::new(),
            orders: VecDeque::new(),
            ready: false,
            phase: Phase { turn: 0, of: 1 },
        })
    }

    /// Has it flush at other times than the other replicas of `configuration` do.
    pub(in crate::actors) fn taking_turns(
        self,
        configuration: &Configuration,
        me: &PublicKey,
    ) -> Execution {
        let turn = configuration.replica_id(me).map_or(0, |place| place.0.into());
        Execution { phase: Phase { turn, of: configuration.replicas.len() }, ..self }
    }

    fn running(&mut self) -> Option<&mut Running> {
        match &mut self.stage {
            Stage::Running(running) if self.loading.is_none() => Some(running),
            _ => None,
        }
    }

    fn ask_ledger(&mut self, from: ReadFrom, out: &mut Outbox) {
        if !self.read.1 {
            self.read = (self.read.0 + 1, true);
            out.send(ToLedger::Read(self.read.0, from));
        }
    }

    /// Does one batch's worth of work, and says whether it did.
    fn step(&mut self, out: &mut Outbox) -> Result<bool, Halt> {
        if self.loading.is_some() {
            return Ok(false);
        }
        if let Stage::Running(running) = &mut self.stage {
            running.commit_through(&self.target.id(), out);
        }
        if self.deferred || self.load_if_behind(out) {
            return Ok(false);
        }
        let running = match &mut self.stage {
            Stage::Running(running) => running,
            Stage::Windowing(_) => return Ok(self.rebuild_window(out)),
            Stage::Empty => return Ok(false),
        };
        let committed = running.executor.committed().seq;
        if committed >= self.target.seq {
            self.unavailable.clear();
            self.replay.clear();
            return self.obey(out);
        }
        self.replay.retain(|batch| batch.header().seq > committed);
        match self.replay.front() {
            Some(batch) => Ok(running.replay(batch, out)? == Step::Done),
            None => {
                self.ask_ledger(ReadFrom::Batch(committed + 1), out);
                Ok(false)
            }
        }
    }

    fn obey(&mut self, out: &mut Outbox) -> Result<bool, Halt> {
        let (Stage::Running(running), Some((order, own))) = (&mut self.stage, self.orders.front())
        else {
            return Ok(false);
        };
        let step = if *own { running.propose(order, out)? } else { running.execute(order, out)? };
        if step == Step::Done {
            self.orders.pop_front();
        }
        Ok(step == Step::Done)
    }

    fn report_readiness(&mut self, out: &mut Outbox) {
        let (target, near) =
            (self.target.seq, 2 * self.lineage.genesis().parameters.pipeline_depth + 8);
        let executor = self.running().map(|running| &running.executor);
        let next_index = executor
            .filter(|executor| executor.committed().seq + near >= target)
            .map(|executor| executor.head().next_index());
        if std::mem::replace(&mut self.ready, next_index.is_some()) != next_index.is_some() {
            out.send(ToConsensus::ExecutionReady(next_index));
        }
    }
}

impl Machine for Execution {
    type Message = ToExecution;

    fn handle(&mut self, message: ToExecution, now: Now, out: &mut Outbox) -> Result<(), Halt> {
        match message {
            ToExecution::Screen(origin, requests) => self.screen(origin, requests, out)?,
            ToExecution::Recheck(requests) => self.recheck(requests, out)?,
            ToExecution::Execute(order) => self.orders.push_back((*order, false)),
            ToExecution::Propose(order) => self.orders.push_back((*order, true)),
            ToExecution::Defer(deferred) => {
                self.deferred = deferred;
                // Whatever we asked for while that far behind, peers have pruned.
                self.unavailable.retain(|_| !deferred);
            }
            ToExecution::Committed(header) => {
                self.orders.retain(|(order, own)| *own || order.header.seq > header.seq);
                self.target = *header;
            }
            ToExecution::Batches(number, batches) if number == self.read.0 => {
                (self.read.1, self.replay) = (false, batches.into())
            }
            ToExecution::Batches(..) => {}
            ToExecution::Digested(batch, digest) => {
                if let Stage::Running(running) = &mut self.stage {
                    running.on_digested(batch, digest);
                }
            }
            ToExecution::Flushed(layers) => {
                if let Stage::Running(running) = &mut self.stage {
                    running.on_flushed(layers);
                }
            }
            ToExecution::Probe(probe) => {
                if let Some(running) = self.running() {
                    probe.run(&running.executor);
                }
            }
            ToExecution::Lend => {
                if let Some(running) = self.running() {
                    running.lender.on_wanted(&mut running.executor, now.monotonic, out);
                }
            }
            ToExecution::Loaded(checkpoint, loaded) => self.on_loaded(checkpoint, loaded, out),
        }
        Ok(())
    }

    fn settle(&mut self, now: Now, out: &mut Outbox) -> Result<Work, Halt> {
        let worked = self.step(out)?;
        if let Some(running) = self.running() {
            running.tidy(out)?;
            running.flush(now.monotonic, out);
        }
        self.report_readiness(out);
        Ok(Work::more_if(worked))
    }
}
