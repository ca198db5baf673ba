//! The ledger writer's mailbox.

use crate::actors::Letter;
use crate::actors::network::ConnectionId;
use crate::crypto::PublicKey;
use crate::ledger::{Entry, Promises};
use crate::protocol::{Batch, BatchId, Index, Request, SeqNo};
use std::sync::Arc;

/// A message for the ledger writer.
#[derive(Debug)]
#[non_exhaustive]
pub enum ToLedger {
    /// From consensus: append these, and answer `Synced(ticket)` once they and the promises are
    /// durable. Unless a message waits for that, which `urgent` says, the sync may be put off.
    Write { ticket: u64, entries: Vec<Entry>, promises: Box<Promises>, urgent: bool },
    /// From consensus: a good copy of a damaged batch.
    Repair(Arc<Batch>),
    /// From execution: send some committed batches, under this number.
    Read(u64, ReadFrom),
    /// From execution: find out whether these requests ran before their window passed.
    Search(Vec<Request>),
    /// From the network: announce the committed batches that hold these indices, with proofs.
    Announce(Vec<Index>),
    /// Answer a peer or a client that has the right to read.
    Serve(Requester, Query),
}

/// Where a read starts.
#[derive(Clone, Copy, Debug)]
pub enum ReadFrom {
    Batch(SeqNo),
    /// The first batch with one of the W transactions that end with this batch.
    WindowOf(SeqNo),
}

/// Who asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Requester {
    Peer(PublicKey),
    Client(ConnectionId),
}

/// What was asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Query {
    /// The committed batches after this one.
    Chain(SeqNo),
    Batch(SeqNo, BatchId),
    Receipt(Index),
}

impl Letter for ToLedger {
    fn droppable_size(&self) -> Option<usize> {
        match self {
            ToLedger::Search(requests) => Some(requests.iter().map(Request::size).sum()),
            ToLedger::Announce(indices) => Some(8 * indices.len()),
            ToLedger::Serve(..) => Some(0),
            ToLedger::Write { .. } | ToLedger::Repair(_) | ToLedger::Read(..) => None,
        }
    }
}
