//! The actual figures behind a refusal or an error outcome at a limit. Those give only the limit,
//! and their words are part of the format.

use super::output::Failure;
use crate::client::Client;
use crate::protocol::limits::MAX_ARGUMENT_NESTING;
use crate::protocol::{Refusal, Request, check_name, nesting};
use serde_json::value::RawValue;
use std::collections::BTreeMap;

/// A call of this name with these arguments is too large.
pub(super) fn too_large(procedure: &str, arguments: &str) -> Failure {
    Failure::error(format!(
        "{}; here the name has {} bytes and the arguments {}",
        Refusal::TooLarge,
        procedure.len(),
        arguments.len()
    ))
}

/// The service of `client` refuses `request`.
pub(super) fn refused(refusal: Refusal, request: &Request, client: &Client) -> Failure {
    let window = client.overview().lineage.genesis().parameters.request_window;
    let body = request.body();
    match refusal {
        Refusal::TooLarge if !request.is_bundled() => too_large(&body.procedure, &body.arguments),
        Refusal::Expired => Failure::error(format!(
            "{refusal}. It could run at indices {} to {}",
            body.min_index,
            body.min_index + window.saturating_sub(1)
        )),
        _ => Failure::error(refusal),
    }
}

/// Checks the name of a member or replica.
pub(super) fn name(name: &str) -> Result<(), Failure> {
    check_name(name)
        .map_err(|rule| Failure::error(format!("{rule}; \"{name:.40}\" has {} bytes", name.len())))
}

/// What the arguments have of whatever the error outcome `reason` limits, if they show it.
pub(super) fn behind_outcome(reason: &str, procedure: &str, arguments: &str) -> Option<String> {
    if reason.starts_with("JSON may nest") {
        let depth = nesting(arguments);
        return (depth > MAX_ARGUMENT_NESTING)
            .then(|| format!("the arguments nest {depth} levels deep"));
    }
    let fields: BTreeMap<String, &RawValue> = serde_json::from_str(arguments).ok()?;
    let size = |name: &str| {
        let text: String = serde_json::from_str(fields.get(name)?.get()).ok()?;
        procedure.starts_with("kv.").then(|| format!("the {name} has {} bytes", text.len()))
    };
    if reason.starts_with("a key may have") {
        size("key").or_else(|| size("start")).or_else(|| size("prefix"))
    } else if reason.starts_with("a value may have") {
        size("value")
    } else if reason.starts_with("a call may have") {
        Some(format!("the call has {} arguments", fields.len()))
    } else if reason.starts_with("a proposal needs") {
        let actions: Vec<&RawValue> = serde_json::from_str(fields.get("actions")?.get()).ok()?;
        Some(format!("the proposal has {} actions", actions.len()))
    } else {
        None
    }
}
