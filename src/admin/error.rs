//! How a handler says no.

use actix_web::http::{StatusCode, header};
use actix_web::{HttpResponse, ResponseError};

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
