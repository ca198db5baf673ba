//! The append-only ledger, the record of promises and the archive of abandoned branches.
//!
//! All three share one log, so that one sync covers a vote and all that it depends on. The log
//! holds every batch that the replica voted for or committed; an index, which can always be
//! rebuilt, says which of them form the committed chain. Old segments may move to a cold folder.

mod chain;
mod cold;
mod error;
mod expand;
mod index;
mod log;
mod number;
mod read;
mod records;
mod recover;
mod repair;
mod scan;
mod short;
mod shorten;
mod tails;
mod write;

#[doc(hidden)]
pub use chain::Chain;
pub(crate) use cold::{Checked, ColdFolder, Copied};
pub use error::LedgerError;
pub(crate) use log::Outline;
#[doc(hidden)]
pub use log::Position;
pub use records::{Commit, Entry, Promises};
#[doc(hidden)]
pub use recover::Inspection;
pub use recover::Recovered;

use crate::crypto::PublicKey;
use crate::crypto::merkle::Frontier;
use crate::protocol::{BatchId, HandoverNotice, Header, Lineage, SeqNo, Tail};
use index::ChainIndex;
use log::{Format, Log};
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

/// A segment ends with the sync that takes it past this size. A restart reads only the last one.
pub const SEGMENT_BYTES: u64 = 16 << 20;

/// A replica's log, and its index.
pub struct Ledger {
    log: Log,
    index: ChainIndex,
    lineage: Lineage,
    replica: PublicKey,
    segment_bytes: u64,
    /// That of the next segment.
    format: Format,
    /// The last few batches whose votes a short record can point to.
    held: VecDeque<shorten::Held>,
    promises: Promises,
    /// The tail of the lock in `promises`.
    lock_tail: Tail,
    handovers: Vec<Arc<HandoverNotice>>,
    /// The newest durable commit; `None` at genesis.
    committed: Option<(Commit, Position)>,
    /// The history tree up to and including the newest durable commit.
    history: Frontier,
    /// Commits that are written but not yet synced.
    unsynced: Vec<(Commit, Position)>,
    /// Stored batches that are neither committed nor abandoned.
    pending: BTreeMap<BatchId, Pending>,
}

/// A stored batch that may still commit.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
struct Pending {
    id: BatchId,
    seq: SeqNo,
    parent: BatchId,
    next_index: crate::protocol::Index,
    position: Position,
}

impl Pending {
    fn new(header: &Header, position: Position) -> Pending {
        Pending {
            id: header.id(),
            seq: header.seq,
            parent: header.parent,
            next_index: header.next_index(),
            position,
        }
    }
}
