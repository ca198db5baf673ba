//! The mailbox of the ledger writer actor.

use super::{ConnectionId, Letter, Probe};
use crate::crypto::PublicKey;
use crate::ledger::{Entry, Ledger, Promises};
use crate::net::ClientMessage;
use crate::protocol::{Batch, BatchId, Charge, Index, Request, SeqNo};
use std::sync::Arc;

/// A message for the ledger writer.
///
/// # Contract
///
/// | Receives | Must send |
/// |---|---|
/// | `Write` | After the sync, `Synced` to consensus, and `Committed` to execution if the chain grew |
/// | `Read` | `Batches` to execution |
/// | `Search`, `Announce` | `Ran`, `Refuse` or `Committed` to the network |
/// | `ServeChain`, `ServeBatch`, `ServeClient` | The answer, through the network |
/// | `ReadFeed` | `Feed` to the network |
/// | `Repair` | `Damaged` to consensus, as it does whenever that list changes |
/// | `SaveProof` | Nothing; it keeps the proof |
///
/// It must never acknowledge before the sync, retry a failed write, delete a batch or tail, serve damaged data, seal less
/// than a whole chain, wait for the cold folder, or say "not found" of what lies there.
///
/// A `Probe` from the admin server is a brief look at its data, which it may drop.
#[derive(Debug)]
#[non_exhaustive]
pub enum ToLedger {
    /// From consensus: append these, and answer `Synced(ticket)` once they and the promises are
    /// durable. Unless a message waits for that, which `urgent` says, the sync may be put off.
    Write {
        /// Counts up.
        ticket: u64,
        /// In the order of appending.
        entries: Vec<Entry>,
        /// As they stand after these entries.
        promises: Box<Promises>,
        /// Whether a message waits for the sync.
        urgent: bool,
    },
    /// From consensus: a good copy of a damaged batch.
    Repair(Arc<Batch>),
    /// From execution: send some committed batches, under this number.
    Read(u64, ReadFrom),
    /// From execution: find out whether these requests ran before their window passed.
    Search(Vec<Request>),
    /// From the network: announce the committed batches that hold these indices, with proofs.
    Announce(Vec<Index>),
    /// From the network: send a peer the committed batches after this one.
    ServeChain(PublicKey, SeqNo),
    /// From consensus: send a peer a batch that is no longer in memory.
    ServeBatch(PublicKey, SeqNo, BatchId),
    /// From the network: answer a query of a client that has the right to read.
    ServeClient(ConnectionId, ClientMessage),
    /// From consensus: keep a proof of misbehaviour.
    SaveProof(Box<Charge>),
    /// From the admin server.
    Probe(Probe<Ledger>),
    /// From the network: read the committed batches after this one, for the clients that watch.
    ReadFeed(SeqNo),
    /// From the admin server: a `Probe` that needs the cold folder.
    ProbeHistory(Probe<Ledger>),
    /// From a chore of its own.
    ChoreEnded,
}

/// Where a read starts.
#[derive(Clone, Copy, Debug)]
pub enum ReadFrom {
    /// This batch.
    Batch(SeqNo),
    /// The first batch with one of the W transactions that end with this batch.
    WindowOf(SeqNo),
}

impl Letter for ToLedger {
    fn droppable_size(&self) -> Option<usize> {
        match self {
            ToLedger::Search(requests) => Some(requests.iter().map(Request::size).sum()),
            ToLedger::Announce(indices) => Some(8 * indices.len()),
            ToLedger::ServeChain(..)
            | ToLedger::ServeBatch(..)
            | ToLedger::Probe(_)
            | ToLedger::ProbeHistory(_)
            | ToLedger::ReadFeed(_) => Some(0),
            ToLedger::ServeClient(_, query) => bcs::serialized_size(query).ok(),
            ToLedger::Write { .. }
            | ToLedger::Repair(_)
            | ToLedger::Read(..)
            | ToLedger::ChoreEnded
            | ToLedger::SaveProof(_) => None,
        }
    }

    fn can_wait(&self) -> bool {
        matches!(self, ToLedger::Write { urgent: false, .. })
    }
}
