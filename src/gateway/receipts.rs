//! Receipts of transactions that have committed.

use super::context::Gateway;
use super::problem::{Problem, Response};
use crate::client::{Client, ClientError, Committed};
use crate::protocol::{BatchId, CommitProof, Handover, Index, Receipt, Refusal, Version};
use actix_web::{HttpResponse, web};
use parking_lot::Mutex;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{OnceCell, Semaphore};

/// A replica lets so many of one connection's reads wait. Here the others wait in order.
const MAX_FETCHES: usize = 16;
const KEPT_BATCHES: usize = 64;
const LAG_PAUSE: Duration = Duration::from_millis(5);

/// What the receipts of one batch share, and a feed does not bring.
type Proof = (CommitProof, Vec<Handover>);

pub(super) struct Receipts {
    fetches: Semaphore,
    /// So that a batch costs the replicas one read, however many transactions and readers it has.
    recent: Mutex<VecDeque<(BatchId, Arc<OnceCell<Proof>>)>>,
}

impl Default for Receipts {
    fn default() -> Receipts {
        Receipts { fetches: Semaphore::new(MAX_FETCHES), recent: Mutex::default() }
    }
}

impl Receipts {
    /// A receipt is out a moment before the replicas can read it back, so this waits for it.
    async fn fetch(&self, client: &Client, index: Index) -> Result<Receipt, ClientError> {
        let _turn = self.fetches.acquire().await;
        loop {
            match client.receipt(index).await {
                Err(ClientError::Refused(Refusal::NotFound)) => tokio::time::sleep(LAG_PAUSE).await,
                other => return other,
            }
        }
    }

    fn slot(&self, batch: BatchId) -> Arc<OnceCell<Proof>> {
        let mut recent = self.recent.lock();
        if let Some((_, slot)) = recent.iter().find(|(id, _)| *id == batch) {
            return slot.clone();
        }
        let slot = Arc::<OnceCell<Proof>>::default();
        recent.truncate(KEPT_BATCHES - 1);
        recent.push_front((batch, slot.clone()));
        slot
    }
}

pub(super) async fn of(gateway: &Gateway, committed: &Committed) -> Result<Receipt, Problem> {
    let (batch, index, header) = (committed.batch(), committed.index(), committed.header().clone());
    let slot = gateway.receipts.slot(batch.id());
    let proof = slot.get_or_try_init(|| async {
        let receipt = gateway.receipts.fetch(&gateway.client, index).await?;
        let is_same = receipt.header == header;
        is_same
            .then_some((receipt.commit, receipt.handovers))
            .ok_or(ClientError::Forked(header.seq))
    });
    let (commit, handovers) = gateway.deadline().ask(proof).await?.clone();
    let path = batch.tree().path((index.0 - header.first_index.0) as usize);
    let transaction = committed.transaction().clone();
    Ok(Receipt { version: Version, index, transaction, path, header, commit, handovers })
}

pub(super) async fn one(gateway: web::Data<Gateway>, index: web::Path<u64>) -> Response {
    let (client, index) = (&gateway.client, Index(*index));
    client.check_index(index)?;
    let fetch = async {
        // Reports lag behind what a caller learns through another gateway, and a query does not.
        let exists = index > Index(0)
            && (index < client.min_index().await? || index <= client.level().await?);
        if !exists {
            return Err(ClientError::Refused(Refusal::NotFound));
        }
        gateway.receipts.fetch(client, index).await
    };
    Ok(HttpResponse::Ok().json(gateway.deadline().ask(fetch).await?))
}
