//! Checking ledgers and receipts after the fact, trusting nothing but the genesis.

mod offline;
mod replay;

pub use offline::OfflineLedger;
pub use replay::Replayer;

use crate::files::FileError;
use crate::kv::StoreError;
use crate::ledger::LedgerError;

/// Why an audit or a check could not be carried out. It says nothing about who misbehaved.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum AuditError {
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Ledger(#[from] LedgerError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Founding(#[from] crate::execution::FoundingError),
    #[error("{0}")]
    Other(String),
}
