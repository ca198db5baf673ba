//! `iaccf gov`

use super::call::call_governance as call;
use super::connect::{self, Connected};
use super::module::{self, read_module};
use super::output::{Exit, Failure, Printer, table};
use super::query::read_governance;
use super::{enrol, rules};
use crate::client::Client;
use crate::crypto::Digest;
use crate::execution::governance::{Action, Proposal, ProposalState, ProposalSummary, reconfigure};
use crate::files;
use crate::net::Endpoint;
use crate::protocol::{Blob, Configuration, DecodedTransaction, TimedTransaction};
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use std::path::{Path, PathBuf};
use std::time::Duration;

/// How long the deciding vote waits for the handover, so as to cache it.
const HANDOVER_PATIENCE: Duration = Duration::from_secs(3);

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Propose the actions in FILE; proposing is not voting
    Propose {
        file: PathBuf,
        /// Propose new rules even though some replicas do not know them
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        connection: connect::Options,
    },
    /// Vote on a proposal
    Vote {
        id: Digest,
        #[arg(value_parser = ["yes", "no"])]
        choice: String,
        #[command(flatten)]
        connection: connect::Options,
    },
    /// Withdraw a proposal of your own
    Withdraw {
        id: Digest,
        #[command(flatten)]
        connection: connect::Options,
    },
    /// List proposals, newest first
    List(connect::Options),
    /// Say what a proposal would change, and who has voted
    Show {
        id: Digest,
        #[command(flatten)]
        connection: connect::Options,
    },
    /// Fetch, verify and cache the receipts of all governance transactions
    History(connect::Options),
    /// As a member, admit client keys of your own, within your quota
    Enrol(enrol::Keys),
    /// As a member, revoke keys that you have enrolled
    Revoke(enrol::Keys),
    /// Say which member has enrolled a key
    Enroller {
        /// A client's public key, in hex or as a file
        #[arg(value_name = "KEY")]
        client: String,
        #[command(flatten)]
        connection: connect::Options,
    },
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ProposalFile {
    #[serde(default, rename = "version")]
    _version: crate::protocol::Version,
    actions: Vec<Box<RawValue>>,
}

/// The actions that name a file, whose code the proposal then carries.
#[derive(Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
enum ModuleAction {
    InstallModule { name: String, path: PathBuf },
    UpgradeModule { name: String, path: PathBuf },
}

/// Whether `action` is meant as a [`ModuleAction`], however wrong the rest of it is.
fn names_a_module_file(action: &RawValue) -> bool {
    let action: Value = serde_json::from_str(action.get()).unwrap_or_default();
    let mut fields =
        ["install_module", "upgrade_module"].iter().filter_map(|kind| action.get(kind));
    fields.any(|fields| fields.get("path").is_some() || fields.get("code").is_none())
}

fn read_actions(file: &Path) -> Result<Vec<Action>, Failure> {
    // A relative path starts at the proposal, or else where the command runs.
    let code = |path: PathBuf| {
        read_module(
            &Some(files::folder_of(file).join(&path))
                .filter(|beside| beside.exists())
                .unwrap_or(path),
        )
        .map(Blob)
    };
    let read = |(number, action): (usize, &RawValue)| {
        let refuse = |problem: serde_json::Error| {
            // The position counts from the action's start, so it would mislead.
            let position = format!(" at line {} column {}", problem.line(), problem.column());
            let problem = problem.to_string().replace(&position, "");
            Failure::error(format!("{}, action {number}: {problem}", file.display()))
        };
        if !names_a_module_file(action) {
            return serde_json::from_str(action.get()).map_err(refuse);
        }
        Ok(match serde_json::from_str(action.get()).map_err(refuse)? {
            ModuleAction::InstallModule { name, path } => {
                Action::InstallModule { name, code: code(path)? }
            }
            ModuleAction::UpgradeModule { name, path } => {
                Action::UpgradeModule { name, code: code(path)? }
            }
        })
    };
    (1..)
        .zip(files::read_json::<ProposalFile>(file)?.actions.iter().map(Box::as_ref))
        .map(read)
        .collect()
}

