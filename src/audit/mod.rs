//! Checking ledgers and receipts after the fact, trusting nothing but the genesis: the auditor that
//! builds proofs of misbehaviour, and the enforcer that judges them.

mod accuse;
mod auditor;
mod checker;
mod collect;
mod docket;
mod fact;
mod first_state;
mod follow;
mod heads;
mod judge;
mod live;
mod package;
mod pass;
mod proof;
mod records;
mod replay;
mod schism;
mod source;
mod succession;
mod verdict;
mod workbench;

pub use auditor::{Audit, AuditReport, Conclusion};
pub(crate) use checker::Replayed;
pub use checker::{LedgerSummary, verify_ledger};
pub use docket::{Case, CaseKind, Docket, Penalty, Response, Standing};
pub use fact::Fact;
pub(crate) use fact::Landmark;
pub(crate) use first_state::FirstState;
pub use follow::Follower;
#[doc(hidden)]
pub use judge::verify_proof;
pub use judge::verify_proof_from;
pub use live::LiveReplica;
pub(crate) use package::write_package_as;
pub use package::{Package, write_package};
pub use proof::Proof;
pub(crate) use schism::{shows_rivals, verify_schism};
pub use source::{OfflineLedger, Source};
pub(crate) use succession::Past;
#[doc(hidden)]
pub use succession::{Exhibit, Loss, Review, Salvage, Survey};
pub use verdict::{Blame, Rule, Verdict};
pub use workbench::{Scratch, Workbench};

use crate::files::FileError;
use crate::kv::StoreError;
use crate::ledger::LedgerError;

/// Why an audit or a check ended without a finding.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum AuditError {
    /// A ledger, proof or package is not what it claims to be. That proves nothing about anyone.
    #[error("{0}")]
    Unsound(String),
    /// A file cannot be read or written.
    #[error(transparent)]
    File(#[from] FileError),
    /// The scratch store failed.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The first state cannot be made.
    #[error(transparent)]
    Founding(#[from] crate::execution::FoundingError),
    /// The ledger needs a newer release. That proves nothing about anyone.
    #[error("{0}. Nobody is blamed")]
    Rules(#[from] crate::protocol::UnknownRules),
    /// An agent gave no signature.
    #[error(transparent)]
    Signing(#[from] crate::crypto::SignError),
    /// Any other trouble on this machine.
    #[error("{0}")]
    Other(String),
}

impl AuditError {
    fn unsound(reason: impl ToString) -> AuditError {
        AuditError::Unsound(reason.to_string())
    }
}

/// Turns a rule that evidence must meet into a result.
fn require(rule: bool, otherwise: &str) -> Result<(), AuditError> {
    if rule { Ok(()) } else { Err(AuditError::unsound(otherwise)) }
}

impl From<crate::protocol::Malformed> for AuditError {
    fn from(reason: crate::protocol::Malformed) -> AuditError {
        AuditError::unsound(reason)
    }
}

impl From<std::io::Error> for AuditError {
    fn from(error: std::io::Error) -> AuditError {
        AuditError::Other(format!("{error}; check the path, its permissions and the free space"))
    }
}

impl From<LedgerError> for AuditError {
    fn from(error: LedgerError) -> AuditError {
        match error {
            LedgerError::Io(error) => error.into(),
            LedgerError::DataGone(cause) => AuditError::Unsound(cause),
            LedgerError::Foreign(owner) => {
                AuditError::Unsound(format!("the ledger belongs to {owner}"))
            }
            LedgerError::DamagedIndex => {
                AuditError::unsound("the ledger's batches do not form a chain")
            }
            away @ LedgerError::Unavailable { .. } => AuditError::Other(format!(
                "{away}; mount that folder, or point the link `cold` in the data folder to it"
            )),
            damage => AuditError::unsound(damage),
        }
    }
}
