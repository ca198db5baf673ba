//! Browsing the committed ledger. Arguments and results go out as text, exactly as they were signed.

use super::context::Admin;
use super::error::{Answer, ApiError};
use super::names::names;
use crate::ledger::{Ledger, LedgerError};
use crate::protocol::{
    Batch, BatchRef, Evidence, Index, Lineage, Reply, RequestId, SeqNo, Transaction,
};
use actix_web::http::header::ContentDisposition;
use actix_web::{HttpResponse, web};
use serde::Deserialize;
use serde_json::{Value, json};

const DEFAULT_PAGE: usize = 25;
const MAX_PAGE: usize = 100;
/// One page reads this much at most, since the ledger writer does the reading.
const MAX_READ_BYTES: usize = 1 << 20;
const MAX_READ_BATCHES: usize = 256;
/// Lists cut each text after this many characters.
const PREVIEW_CHARACTERS: usize = 200;

#[derive(Clone, Copy, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Page {
    before: Option<u64>,
    limit: Option<usize>,
}

impl Page {
    fn limit(&self) -> usize {
        self.limit.unwrap_or(DEFAULT_PAGE).clamp(1, MAX_PAGE)
    }

    /// The highest number on the page.
    fn top(&self) -> u64 {
        self.before.map_or(u64::MAX, |before| before.saturating_sub(1))
    }
}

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

/// Committed batches from `top` downwards, until `enough` says so or the page has read its share.
fn read_back(
    ledger: &Ledger,
    top: SeqNo,
    mut enough: impl FnMut(&Batch) -> bool,
) -> Result<Vec<Batch>, LedgerError> {
    let (mut batches, mut bytes) = (Vec::new(), 0);
    while let Some(batch) = ledger.batch(top.min(ledger.committed_seq()) - batches.len() as u64)? {
        bytes += batch.size();
        let last =
            enough(&batch) || bytes >= MAX_READ_BYTES || batches.len() + 1 == MAX_READ_BATCHES;
        batches.push(batch);
        if last {
            break;
        }
    }
    Ok(batches)
}

pub(super) async fn batches(admin: web::Data<Admin>, web::Query(page): web::Query<Page>) -> Answer {
    let mut wanted = page.limit();
    let enough = move |_: &Batch| {
        wanted -= 1;
        wanted == 0
    };
    let batches =
        admin.read_ledger(move |ledger| read_back(ledger, SeqNo(page.top()), enough)).await?;
    let rows: Vec<Value> =
        batches.iter().map(|batch| json!({ "id": batch.id(), "header": batch.header() })).collect();
    Ok(HttpResponse::Ok().json(json!({ "batches": rows, "next": batches.last().map(|last| last.header().seq).filter(|seq| seq.0 > 1) })))
}

pub(super) async fn transactions(
    admin: web::Data<Admin>,
    web::Query(page): web::Query<Page>,
) -> Answer {
    let (top, mut found) = (Index(page.top()), 0);
    let enough = move |batch: &Batch| {
        found += batch.indexed().filter(|(index, _)| *index <= top).count();
        found >= page.limit()
    };
    let batches = admin
        .read_ledger(move |ledger| {
            read_back(
                ledger,
                ledger.seq_of(top.min(ledger.committed().next_index() - 1))?.unwrap_or_default(),
                enough,
            )
        })
        .await?;
    let newest_first = batches.iter().flat_map(|batch| {
        batch
            .indexed()
            .collect::<Vec<_>>()
            .into_iter()
            .rev()
            .map(|(index, transaction)| (index, transaction, batch.header()))
    });
    let shown: Vec<_> =
        newest_first.filter(|(index, ..)| *index <= top).take(page.limit()).collect();
    let rows: Vec<Value> = shown
        .iter()
        .map(|(index, transaction, header)| {
            describe(*index, transaction, header.seq, header.time, PREVIEW_CHARACTERS)
        })
        .collect();
    Ok(HttpResponse::Ok().json(json!({ "transactions": rows, "next": shown.last().map(|(index, ..)| *index).filter(|index| index.0 > 1) })))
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

async fn receipt_of(admin: &Admin, index: Index) -> Result<crate::protocol::Receipt, ApiError> {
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
