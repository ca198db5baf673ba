//! Pages of committed batches and transactions, in either direction.

use super::context::Admin;
use super::error::Answer;
use super::ledger::describe;
use crate::crypto::PublicKey;
use crate::ledger::{Ledger, LedgerError};
use crate::protocol::{Batch, Index, SeqNo, Transaction};
use actix_web::{HttpResponse, web};
use serde::Deserialize;
use serde_json::{Value, json};
use std::ops::Range;

const DEFAULT_PAGE: usize = 25;
const MAX_PAGE: usize = 100;
/// One read takes this much at most, since the ledger writer does it between its syncs.
const MAX_READ_BYTES: usize = 1 << 20;
const MAX_READ_BATCHES: usize = 256;
/// The reads that a page with a filter may take. The ledger has no index for filters.
const MAX_FILTERED_READS: usize = 16;
/// Lists cut each text after this many characters.
const PREVIEW_CHARACTERS: usize = 200;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct BatchPage {
    from: Option<u64>,
    before: Option<u64>,
    limit: Option<usize>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct TransactionPage {
    from: Option<u64>,
    before: Option<u64>,
    limit: Option<usize>,
    procedure: Option<String>,
    client: Option<PublicKey>,
}

/// A walk through the numbers of batches or of transactions.
#[derive(Clone)]
struct Walk {
    /// Those that are still to come.
    left: Range<u64>,
    is_forward: bool,
    /// The rows that the page still has room for.
    room: usize,
}

impl Walk {
    /// The numbers start at `first`.
    fn new(first: u64, from: Option<u64>, before: Option<u64>, limit: Option<usize>) -> Walk {
        Walk {
            left: from.unwrap_or(first).max(first)..before.unwrap_or(u64::MAX),
            is_forward: from.is_some(),
            room: limit.unwrap_or(DEFAULT_PAGE).clamp(1, MAX_PAGE),
        }
    }

    /// The number that is next, unless the page is complete.
    fn peek(&self) -> Option<u64> {
        let mut left = self.left.clone();
        if self.is_forward { left.next() } else { left.next_back() }.filter(|_| self.room > 0)
    }

    fn step(&mut self, made_a_row: bool) {
        _ = if self.is_forward { self.left.next() } else { self.left.next_back() };
        self.room -= usize::from(made_a_row);
    }

    /// The `from` or `before` of the next page.
    fn next_page(&self) -> Option<u64> {
        let next = if self.is_forward { self.left.start } else { self.left.end };
        (!self.left.is_empty()).then_some(next)
    }
}

/// Counts what one read has taken.
#[derive(Default)]
struct Share {
    batches: usize,
    bytes: usize,
}

impl Share {
    /// Committed batch `seq`, unless the read has had its share.
    fn read(&mut self, ledger: &Ledger, seq: SeqNo) -> Result<Option<Batch>, LedgerError> {
        if self.bytes >= MAX_READ_BYTES || self.batches >= MAX_READ_BATCHES {
            return Ok(None);
        }
        let batch = ledger.batch(seq)?;
        self.batches += 1;
        self.bytes += batch.as_ref().map_or(0, Batch::size);
        Ok(batch)
    }
}

pub(super) async fn batches(
    admin: web::Data<Admin>,
    web::Query(page): web::Query<BatchPage>,
) -> Answer {
    let mut walk = Walk::new(1, page.from, page.before, page.limit);
    let read = move |ledger: &Ledger| {
        let (mut share, mut rows) = (Share::default(), Vec::new());
        walk.left.end = walk.left.end.min(ledger.committed_seq().0 + 1);
        while let Some(seq) = walk.peek()
            && let Some(batch) = share.read(ledger, SeqNo(seq))?
        {
            rows.push((batch.id(), batch.header().clone()));
            walk.step(true);
        }
        Ok((rows, walk.next_page()))
    };
    let (rows, next) = admin.read_ledger(read).await?;
    let rows: Vec<Value> =
        rows.iter().map(|(id, header)| json!({ "id": id, "header": header })).collect();
    Ok(HttpResponse::Ok().json(json!({ "batches": rows, "next": next })))
}

pub(super) async fn transactions(
    admin: web::Data<Admin>,
    web::Query(page): web::Query<TransactionPage>,
) -> Answer {
    let first = admin.observatory.seen().lineage.first_index().0;
    let (mut walk, mut rows) = (Walk::new(first, page.from, page.before, page.limit), Vec::new());
    let (mut searched, is_filtered) =
        (None::<(u64, u64)>, page.procedure.is_some() || page.client.is_some());
    for _ in 0..if is_filtered { MAX_FILTERED_READS } else { 1 } {
        let (procedure, client) = (page.procedure.clone(), page.client);
        let matches = move |transaction: &Transaction| {
            let request = &transaction.request;
            procedure.as_ref().is_none_or(|procedure| procedure == request.procedure())
                && client.is_none_or(|client| client == request.head().client)
        };
        let read = admin.read_ledger(move |ledger| search(ledger, walk, matches)).await?;
        for (index, seq, time, transaction) in &read.found {
            rows.push(describe(*index, transaction, *seq, *time, PREVIEW_CHARACTERS));
        }
        searched = searched.into_iter().chain(read.searched).reduce(widen);
        walk = read.walk;
        if walk.peek().is_none() {
            break;
        }
    }
    let searched = searched.map(|(first, last)| json!({ "first": first, "last": last }));
    let page = json!({ "transactions": rows, "next": walk.next_page(), "searched": searched });
    Ok(HttpResponse::Ok().json(page))
}

/// What came of one read.
struct Search {
    walk: Walk,
    /// Each with its batch's place and time.
    found: Vec<(Index, SeqNo, u64, Transaction)>,
    /// The lowest and the highest index that it looked at.
    searched: Option<(u64, u64)>,
}

fn widen(one: (u64, u64), other: (u64, u64)) -> (u64, u64) {
    (one.0.min(other.0), one.1.max(other.1))
}

fn search(
    ledger: &Ledger,
    mut walk: Walk,
    matches: impl Fn(&Transaction) -> bool,
) -> Result<Search, LedgerError> {
    let (mut share, mut found, mut searched) = (Share::default(), Vec::new(), None);
    walk.left.end = walk.left.end.min(ledger.committed().next_index().0);
    while let Some(start) = walk.peek()
        && let Some(seq) = ledger.seq_of(Index(start))?
        && let Some(batch) = share.read(ledger, seq)?
    {
        let header = batch.header();
        while let Some(index) = walk.peek()
            && let Some(position) = index.checked_sub(header.first_index.0)
            && let Some(transaction) = batch.transactions().get(position as usize)
        {
            let is_match = matches(transaction);
            found.extend(is_match.then(|| (Index(index), seq, header.time, transaction.clone())));
            searched = Some(widen(searched.unwrap_or((index, index)), (index, index)));
            walk.step(is_match);
        }
    }
    Ok(Search { walk, found, searched })
}
