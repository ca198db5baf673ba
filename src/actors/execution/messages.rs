//! The execution actor's mailbox.

use crate::actors::verifier::Verified;
use crate::actors::{Letter, Probe};
use crate::crypto::{Digest, PublicKey};
use crate::execution::Executor;
use crate::kv::CheckpointId;
use crate::protocol::{Batch, BatchId, Evidence, Header, Request, SeqNo, View};
use std::sync::Arc;

/// A message for execution.
#[derive(Debug)]
#[non_exhaustive]
pub enum ToExecution {
    /// From the verifier: say which of these requests may still run.
    Screen(Origin, Verified<Vec<Request>>),
    /// From consensus: say which of these waiting requests can no longer run.
    Recheck(Vec<Request>),
    /// From consensus: undo back to this batch's parent, then run it and compare the result.
    Execute(Box<Order>),
    /// From consensus: undo back to this draft's parent, then make a batch of the requests that fit.
    Propose(Box<Order>),
    /// From consensus: whether the ledger is so far behind that replaying it would be wasted.
    Defer(bool),
    /// From the ledger writer: this batch is committed and durable.
    Committed(Box<Header>),
    /// From the ledger writer: the committed batches asked for under this number.
    Batches(u64, Vec<Arc<Batch>>),
    /// From checkpoint: the digest of the state after this batch.
    Digested(BatchId, Digest),
    /// From checkpoint: the store holds the oldest so many frozen layers.
    Flushed(usize),
    /// From checkpoint: the store holds this checkpoint, or, if `false`, is unchanged.
    Loaded(CheckpointId, bool),
    /// From the admin server. It is dropped unrun while there is no state.
    Probe(Probe<Executor>),
}

/// Who wants requests screened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Origin {
    /// A client, to have them ordered.
    Client,
    /// This backup, at which they have waited too long.
    Forwarded(PublicKey),
    /// A client, only to learn whether they ran.
    Lookup,
}

/// A batch to execute.
#[derive(Clone, Debug)]
pub struct Order {
    /// Complete for `Execute`; for `Propose`, a draft that execution completes.
    pub header: Header,
    /// What the batch carries about earlier ones.
    pub evidence: Evidence,
    /// In order.
    pub requests: Vec<Request>,
    /// What consensus had committed. Until execution is there too, an unknown parent may yet come.
    pub committed: SeqNo,
    /// The view that consensus was in.
    pub view: View,
}

impl Letter for ToExecution {
    fn droppable_size(&self) -> Option<usize> {
        match self {
            ToExecution::Screen(_, requests) => Some(requests.iter().map(Request::size).sum()),
            ToExecution::Probe(_) => Some(0),
            _ => None,
        }
    }
}
