//! The verdict, and the table of replicas behind it.

use super::context::Admin;
use crate::actors::{Findings, PeerStanding, Standing};
use crate::net::ReplicaState;
use crate::protocol::{Lineage, Replica};
use actix_web::{HttpResponse, web};
use serde_json::{Value, json};

const TEXT: &str = "text/plain; charset=utf-8";

pub(super) async fn report(admin: web::Data<Admin>) -> HttpResponse {
    HttpResponse::Ok().json(document(&admin))
}

/// Consensus's last word, with the warnings that arise outside it added.
pub(super) fn current(admin: &Admin) -> (Lineage, Option<Standing>, Findings) {
    let (findings, seen) = (admin.instruments.findings(), admin.observatory.seen());
    let mut standing = seen.standing.clone();
    if let Some(standing) = &mut standing {
        standing.status.warnings.extend_from_slice(&findings.warnings);
    }
    (seen.lineage.clone(), standing, findings)
}

pub(super) async fn alive(admin: web::Data<Admin>) -> HttpResponse {
    match admin.instruments.findings().stuck {
        Some(stuck) => HttpResponse::ServiceUnavailable().content_type(TEXT).body(stuck + "\n"),
        None => HttpResponse::Ok().content_type(TEXT).body("ok\n"),
    }
}

pub(super) async fn ready(admin: web::Data<Admin>) -> HttpResponse {
    if admin.instruments.findings().stuck.is_some() {
        return HttpResponse::ServiceUnavailable().body("stuck\n");
    }
    let state = admin
        .observatory
        .seen()
        .standing
        .as_ref()
        .map_or(ReplicaState::CatchingUp, |standing| standing.status.state);
    let serves = matches!(
        state,
        ReplicaState::Active | ReplicaState::Following | ReplicaState::ChangingView
    );
    if serves { HttpResponse::Ok() } else { HttpResponse::ServiceUnavailable() }
        .body(format!("{}\n", state.as_str()))
}

/// How many more replicas may fail; below zero there is no quorum.
pub(super) fn fault_margin(standing: &Standing) -> i64 {
    let configuration = &standing.lineage.current().configuration;
    let has_failed = |(replica, peer): &(&Replica, &PeerStanding)| {
        !peer.can_vote || standing.status.missing.iter().any(|(name, _)| *name == replica.name)
    };
    let failed = configuration.replicas.iter().zip(&standing.replicas).filter(has_failed).count();
    configuration.faults() as i64 - failed as i64
}

fn span(milliseconds: u64) -> String {
    match milliseconds / 1000 {
        seconds @ ..120 => format!("{seconds} s"),
        seconds @ ..7200 => format!("{} min", seconds / 60),
        seconds => format!("{} h", seconds / 3600),
    }
}

/// A level, and one sentence.
fn verdict(standing: &Standing) -> (&'static str, String) {
    let status = &standing.status;
    let names: Vec<&str> = status.missing.iter().map(|(name, _)| name.as_str()).collect();
    let absent = names.split_last().map(|(last, others)| {
        let all = if others.is_empty() {
            (*last).into()
        } else {
            format!("{} and {last}", others.join(", "))
        };
        format!(
            "{all} unreachable for {}",
            span(status.missing.iter().map(|(_, silence)| *silence).min().unwrap_or(0))
        )
    });
    let margin = match fault_margin(standing) {
        ..=0 => "no more replicas may fail".into(),
        1 => "one more replica may fail".into(),
        several => format!("{several} more replicas may fail"),
    };
    match (status.state, absent) {
        (ReplicaState::DataLost, _) => (
            "critical",
            "Not signing: this replica has forgotten what it signed, and needs a new key".into(),
        ),
        (ReplicaState::Retiring, _) => (
            "warning",
            "Retiring: this replica was voted out, and stops once its successors commit".into(),
        ),
        (ReplicaState::Repairing, _) => (
            "critical",
            "Repairing: this replica signs nothing until peers replace its damaged batches".into(),
        ),
        (ReplicaState::Joining, _) => {
            ("warning", "Joining: this replica keeps up, and waits to be voted in".into())
        }
        (_, Some(absent)) if fault_margin(standing) < 0 => {
            ("critical", format!("No quorum: {absent}"))
        }
        (ReplicaState::NoQuorum, None) => {
            ("critical", "No quorum: too many replicas answer but cannot vote".into())
        }
        (ReplicaState::CatchingUp, _) if standing.lag > 0 => {
            ("warning", format!("Catching up: this replica is {} batches behind", standing.lag))
        }
        (ReplicaState::CatchingUp, _) => {
            ("warning", "Catching up: this replica is loading its state, or hearing from its peers after a start".into())
        }
        (ReplicaState::ChangingView, _) => {
            ("warning", format!("Changing view: waiting for view {} to start", status.view))
        }
        (ReplicaState::Following, _) => (
            "warning",
            "Following: this replica keeps up, but votes again only after the next view change"
                .into(),
        ),
        (_, Some(absent)) => ("warning", format!("Degraded: {absent}; {margin}")),
        (_, None) => {
            status.warnings.first().map_or(("ok", format!("Healthy: {margin}")), |warning| {
                ("warning", format!("Working, but {warning}"))
            })
        }
    }
}

