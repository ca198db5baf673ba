//! `iaccf module list`

use super::connect::{self, Connected};
use super::output::{Exit, Failure, Printer, table};
use super::query::query_if_able;
use crate::execution::MODULES_QUERY;
use crate::execution::governance::{Action, ProposalState, ProposalSummary};
use crate::execution::wasm::{ModuleInfo, Runtime};
use serde::{Deserialize, Serialize};
use serde_json::json;
use std::collections::BTreeMap;

type Modules = BTreeMap<String, ModuleInfo>;

#[derive(Serialize)]
struct Listed<'a> {
    name: &'a str,
    #[serde(flatten)]
    info: &'a ModuleInfo,
}

pub(super) async fn run(connection: connect::Options, printer: &Printer) -> Result<Exit, Failure> {
    let client = connection.connect()?;
    let modules: Modules = match query_if_able(&client, MODULES_QUERY, &json!({})).await? {
        Some(modules) => modules,
        None => from_history(&client).await?,
    };
    let listed: Vec<Listed> = modules.iter().map(|(name, info)| Listed { name, info }).collect();
    let row = |Listed { name, info }: &Listed| {
        [name.to_string(), info.size.to_string(), info.hash.to_string(), info.exports.join(", ")]
    };
    let heading = ["MODULE", "BYTES", "SHA-256", "PROCEDURES"].map(String::from);
    let rows: Vec<_> = std::iter::once(heading).chain(listed.iter().map(row)).collect();
    printer.show(
        &json!({ "modules": listed }),
        if listed.is_empty() { vec!["No module is installed.".into()] } else { table(&rows) },
    )
}

/// Release 0.1.0 has no procedure that lists modules, but its governance receipts show each change.
async fn from_history(client: &Connected) -> Result<Modules, Failure> {
    #[derive(Deserialize)]
    struct Proposed {
        actions: Vec<Action>,
    }
    let mut receipts = client.profile.governance(&client.overview().lineage);
    client.update_governance(&mut receipts).await?;
    client.profile.remember(&client.overview().lineage, Some(&receipts))?;
    let (mut proposals, mut installed) = (BTreeMap::new(), BTreeMap::new());
    for transaction in receipts.iter().map(|receipt| &receipt.transaction) {
        let summary: ProposalSummary = serde_json::from_str(transaction.outcome.reply.text())?;
        // A proposal's first transaction is the one that made it.
        let arguments =
            proposals.entry(summary.proposal).or_insert(&transaction.request.body().arguments);
        if summary.state != ProposalState::Passed {
            continue;
        }
        for action in serde_json::from_str::<Proposed>(arguments)?.actions {
            match action {
                Action::InstallModule { name, code } | Action::UpgradeModule { name, code } => {
                    installed.insert(name, code);
                }
                Action::RemoveModule { name } => drop(installed.remove(&name)),
                _ => {}
            }
        }
    }
    let described = installed
        .into_iter()
        .map(|(name, code)| Ok((name, ModuleInfo::of(&code.0, &Runtime::WIDEST)?)));
    described.collect()
}