pub(super) async fn run(command: Command, printer: &Printer) -> Result<Exit, Failure> {
    match command {
        Command::Propose { file, force, connection } => {
            propose(&file, force, &connection.connect()?, printer).await
        }
        Command::Vote { id, choice, connection } => {
            decide(
                &connection.connect()?,
                "gov.vote",
                json!({ "proposal": id, "approve": choice == "yes" }),
                printer,
            )
            .await
        }
        Command::Withdraw { id, connection } => {
            decide(&connection.connect()?, "gov.withdraw", json!({ "proposal": id }), printer).await
        }
        Command::List(connection) => list(&connection.connect()?, printer).await,
        Command::Show { id, connection } => show(&connection.connect()?, id, printer).await,
        Command::Enrol(keys) => enrol::change("enrol", keys, printer).await,
        Command::Revoke(keys) => enrol::change("revoke", keys, printer).await,
        Command::Enroller { client, connection } => {
            enrol::enroller(&client, &connection, printer).await
        }
        Command::History(connection) => history(&connection.connect()?, printer).await,
    }
}

async fn propose(
    file: &Path,
    force: bool,
    client: &Connected,
    printer: &Printer,
) -> Result<Exit, Failure> {
    let actions = read_actions(file)?;
    client.min_index().await?;
    let epoch = client.survey(HANDOVER_PATIENCE).await.lineage.current().clone();
    let mut cautions = module::vet(&actions, client).await?;
    rules::prepare(&actions, &epoch.configuration, force, client, printer).await?;
    let (summary, _): (ProposalSummary, _) =
        call(client, "gov.propose", json!({ "configuration": epoch.id, "actions": actions }))
            .await?;
    let mut warnings = warnings(client, &epoch.configuration, &actions).await;
    warnings.append(&mut cautions);
    printer.warn(&warnings);
    let id = summary.proposal;
    printer.show(
        &json!({ "proposal": id, "state": summary.state, "warnings": warnings }),
        [
            format!("Proposal {id} is open, and needs {} votes.", summary.votes_needed),
            format!("Members vote with `iaccf gov vote {id} yes --key FILE`."),
        ],
    )
}

/// What is risky about the configuration that `actions` would lead to.
async fn warnings(client: &Client, current: &Configuration, actions: &[Action]) -> Vec<String> {
    let Some(next) =
        reconfigure(current, actions).ok().filter(|next| next.replicas != current.replicas)
    else {
        return Vec::new();
    };
    let endpoint =
        Endpoint::new(&crate::crypto::SecretKey::generate(), *client.overview().lineage.service());
    let mut probes = tokio::task::JoinSet::new();
    for replica in next.replicas.clone() {
        let endpoint = endpoint.clone();
        probes.spawn(async move {
            endpoint
                .connect(&replica.client_address, Some(replica.key))
                .await
                .is_err()
                .then_some(replica.name)
        });
    }
    let mut silent: Vec<String> = probes.join_all().await.into_iter().flatten().collect();
    silent.sort();
    let mut warnings = next.warnings();
    if silent.len() > next.faults() {
        warnings.push(format!("the new configuration needs {} of its {} replicas, but {} cannot be reached: if this passes, the service stops until a quorum is up", next.quorum(), next.replicas.len(), silent.join(", ")));
    }
    warnings
}

async fn decide(
    client: &Connected,
    procedure: &str,
    arguments: Value,
    printer: &Printer,
) -> Result<Exit, Failure> {
    let (summary, answer): (ProposalSummary, _) = call(client, procedure, arguments).await?;
    if answer.header().next_configuration.is_some() {
        let id = answer.header().id();
        client.wait_until(HANDOVER_PATIENCE, |overview| overview.lineage.epoch(&id).is_ok()).await;
    }
    printer.show(&summary, standing(&summary))
}

