//! A running replica as a source. What it sends is copied to a local ledger, and audited there.

use super::{AuditError, Fact, Source, Workbench, require};
use crate::client::Client;
use crate::crypto::{PublicKey, random_bytes};
use crate::disk::Disk;
use crate::kv::{CheckpointId, Snapshot, Snapshots};
use crate::ledger::{Commit, Entry, Ledger, SEGMENT_BYTES};
use crate::net::{ChainPiece, CheckpointMessage, ClientMessage, ServerMessage};
use crate::protocol::{
    BatchRef, Demand, Evidence, HandoverNotice, Lineage, Refusal, Salt, Seal, SeqNo, Tail,
};
use std::sync::Arc;
use std::time::Duration;
use tokio::runtime::Handle;

const PATIENCE: Duration = Duration::from_secs(10);
/// Sealing a package reads the whole ledger.
const SEAL_PATIENCE: Duration = Duration::from_secs(600);
const BUSY_PAUSE: Duration = Duration::from_millis(100);
const BUSY_RETRIES: usize = 50;

/// Its methods block, so use it on another thread than the runtime's.
pub struct LiveReplica {
    pub(super) line: Line,
    copy: Ledger,
    snapshots: Snapshots,
}

/// Asks one replica questions, and waits for the answers.
#[derive(Clone)]
pub(super) struct Line {
    pub name: String,
    pub key: PublicKey,
    client: Client,
    runtime: Handle,
}

/// Opens the copy of a ledger on `disk`, starting an empty one if need be.
pub(super) fn open_copy(disk: Arc<dyn Disk>, lineage: &Lineage) -> Result<Ledger, AuditError> {
    // A kill can leave the first segment half written, under another name.
    if disk.list()?.iter().all(|name| name.ends_with(".tmp")) {
        Ledger::create(&*disk, Salt(random_bytes()))?;
    }
    Ok(Ledger::open(disk, lineage, PublicKey([0; 32]), SEGMENT_BYTES)?.0)
}

/// Appends `piece` to `copy` if it follows on, and says whether it did. Only links and handovers
/// are checked here.
pub(super) fn append_piece(copy: &mut Ledger, piece: &ChainPiece) -> Result<bool, AuditError> {
    let mut last = copy.committed();
    for batch in &piece.batches {
        batch.check_hashes()?;
        let after_the_end =
            last.next_configuration.is_some() && batch.header().configuration == last.configuration;
        require(
            batch.header().seq == last.seq + 1 && !after_the_end,
            "it sent other batches than the next of the chain",
        )?;
        if batch.header().parent != last.id() {
            return Ok(false);
        }
        last = batch.header().clone();
    }
    require(!piece.batches.is_empty(), "it sent an empty piece of the chain")?;
    for batch in &piece.batches {
        if let Evidence::First(first) = batch.evidence()
            && let Some(handover) = first.handover.clone()
            // The ledger takes it on trust. A bad one stays in its batch, as evidence.
            && copy.lineage().clone().push(handover.clone()).is_ok()
        {
            copy.append(Entry::Handover(Arc::new(HandoverNotice {
                handover,
                tail: first.tail.clone(),
            })));
        }
        copy.append(Entry::Batch(batch.clone()));
    }
    copy.append(Entry::Commit(Commit { header: last, run: 1, proof: piece.proof.clone() }));
    copy.sync(copy.promises())?;
    Ok(true)
}

impl Line {
    /// One for each replica of the newest configuration that `client` knows.
    pub fn all(client: &Client, runtime: &Handle) -> Vec<Line> {
        let line = |replica: &crate::protocol::Replica| Line {
            name: replica.name.clone(),
            key: replica.key,
            client: client.clone(),
            runtime: runtime.clone(),
        };
        client.overview().lineage.current().configuration.replicas.iter().map(line).collect()
    }

    /// The answer that `pick` finds, or `None` if the replica does not have what was asked for.
    fn ask<T>(
        &self,
        question: ClientMessage,
        patience: Duration,
        pick: impl Fn(ServerMessage) -> Option<Result<T, Refusal>>,
    ) -> Result<Option<T>, AuditError> {
        for _ in 0..BUSY_RETRIES {
            match self
                .runtime
                .block_on(self.client.ask(self.key, question.clone(), patience))
                .and_then(&pick)
            {
                Some(Ok(answer)) => return Ok(Some(answer)),
                Some(Err(Refusal::NotFound)) => return Ok(None),
                Some(Err(Refusal::Busy)) => std::thread::sleep(BUSY_PAUSE),
                Some(Err(refusal)) => return Err(AuditError::unsound(refusal)),
                None => return Err(AuditError::unsound("it does not answer")),
            }
        }
        Err(AuditError::unsound("it is too busy, or that part of its history is unavailable"))
    }

    fn piece_after(&self, seq: SeqNo) -> Result<Option<Arc<ChainPiece>>, AuditError> {
        self.ask(ClientMessage::FetchChain(seq), PATIENCE, |answer| {
            if let ServerMessage::Chain(_, piece) = answer { Some(piece) } else { None }
        })
    }

