//! `iaccf query`, and the reads that other commands make.

use super::arguments::JsonArgument;
use super::call::{self, call_governance};
use super::connect::{self, Connected};
use super::output::{Exit, Failure, Printer};
use super::{enrol, excess};
use crate::client::ClientError;
use crate::net::Release;
use crate::protocol::{Refusal, Reply};
use serde::de::DeserializeOwned;
use std::time::Duration;

/// With some replicas of release 0.1.0 about, the others get this long to make a quorum.
const MIXED_PATIENCE: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub(super) struct Options {
    /// Such as kv.get
    procedure: String,
    #[command(flatten)]
    arguments: JsonArgument,
    /// Run as this public key, in hex or as a file [default: your own]
    #[arg(long = "as", value_name = "KEY")]
    caller: Option<String>,
    #[command(flatten)]
    connection: connect::Options,
}

pub(super) async fn run(options: Options, printer: &Printer) -> Result<Exit, Failure> {
    let Options { procedure, arguments, caller, connection } = options;
    let caller = caller.map(|key| enrol::read_key(&key, printer)).transpose()?;
    let client = connection.connect()?;
    let text = arguments.read(printer)?;
    let answer = client.query_as(caller.unwrap_or(client.key().public()), &procedure, &text).await;
    let answer = answer.map_err(|error| match error {
        ClientError::Refused(Refusal::TooLarge) => excess::too_large(&procedure, &text),
        other => other.into(),
    })?;
    arguments.confirm()?;
    call::show_reply(answer.index, &answer.reply, (&procedure, &text), printer)
}

/// The decoded result of a query, or `None` if too few of the replicas can answer one.
pub(super) async fn query_if_able<T: DeserializeOwned>(
    client: &Connected,
    procedure: &str,
    arguments: &serde_json::Value,
) -> Result<Option<T>, Failure> {
    let some_cannot = async {
        loop {
            tokio::time::sleep(MIXED_PATIENCE.min(client.timeout() / 2)).await;
            let releases = client.releases(MIXED_PATIENCE).await.replicas;
            if releases.values().any(|release| *release == Release::FORMAT_1) {
                return;
            }
        }
    };
    let arguments = arguments.to_string();
    let answer = tokio::select! {
        answer = client.query(procedure, &arguments) => answer,
        () = some_cannot => return Ok(None),
    };
    match answer.map(|answer| answer.reply) {
        Ok(Reply::Result(result)) => Ok(Some(serde_json::from_str(&result)?)),
        Ok(Reply::Error(message)) => Err(Failure { exit: Exit::ErrorOutcome, message }),
        Err(ClientError::Outdated) => Ok(None),
        Err(error) => Err(error.into()),
    }
}

/// Reads with a `gov.*` procedure: by a query, or else by a call.
pub(super) async fn read_governance<T: DeserializeOwned>(
    client: &Connected,
    procedure: &str,
    arguments: serde_json::Value,
) -> Result<T, Failure> {
    match query_if_able(client, procedure, &arguments).await? {
        Some(result) => Ok(result),
        None => Ok(call_governance(client, procedure, arguments).await?.0),
    }
}
