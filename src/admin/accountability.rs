//! Checking uploaded receipts and proofs, and listing the proofs that this replica has saved.

use super::context::Admin;
use super::error::{Answer, ApiError};
use super::ledger::describe;
use super::names::names;
use super::{paths, succession};
use crate::audit::{AuditError, Workbench, shows_rivals, verify_proof_from, verify_schism};
use crate::crypto::Digest;
use crate::files;
use crate::protocol::{Charge, Lineage, Malformed, Receipt};
use actix_web::http::header::ContentDisposition;
use actix_web::{HttpResponse, web};
use serde::Deserialize as _;
use serde_json::{Value, json};
use std::io::{self, BufRead, Read as _};
use std::path::PathBuf;

const MAX_RECEIPT_BYTES: usize = 8 << 20;
const MAX_PROOF_BYTES: usize = 32 << 20;
const LISTED_PROOFS: usize = 50;

pub(super) async fn verify_receipt(admin: web::Data<Admin>, body: web::Payload) -> Answer {
    let (bytes, permit) = admin.upload(body, MAX_RECEIPT_BYTES).await?;
    let lineage = admin.observatory.seen().lineage.clone();
    let check = move || {
        let _permit = permit;
        let receipt: Receipt = match files::decode_text(bytes.to_vec())
            .and_then(|text| files::parse_json(&text))
        {
            Ok(receipt) => receipt,
            Err(problem) => {
                return (
                    json!({ "valid": false, "reason": format!("this is not a receipt: {problem}"), "transaction": null, "path": null, "bundle": null, "signers": [], "past": null }),
                    None,
                );
            }
        };
        let verdict = files::verify_receipt(&receipt, &lineage)
            .and_then(|_| lineage.generation_of(receipt.founders()).follow(&receipt.handovers));
        let fate = match verdict {
            Ok(_) => Some("kept"),
            Err(Malformed::Lost { .. }) => Some("lost"),
            Err(Malformed::Contested) => Some("contested"),
            Err(_) => None,
        };
        let past = fate.zip(lineage.descent_after(receipt.founders())).map(
            |(fate, descent)| json!({ "fate": fate, "succession": succession::describe(descent) }),
        );
        // This replica's ledger has nothing of an earlier service.
        let is_ours = verdict.is_ok() && past.is_none();
        let place = is_ours.then(|| (receipt.header.reference(), receipt.index));
        let document = json!({
            "valid": verdict.is_ok(), "reason": verdict.as_ref().err().map(ToString::to_string), "path": paths::in_batch(&receipt),
            "bundle": paths::in_bundle(&receipt.transaction.request), "past": past,
            "transaction": describe(receipt.index, &receipt.transaction, receipt.header.seq, receipt.header.time, usize::MAX),
            "signers": verdict.map(|own| names(&own, &receipt.header.reference(), receipt.commit.openings.signers())).unwrap_or_default(),
        });
        (document, place)
    };
    let (mut document, place) = web::block(check).await.map_err(ApiError::unavailable)?;
    // Retired keys can sign a branch that lies before their handover, which only a ledger shows.
    if let Some((batch, index)) = place
        && admin
            .read_ledger(move |ledger| {
                Ok(ledger.id_at(batch.seq)?.is_some_and(|id| id != batch.id)
                    || ledger.seq_of(index)?.is_some_and(|seq| seq != batch.seq))
            })
            .await?
    {
        document["valid"] = false.into();
        document["reason"] = "a quorum signed it, but this replica's ledger has another batch in its place; `iaccf audit` names who is to blame".into();
    }
    Ok(HttpResponse::Ok().json(document))
}