    /// The facts that `piece` proves.
    fn facts_of(&self, piece: &ChainPiece) -> Result<Vec<Fact>, AuditError> {
        let last = piece
            .batches
            .last()
            .ok_or_else(|| AuditError::unsound("it sent an empty piece of the chain"))?
            .header();
        let knows_it = |overview: &crate::client::Overview| {
            overview.lineage.epoch(&last.configuration).is_ok()
        };
        let lineage =
            self.runtime.block_on(self.client.wait_until(Duration::from_secs(1), knows_it)).lineage;
        Ok(Fact::with_handovers(last, &piece.proof, &lineage.handovers_to(u64::MAX), &lineage)?)
    }

    /// The facts of the newest batch that the replica says it has committed.
    fn head_facts(&self) -> Result<Vec<Fact>, AuditError> {
        let status = self
            .client
            .overview()
            .replicas
            .remove(&self.key)
            .unwrap_or_else(|| Err("it does not answer".into()))
            .map_err(AuditError::Unsound)?;
        self.piece_after(status.committed_seq - 1)?
            .map_or(Ok(Vec::new()), |piece| self.facts_of(&piece))
    }

    pub fn seal(&self, demand: &Demand) -> Result<Option<Box<Seal>>, AuditError> {
        self.ask(ClientMessage::Demand(Box::new(demand.clone())), SEAL_PATIENCE, |answer| {
            if let ServerMessage::Seal(_, seal) = answer { Some(seal) } else { None }
        })
    }

    fn checkpoint_part(
        &self,
        question: CheckpointMessage,
    ) -> Result<Option<CheckpointMessage>, AuditError> {
        self.ask(ClientMessage::Checkpoint(question), PATIENCE, |answer| {
            if let ServerMessage::Checkpoint(part) = answer { Some(part) } else { None }
        })
    }
}

impl LiveReplica {
    /// One for each replica of the newest configuration that `client`, which runs on `runtime`, knows.
    pub fn all(
        client: &Client,
        runtime: &Handle,
        bench: &Workbench,
    ) -> Result<Vec<LiveReplica>, AuditError> {
        let source = |line| {
            Ok(LiveReplica {
                line,
                copy: open_copy(bench.scratch.disk()?, &bench.lineage)?,
                snapshots: Snapshots::new(bench.scratch.disk()?),
            })
        };
        Line::all(client, runtime).into_iter().map(source).collect()
    }
}

impl Source for LiveReplica {
    fn name(&self) -> &str {
        &self.line.name
    }

    fn facts(&mut self, _: &Lineage) -> Result<Vec<Fact>, AuditError> {
        self.line.head_facts()
    }

    fn ledger(&self) -> &Ledger {
        &self.copy
    }

    /// The batch's place bounds how much the replica can make us store.
    fn fetch(&mut self, batch: &BatchRef) -> Result<(), AuditError> {
        while self.copy.committed_seq() < batch.seq
            && let Some(piece) = self.line.piece_after(self.copy.committed_seq())?
        {
            self.line.facts_of(&piece)?;
            require(
                append_piece(&mut self.copy, &piece)?,
                "it sent batches that do not follow each other",
            )?;
        }
        let (mut seq, mut id) = (batch.seq, batch.id);
        while seq.0 > 0 && self.copy.find(seq, &id)?.is_none() {
            let fetched =
                self.line.ask(ClientMessage::FetchBatch(seq, id), PATIENCE, |answer| {
                    if let ServerMessage::Batch(_, batch) = answer { Some(batch) } else { None }
                })?;
            let Some(fetched) = fetched.filter(|fetched| fetched.id() == id) else { break };
            (seq, id) = (seq - 1, fetched.header().parent);
            self.copy.append(Entry::Batch(fetched));
            self.copy.sync(self.copy.promises())?;
        }
        Ok(())
    }

    fn tail(&self, batch: &BatchRef) -> Result<Option<Tail>, AuditError> {
        self.line.ask(ClientMessage::FetchTail(batch.seq, batch.id), PATIENCE, |answer| {
            if let ServerMessage::Tail(_, tail) = answer { Some(tail) } else { None }
        })
    }

    fn checkpoint(&self, id: &CheckpointId) -> Result<Option<Snapshot>, AuditError> {
        let Some(CheckpointMessage::Manifest(_, Some(manifest))) =
            self.line.checkpoint_part(CheckpointMessage::FetchManifest(*id))?
        else {
            return Ok(None);
        };
        require(
            manifest.digest() == id.digest,
            "it sent another checkpoint than the one asked for",
        )?;
        let mut download = self.snapshots.download(*id, manifest)?;
        while let Some(position) = download.wanted() {
            let Some(CheckpointMessage::Chunk(_, _, Some(chunk))) =
                self.line.checkpoint_part(CheckpointMessage::FetchChunk(*id, position as u32))?
            else {
                return Ok(None);
            };
            require(
                download.accept(&chunk)?,
                "it sent a chunk that does not match the checkpoint",
            )?;
        }
        self.snapshots.finish(download)?;
        Ok(self.snapshots.open(id)?)
    }
}
