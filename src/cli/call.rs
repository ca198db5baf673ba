//! `iaccf call` and `iaccf submit`

use super::connect::{self, Connected};
use super::output::{Exit, Failure, Printer};
use crate::client::{Answer, ClientError};
use crate::files;
use crate::protocol::{DecodedReply, Index, Reply, Request, RequestFile, Version};
use serde::Serialize;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub(super) struct Call {
    /// Such as kv.put
    procedure: String,
    /// A JSON object, or @FILE to read one
    #[arg(value_name = "JSON", default_value = "{}")]
    arguments: String,
    /// Save the receipt
    #[arg(long, value_name = "FILE")]
    receipt: Option<PathBuf>,
    /// Save the signed request for `iaccf submit`, and send nothing
    #[arg(long, value_name = "FILE", conflicts_with = "receipt")]
    sign_only: Option<PathBuf>,
    /// Run at this index or later; with --sign-only, no connection is then needed
    #[arg(long, value_name = "I")]
    min_index: Option<u64>,
    #[command(flatten)]
    connection: connect::Options,
}

#[derive(clap::Args)]
pub(super) struct Submit {
    /// A signed request
    file: PathBuf,
    /// Save the receipt
    #[arg(long, value_name = "FILE")]
    receipt: Option<PathBuf>,
    #[command(flatten)]
    connection: connect::Options,
}

#[derive(Serialize)]
struct Printed {
    index: Index,
    #[serde(flatten)]
    reply: DecodedReply,
}

/// The JSON text that a command-line argument gives, or names with `@`.
pub(super) fn json_argument(argument: &str) -> Result<String, Failure> {
    let text = argument
        .strip_prefix('@')
        .map_or_else(|| Ok(argument.to_owned()), |path| files::read_text(path.as_ref()))?;
    match serde_json::from_str::<serde::de::IgnoredAny>(&text) {
        Ok(_) => Ok(text),
        Err(error) => Err(Failure::error(format!(
            "the arguments are not JSON: {error}; quote them like '{{\"key\": \"a\"}}'"
        ))),
    }
}

pub(super) async fn call(call: Call, printer: &Printer) -> Result<Exit, Failure> {
    let arguments = json_argument(&call.arguments)?;
    let client = call.connection.connect()?;
    let min_index = match call.min_index.map(Index) {
        Some(given) if call.sign_only.is_some() => given,
        // A low index must not put the request's window in the past.
        given => client.min_index().await?.max(given.unwrap_or_default()),
    };
    let request = client.sign_with(
        &files::read_secret_key(&client.profile.key)?,
        &call.procedure,
        &arguments,
        min_index,
    );
    let Some(path) = call.sign_only else {
        return report(send(&client, request, None).await?, call.receipt.as_deref(), printer);
    };
    request.check_form(client.overview().lineage.service())?;
    let id = *request.id();
    files::write_json(&path, &RequestFile { version: Version, request })?;
    printer.show(
        &serde_json::json!({ "request": id, "min_index": min_index }),
        [format!("Signed request {id}; send it with `iaccf submit {}`", path.display())],
    )
}

pub(super) async fn submit(submit: Submit, printer: &Printer) -> Result<Exit, Failure> {
    let file: RequestFile = files::read_json(&submit.file)?;
    report(
        send(&submit.connection.connect()?, file.request, Some(&submit.file)).await?,
        submit.receipt.as_deref(),
        printer,
    )
}

/// Submits `request`. If no answer comes, it is kept in a file, so that the outcome can be found out.
pub(super) async fn send(
    client: &Connected,
    request: Request,
    saved: Option<&Path>,
) -> Result<Answer, Failure> {
    let error = match client.submit(request.clone()).await {
        Err(error @ ClientError::Timeout(_)) => error,
        other => return Ok(other?),
    };
    let fresh = std::env::temp_dir().join(format!("iaccf-request-{:.16}.json", request.id()));
    let kept = saved.map_or_else(
        || {
            files::write_json(&fresh, &RequestFile { version: Version, request })
                .map(|()| fresh.as_path())
        },
        Ok,
    );
    let advice = match kept.map(Path::display) {
        Ok(path) => {
            format!("`iaccf submit {path}` finds it out, and runs the request once at most")
        }
        Err(unsaved) => format!(
            "the request could not be saved ({unsaved}), so look for it with `iaccf ledger show`"
        ),
    };
    Err(Failure {
        exit: Exit::NoAnswer,
        message: format!("{error}. The outcome is unknown: {advice}"),
    })
}

fn report(answer: Answer, receipt: Option<&Path>, printer: &Printer) -> Result<Exit, Failure> {
    let index = answer.index();
    if let Some(path) = receipt {
        let unsaved = |error| {
            Failure::error(format!(
                "the transaction committed at index {index}, but {error}; `iaccf receipt fetch {index}` gets the receipt again"
            ))
        };
        files::write_json(path, &answer.receipt()).map_err(unsaved)?;
    }
    let printed = Printed { index, reply: answer.reply().into() };
    printer.show(&printed, [format!("index {index}: {}", printed.reply)])?;
    Ok(if matches!(answer.reply(), Reply::Error(_)) { Exit::ErrorOutcome } else { Exit::Done })
}
