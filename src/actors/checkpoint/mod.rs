//! Checkpoints: digests and snapshots off the hot path, and serving and fetching state.
//!
//! This actor also makes every write to the store. Since it takes flushes and snapshots in the
//! order sent, the store is never past a checkpoint that is still to be taken, and execution never
//! waits for LMDB.

mod transfer;

pub use crate::actors::messages::ToCheckpoint;

use crate::actors::messages::{ConnectionId, Millis, Observation, ToExecution, ToNetwork};
use crate::actors::runtime::{Halt, Machine, Now, Outbox, Work};
use crate::crypto::PublicKey;
use crate::execution::{Application, genesis_state};
use crate::kv::{
    CheckpointId, Layers, Manifest, Snapshot, Snapshots, Store, StoreError, StorePosition,
};
use crate::net::{CheckpointMessage, PeerMessage, ServerMessage};
use crate::protocol::{Lineage, Refusal, SeqNo};
use std::collections::VecDeque;
use std::sync::Arc;
use transfer::Transfer;

/// Clients whose questions may wait. Further ones are answered "busy".
const MAX_CLIENT_QUESTIONS: usize = 16;
/// Between searches for a successor's first state.
const FIRST_STATE_PAUSE: Millis = 2000;

/// The standard checkpoint machine.
pub struct Checkpointer {
    lineage: Lineage,
    application: Arc<dyn Application>,
    store: Arc<dyn Store>,
    snapshots: Snapshots,
    sources: Option<Vec<PublicKey>>,
    /// The checkpoint that execution waits for.
    wanted: Option<CheckpointId>,
    /// Damaged checkpoints to fetch again when nothing is wanted.
    to_repair: Vec<CheckpointId>,
    /// Checkpoints from before this start that have yet to be read through.
    to_check: Vec<CheckpointId>,
    transfer: Option<Transfer>,
    /// When to look again for a successor's first state, while this replica lacks it.
    first_state_due: Option<Millis>,
    /// One for each asker at most.
    questions: VecDeque<(Asker, CheckpointMessage)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Asker {
    Peer(PublicKey),
    Client(ConnectionId),
}

impl Checkpointer {
    /// Takes over the store's writes and the folder of snapshots.
    pub fn new(
        lineage: &Lineage,
        application: Arc<dyn Application>,
        store: Arc<dyn Store>,
        snapshots: Snapshots,
    ) -> Result<Checkpointer, Halt> {
        let to_check = snapshots.list()?;
        let lacks_first_state =
            lineage.descent().is_some() && !to_check.contains(&CheckpointId::first(lineage));
        Ok(Checkpointer {
            first_state_due: lacks_first_state.then_some(0),
            lineage: lineage.founding(),
            application,
            store,
            snapshots,
            sources: None,
            wanted: None,
            to_repair: Vec::new(),
            to_check,
            transfer: None,
            questions: VecDeque::new(),
        })
    }

    /// Reads from a snapshot. One that turns out damaged is removed, and counts as absent.
    fn read<T>(
        &mut self,
        id: &CheckpointId,
        read: impl FnOnce(&Snapshot) -> Result<T, StoreError>,
    ) -> Result<Option<T>, Halt> {
        match self.snapshots.open(id).and_then(|snapshot| snapshot.as_ref().map(read).transpose()) {
            Err(damage @ StoreError::Damaged(_)) => {
                tracing::error!("{damage}; fetching it from a peer");
                self.snapshots.remove(id)?;
                if *id == CheckpointId::first(&self.lineage) {
                    self.first_state_due = Some(0);
                } else {
                    self.to_repair.push(*id);
                }
                Ok(None)
            }
            other => Ok(other?),
        }
    }

