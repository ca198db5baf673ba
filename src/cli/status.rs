//! `iaccf status`

use super::connect;
use super::output::{Exit, Failure, Printer, table};
use serde_json::json;
use std::time::Duration;

const PATIENCE: Duration = Duration::from_secs(3);
const HEADINGS: [&str; 8] =
    ["REPLICA", "MEMBER", "STATE", "VIEW", "ROLE", "COMMITTED", "RELEASE", "KNOWS RULES"];

fn cell(value: Option<impl ToString>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

pub(super) async fn run(options: connect::Options, printer: &Printer) -> Result<Exit, Failure> {
    let (client, patience) = (options.connect()?, options.timeout.unwrap_or(PATIENCE));
    let overview = client.survey(patience).await;
    if let Some(error) = overview.unsigned {
        return Err(error.into());
    }
    let releases = client.releases(patience).await;
    let epoch = overview.lineage.current();
    let mut rows = vec![HEADINGS.map(String::from)];
    let (mut replicas, mut notes, mut unreachable) = (Vec::new(), Vec::new(), Vec::new());
    for (replica, status) in overview.current() {
        let (name, member) = (&replica.name, epoch.configuration.member_name(replica));
        match status
            .cloned()
            .unwrap_or_else(|| Err(format!("{}: no answer", replica.client_address)))
        {
            Ok(status) => {
                let role = if status.primary { "primary" } else { "backup" };
                let release = releases.replicas.get(&replica.key);
                let knows_rules = release.map(|release| release.knows);
                rows.push(
                    [
                        name,
                        member,
                        status.state.as_str(),
                        &status.view.to_string(),
                        role,
                        &status.committed_index.to_string(),
                        &cell(release),
                        &cell(knows_rules),
                    ]
                    .map(String::from),
                );
                notes.extend(status.missing.iter().map(|(other, silence)| {
                    format!("{name} has not heard from {other} for {} s", silence / 1000)
                }));
                notes.extend(status.warnings.iter().map(|warning| format!("{name}: {warning}")));
                let missing: Vec<&String> = status.missing.iter().map(|(other, _)| other).collect();
                replicas.push(json!({
                    "name": name, "member": member, "reachable": true, "state": status.state, "view": status.view, "primary": status.primary,
                    "committed_index": status.committed_index, "committed_batch": status.committed_seq, "missing": missing, "warnings": status.warnings,
                    "release": release.map(ToString::to_string), "knows_rules": knows_rules,
                }));
            }
            Err(reason) => {
                rows.push([name, member, "unreachable", "-", "-", "-", "-", "-"].map(String::from));
                notes.push(format!("{name} at {reason}"));
                unreachable.push(name.as_str());
                replicas.push(json!({ "name": name, "member": member, "reachable": false, "state": "unreachable", "view": null, "primary": false, "committed_index": null, "release": null, "knows_rules": null, "error": reason }));
            }
        }
    }
    if unreachable.len() > epoch.configuration.faults() {
        notes.push(format!(
            "No quorum: {} of {} replicas are needed; missing {}",
            epoch.configuration.quorum(),
            replicas.len(),
            unreachable.join(", ")
        ));
    }
    if unreachable.len() == replicas.len() {
        notes.push(format!("None answers; {}.", crate::client::ALL_GONE));
    }
    let document = json!({ "service": overview.lineage.service(), "configuration": epoch.number, "rules": releases.rules, "replicas": replicas });
    let rules = releases.rules.map(|rules| format!("Rules in force: {rules}"));
    printer.show(&document, table(&rows).into_iter().chain(rules).chain(notes))
}
