//! What the gateway knows of the service.

use super::context::Gateway;
use super::problem::{Code, Problem, Response};
use crate::client::Overview;
use crate::crypto::{Digest, PublicKey};
use crate::net::ReplicaState;
use crate::protocol::{FoundingDocument, Handover, Index};
use actix_web::{HttpResponse, web};
use serde::Serialize;

#[derive(Serialize)]
struct Service<'a> {
    service: &'a Digest,
    genesis: FoundingDocument,
    handovers: Vec<Handover>,
    first_index: Index,
    min_index: Index,
    bundles: bool,
    signer: Option<PublicKey>,
}

pub(super) async fn service(gateway: web::Data<Gateway>) -> Response {
    let client = &gateway.client;
    let learn = async { Ok((client.min_index().await?, client.has_bundles().await)) };
    let (min_index, bundles) = gateway.deadline().ask(learn).await?;
    // Cut off from the replicas, it would give a `min_index` that grows ever older.
    let overview = client.overview();
    if overview.current().all(|(_, status)| !status.is_some_and(Result::is_ok)) {
        return Err(Problem::new(Code::Unavailable, gateway.trouble()));
    }
    Ok(HttpResponse::Ok().json(Service {
        service: overview.lineage.service(),
        genesis: overview.lineage.document(),
        handovers: overview.lineage.handovers_to(u64::MAX),
        first_index: overview.lineage.first_index(),
        min_index,
        bundles,
        signer: gateway.settings.keys.as_ref().map(|_| client.key().public()),
    }))
}

/// How many of the current replicas answer, and say that they take part.
pub(super) fn serving(overview: &Overview) -> usize {
    let states = overview.current().filter_map(|(_, status)| Some(status?.as_ref().ok()?.state));
    states
        .filter(|state| matches!(state, ReplicaState::Active | ReplicaState::ChangingView))
        .count()
}

pub(super) async fn ready(gateway: web::Data<Gateway>) -> Response {
    let overview = gateway.client.overview();
    let has_quorum = serving(&overview) >= overview.lineage.current().configuration.quorum();
    if !has_quorum || gateway.is_stopping() {
        return Err(Problem::new(Code::Unavailable, gateway.trouble()));
    }
    Ok(HttpResponse::Ok().content_type("text/plain").body("ready"))
}

pub(super) async fn alive() -> HttpResponse {
    HttpResponse::Ok().content_type("text/plain").body("ok")
}
