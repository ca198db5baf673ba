//! Which handler answers at which address.

use super::error::{Answer, ApiError};
use super::{accountability, governance, ledger, listing, live, metrics, paths, status};
use actix_web::http::StatusCode;
use actix_web::web::{self, post};
use actix_web::{HttpRequest, HttpResponse, Route, guard};
use include_dir::{Dir, include_dir};

static PAGES: Dir = include_dir!("$CARGO_MANIFEST_DIR/admin-ui");

/// GET, and HEAD, which load balancers use. The server leaves out the body itself.
fn get() -> Route {
    web::route().guard(guard::Any(guard::Get()).or(guard::Head()))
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
        .route("/healthz", get().to(status::alive))
        .route("/readyz", get().to(status::ready))
        .route("/metrics", get().to(metrics::render))
        .route("/api/status", get().to(status::report))
        .route("/api/live", get().to(live::once))
        .route("/api/stream", get().to(live::stream))
        .route("/api/batches", get().to(listing::batches))
        .route("/api/batches/{seq}", get().to(ledger::batch))
        .route("/api/transactions", get().to(listing::transactions))
        .route("/api/transactions/{index}", get().to(ledger::transaction))
        .route("/api/transactions/{index}/receipt", get().to(ledger::receipt))
        .route("/api/transactions/{index}/bundle", get().to(paths::bundle))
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
