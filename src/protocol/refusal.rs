//! The reasons for refusing a request before ordering it.

use super::Configuration;
use super::limits::{
    MAX_ARGUMENT_BYTES, MAX_BUNDLE_BYTES, MAX_BUNDLE_CALLS, MAX_PROCEDURE_BYTES, MAX_PROPOSAL_BYTES,
};
use serde::{Deserialize, Serialize};

/// Why a replica will not order a request or answer a query.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, thiserror::Error,
)]
#[non_exhaustive]
pub enum Refusal {
    /// Sending it again later may succeed.
    #[error("the service is busy; try again later")]
    Busy,
    /// The client's signature does not verify.
    #[error("the request's signature is wrong; sign it again")]
    BadSignature,
    /// It names another genesis.
    #[error("the request was signed for another service; check the profile and its genesis")]
    WrongService,
    /// Its procedure's name or its arguments are over the limit.
    #[error(
        "the request is too large: a procedure's name may have {MAX_PROCEDURE_BYTES} bytes and its arguments {MAX_ARGUMENT_BYTES} ({MAX_PROPOSAL_BYTES} for a proposal)"
    )]
    TooLarge,
    /// The service is closed to its key.
    #[error(
        "this key is not admitted to the service; ask a member to propose `admit_client` for it"
    )]
    Unlisted,
    /// It can never run now, and never did.
    #[error("the request's window has passed and it never ran; it is safe to sign a new one")]
    Expired,
    /// This replica does not have what was asked for.
    #[error("no such transaction is committed")]
    NotFound,
    /// It announces rules that no quorum knows.
    #[error("too few replicas know those rules; `iaccf status` shows which must be upgraded first")]
    UnknownRules,
    /// It is a bundle, and the rules in force have none.
    #[error("this service's rules have no bundles; sign each call by itself, or move to rules 2")]
    NoBundles,
    /// It is a bundle that breaks a limit, or only a part of one.
    #[error(
        "a bundle is sent whole, with 1 to {MAX_BUNDLE_CALLS} calls of {MAX_BUNDLE_BYTES} bytes in all, none of them gov.propose, gov.vote or gov.withdraw"
    )]
    BadBundle,
}

impl Refusal {
    /// How many replicas must say this before a client believes it. A correct replica that lags
    /// may not have a transaction yet, so absence takes a quorum. So does expiry, since a client
    /// then signs again, and a false one leaves no proof.
    pub fn witnesses(self, configuration: &Configuration) -> usize {
        match self {
            Refusal::NotFound | Refusal::Expired => configuration.quorum(),
            _ => configuration.faults() + 1,
        }
    }
}