    /// Fills the store from a checkpoint that needs no peer, and says whether there was one.
    fn load_here(&mut self, id: CheckpointId) -> Result<bool, Halt> {
        let (store, position) =
            (self.store.clone(), StorePosition { seq: id.seq, batch: None, checkpoint: id.digest });
        if id.seq.0 > 0 || self.lineage.descent().is_some() {
            return Ok(self
                .read(&id, |snapshot| store.replace(snapshot.entries(), position))?
                .is_some());
        }
        let genesis = self.lineage.genesis();
        let state = || {
            genesis_state(genesis, &*self.application)
                .map_err(|error| Halt::Failed(error.to_string()))
        };
        if Manifest::build(state()?, genesis.parameters.checkpoint_chunk_bytes, |_| Ok(()))?
            .digest()
            != genesis.state_digest
        {
            return Err(Halt::Failed("this application's first state does not match `state_digest` in the genesis; run the code that the genesis was made with".into()));
        }
        store.replace(state()?, position)?;
        Ok(true)
    }

    fn on_peer(
        &mut self,
        peer: PublicKey,
        message: CheckpointMessage,
        now: Now,
    ) -> Result<(), Halt> {
        match (message, &mut self.transfer) {
            (
                question
                @ (CheckpointMessage::FetchManifest(_) | CheckpointMessage::FetchChunk(..)),
                _,
            ) => {
                self.queue(Asker::Peer(peer), question);
            }
            (answer, Some(transfer)) => {
                transfer.on_answer(peer, answer, &self.snapshots, now.monotonic)?
            }
            (_, None) => {}
        }
        Ok(())
    }

    /// Questions wait apart from execution's messages, so that no flood of them can stall a flush.
    /// Says whether there was room.
    fn queue(&mut self, asker: Asker, question: CheckpointMessage) -> bool {
        let is_client = |asker: &Asker| matches!(asker, Asker::Client(_));
        match self.questions.iter().position(|(earlier, _)| *earlier == asker) {
            Some(at) => self.questions[at].1 = question,
            None if is_client(&asker)
                && self.questions.iter().filter(|(other, _)| is_client(other)).count()
                    >= MAX_CLIENT_QUESTIONS =>
            {
                return false;
            }
            None => self.questions.push_back((asker, question)),
        }
        true
    }

    fn answer(
        &mut self,
        asker: Asker,
        question: CheckpointMessage,
        out: &mut Outbox,
    ) -> Result<(), Halt> {
        let reply = match question {
            CheckpointMessage::FetchManifest(id) => CheckpointMessage::Manifest(
                id,
                self.read(&id, |snapshot| Ok(snapshot.manifest().clone()))?,
            ),
            CheckpointMessage::FetchChunk(id, position) => {
                let chunk = self.read(&id, |snapshot| snapshot.chunk(position as usize))?;
                CheckpointMessage::Chunk(id, position, chunk.flatten().map(Into::into))
            }
            CheckpointMessage::Manifest(..) | CheckpointMessage::Chunk(..) => return Ok(()),
        };
        match asker {
            Asker::Peer(peer) => out.send_to(peer, PeerMessage::Checkpoint(reply)),
            Asker::Client(client) => {
                out.send(ToNetwork::ToClient(client, ServerMessage::Checkpoint(Ok(reply))))
            }
        }
        Ok(())
    }

    /// The next checkpoint to fetch. A successor's first state is sought until it is found, even when
    /// execution has no need of it, since audits start there.
    fn next_transfer(&mut self, now: Now, out: &mut Outbox) -> Result<Option<CheckpointId>, Halt> {
        let first = CheckpointId::first(&self.lineage);
        let later = self.wanted.filter(|wanted| *wanted != first);
        if later.is_some() || self.first_state_due.is_none_or(|due| now.monotonic < due) {
            return Ok(later.or(self.to_repair.last().copied()));
        }
        let Some(snapshot) = Snapshot::beside_genesis(&self.lineage) else {
            return Ok(Some(first));
        };
        self.snapshots.import(&snapshot)?;
        self.first_state_due = None;
        self.answer_load(first, out).map(|()| None)
    }

