//! Members, configurations, proposals and modules.

use super::context::Admin;
use super::error::{Answer, ApiError};
use crate::execution::governance::{Action, Proposal};
use crate::protocol::Epoch;
use actix_web::{HttpResponse, web};
use serde_json::{Value, json};

fn configuration(epoch: &Epoch) -> Value {
    let configuration = &epoch.configuration;
    let replica = |replica: &crate::protocol::Replica| json!({ "name": replica.name, "member": configuration.member_name(replica), "key": replica.key, "peer_address": replica.peer_address, "client_address": replica.client_address });
    json!({
        "number": epoch.number, "id": epoch.id, "quorum": configuration.quorum(), "faults": configuration.faults(), "threshold": configuration.threshold(),
        "began": epoch.handover.as_ref().map(|handover| json!({ "batch": handover.header.seq, "index": handover.header.next_index() - 1, "time": handover.header.time })),
        "members": configuration.members, "replicas": configuration.replicas.iter().map(replica).collect::<Vec<_>>(), "settings": configuration.settings,
    })
}

fn proposal(Proposal { summary, actions }: &Proposal) -> Value {
    let mut proposal = json!(summary);
    proposal["changes"] = actions.iter().map(Action::to_string).collect();
    proposal
}

pub(super) async fn report(admin: web::Data<Admin>) -> Answer {
    let register =
        admin.read_state(|executor| executor.register()).await?.map_err(ApiError::unavailable)?;
    let lineage = admin.observatory.seen().lineage.clone();
    // Describing a proposed module compiles it.
    let document = web::block(move || {
        let module = |(name, info): &(String, crate::execution::wasm::ModuleInfo)| json!({ "name": name, "hash": info.hash, "size": info.size, "exports": info.exports });
        let enrolment = |(member, enrolled, quota): &(String, u64, u32)| json!({ "member": member, "enrolled": enrolled, "quota": quota });
        json!({
            "enrolments": register.enrolments.iter().map(enrolment).collect::<Vec<_>>(),
            "configurations": lineage.epochs().iter().rev().map(|epoch| configuration(epoch)).collect::<Vec<_>>(),
            "successions": lineage.descents().map(super::succession::describe).collect::<Vec<_>>(),
            "open": register.open, "admitted_clients": register.admitted_clients, "runtime": register.runtime,
            "modules": register.modules.iter().map(module).collect::<Vec<_>>(), "proposals": register.proposals.iter().map(proposal).collect::<Vec<_>>(),
        })
    });
    Ok(HttpResponse::Ok().json(document.await.map_err(ApiError::unavailable)?))
}
