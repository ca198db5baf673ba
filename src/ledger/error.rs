//! What can go wrong with the ledger's files.

use crate::protocol::{BatchId, SeqNo};

/// The only safe way on for a replica that may have forgotten what it signed.
const WAY_BACK: &str = "it must never sign with this key again. Make a new key with `iaccf replica init`, and have the members vote it in with `rotate_replica_key` (with three replicas or fewer, the rest cannot pass that vote)";

/// A failure of the ledger.
#[derive(Debug, thiserror::Error)]
pub enum LedgerError {
    #[error("{0}; free some space or mend the disk, then start the replica again")]
    Io(#[from] std::io::Error),
    #[error("this replica's data is gone ({0}), so {WAY_BACK}")]
    DataGone(String),
    #[error("this data folder belongs to {0}; check `data`, `genesis` and `key` in the settings")]
    Foreign(String),
    #[error("ledger segment {0}: {1}")]
    Segment(String, String),
    #[error("batch {seq} is damaged in {place}")]
    DamagedBatch { seq: SeqNo, id: BatchId, place: String },
    #[error("the ledger's index is damaged; it is rebuilt when the replica starts")]
    DamagedIndex,
}
