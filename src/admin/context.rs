//! What the handlers have in common: the replica, and bounded ways to ask it things.

use super::error::ApiError;
use super::observatory::Observatory;
use crate::actors::execution::ToExecution;
use crate::actors::ledger_writer::ToLedger;
use crate::actors::{DataFolder, Instruments, Probe};
use crate::crypto::PublicKey;
use crate::execution::{Application, Executor};
use crate::ledger::{Ledger, LedgerError};
use actix_web::http::StatusCode;
use actix_web::web;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

const PROBE_PATIENCE: Duration = Duration::from_secs(5);
const UPLOAD_PATIENCE: Duration = Duration::from_secs(30);

/// What every handler shares.
pub(super) struct Admin {
    pub me: PublicKey,
    pub observatory: Arc<Observatory>,
    pub instruments: Instruments,
    pub application: Arc<dyn Application>,
    pub data: DataFolder,
    pub streams: Arc<Semaphore>,
    pub probes: Semaphore,
    pub uploads: Arc<Semaphore>,
}

impl Admin {
    /// Runs `look` on the ledger writer's thread, between its syncs. If it needs the cold folder, it
    /// runs again on a thread that may wait for that.
    pub(super) async fn read_ledger<T: Send + 'static>(
        &self,
        look: impl FnOnce(&Ledger) -> Result<T, LedgerError> + Clone + Send + 'static,
    ) -> Result<T, ApiError> {
        let writer = &self.instruments.mailboxes.ledger_writer;
        match self.probe(look.clone(), |probe| writer.send(ToLedger::Probe(probe))).await? {
            Err(LedgerError::Unavailable { .. }) => {}
            at_hand => return at_hand.map_err(ApiError::unavailable),
        }
        // It takes no turn among the probes, which a folder that hangs would use up.
        let (reply, answer) = oneshot::channel();
        writer
            .send(ToLedger::ProbeHistory(Probe::new(move |ledger| drop(reply.send(look(ledger))))));
        match tokio::time::timeout(PROBE_PATIENCE, answer).await {
            Ok(Ok(found)) => found.map_err(ApiError::unavailable),
            _ => Err(ApiError::unavailable(
                "this history is unavailable: the cold folder is slow or hangs; try again, or ask another replica",
            )),
        }
    }

    /// Runs `look` on execution's thread, between its batches.
    pub(super) async fn read_state<T: Send + 'static>(
        &self,
        look: impl FnOnce(&Executor) -> T + Send + 'static,
    ) -> Result<T, ApiError> {
        self.probe(look, |probe| {
            self.instruments.mailboxes.execution.send(ToExecution::Probe(probe))
        })
        .await
    }

    async fn probe<S, T: Send + 'static>(
        &self,
        look: impl FnOnce(&S) -> T + Send + 'static,
        send: impl FnOnce(Probe<S>),
    ) -> Result<T, ApiError> {
        let asked = async {
            let (_turn, (reply, answer)) = (self.probes.acquire().await, oneshot::channel());
            send(Probe::new(move |subject| drop(reply.send(look(subject)))));
            answer.await.ok()
        };
        tokio::time::timeout(PROBE_PATIENCE, asked).await.ok().flatten().ok_or_else(|| {
            ApiError::unavailable("the replica is busy or still loading its state; try again")
        })
    }

    /// Reads an upload of `limit` bytes at most. The permit keeps their number down.
    pub(super) async fn upload(
        &self,
        body: web::Payload,
        limit: usize,
    ) -> Result<(web::Bytes, OwnedSemaphorePermit), ApiError> {
        let permit = self
            .uploads
            .clone()
            .try_acquire_owned()
            .map_err(|_| ApiError::unavailable("other files are being checked; try again"))?;
        match tokio::time::timeout(UPLOAD_PATIENCE, body.to_bytes_limited(limit)).await {
            Ok(Ok(Ok(bytes))) => Ok((bytes, permit)),
            Ok(Err(_)) => Err(ApiError(
                StatusCode::PAYLOAD_TOO_LARGE,
                format!(
                    "the file is over the limit of {limit} bytes; check it with the iaccf command"
                ),
            )),
            _ => Err(ApiError(StatusCode::BAD_REQUEST, "the upload did not arrive whole".into())),
        }
    }
}
