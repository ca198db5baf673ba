//! `iaccf call` and `iaccf submit`

use super::answers::{self, Printed};
use super::arguments::JsonArgument;
use super::connect::{self, Connected};
use super::output::{Exit, Failure, Printer};
use super::{each, excess};
use crate::client::{Answer, ClientError};
use crate::files::{self, Kind};
use crate::protocol::{Index, Reply, Request, RequestFile, Version};
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub(super) struct Call {
    /// Such as kv.put
    procedure: String,
    #[command(flatten)]
    arguments: JsonArgument,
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
    many: each::Options,
    #[command(flatten)]
    connection: connect::Options,
}

#[derive(clap::Args)]
pub(super) struct Submit {
    /// A signed request or bundle, or - for stdin
    file: PathBuf,
    /// Save the receipt
    #[arg(long, value_name = "FILE")]
    receipt: Option<PathBuf>,
    /// Save each call's receipt as DIR/INDEX.json
    #[arg(long, value_name = "DIR")]
    receipts: Option<PathBuf>,
    #[command(flatten)]
    connection: connect::Options,
}

pub(super) async fn call(call: Call, printer: &Printer) -> Result<Exit, Failure> {
    if call.many.each.is_some() {
        let min_index = Index(call.min_index.unwrap_or(0));
        return each::run(call.procedure, call.many, min_index, &call.connection, printer).await;
    }
    call.receipt.iter().try_for_each(|path| files::check_output(path, Kind::Receipt))?;
    call.sign_only.iter().try_for_each(|path| files::check_output(path, Kind::Request))?;
    let client = call.connection.connect()?;
    let arguments = call.arguments.read(printer)?;
    let min_index = match call.min_index.map(Index) {
        Some(given) if call.sign_only.is_some() => given,
        // A low index must not put the request's window in the past.
        given => client.min_index().await?.max(given.unwrap_or_default()),
    };
    call.arguments.confirm()?;
    let request = if call.sign_only.is_some() {
        // Without yielding, so that no handshake begins and an agent is asked for this alone.
        client.body(&call.procedure, &arguments, min_index).try_sign(client.key())?
    } else {
        client.sign_at(&call.procedure, &arguments, min_index).await?
    };
    let Some(path) = call.sign_only else {
        return report(send(&client, request, None).await?, call.receipt.as_deref(), printer);
    };
    request
        .check_form(client.overview().lineage.service())
        .map_err(|refusal| excess::refused(refusal, &request, &client))?;
    let id = *request.id();
    printer.kept(files::save_json(
        &path,
        Kind::Request,
        &RequestFile { version: Version, request },
    )?);
    printer.show(
        &serde_json::json!({ "request": id, "min_index": min_index }),
        [format!("Signed request {id}; send it with `iaccf submit {}`", path.display())],
    )
}

pub(super) async fn submit(submit: Submit, printer: &Printer) -> Result<Exit, Failure> {
    submit.receipt.iter().try_for_each(|path| files::check_output(path, Kind::Receipt))?;
    let file: RequestFile = files::read_json(&submit.file)?;
    let calls = file.request.calls();
    if calls > 1 && submit.receipt.is_some() {
        return Err(Failure::error(format!(
            "this is a bundle of {calls} calls, each with its own receipt, so nothing was sent; give --receipts DIR in place of --receipt"
        )));
    }
    submit.receipts.iter().try_for_each(|folder| answers::check_folder(folder))?;
    let saved = Some(submit.file.as_path()).filter(|path| files::is_lasting(path));
    let client = submit.connection.connect()?;
    let answer = send(&client, file.request, saved).await?;
    if let Some(folder) = &submit.receipts {
        let ran: Vec<Answer> = answer.each().collect();
        let kept =
            answers::save_all(&ran, folder, &client.overview().lineage).map_err(|error| {
                Failure::error(format!(
                    "the request ran, but {error}; submit it again for its receipts"
                ))
            })?;
        kept.into_iter().for_each(|path| printer.kept(Some(path)));
    }
    report(answer, submit.receipt.as_deref(), printer)
}

/// Submits `request`. If no answer comes, it is kept in a file, so that the outcome can be found out.
pub(super) async fn send(
    client: &Connected,
    request: Request,
    saved: Option<&Path>,
) -> Result<Answer, Failure> {
    let error = match client.submit(request.clone()).await {
        Err(error @ ClientError::Timeout(_)) => error,
        Err(ClientError::Refused(refusal)) => {
            return Err(excess::refused(refusal, &request, client));
        }
        other => return Ok(other?),
    };
    let fresh = std::env::temp_dir().join(format!("iaccf-request-{:.16}.json", request.id()));
    let kept = saved.map_or_else(
        || {
            files::save_json(&fresh, Kind::Request, &RequestFile { version: Version, request })
                .map(|_| fresh.as_path())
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
        printer.kept(files::save_json(path, Kind::Receipt, &answer.receipt()).map_err(unsaved)?);
    }
    if !answer.transaction().request.claim().holds() {
        return Err(Failure::does_not_verify(format!(
            "a quorum ran the request at index {index}, though its signature is wrong; give its receipt to `iaccf audit`"
        )));
    }
    let mut exit = Exit::Done;
    for call in answer.each() {
        let request = &call.transaction().request;
        let asked = (request.procedure(), request.arguments());
        if matches!(show_reply(call.index(), call.reply(), asked, printer)?, Exit::ErrorOutcome) {
            exit = Exit::ErrorOutcome;
        }
    }
    answers::require_run(&answer, answer.transaction().request.calls() - 1).map(|_| exit)
}

/// Prints what `procedure` replied to `arguments`.
pub(super) fn show_reply(
    index: Index,
    reply: &Reply,
    (procedure, arguments): (&str, &str),
    printer: &Printer,
) -> Result<Exit, Failure> {
    let printed = Printed::new(index, reply);
    printer.show(&printed, [printed.to_string()])?;
    let Reply::Error(reason) = reply else { return Ok(Exit::Done) };
    printer.warn(excess::behind_outcome(reason, procedure, arguments).as_slice());
    Ok(Exit::ErrorOutcome)
}

/// Calls a `gov.*` procedure, and decodes its result.
pub(super) async fn call_governance<T: serde::de::DeserializeOwned>(
    client: &Connected,
    procedure: &str,
    arguments: serde_json::Value,
) -> Result<(T, Answer), Failure> {
    let arguments = arguments.to_string();
    let answer = send(client, client.sign(procedure, &arguments).await?, None).await?;
    match answer.reply() {
        Reply::Result(result) => Ok((serde_json::from_str(result)?, answer)),
        Reply::Error(reason) => {
            let figure = excess::behind_outcome(reason, procedure, &arguments);
            let figure = figure.map(|figure| format!("; {figure}")).unwrap_or_default();
            let message = format!("{reason} (index {}){figure}", answer.index());
            Err(Failure { exit: Exit::ErrorOutcome, message })
        }
    }
}