/// `open` gives the proof from its start.
fn judge<R: BufRead>(
    open: impl Fn() -> Result<R, AuditError>,
    bench: &Workbench,
) -> Result<Value, AuditError> {
    let mut reader = open()?;
    let found = if shows_rivals(&mut reader)? {
        verify_schism(reader, &bench.lineage).map(|schism| (None, Some(schism)))
    } else {
        verify_proof_from(reader, bench).map(|verdict| (Some(verdict), None))
    };
    let (reason, (verdict, schism)) = match found {
        Ok(found) => (None, found),
        Err(AuditError::Unsound(reason)) => (Some(reason), (None, None)),
        Err(local) => return Err(local),
    };
    let may_be_earlier = verdict.is_some() && bench.lineage.descent().is_some();
    let earlier = if may_be_earlier { earlier_service(open()?, &bench.lineage)? } else { None };
    Ok(json!({
        "valid": reason.is_none(), "reason": reason, "verdict": verdict, "schism": schism, "earlier_service": earlier,
    }))
}

/// The one that a sound proof is about, if not this. Its replicas may have had the names of today's.
fn earlier_service(mut proof: impl BufRead, lineage: &Lineage) -> io::Result<Option<Digest>> {
    // A byte-order mark may come first.
    proof.skip_until(b'{')?;
    let charge =
        Charge::deserialize(&mut serde_json::Deserializer::from_reader(b"{".chain(proof)))?;
    Ok(lineage.descent_after(&charge.founders()).map(|descent| *descent.predecessor().service()))
}

async fn on_bench(
    admin: &Admin,
    work: impl FnOnce(&Workbench) -> Result<Value, AuditError> + Send + 'static,
) -> Answer {
    let (lineage, application) =
        (admin.observatory.seen().lineage.clone(), admin.application.clone());
    let document =
        web::block(move || work(&Workbench::with_application(&lineage, application)?)).await;
    Ok(HttpResponse::Ok()
        .json(document.map_err(ApiError::unavailable)?.map_err(ApiError::unavailable)?))
}

pub(super) async fn verify_proof(admin: web::Data<Admin>, body: web::Payload) -> Answer {
    let (bytes, permit) = admin.upload(body, MAX_PROOF_BYTES).await?;
    on_bench(&admin, move |bench| judge(|| Ok(&bytes[..]), bench).inspect(|_| drop(permit))).await
}

/// The saved proofs, newest first, each with when it was saved.
pub(super) fn saved(admin: &Admin) -> Vec<(u64, Digest, PathBuf)> {
    let describe = |entry: std::fs::DirEntry| {
        let saved =
            entry.metadata().ok()?.modified().ok()?.duration_since(std::time::UNIX_EPOCH).ok()?;
        Some((
            saved.as_millis() as u64,
            entry.file_name().to_str()?.strip_suffix(".json")?.parse().ok()?,
            entry.path(),
        ))
    };
    let mut saved: Vec<_> = std::fs::read_dir(admin.data.proofs())
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(describe)
        .collect();
    saved.sort_by(|a, b| b.cmp(a));
    saved
}

pub(super) async fn proofs(admin: web::Data<Admin>) -> Answer {
    let saved = saved(&admin);
    on_bench(&admin, move |bench| {
        let describe = |(time, id, path): &(u64, Digest, PathBuf)| {
            let mut proof = judge(|| Ok(files::open(path)?), bench)?;
            (proof["id"], proof["time"]) = (json!(id), json!(time));
            Ok(proof)
        };
        Ok(json!({ "total": saved.len(), "proofs": saved.iter().take(LISTED_PROOFS).map(describe).collect::<Result<Vec<_>, AuditError>>()? }))
    })
    .await
}

pub(super) async fn proof_file(admin: web::Data<Admin>, id: web::Path<Digest>) -> Answer {
    let text = files::read_text(&admin.data.proofs().join(format!("{id}.json")))
        .map_err(|_| ApiError::not_found("this replica has saved no such proof"))?;
    Ok(HttpResponse::Ok()
        .content_type("application/json")
        .insert_header(ContentDisposition::attachment(format!("proof-{:.16}.json", *id)))
        .body(text))
}
