//! What actors say to each other so that queries can be answered.

use super::ConnectionId;
use crate::crypto::PublicKey;
use crate::execution::{Application, Cost};
use crate::kv::{Store, WriteMap};
use crate::net::{Query, QueryAnswer};
use crate::protocol::{Batch, BatchId, Header, Refusal};
use std::sync::Arc;

/// Execution keeps the store from passing a lent state for this many milliseconds after a `Lend`,
/// if it can afford to. That is how long a client has to ask again at a named batch.
pub(in crate::actors) const LOAN_PERIOD: super::Millis = 2500;

/// Execution's state, lent to the network for queries.
#[derive(Debug)]
#[non_exhaustive]
pub enum Loan {
    /// A loan starts, or starts afresh. `Ran` follows for each uncommitted batch.
    Begun(Box<LentState>),
    /// This batch ran, with these writes. Any others at its place or later were undone.
    Ran(Arc<Batch>, Arc<WriteMap>),
    /// This batch, which ran, is committed.
    Committed(BatchId),
    /// Nothing more follows until the next `Lend`.
    Ended,
}

/// The state after a committed batch.
pub struct LentState {
    /// That batch.
    pub header: Header,
    /// All the writes that the store may lack, oldest first.
    pub layers: Vec<Arc<WriteMap>>,
    /// It may be written meanwhile, so each reader checks its position.
    pub store: Arc<dyn Store>,
    /// The service's built-in logic.
    pub application: Arc<dyn Application>,
}

/// A query that the network's own chore has run.
#[derive(Debug)]
pub struct Queried {
    pub(in crate::actors) asker: (PublicKey, ConnectionId),
    pub(in crate::actors) query: Arc<Query>,
    pub(in crate::actors) answer: Result<Box<QueryAnswer>, Refusal>,
    pub(in crate::actors) cost: Cost,
}

impl std::fmt::Debug for LentState {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(formatter, "LentState({})", self.header.seq)
    }
}
