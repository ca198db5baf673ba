//! Makes the standard machines from a replica's key and storage.

use crate::actors::checkpoint::Checkpointer;
use crate::actors::consensus::Consensus;
use crate::actors::execution::Execution;
use crate::actors::ledger_writer::{Cold, LedgerWriter};
use crate::actors::messages::VerifierToken;
use crate::actors::network::Network;
use crate::actors::runtime::{Halt, Machines};
use crate::actors::verifier::Verifier;
use crate::actors::view_change::ViewChanger;
use crate::crypto::SecretKey;
use crate::disk::Disk;
use crate::execution::Application;
use crate::kv::{Snapshots, Store};
use crate::ledger::Ledger;
use crate::protocol::Lineage;
use crate::signatures::SignatureCheck;
use std::sync::Arc;

/// What a replica is made from.
#[derive(Clone)]
pub struct Parts {
    /// The replica's own key.
    pub key: Arc<SecretKey>,
    /// The genesis.
    pub lineage: Lineage,
    /// The service's built-in logic.
    pub application: Arc<dyn Application>,
    /// The committed state, as far as it has been flushed.
    pub store: Arc<dyn Store>,
    /// Holds the log and its index.
    pub ledger_disk: Arc<dyn Disk>,
    /// Holds the snapshots.
    pub checkpoint_disk: Arc<dyn Disk>,
    /// Holds the proofs that the replica saves.
    pub proof_disk: Arc<dyn Disk>,
    /// Checks signatures for the verifier.
    pub signatures: Arc<dyn SignatureCheck>,
    /// The size past which the log starts a new segment.
    pub segment_bytes: u64,
    /// Peer addresses to ask for the current configuration, for a replica that is not a founder.
    pub join: Vec<String>,
}

impl Machines {
    /// Recovers from the disks, and makes the standard machine for each place.
    pub fn assemble(parts: &Parts) -> Result<Machines, Halt> {
        Machines::assemble_with(parts, None)
    }

    /// The same, for a replica that may have a `cold` folder.
    pub fn assemble_with(parts: &Parts, cold: Option<Cold>) -> Result<Machines, Halt> {
        let (key, cold_disk) = (parts.key.public(), cold.as_ref().map(|cold| cold.disk.clone()));
        let (ledger, recovered) = Ledger::open_with(
            parts.ledger_disk.clone(),
            cold_disk,
            &parts.lineage,
            key,
            parts.segment_bytes,
        )?;
        let lineage = recovered.lineage.clone();
        let committed = recovered.committed.header().clone();
        let snapshots = Snapshots::new(parts.checkpoint_disk.clone());
        Ok(Machines {
            view_change: Box::new(ViewChanger::default()),
            execution: Box::new(
                Execution::new(
                    &lineage,
                    parts.application.clone(),
                    parts.store.clone(),
                    committed.clone(),
                )?
                .taking_turns(&lineage.current().configuration, &key),
            ),
            ledger_writer: Box::new(
                LedgerWriter::new(ledger, parts.key.clone(), parts.proof_disk.clone())
                    .with_cold(cold)?,
            ),
            verifier: Box::new(Verifier::new(
                lineage.clone(),
                parts.signatures.clone(),
                VerifierToken::new(),
            )),
            checkpoint: Box::new(Checkpointer::new(
                &lineage,
                parts.application.clone(),
                parts.store.clone(),
                snapshots,
            )?),
            network: Box::new(Network::new(lineage, key, &committed)),
            consensus: Box::new(Consensus::new(parts.key.clone(), recovered, parts.join.clone())),
            verifier_token: VerifierToken::new(),
            committed,
        })
    }
}
