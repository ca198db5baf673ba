//! Replays a chain on a scratch store, with the executor that replicas use.

use super::{AuditError, FirstState, Workbench, require};
use crate::crypto::Digest;
use crate::execution::{Executor, Invalid, RequestWindow};
use crate::kv::{OwnedEntries, Snapshots, Store, StoreError, StorePosition};
use crate::protocol::{Batch, Header};
use std::sync::Arc;

const FLUSH_BYTES: usize = 64 << 20;

/// Checks batches, one after another, against their own execution.
pub(super) struct Replayer {
    pub executor: Executor,
    /// The digest of the newest checkpoint.
    checkpoint: Digest,
    store: Arc<dyn Store>,
}

impl Replayer {
    pub fn from_genesis(bench: &Workbench, first: &FirstState) -> Result<Replayer, AuditError> {
        let (origin, genesis) = (bench.lineage.origin().clone(), bench.lineage.genesis());
        let state = first.entries(genesis, &*bench.application)?;
        Replayer::from_state(bench, origin, state, genesis.state_digest, RequestWindow::default()).map_err(|error| match error {
            AuditError::Unsound(_) => AuditError::Other("the application's first state does not match `state_digest` in the genesis; use the code that the genesis was made with".into()),
            other => other,
        })
    }

    /// Has no state, and must be given no batch.
    pub fn idle(bench: &Workbench) -> Result<Replayer, AuditError> {
        let (store, origin) = (bench.scratch.store()?, bench.lineage.origin().clone());
        let (application, window) = (bench.application.clone(), RequestWindow::default());
        let executor = Executor::new(&bench.lineage, application, store.clone(), origin, window);
        Ok(Replayer { executor, checkpoint: Digest::ZERO, store })
    }

    /// Starts after the checkpoint batch `header`, from a `state` that must have this `digest`.
    pub fn from_state(
        bench: &Workbench,
        header: Header,
        state: OwnedEntries,
        digest: Digest,
        window: RequestWindow,
    ) -> Result<Replayer, AuditError> {
        let store = bench.scratch.store()?;
        store
            .replace(state, StorePosition { seq: header.seq, batch: None, checkpoint: digest })
            .map_err(blame_the_data)?;
        let executor =
            Executor::new(&bench.lineage, bench.application.clone(), store.clone(), header, window);
        require(executor.state_digest()? == digest, "the checkpoint does not match its digest")?;
        Ok(Replayer { executor, checkpoint: digest, store })
    }

    /// Executes the next batch. Clients' signatures are not checked here. After a checkpoint
    /// batch, [`take_checkpoint`](Self::take_checkpoint) must come next.
    pub fn apply(&mut self, batch: &Batch) -> Result<Result<(), Invalid>, AuditError> {
        let header = batch.header();
        require(
            header.first_index == self.executor.head().next_index(),
            "the batches' indices do not follow each other",
        )?;
        if header.new_checkpoint.is_some_and(|claimed| claimed != self.checkpoint) {
            return Ok(Err(Invalid::Mismatch("new_checkpoint")));
        }
        if let Err(invalid) = self.executor.replay(batch).map_err(blame_the_data)? {
            return Ok(Err(invalid));
        }
        self.executor.commit();
        if self.executor.overlay().unflushed_bytes() >= FLUSH_BYTES {
            let layers = self.executor.overlay().freeze();
            self.store.apply(
                &layers,
                StorePosition {
                    seq: header.seq,
                    batch: Some(batch.id()),
                    checkpoint: self.checkpoint,
                },
            )?;
            self.executor.overlay().release(layers.len());
        }
        Ok(Ok(()))
    }

    /// Computes the digest that a later header must carry, saving the state in `snapshots` if given.
    pub fn take_checkpoint(&mut self, snapshots: Option<&Snapshots>) -> Result<(), AuditError> {
        self.checkpoint = match snapshots {
            Some(snapshots) => self.executor.save_checkpoint(snapshots)?.digest,
            None => self.executor.state_digest()?,
        };
        Ok(())
    }
}

/// A scratch store is damaged only by what was put in it.
fn blame_the_data(error: StoreError) -> AuditError {
    match error {
        StoreError::Damaged(_) => {
            AuditError::unsound("the checkpoint is not a state of this service")
        }
        StoreError::Rules(unknown) => unknown.into(),
        other => other.into(),
    }
}
