//! A request with what came of it.

use super::{Index, Request, governs};
use crate::crypto::{Digest, Tag, merkle};
use serde::{Deserialize, Deserializer, Serialize};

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
    /// What the client signed, or one call of it.
    #[serde(deserialize_with = "one_call")]
    pub request: Request,
    /// What came of it.
    pub outcome: Outcome,
}

fn one_call<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Request, D::Error> {
    Some(Request::deserialize(deserializer)?)
        .filter(|request| !request.is_bundle())
        .ok_or_else(|| serde::de::Error::custom("a transaction is one call, not a whole bundle"))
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
        let (digest, outcome) = (self.request.digest(), &self.outcome);
        match self.request.position() {
            None => merkle::leaf_hash_of(&(Tag::Transaction.text(), digest, index, outcome)),
            // The digest covers every call of the bundle, so the position says which this is.
            Some(position) => {
                let tag = Tag::BundledTransaction.text();
                merkle::leaf_hash_of(&(tag, digest, position as u16, index, outcome))
            }
        }
    }

    /// Whether a member enrolled or revoked keys with it.
    pub fn is_enrolment(&self) -> bool {
        matches!(self.request.procedure(), "gov.enrol" | "gov.revoke")
            && matches!(self.outcome.reply, Reply::Result(_))
    }

    /// Whether this is a governance transaction, which ends its batch. A failed attempt changes
    /// nothing and does not count, or any client could cut every batch short.
    pub fn is_governance(&self) -> bool {
        governs(self.request.procedure()) && matches!(self.outcome.reply, Reply::Result(_))
    }
}
