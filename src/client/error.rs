//! Why a client got no answer.

use crate::crypto::SignError;
use crate::protocol::{Index, Refusal, SeqNo};

/// What to do when none of the replicas that a client knows answers.
pub(crate) const ALL_GONE: &str = "if these replicas have all moved or been replaced, add a live one's client address to `addresses` in the profile";

/// A call that ended without a receipt. An error outcome is not one: it comes as an answer.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ClientError {
    /// Enough replicas said so that one of them is correct.
    #[error("{0}")]
    Refused(Refusal),
    /// The request may or may not run. Sending the same request again is safe, and tells which.
    #[error("no answer in time ({0})")]
    Timeout(String),
    /// Nothing was signed or sent.
    #[error("too few replicas answered in time ({0})")]
    NoQuorum(String),
    /// The tokio runtime has ended.
    #[error("the client's runtime has stopped")]
    Stopped,
    /// A quorum committed this batch, though it does not follow the one before it in a feed.
    #[error(
        "a quorum committed batch {0}, which does not follow what was committed before it, so more than f replicas misbehaved; run `iaccf audit` with the receipts that you hold"
    )]
    Forked(SeqNo),
    /// The service is a successor that starts at this index, and its replicas hold nothing earlier.
    #[error(
        "the service starts at index {0}, and earlier transactions are in its predecessor's ledger; give that data folder as --past"
    )]
    BeforeSuccession(Index),
    /// More than f replicas run a release that has no queries.
    #[error(
        "too many replicas run release 0.1.0, which answers no queries; make a call instead, or have them upgraded"
    )]
    Outdated,
    /// The key is in an agent, which gave no signature. Nothing was sent.
    #[error(transparent)]
    Signing(#[from] SignError),
}