fn standing(summary: &ProposalSummary) -> Vec<String> {
    let names =
        |names: &[String]| if names.is_empty() { "nobody".into() } else { names.join(", ") };
    let heading = format!(
        "Proposal {} by {}: {}",
        summary.proposal,
        summary.proposer,
        summary.state.as_str()
    );
    let votes = format!(
        "For: {} ({} of the {} needed). Against: {}.",
        names(&summary.yes),
        summary.yes.len(),
        summary.votes_needed,
        names(&summary.no)
    );
    [heading, votes]
        .into_iter()
        .chain(summary.reason.iter().map(|reason| format!("It could not take effect: {reason}")))
        .collect()
}

async fn show(client: &Connected, id: Digest, printer: &Printer) -> Result<Exit, Failure> {
    let Proposal { summary, actions } =
        read_governance(client, "gov.show", json!({ "proposal": id })).await?;
    let changes: Vec<String> = actions.iter().map(Action::to_string).collect();
    let lineage = client.overview().lineage;
    let risks = match lineage.epoch(&summary.configuration) {
        Ok(epoch) if summary.state == ProposalState::Open => {
            let cautions =
                module::vet(&actions, client).await.unwrap_or_else(|it| vec![it.message]);
            [warnings(client, &epoch.configuration, &actions).await, cautions].concat()
        }
        _ => Vec::new(),
    };
    printer.warn(&risks);
    let mut document = serde_json::to_value(&summary)?;
    (document["actions"], document["changes"], document["warnings"]) =
        (json!(actions), json!(changes), json!(risks));
    printer.show(
        &document,
        standing(&summary).into_iter().chain(changes.iter().map(|change| format!("  - {change}"))),
    )
}

async fn list(client: &Connected, printer: &Printer) -> Result<Exit, Failure> {
    let mut proposals: Vec<ProposalSummary> = Vec::new();
    loop {
        let page: Vec<ProposalSummary> = read_governance(
            client,
            "gov.list",
            json!({ "before": proposals.last().map(|last| last.proposed_at) }),
        )
        .await?;
        if page.is_empty() {
            break;
        }
        proposals.extend(page);
    }
    let row = |summary: &ProposalSummary| {
        [
            summary.proposal.to_string(),
            summary.state.as_str().into(),
            summary.proposer.clone(),
            format!("{}/{}", summary.yes.len(), summary.votes_needed),
            summary.no.len().to_string(),
        ]
    };
    let rows: Vec<_> =
        std::iter::once(["PROPOSAL", "STATE", "PROPOSER", "FOR", "AGAINST"].map(String::from))
            .chain(proposals.iter().map(row))
            .collect();
    printer.show(
        &json!({ "proposals": proposals }),
        if proposals.is_empty() { vec!["There are no proposals.".into()] } else { table(&rows) },
    )
}

async fn history(client: &Connected, printer: &Printer) -> Result<Exit, Failure> {
    #[derive(serde::Serialize)]
    struct History {
        configurations: usize,
        transactions: Vec<TimedTransaction>,
    }
    let mut receipts = client.profile.governance(&client.overview().lineage);
    client.update_governance(&mut receipts).await?;
    let lineage = client.overview().lineage;
    client.profile.remember(&lineage, Some(&receipts))?;
    let history = History {
        configurations: lineage.epochs().len(),
        transactions: receipts
            .iter()
            .map(|receipt| {
                DecodedTransaction::new(receipt.index, &receipt.transaction).at(receipt.header.time)
            })
            .collect(),
    };
    let line = |receipt: &crate::protocol::Receipt| {
        let summary: ProposalSummary =
            serde_json::from_str(receipt.transaction.outcome.reply.text()).ok()?;
        let body = receipt.transaction.request.body();
        let member = lineage
            .epoch(&receipt.header.configuration)
            .ok()
            .and_then(|epoch| epoch.configuration.member(&body.client))
            .map_or("a member", |member| &member.name);
        Some(format!(
            "{}: {} by {member}; proposal {:.16} is {}",
            receipt.index,
            body.procedure,
            summary.proposal,
            summary.state.as_str()
        ))
    };
    let total = format!(
        "{} in {}, all verified.",
        crate::text::counted(receipts.len() as u64, "governance transaction"),
        crate::text::counted(history.configurations as u64, "configuration")
    );
    printer.show(&history, receipts.iter().filter_map(line).chain([total]))
}
