//! Makes the standard machines from a replica's key and storage.

use super::checkpoint::{Checkpointer, ToCheckpoint};
use super::consensus::{Consensus, ToConsensus};
use super::execution::{Execution, ToExecution};
use super::ledger_writer::{LedgerWriter, ToLedger};
use super::network::{Network, ToNetwork};
use super::verifier::{SignatureCheck, ToVerifier, Verifier, VerifierToken};
use super::view_change::{ToViewChange, ViewChanger};
use super::{BoxedMachine, Halt};
use crate::crypto::SecretKey;
use crate::disk::Disk;
use crate::execution::Application;
use crate::kv::{Snapshots, Store};
use crate::ledger::Ledger;
use crate::protocol::{Header, Lineage};
use std::sync::Arc;

/// What a replica is made from.
#[derive(Clone)]
pub struct Parts {
    pub key: Arc<SecretKey>,
    /// The genesis.
    pub lineage: Lineage,
    pub application: Arc<dyn Application>,
    pub store: Arc<dyn Store>,
    pub ledger_disk: Arc<dyn Disk>,
    pub checkpoint_disk: Arc<dyn Disk>,
    pub proof_disk: Arc<dyn Disk>,
    pub signatures: Arc<dyn SignatureCheck>,
    pub segment_bytes: u64,
    /// Peer addresses to ask for the current configuration, for a replica that is not a founder.
    pub join: Vec<String>,
}

/// One machine for each place.
pub struct Machines {
    pub consensus: BoxedMachine<ToConsensus>,
    pub view_change: BoxedMachine<ToViewChange>,
    pub execution: BoxedMachine<ToExecution>,
    pub ledger_writer: BoxedMachine<ToLedger>,
    pub verifier: BoxedMachine<ToVerifier>,
    pub checkpoint: BoxedMachine<ToCheckpoint>,
    pub network: BoxedMachine<ToNetwork>,
    /// For whichever machine replaces the verifier.
    pub verifier_token: VerifierToken,
    /// The last committed batch that the disks held.
    pub committed: Header,
}

impl Machines {
    /// Recovers from the disks, and makes the standard machine for each place.
    pub fn assemble(parts: &Parts) -> Result<Machines, Halt> {
        let key = parts.key.public();
        let (ledger, recovered) =
            Ledger::open(parts.ledger_disk.clone(), &parts.lineage, key, parts.segment_bytes)?;
        let lineage = recovered.lineage.clone();
        let committed = recovered.committed.header().clone();
        let snapshots = Snapshots::new(parts.checkpoint_disk.clone());
        Ok(Machines {
            view_change: Box::new(ViewChanger::default()),
            execution: Box::new(Execution::new(
                &lineage,
                parts.application.clone(),
                parts.store.clone(),
                committed.clone(),
            )?),
            ledger_writer: Box::new(LedgerWriter::new(
                ledger,
                parts.key.clone(),
                parts.proof_disk.clone(),
            )),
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
