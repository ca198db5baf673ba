//! What `iaccf gov propose` does before it proposes new rules.

use super::connect::Connected;
use super::output::{Failure, Printer};
use crate::execution::governance::Action;
use crate::net::Release;
use crate::protocol::{Configuration, Feature, Rules};
use std::time::Duration;

const PATIENCE: Duration = Duration::from_secs(3);

/// Announces the rules that `actions` move to, if any. That cannot be taken back, so actions that
/// could fail, and stranding a replica unasked, are refused first.
pub(super) async fn prepare(
    actions: &[Action],
    configuration: &Configuration,
    force: bool,
    client: &Connected,
    printer: &Printer,
) -> Result<(), Failure> {
    let wanted = actions.iter().filter_map(|action| match action {
        Action::SetRules { version } => Some(*version),
        _ => None,
    });
    let Some(rules) = wanted.max() else {
        let needs_enrolment =
            actions.iter().any(|action| matches!(action, Action::SetEnrolmentQuota { .. }));
        return if needs_enrolment { require(Feature::Enrolment, client).await } else { Ok(()) };
    };
    if rules.known().is_err() {
        return Err(Failure::error(format!(
            "rules {rules} are unknown: iaccf {} knows rules up to {}",
            Release::own(),
            Rules::NEWEST
        )));
    }
    let releases = client.releases(PATIENCE).await;
    let in_force = releases.rules.unwrap_or(Rules::FIRST);
    if rules <= in_force {
        return Err(Failure::error(format!(
            "the service has rules {in_force}, and can only move to later ones"
        )));
    }
    if configuration.member(&client.key().public()).is_none() {
        return Err(Failure::error("only a member may propose; name its key with --key"));
    }
    for action in &actions[1..] {
        let Action::SetEnrolmentQuota { member, .. } = action else {
            return Err(Failure::error(
                "`set_rules` must come first, and only `set_enrolment_quota` may follow it; propose the rest apart",
            ));
        };
        if configuration.members.iter().all(|known| known.name != *member) {
            return Err(Failure::error(format!("there is no member named {member:.128}")));
        }
    }
    let behind = configuration.replicas.iter().filter_map(|replica| {
        match releases.replicas.get(&replica.key) {
            Some(release) if release.knows >= rules => None,
            Some(release) => Some(format!("{} (release {release})", replica.name)),
            None => Some(format!("{} (no answer)", replica.name)),
        }
    });
    let behind: Vec<String> = behind.collect();
    let trouble = format!("rules {rules} are not known to {}", behind.join(", "));
    if behind.len() > configuration.faults() {
        return Err(Failure::error(format!(
            "{trouble}; {} of the {} replicas must know them, even with --force, so upgrade first",
            configuration.quorum(),
            configuration.replicas.len()
        )));
    } else if !behind.is_empty() && !force {
        return Err(Failure::error(format!(
            "{trouble}. Even if the vote fails, the proposal stops each of those until it is upgraded; upgrade first, or pass --force"
        )));
    } else if !behind.is_empty() {
        printer.warn(&[format!("{trouble}, so each of those stops here until it is upgraded")]);
    }
    Ok(client.announce(rules).await.map(drop)?)
}

/// Refuses to go on if the service is known to have rules without `feature`, under which the error
/// outcome would not say why.
pub(super) async fn require(feature: Feature, client: &Connected) -> Result<(), Failure> {
    client.min_index().await?;
    match client.releases(PATIENCE).await.rules {
        Some(rules) if !rules.have(feature) => Err(Failure::error(format!(
            "the service has rules {rules}, which lack this; the members must pass `set_rules` first"
        ))),
        _ => Ok(()),
    }
}
