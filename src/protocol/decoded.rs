//! Transactions as people and scripts read them, with arguments and results as JSON, not as text.

use super::embedded::Embedded;
use super::{Index, Reply, RequestId, Transaction};
use crate::crypto::PublicKey;
use serde::ser::{Serialize, SerializeMap, Serializer};

/// Serialises as the field `result` or `error`.
#[derive(Debug)]
pub enum DecodedReply {
    Result(Embedded),
    Error(String),
}

/// A transaction for display.
#[derive(Debug)]
pub struct DecodedTransaction {
    pub index: Index,
    pub request: RequestId,
    /// The id of its bundle, and its position there.
    pub bundle: Option<(RequestId, usize)>,
    pub client: PublicKey,
    pub procedure: String,
    pub arguments: Embedded,
    pub reply: DecodedReply,
}

/// A transaction with its batch's agreed time, in milliseconds since 1970.
#[derive(Debug, serde::Serialize)]
pub struct TimedTransaction {
    #[serde(flatten)]
    pub transaction: DecodedTransaction,
    pub time: u64,
}

impl From<&Reply> for DecodedReply {
    fn from(reply: &Reply) -> DecodedReply {
        match reply {
            Reply::Result(text) => DecodedReply::Result(Embedded(text.clone())),
            Reply::Error(message) => DecodedReply::Error(message.clone()),
        }
    }
}

impl DecodedReply {
    fn add_to<M: SerializeMap>(&self, map: &mut M) -> Result<(), M::Error> {
        match self {
            DecodedReply::Result(result) => result.add_to("result", map),
            DecodedReply::Error(message) => map.serialize_entry("error", message),
        }
    }
}

impl Serialize for DecodedReply {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        self.add_to(&mut map)?;
        map.end()
    }
}

impl Serialize for DecodedTransaction {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("index", &self.index)?;
        map.serialize_entry("request", &self.request)?;
        if let Some((bundle, position)) = &self.bundle {
            map.serialize_entry("bundle", bundle)?;
            map.serialize_entry("position", position)?;
        }
        map.serialize_entry("client", &self.client)?;
        map.serialize_entry("procedure", &self.procedure)?;
        self.arguments.add_to("arguments", &mut map)?;
        self.reply.add_to(&mut map)?;
        map.end()
    }
}

impl DecodedTransaction {
    /// Decodes the transaction at `index`.
    pub fn new(index: Index, transaction: &Transaction) -> DecodedTransaction {
        let body = transaction.request.body();
        DecodedTransaction {
            index,
            request: *transaction.request.id(),
            bundle: transaction.request.position().map(|at| (*transaction.request.signed_id(), at)),
            client: body.client,
            procedure: body.procedure.clone(),
            arguments: Embedded(body.arguments.clone()),
            reply: (&transaction.outcome.reply).into(),
        }
    }

    /// Adds the agreed time.
    pub fn at(self, time: u64) -> TimedTransaction {
        TimedTransaction { transaction: self, time }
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