pub(super) fn document(admin: &Admin) -> Value {
    let (lineage, standing, findings) = current(admin);
    let (configuration, status) =
        (&lineage.current().configuration, standing.as_ref().map(|standing| &standing.status));
    let (level, text) = match findings.stuck {
        // What consensus last said may be long out of date.
        Some(stuck) => ("critical", format!("Not working, as {stuck}")),
        None => standing.as_ref().map_or(("warning", "Starting".into()), verdict),
    };
    let positions = || standing.iter().flat_map(|standing| &standing.replicas);
    let own_lag = standing.as_ref().map_or(0, |standing| standing.lag);
    let replica = |(place, (replica, peer)): (
        usize,
        (&crate::protocol::Replica, &crate::actors::PeerStanding),
    )| {
        let silent = status
            .and_then(|status| status.missing.iter().find(|(name, _)| *name == replica.name))
            .map(|(_, silence)| silence);
        let leads =
            status.is_some_and(|status| usize::from(configuration.primary(status.view).0) == place);
        json!({
            "name": replica.name, "member": configuration.member_name(replica), "key": replica.key, "is_self": replica.key == admin.me,
            "reachable": silent.is_none(), "silent_ms": silent, "role": if leads { "primary" } else { "backup" },
            "view": peer.position.map(|(view, _)| view), "committed_batch": peer.position.map(|(_, seq)| seq),
            "lag": peer.position.map(|_| if replica.key == admin.me { own_lag } else { peer.behind }), "last_vote": peer.last_vote.map(|vote| vote.rank()),
            "release": peer.release.map(|release| release.to_string()), "knows_rules": peer.release.map(|release| release.knows),
        })
    };
    let rules = admin.observatory.seen().rules;
    json!({
        "service": lineage.service(), "release": env!("CARGO_PKG_VERSION"), "rules": rules, "application": lineage.genesis().application.name,
        "first_index": lineage.first_index(), "succession": lineage.descent().map(super::succession::describe),
        "name": lineage.replica(&admin.me).map(|replica| &replica.name), "key": admin.me,
        "time": super::observatory::now(), "uptime_ms": admin.observatory.started.elapsed().as_millis() as u64,
        "verdict": { "level": level, "text": text }, "state": status.map_or(ReplicaState::CatchingUp, |status| status.state),
        "configuration": lineage.current().number, "quorum": configuration.quorum(), "faults": configuration.faults(),
        "fault_margin": standing.as_ref().map_or(0, fault_margin), "lag": own_lag,
        "view": status.map_or(0, |status| status.view.0), "primary": status.is_some_and(|status| status.primary),
        "committed_index": status.map_or(lineage.first_index() - 1, |status| status.committed_index), "committed_batch": status.map_or(0, |status| status.committed_seq.0),
        "waiting_requests": standing.as_ref().map_or(0, |standing| standing.waiting_requests), "oldest_waiting_ms": standing.as_ref().map_or(0, |standing| standing.oldest_waiting),
        "clients": admin.instruments.client_count(), "warnings": status.map_or(&[][..], |status| &status.warnings),
        "replicas": configuration.replicas.iter().zip(positions()).enumerate().map(replica).collect::<Vec<_>>(),
    })
}
