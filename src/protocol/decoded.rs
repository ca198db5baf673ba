//! Transactions as people and scripts read them, with arguments and results as JSON, not as text.

use super::{Index, Reply, RequestId, Transaction};
use crate::crypto::PublicKey;
use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};

/// Serialises as one field, `result` or `error`.
#[derive(Debug, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum DecodedReply {
    Result(Box<RawValue>),
    Error(String),
}

/// A transaction for display.
#[derive(Debug, Serialize)]
pub struct DecodedTransaction {
    pub index: Index,
    pub request: RequestId,
    pub client: PublicKey,
    pub procedure: String,
    pub arguments: Box<RawValue>,
    #[serde(flatten)]
    pub reply: DecodedReply,
}

/// `text` on one line, with numbers and repeated keys as they were signed. Text that is not JSON
/// becomes a string.
fn one_line(text: &str) -> Box<RawValue> {
    match serde_json::from_str::<&RawValue>(text) {
        // Valid JSON has these characters only between tokens.
        Ok(raw) => RawValue::from_string(raw.get().replace(['\n', '\r', '\t'], "")),
        Err(_) => to_raw_value(text),
    }
    .expect("both are valid JSON")
}

impl From<&Reply> for DecodedReply {
    fn from(reply: &Reply) -> DecodedReply {
        match reply {
            Reply::Result(text) => DecodedReply::Result(one_line(text)),
            Reply::Error(message) => DecodedReply::Error(message.clone()),
        }
    }
}

impl DecodedTransaction {
    /// Decodes the transaction at `index`.
    pub fn new(index: Index, transaction: &Transaction) -> DecodedTransaction {
        let body = transaction.request.body();
        DecodedTransaction {
            index,
            request: *transaction.request.id(),
            client: body.client,
            procedure: body.procedure.clone(),
            arguments: one_line(&body.arguments),
            reply: (&transaction.outcome.reply).into(),
        }
    }
}

impl std::fmt::Display for DecodedReply {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            DecodedReply::Result(result) => write!(formatter, "{result}"),
            DecodedReply::Error(message) => write!(formatter, "error: {message}"),
        }
    }
}

impl std::fmt::Display for DecodedTransaction {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(formatter, "{} {} -> {}", self.procedure, self.arguments, self.reply)
    }
}
