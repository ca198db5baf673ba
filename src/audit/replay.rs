//! Replays a chain on a scratch store, with the executor that replicas use.

use super::AuditError;
use crate::crypto::Digest;
use crate::execution::{Application, Executor, Invalid, RequestWindow, genesis_state};
use crate::kv::{LmdbStore, OwnedEntries, Store, StoreError, StorePosition};
use crate::protocol::{Batch, Header, Lineage, Parameters};
use std::sync::Arc;
use tempfile::TempDir;

/// Address space for the scratch store; only what is used takes room.
const MAP_BYTES: usize = 256 << 30;
const FLUSH_BYTES: usize = 64 << 20;

/// Checks batches, one after another, against their own execution.
pub struct Replayer {
    executor: Executor,
    parameters: Parameters,
    /// The digest of the newest checkpoint.
    checkpoint: Digest,
    store: Arc<LmdbStore>,
    _folder: TempDir,
}

impl Replayer {
    /// Starts before the first batch.
    pub fn from_genesis(
        lineage: &Lineage,
        application: Arc<dyn Application>,
    ) -> Result<Replayer, AuditError> {
        let genesis = lineage.genesis();
        let state = genesis_state(genesis, &*application)?;
        let replayer = Replayer::from_state(
            lineage,
            application,
            genesis.header(),
            state,
            RequestWindow::default(),
        )?;
        if replayer.checkpoint != genesis.state_digest {
            return Err(AuditError::Other("the application's first state does not match `state_digest` in the genesis; use the code that the genesis was made with".into()));
        }
        Ok(replayer)
    }

    /// Starts after the checkpoint batch `header`, with `state` and the request ids in `window`.
    pub fn from_state(
        lineage: &Lineage,
        application: Arc<dyn Application>,
        header: Header,
        state: OwnedEntries,
        window: RequestWindow,
    ) -> Result<Replayer, StoreError> {
        let folder = tempfile::tempdir()?;
        let store = Arc::new(LmdbStore::open(folder.path(), MAP_BYTES)?);
        store.replace(
            state,
            StorePosition { seq: header.seq, batch: None, checkpoint: Digest::ZERO },
        )?;
        let executor = Executor::new(lineage, application, store.clone(), header, window);
        Ok(Replayer {
            checkpoint: executor.state_digest()?,
            executor,
            parameters: lineage.genesis().parameters,
            store,
            _folder: folder,
        })
    }

    /// The executor, which has every batch applied so far.
    pub fn executor(&self) -> &Executor {
        &self.executor
    }

    /// Executes the next batch, which must be well-formed. Clients' signatures are not checked here.
    pub fn apply(&mut self, batch: &Batch) -> Result<Result<(), Invalid>, StoreError> {
        let header = batch.header();
        if header.new_checkpoint.is_some_and(|claimed| claimed != self.checkpoint) {
            return Ok(Err(Invalid::Mismatch("new_checkpoint")));
        }
        if let Err(invalid) = self.executor.execute(header, batch.evidence(), batch.requests())? {
            return Ok(Err(invalid));
        }
        self.executor.commit();
        if self.parameters.is_checkpoint(header.seq) {
            self.checkpoint = self.executor.state_digest()?;
        }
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
}
