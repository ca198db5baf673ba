//! `iaccf successor`

mod adopt;
mod draft;
mod remains;
mod sign;

pub(super) use adopt::schism_lines;

use super::output::{Exit, Failure, Printer};
use crate::protocol::Descent;
use crate::text::{counted, timestamp};
use serde_json::json;

const DRAFT: &str = "draft.json";
const GENESIS: &str = "genesis.json";

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Find the cut in what is left of a service, and write the draft and the state there
    Draft(draft::Options),
    /// Check a draft against your own ledgers and receipts, without signing
    Check(sign::Check),
    /// As a member, check a draft and add your signature
    Sign(sign::Sign),
    /// Write the genesis, once enough members have signed
    Finish { dir: std::path::PathBuf },
    /// Check a successor's genesis against the service that you trust
    Verify(adopt::Verify),
    /// Check a successor's genesis, and move a client's profile to it
    Adopt(adopt::Adopt),
}

pub(super) fn run(command: Command, printer: &Printer) -> Result<Exit, Failure> {
    match command {
        Command::Draft(options) => draft::run(options, printer),
        Command::Check(options) => sign::check(&options, printer),
        Command::Sign(options) => sign::sign(&options, printer),
        Command::Finish { dir } => sign::finish(&dir, printer),
        Command::Verify(options) => adopt::verify(&options, printer),
        Command::Adopt(options) => adopt::adopt(&options, printer),
    }
}

/// What a succession says, for programs.
pub(super) fn terms(descent: &Descent) -> serde_json::Value {
    let (cut, members) = (descent.cut(), &descent.authority().members);
    json!({
        "service": descent.service(),
        "predecessor": descent.predecessor().service(),
        "cut": { "batch": cut.seq, "id": cut.id(), "index": cut.next_index() - 1, "time": cut.time },
        "given_up": descent.succession().fork.as_ref().map(|fork| fork.batch),
        "state_digest": descent.succession().genesis.state_digest,
        "members": members.iter().map(|member| &member.name).collect::<Vec<_>>(),
        "signatures_needed": descent.signatures_needed(),
        "signers": descent.signers().map(|member| &member.name).collect::<Vec<_>>(),
    })
}

/// The same, for people.
pub(super) fn term_lines(descent: &Descent) -> Vec<String> {
    let (cut, members) = (descent.cut(), &descent.authority().members);
    let when = if cut.time == 0 { String::new() } else { format!(", of {}", timestamp(cut.time)) };
    let mut lines = vec![
        format!("Service {} succeeds {}", descent.service(), descent.predecessor().service()),
        format!(
            "It keeps every transaction up to index {}, in batch {}{when}.",
            cut.next_index() - 1,
            cut.seq
        ),
    ];
    lines.extend(descent.succession().fork.as_ref().map(|fork| {
        format!(
            "The ledger forked. It gives up the branch with id {:.16} as batch {}, and the members of the last shared configuration decide.",
            fork.batch.id, fork.batch.seq
        )
    }));
    let signers: Vec<&str> = descent.signers().map(|member| member.name.as_str()).collect();
    lines.push(if signers.is_empty() {
        let names: Vec<&str> = members.iter().map(|member| member.name.as_str()).collect();
        let needed = counted(descent.signatures_needed() as u64, "signature");
        format!("It needs {needed} from {}.", names.join(", "))
    } else {
        format!("Signed by {}", signers.join(", "))
    });
    lines
}
