//! `iaccf gov enrol`, `revoke` and `enroller`

use super::call::call_governance as call;
use super::connect;
use super::output::{Exit, Failure, Printer};
use crate::crypto::PublicKey;
use crate::files;
use crate::protocol::Feature;
use crate::protocol::limits::MAX_KEYS_PER_ENROLMENT;
use serde::{Deserialize, Serialize};
use serde_json::json;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("which").args(["clients", "list"]).multiple(true).required(true))]
pub(super) struct Keys {
    /// A client's public key, in hex, as OpenSSH writes it, or as a file
    #[arg(value_name = "KEY")]
    clients: Vec<String>,
    /// A file with a public key in hex on each line; - reads stdin
    #[arg(long, value_name = "FILE")]
    list: Option<PathBuf>,
    #[command(flatten)]
    connection: connect::Options,
}

#[derive(Default, Serialize, Deserialize)]
struct Tally {
    member: String,
    changed: u64,
    enrolled: u64,
    quota: u64,
}

pub(super) fn read_key(text: &str, printer: &Printer) -> Result<PublicKey, Failure> {
    let spelt = text.parse().ok().or_else(|| PublicKey::from_openssh(text));
    spelt.map_or_else(|| Ok(super::key::read_public(Path::new(text), printer)?), Ok)
}

fn read_list(path: &Path) -> Result<Vec<PublicKey>, Failure> {
    let text = files::read_text(path)?;
    let lines = (1..).zip(text.split('\n').map(str::trim));
    let read = |(number, line): (u64, &str)| {
        let line = line.trim_matches('"');
        let key = line.to_ascii_lowercase().parse().ok().or_else(|| PublicKey::from_openssh(line));
        let key = key.filter(PublicKey::is_usable);
        key.ok_or_else(|| {
            Failure::error(format!(
                "{}, line {number}: not a public key of 64 hex digits, nor an ssh-ed25519 one; nothing was sent",
                path.display()
            ))
        })
    };
    lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#')).map(read).collect()
}

/// Calls `gov.<verb>` for all the keys, as many at a time as a call may have.
pub(super) async fn change(verb: &str, options: Keys, printer: &Printer) -> Result<Exit, Failure> {
    let mut keys = options.list.as_deref().map_or(Ok(Vec::new()), read_list)?;
    for text in &options.clients {
        keys.push(read_key(text, printer)?);
    }
    if keys.is_empty() {
        return Err(Failure::error("the list has no keys"));
    }
    let (client, mut total) = (options.connection.connect()?, Tally::default());
    super::rules::require(Feature::Enrolment, &client).await?;
    for (number, keys) in keys.chunks(MAX_KEYS_PER_ENROLMENT).enumerate() {
        let called = call::<Tally>(&client, &format!("gov.{verb}"), json!({ "keys": keys })).await;
        let (tally, _) = called.inspect_err(|_| {
            if number > 0 {
                printer.note(format!(
                    "The first {} keys were dealt with. It is safe to send the whole list again.",
                    number * MAX_KEYS_PER_ENROLMENT
                ))
            }
        })?;
        total = Tally { changed: total.changed + tally.changed, ..tally };
    }
    let Tally { member, changed, enrolled, quota } = &total;
    let done = if verb == "enrol" { "Enrolled" } else { "Revoked" };
    let line = format!(
        "{done} {}. {member} has {enrolled} of the {quota} that it may.",
        crate::text::counted(*changed, "key")
    );
    printer.show(&total, [line])
}

pub(super) async fn enroller(
    key: &str,
    connection: &connect::Options,
    printer: &Printer,
) -> Result<Exit, Failure> {
    #[derive(Serialize, Deserialize)]
    struct Enroller {
        member: Option<String>,
    }
    let (key, client) = (read_key(key, printer)?, connection.connect()?);
    super::rules::require(Feature::Enrolment, &client).await?;
    let found: Enroller =
        super::query::read_governance(&client, "gov.enroller", json!({ "key": key })).await?;
    printer.show(
        &found,
        [format!("{} enrolled {key}.", found.member.as_deref().unwrap_or("No member has"))],
    )
}
