//! A query and its answer, as they travel.

use crate::crypto::PublicKey;
use crate::protocol::limits::{MAX_PROCEDURE_BYTES, max_argument_bytes};
use crate::protocol::{BatchRef, Index, Reply, SeqNo};
use serde::{Deserialize, Serialize};

/// Asks one replica to run a procedure on committed state, and to keep no writes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Query {
    /// Tells it from the connection's other queries, past ones too.
    pub id: u64,
    /// The number of the configuration that is asked.
    pub epoch: u64,
    /// The batch after which to run it. With `None`, the replica takes one that is recent enough.
    pub at: Option<SeqNo>,
    /// Whom the procedure takes for its caller. It may be any key.
    pub caller: PublicKey,
    /// `application.procedure`.
    pub procedure: String,
    /// JSON text.
    pub arguments: String,
}

/// What came of a query. It is not signed, so it proves nothing to anyone else.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct QueryAnswer {
    /// The committed batch after which it ran.
    pub batch: BatchRef,
    /// The last transaction that it saw.
    pub index: Index,
    /// The procedure's result or error.
    pub reply: Reply,
}

impl Query {
    /// The size that counts against queue limits; no less than the encoded size.
    pub(crate) fn size(&self) -> usize {
        160 + self.procedure.len() + self.arguments.len()
    }

    /// Whether a call with this name and these arguments would be refused for its size.
    pub(crate) fn is_too_large(&self) -> bool {
        self.procedure.len() > MAX_PROCEDURE_BYTES
            || self.arguments.len() > max_argument_bytes(&self.procedure)
    }
}
