//! What can go wrong with the ledger's files.

use crate::protocol::{BatchId, SeqNo};

/// The only safe way on for a replica that may have forgotten what it signed.
const WAY_BACK: &str = "it must never sign with this key again. Make a new key with `iaccf replica init`, and have the members vote it in with `rotate_replica_key` (with three replicas or fewer, the rest cannot pass that vote)";

/// A failure of the ledger.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LedgerError {
    /// The disk failed or is full, or the system refused.
    #[error("{0}; {remedy}, then start the replica again", remedy = crate::files::remedy(.0))]
    Io(#[from] std::io::Error),
    /// The log is missing or incomplete, in this way.
    #[error("this replica's data is gone ({0}), so {WAY_BACK}")]
    DataGone(String),
    /// The log is of this other service or replica.
    #[error("this data folder belongs to {0}; check `data`, `genesis` and `key` in the settings")]
    Foreign(String),
    /// The segment of this name cannot be used, for this reason.
    #[error("ledger segment {0}: {1}")]
    Segment(String, String),
    /// A stored batch fails its checksum.
    #[error("batch {seq} is damaged in {place}")]
    DamagedBatch {
        /// Its place in the chain.
        seq: SeqNo,
        /// Its id.
        id: BatchId,
        /// Its file and offset.
        place: String,
    },
    /// The index must be rebuilt from the log.
    #[error("the ledger's index is damaged; it is rebuilt when the replica starts")]
    DamagedIndex,
    /// What was asked for is in the cold folder, and cannot be read now.
    #[error("ledger segment {segment} has moved to the cold folder, and is unavailable ({cause})")]
    Unavailable {
        /// Its number.
        segment: u32,
        /// Why.
        cause: String,
    },
}
