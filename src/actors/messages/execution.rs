//! The mailbox of the execution actor.

use super::{Letter, Probe, Verified};
use crate::crypto::{Digest, PublicKey};
use crate::execution::Executor;
use crate::kv::CheckpointId;
use crate::protocol::{Batch, BatchId, Evidence, Header, Request, SeqNo, View};
use std::sync::Arc;

/// A message for execution.
///
/// # Contract
///
/// | Receives | Must send |
/// |---|---|
/// | `Screen`, `Recheck` | `Fresh` or `Stale` to consensus; `Ran` or `Refuse` to the network; `Search` to the ledger writer for requests past their window |
/// | `Execute` | `Executed` or `Invalid`, unless its branch has lost or already committed. Undone requests go back to the verifier. |
/// | `Propose` | Exactly one `Proposed`. Before it, or an `Executed`, comes `Costly` if the batch has such requests. |
/// | `Committed`, `Batches`, `Defer` | `Read` to the ledger writer, or `Load` to checkpoint, when behind; `ExecutionReady` to consensus when that changes |
/// | `Digested`, `Flushed`, `Loaded` | To checkpoint: `Snapshot` every C batches, `Flush` for committed writes, and `Prune` |
/// | A change of rules, by governance or an undo | `Configuration` and `Recheck` to consensus, and `Readers` and `Rules` to the network |
/// | A batch that enrols or revokes keys | `ReadersChanged` to the network, and `Recheck` to consensus if a key has gone |
/// | `Lend` | A `Loan` to the network, and another for each batch that it runs or commits, until it says that the loan has ended |
///
/// It must never let an outcome depend on anything local, write to the store, flush a batch that the ledger writer has not
/// called committed, or read the store during a `Load`. Consensus votes on its word, so a mistake here is blamed too.
///
/// A `Probe` from the admin server is a brief look at its data, which it may drop.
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
    /// A bundle that starts runs to its end or its cut, and then counts as run.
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
    /// From the network, a few times a second while there are queries: they need the state.
    Lend,
}

/// Who wants requests screened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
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
            ToExecution::Probe(_) | ToExecution::Lend => Some(0),
            _ => None,
        }
    }
}
