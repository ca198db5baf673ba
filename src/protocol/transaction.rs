//! A request with what came of it.

use super::{Index, Request};
use crate::crypto::{Digest, Tag, merkle};
use serde::{Deserialize, Serialize};

/// What a procedure answered.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply {
    /// JSON text.
    Result(String),
    /// A message for people. The transaction wrote nothing.
    Error(String),
}

/// The effect of executing a request.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Outcome {
    /// The result or the error.
    pub reply: Reply,
    /// The hash of the keys and values written.
    pub write_set: Digest,
}

/// An executed request. Its index follows from its place in a batch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Transaction {
    /// What the client signed.
    pub request: Request,
    /// What came of it.
    pub outcome: Outcome,
}

impl Reply {
    /// The result or the error message.
    pub fn text(&self) -> &str {
        let (Reply::Result(text) | Reply::Error(text)) = self;
        text
    }
}

impl Transaction {
    /// The leaf hash of this transaction at `index`.
    pub fn leaf(&self, index: Index) -> Digest {
        merkle::leaf_hash_of(&(
            Tag::Transaction.text(),
            self.request.digest(),
            index,
            &self.outcome,
        ))
    }

    /// Whether a member enrolled or revoked keys with it.
    pub fn is_enrolment(&self) -> bool {
        matches!(self.request.body().procedure.as_str(), "gov.enrol" | "gov.revoke")
            && matches!(self.outcome.reply, Reply::Result(_))
    }

    /// Whether this is a governance transaction, which ends its batch. A failed attempt changes
    /// nothing and does not count, or any client could cut every batch short.
    pub fn is_governance(&self) -> bool {
        matches!(
            self.request.body().procedure.as_str(),
            "gov.propose" | "gov.vote" | "gov.withdraw"
        ) && matches!(self.outcome.reply, Reply::Result(_))
    }
}
