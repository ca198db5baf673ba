//! Why a certificate, batch, configuration or receipt is refused.

/// A broken rule of form. None of these needs execution to see.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Malformed {
    /// A certificate does not have exactly a quorum.
    #[error("it has {found} signers where exactly {needed} are needed")]
    SignerCount {
        /// Its signers.
        found: usize,
        /// The quorum.
        needed: usize,
    },
    /// Signers are repeated or out of order.
    #[error("a signer is repeated or out of order")]
    SignerOrder,
    /// The configuration has no replica at this position.
    #[error("signer {0} is not a replica of the configuration")]
    UnknownSigner(u8),
    /// A signature or nonce does not verify.
    #[error("a signature or its nonce is wrong")]
    Signature,
    /// No known handover leads to the configuration named.
    #[error("it names a configuration that does not descend from this genesis")]
    UnknownConfiguration,
    /// This field of a header does not follow from the chain.
    #[error("the header's `{0}` does not follow from its ancestors")]
    Header(&'static str),
    /// The transactions do not match the header.
    #[error("the transactions do not match the header")]
    Body,
    /// The evidence is wrong in this way.
    #[error("the evidence is wrong: {0}")]
    Evidence(&'static str),
    /// A transaction's Merkle path is wrong.
    #[error("the transaction is not the one that the header commits to")]
    TransactionPath,
    /// An ancestor's Merkle path is wrong.
    #[error("the later header does not descend from the batch")]
    HistoryPath,
    /// A handover is wrong in this way.
    #[error("a handover proof is wrong: {0}")]
    Handover(&'static str),
    /// A quorum ordered a request that was not allowed, for this reason.
    #[error("the request {0}")]
    Request(&'static str),
    /// The configuration with this number signed it after, or in place of, its known handover.
    #[error("configuration {0} signed it, but had handed over by then")]
    Superseded(u64),
    /// The configuration with this number signed it for a place before its own start.
    #[error("configuration {0} signed it, but had not taken over by then")]
    Premature(u64),
    /// A successor's genesis is wrong in this way.
    #[error("a succession is wrong: {0}")]
    Succession(&'static str),
    /// Too few members have signed a successor.
    #[error("a succession has {found} of the {needed} signatures that it needs")]
    Unsigned {
        /// The good signatures.
        found: usize,
        /// The threshold, or a majority.
        needed: usize,
    },
    /// A successor leaves out the known handover to the configuration with this number.
    #[error(
        "the successor leaves out the handover to configuration {0}, so those who signed it may no longer be members"
    )]
    IgnoredHandover(u64),
    /// A quorum committed it, but it is not in a successor's past. That proves nothing against a replica.
    #[error("it was lost in the succession to service {successor}, which {} signed", signers.join(", "))]
    Lost {
        /// The successor that lacks it.
        successor: crate::crypto::Digest,
        /// The members who founded that.
        signers: Vec<String>,
    },
    /// A quorum committed it in a service that forked, and only the history that goes with a successor's
    /// genesis tells whether it was kept.
    #[error(
        "its signers forked the ledger, and only the successor's history file tells whether it was kept"
    )]
    Contested,
    /// A configuration or genesis breaks this rule.
    #[error("{0}")]
    Configuration(String),
}

/// Turns a rule into a result.
pub(super) fn require(rule: bool, otherwise: Malformed) -> Result<(), Malformed> {
    if rule { Ok(()) } else { Err(otherwise) }
}

/// Like [`require`], for a rule of the genesis or a configuration.
pub(super) fn require_that(rule: bool, reason: impl FnOnce() -> String) -> Result<(), Malformed> {
    if rule { Ok(()) } else { Err(Malformed::Configuration(reason())) }
}

/// Checks that the setting `name` lies in `range`.
pub(super) fn require_within(
    name: &str,
    value: u64,
    range: std::ops::RangeInclusive<u64>,
) -> Result<(), Malformed> {
    require_that(range.contains(&value), || {
        format!("{name} is {value}; it must be from {} to {}", range.start(), range.end())
    })
}

/// Checks collected signatures as one batch.
pub(super) fn require_signatures(claims: &[crate::crypto::Claim]) -> Result<(), Malformed> {
    require(crate::crypto::verify_all(claims), Malformed::Signature)
}
