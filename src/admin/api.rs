//! The routes, and what their handlers have in common.

use super::{Admin, accountability, governance, ledger, live, metrics, status};
use crate::actors::Probe;
use crate::actors::execution::ToExecution;
use crate::actors::ledger_writer::ToLedger;
use crate::execution::Executor;
use crate::ledger::{Ledger, LedgerError};
use actix_web::http::{StatusCode, header};
use actix_web::web::{self, get, post};
use actix_web::{HttpRequest, HttpResponse, ResponseError};
use include_dir::{Dir, include_dir};
use std::time::Duration;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

static PAGES: Dir = include_dir!("$CARGO_MANIFEST_DIR/admin-ui");
const PROBE_PATIENCE: Duration = Duration::from_secs(5);
const UPLOAD_PATIENCE: Duration = Duration::from_secs(30);

/// Becomes `{"error": ...}`.
#[derive(Debug, thiserror::Error)]
#[error("{1}")]
pub(super) struct ApiError(pub StatusCode, pub String);

pub(super) type Answer = Result<HttpResponse, ApiError>;

impl ApiError {
    pub fn not_found(what: impl Into<String>) -> ApiError {
        ApiError(StatusCode::NOT_FOUND, what.into())
    }

    pub fn unavailable(why: impl ToString) -> ApiError {
        ApiError(StatusCode::SERVICE_UNAVAILABLE, why.to_string())
    }
}

impl ResponseError for ApiError {
    fn error_response(&self) -> HttpResponse {
        let mut response = HttpResponse::build(self.0);
        if self.0 == StatusCode::UNAUTHORIZED {
            response.insert_header((header::WWW_AUTHENTICATE, "Basic realm=\"iaccf\""));
        }
        response.json(serde_json::json!({ "error": self.1 }))
    }
}

pub(super) fn routes(config: &mut web::ServiceConfig) {
    let bad_request = |problem: String| ApiError(StatusCode::BAD_REQUEST, problem).into();
    config
        .app_data(
            web::PathConfig::default()
                .error_handler(move |error, _| bad_request(error.to_string())),
        )
        .app_data(
            web::QueryConfig::default()
                .error_handler(move |error, _| bad_request(error.to_string())),
        )
        .route("/healthz", get().to(|| async { "ok\n" }))
        .route("/readyz", get().to(status::ready))
        .route("/metrics", get().to(metrics::render))
        .route("/api/status", get().to(status::report))
        .route("/api/live", get().to(live::once))
        .route("/api/stream", get().to(live::stream))
        .route("/api/batches", get().to(ledger::batches))
        .route("/api/batches/{seq}", get().to(ledger::batch))
        .route("/api/transactions", get().to(ledger::transactions))
        .route("/api/transactions/{index}", get().to(ledger::transaction))
        .route("/api/transactions/{index}/receipt", get().to(ledger::receipt))
        .route("/api/requests/{id}", get().to(ledger::request))
        .route("/api/receipts/verify", post().to(accountability::verify_receipt))
        .route("/api/governance", get().to(governance::report))
        .route("/api/proofs", get().to(accountability::proofs))
        .route("/api/proofs/verify", post().to(accountability::verify_proof))
        .route("/api/proofs/{id}", get().to(accountability::proof_file))
        .default_service(web::to(page));
}

async fn page(request: HttpRequest) -> Answer {
    let path = match request.path() {
        "/" => "index.html",
        "/api/openapi.json" => "openapi.json",
        other => other.trim_start_matches('/'),
    };
    let file = PAGES
        .get_file(path)
        .filter(|_| request.method().is_safe())
        .ok_or_else(|| ApiError::not_found("there is nothing at this address"))?;
    let kind = match path.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        Some("json") => "application/json",
        _ => "text/plain; charset=utf-8",
    };
    Ok(HttpResponse::Ok().content_type(kind).body(file.contents()))
}

impl Admin {
    /// Runs `look` on the ledger writer's thread, between its syncs.
    pub(super) async fn read_ledger<T: Send + 'static>(
        &self,
        look: impl FnOnce(&Ledger) -> Result<T, LedgerError> + Send + 'static,
    ) -> Result<T, ApiError> {
        self.probe(look, |probe| {
            self.instruments.mailboxes.ledger_writer.send(ToLedger::Probe(probe))
        })
        .await?
        .map_err(ApiError::unavailable)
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
