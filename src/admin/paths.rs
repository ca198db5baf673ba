//! The Merkle paths that the dashboard draws: a transaction's in its batch, and a call's in its bundle.

use super::context::Admin;
use super::error::Answer;
use super::ledger::receipt_of;
use crate::crypto::{Digest, merkle};
use crate::protocol::{Index, Receipt, Request};
use actix_web::{HttpResponse, web};
use serde_json::{Value, json};

/// Each hash from `leaf` up to the root that it gives.
fn climb(leaf: Digest, position: u64, count: u64, path: &[Digest]) -> Value {
    let mut hash = leaf;
    let step = |(range, sibling): (std::ops::Range<u64>, &Digest)| {
        let on_left = range.start < position;
        hash = if on_left {
            merkle::node_hash(sibling, &hash)
        } else {
            merkle::node_hash(&hash, sibling)
        };
        json!({ "sibling": sibling, "side": if on_left { "left" } else { "right" }, "leaves": range.end - range.start, "hash": hash })
    };
    let steps: Vec<Value> =
        merkle::path_ranges(position, count).into_iter().zip(path).map(step).collect();
    json!({ "position": position, "count": count, "leaf": leaf, "steps": steps, "root": hash })
}

/// The transaction's path, beside the root that the replicas signed.
pub(super) fn in_batch(Receipt { index, transaction, header, path, .. }: &Receipt) -> Value {
    let position = index.0.saturating_sub(header.first_index.0);
    let mut climbed = climb(transaction.leaf(*index), position, header.count.into(), path);
    climbed["signed_root"] = json!(header.transactions_root);
    climbed
}

/// A bundled call's path, the id that follows from it, and whether the client signed that.
pub(super) fn in_bundle(request: &Request) -> Option<Value> {
    let ((leaf, path), position) = (request.path_in_bundle()?, request.position()?);
    let mut climbed = climb(leaf, position as u64, request.calls() as u64, &path);
    climbed["id"] = json!(request.signed_id());
    climbed["signed"] = request.claim().holds().into();
    Some(climbed)
}

pub(super) async fn bundle(admin: web::Data<Admin>, index: web::Path<u64>) -> Answer {
    let bundle = in_bundle(&receipt_of(&admin, Index(*index)).await?.transaction.request);
    Ok(HttpResponse::Ok().json(json!({ "bundle": bundle })))
}