    fn finish_transfer(
        &mut self,
        transfer: Transfer,
        now: Now,
        out: &mut Outbox,
    ) -> Result<(), Halt> {
        let id = transfer.id;
        out.send(Observation::Transfer(id.seq, None));
        self.to_repair.retain(|damaged| *damaged != id);
        let download = transfer.into_complete();
        if id == CheckpointId::first(&self.lineage) {
            if download.is_none() && self.first_state_due == Some(0) {
                let name = crate::files::first_state_name(self.lineage.service());
                tracing::warn!(
                    "no peer has supplied the first state yet; put {name} beside the genesis"
                );
            }
            self.first_state_due = download.is_none().then_some(now.monotonic + FIRST_STATE_PAUSE);
        }
        if let Some(download) = download {
            self.snapshots.finish(download)?;
            tracing::info!("fetched checkpoint {}", id.seq);
        }
        self.answer_load(id, out)
    }

    fn answer_load(&mut self, id: CheckpointId, out: &mut Outbox) -> Result<(), Halt> {
        if self.wanted.take_if(|wanted| *wanted == id).is_some() {
            out.send(ToExecution::Loaded(id, self.load_here(id)?));
        }
        Ok(())
    }
}

impl Machine for Checkpointer {
    type Message = ToCheckpoint;

    fn handle(&mut self, message: ToCheckpoint, now: Now, out: &mut Outbox) -> Result<(), Halt> {
        match message {
            ToCheckpoint::Flush(layers, position) => {
                self.store.apply(&layers, position)?;
                out.send(ToExecution::Flushed(layers.len()));
            }
            ToCheckpoint::Snapshot { seq, batch, layers } => {
                let reader = self.store.reader()?;
                let state = Layers::new(&*reader, layers.iter().map(Arc::as_ref)).scan(&[])?;
                let id = self.snapshots.write(
                    seq,
                    state,
                    self.lineage.genesis().parameters.checkpoint_chunk_bytes,
                )?;
                out.send(ToExecution::Digested(batch, id.digest));
                out.send(Observation::CheckpointTaken(id));
            }
            ToCheckpoint::Load(id) if self.load_here(id)? => {
                out.send(ToExecution::Loaded(id, true))
            }
            ToCheckpoint::Load(id) => (self.wanted, self.transfer) = (Some(id), None),
            ToCheckpoint::Prune(seq) => {
                self.transfer.take_if(|transfer| (SeqNo(1)..seq).contains(&transfer.id.seq));
                self.to_repair.retain(|id| id.seq >= seq);
                self.snapshots.prune(seq)?;
            }
            ToCheckpoint::Sources(sources) => self.sources = Some(sources),
            ToCheckpoint::Peer(peer, message) => self.on_peer(peer, message, now)?,
            ToCheckpoint::Client(client, question) => {
                if !self.queue(Asker::Client(client), question) {
                    out.send(ToNetwork::ToClient(
                        client,
                        ServerMessage::Checkpoint(Err(Refusal::Busy)),
                    ));
                }
            }
        }
        Ok(())
    }

    fn settle(&mut self, now: Now, out: &mut Outbox) -> Result<Work, Halt> {
        if self.transfer.is_none() {
            self.transfer = self.next_transfer(now, out)?.map(Transfer::new);
        }
        if let Some(sources) = &self.sources
            && let Some(ended) =
                self.transfer.take_if(|transfer| transfer.drive(sources, now.monotonic, out))
        {
            self.finish_transfer(ended, now, out)?;
        }
        if let Some((asker, question)) = self.questions.pop_front() {
            self.answer(asker, question, out)?;
        }
        Ok(Work::more_if(!self.questions.is_empty()))
    }

    fn tick(&mut self, _: Now, _: &mut Outbox) -> Result<(), Halt> {
        if let Some(id) = self.to_check.pop() {
            self.read(&id, |snapshot| snapshot.chunks().try_for_each(|chunk| chunk.map(drop)))?;
        }
        Ok(())
    }
}
