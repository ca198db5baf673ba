//! Why a certificate, batch, configuration or receipt is refused.

/// A broken rule of form. None of these needs execution to see.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("it has {found} signers where exactly {needed} are needed")]
    SignerCount { found: usize, needed: usize },
    #[error("a signer is repeated or out of order")]
    SignerOrder,
    #[error("signer {0} is not a replica of the configuration")]
    UnknownSigner(u8),
    #[error("a signature or its nonce is wrong")]
    Signature,
    #[error("it names a configuration that does not descend from this genesis")]
    UnknownConfiguration,
    #[error("the header's `{0}` does not follow from its ancestors")]
    Header(&'static str),
    #[error("the transactions do not match the header")]
    Body,
    #[error("the evidence is wrong: {0}")]
    Evidence(&'static str),
    #[error("the transaction is not the one that the header commits to")]
    TransactionPath,
    #[error("the later header does not descend from the batch")]
    HistoryPath,
    #[error("a handover proof is wrong: {0}")]
    Handover(&'static str),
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
