//! Single batches and transactions of the committed ledger. Arguments and results go out as text, exactly as they were signed.

use super::context::Admin;
use super::error::{Answer, ApiError};
use super::names::names;
use crate::ledger::Ledger;
use crate::protocol::{
    Batch, BatchRef, Evidence, Index, Lineage, Receipt, Reply, RequestId, SeqNo, Transaction,
};
use actix_web::http::header::ContentDisposition;
use actix_web::{HttpResponse, web};
use serde_json::{Value, json};

pub(super) fn describe(
    index: Index,
    transaction: &Transaction,
    seq: SeqNo,
    time: u64,
    most: usize,
) -> Value {
    let (body, reply) = (transaction.request.body(), &transaction.outcome.reply);
    let cut = |text: &str| text.chars().take(most).collect::<String>();
    let is_cut = |text: &str| text.chars().nth(most).is_some();
    json!({
        "index": index, "batch": seq, "time": time, "request": transaction.request.id(), "client": body.client, "min_index": body.min_index,
        "procedure": body.procedure, "arguments": cut(&body.arguments), "failed": matches!(reply, Reply::Error(_)), "reply": cut(reply.text()),
        "truncated": is_cut(&body.arguments) || is_cut(reply.text()), "write_set": transaction.outcome.write_set,
    })
}

fn evidence(batch: &Batch, lineage: &Lineage) -> Value {
    let certificate = |batch: &BatchRef, signers: Vec<String>| json!({ "seq": batch.seq, "view": batch.view, "id": batch.id, "signers": signers });
    let (kind, certificates, first) = match batch.evidence() {
        Evidence::None => ("none", Vec::new(), None),
        Evidence::Commit(earlier, openings) => (
            "commit",
            vec![certificate(earlier, names(lineage, earlier, openings.signers()))],
            None,
        ),
        Evidence::First(first) => {
            let tail = first
                .tail
                .0
                .iter()
                .map(|prepared| (prepared.header.reference(), prepared.votes.signers()));
            (
                "first",
                tail.map(|(earlier, signers)| {
                    certificate(&earlier, names(lineage, &earlier, signers))
                })
                .collect(),
                Some(first),
            )
        }
    };
    let changes = first.iter().flat_map(|first| &first.view_changes).map(|change| json!({ "replica": names(lineage, &batch.reference(), [change.replica]).concat(), "lock": change.lock }));
    json!({ "kind": kind, "certificates": certificates, "view_changes": changes.collect::<Vec<_>>(), "handover": first.is_some_and(|first| first.handover.is_some()) })
}

pub(super) async fn batch(admin: web::Data<Admin>, seq: web::Path<u64>) -> Answer {
    let seq = SeqNo(*seq);
    let read = move |ledger: &Ledger| {
        ledger
            .batch(seq)?
            .map(|batch| Ok((ledger.proof(batch.header())?, batch, ledger.lineage().clone())))
            .transpose()
    };
    let (proof, batch, lineage) = admin
        .read_ledger(read)
        .await?
        .ok_or_else(|| ApiError::not_found(format!("batch {seq} is not committed here")))?;
    let commit = proof.map(|proof| json!({ "through": proof.certified(batch.header()).seq, "signers": names(&lineage, &batch.reference(), proof.openings.signers()) }));
    let epoch = lineage.epoch(&batch.header().configuration).ok();
    let primary = epoch.map(|epoch| {
        names(&lineage, &batch.reference(), [epoch.configuration.primary(batch.header().view)])
            .concat()
    });
    Ok(HttpResponse::Ok().json(json!({ "id": batch.id(), "header": batch.header(), "configuration": epoch.map(|epoch| epoch.number), "primary": primary, "commit": commit, "evidence": evidence(&batch, &lineage) })))
}

pub(super) async fn receipt_of(admin: &Admin, index: Index) -> Result<Receipt, ApiError> {
    let first = admin.observatory.seen().lineage.first_index();
    if (Index(1)..first).contains(&index) {
        return Err(ApiError::not_found(format!(
            "this service is a successor that starts at index {first}; for earlier ones, give the old service's data folder as --past to `iaccf receipt fetch`"
        )));
    }
    admin.read_ledger(move |ledger| ledger.receipt(index)).await?.ok_or_else(|| {
        ApiError::not_found(format!("no transaction is committed here at index {index}"))
    })
}

async fn show(admin: &Admin, index: Index) -> Answer {
    let receipt = receipt_of(admin, index).await?;
    Ok(HttpResponse::Ok().json(describe(
        index,
        &receipt.transaction,
        receipt.header.seq,
        receipt.header.time,
        usize::MAX,
    )))
}

pub(super) async fn transaction(admin: web::Data<Admin>, index: web::Path<u64>) -> Answer {
    show(&admin, Index(*index)).await
}

pub(super) async fn request(admin: web::Data<Admin>, id: web::Path<RequestId>) -> Answer {
    let (id, window) = (*id, admin.observatory.seen().lineage.genesis().parameters.request_window);
    let absent = || {
        ApiError::not_found(format!(
            "none of the last {window} transactions has this request id; `iaccf receipt fetch --request` searches further back"
        ))
    };
    show(&admin, admin.read_state(move |executor| executor.ran_at(&id)).await?.ok_or_else(absent)?)
        .await
}

pub(super) async fn receipt(admin: web::Data<Admin>, index: web::Path<u64>) -> Answer {
    let text = crate::files::pretty_json(&receipt_of(&admin, Index(*index)).await?);
    Ok(HttpResponse::Ok()
        .content_type("application/json")
        .insert_header(ContentDisposition::attachment(format!("receipt-{index}.json")))
        .body(text))
}
