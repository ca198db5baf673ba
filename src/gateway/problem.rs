//! How the gateway says no.

use crate::client::ClientError;
use crate::protocol::{Refusal, Request, RequestFile, Version};
use actix_web::http::{StatusCode, header};
use actix_web::{HttpResponse, ResponseError};
use serde::Serialize;

/// A parser's message may quote any amount of its input.
const MAX_QUOTED_CHARACTERS: usize = 400;
const RETRY_AFTER_SECONDS: u32 = 1;

/// `openapi.json` says what each means. Programs rely on their names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Code {
    Malformed,
    BadSignature,
    WrongService,
    Succeeded,
    BadBundle,
    Unauthorized,
    Forbidden,
    Unlisted,
    NotSigning,
    NotFound,
    BeforeSuccession,
    WrongMethod,
    SlowBody,
    NoBundles,
    UnknownRules,
    Expired,
    TooLarge,
    KeyReused,
    Busy,
    Ahead,
    Unavailable,
    Forked,
    OutcomeUnknown,
}

#[derive(Debug, Serialize, thiserror::Error)]
#[error("{error}")]
pub(super) struct Problem {
    code: Code,
    error: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    request: Option<RequestFile>,
}

pub(super) type Response = Result<HttpResponse, Problem>;

impl Problem {
    pub fn new(code: Code, error: impl ToString) -> Problem {
        Problem { code, error: error.to_string(), request: None }
    }

    /// Something of the caller's did not parse.
    pub fn malformed(what: &str, error: impl ToString) -> Problem {
        let error: String = error.to_string().chars().take(MAX_QUOTED_CHARACTERS).collect();
        Problem::new(Code::Malformed, format!("{what}: {error}"))
    }

    /// For a request that was signed for an earlier service, as `how` says.
    pub fn inherited(how: &str) -> Problem {
        let advice = "It may have run there, so before you make the call anew, ask `iaccf receipt fetch --request FILE --past DIR` with the old service's data folder";
        Problem::new(Code::Succeeded, format!("{how}, and cannot run in this successor. {advice}"))
    }

    /// Hands back what the gateway signed, unless it was never sent.
    pub fn about(self, request: Request) -> Problem {
        let is_sent = self.status_code() != StatusCode::SERVICE_UNAVAILABLE;
        Problem { request: is_sent.then_some(RequestFile { version: Version, request }), ..self }
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Problem {
        let code = match refusal {
            Refusal::Busy => Code::Busy,
            Refusal::BadSignature => Code::BadSignature,
            Refusal::WrongService => Code::WrongService,
            Refusal::TooLarge => Code::TooLarge,
            Refusal::Unlisted => Code::Unlisted,
            Refusal::Expired => Code::Expired,
            Refusal::NotFound => Code::NotFound,
            Refusal::UnknownRules => Code::UnknownRules,
            Refusal::NoBundles => Code::NoBundles,
            Refusal::BadBundle => Code::BadBundle,
        };
        Problem::new(code, refusal)
    }
}

/// For what sent no request. Once one is sent, anything but a refusal leaves its outcome unknown.
impl From<ClientError> for Problem {
    fn from(error: ClientError) -> Problem {
        match error {
            ClientError::Refused(refusal) => refusal.into(),
            ClientError::BeforeSuccession(first) => Problem::new(
                Code::BeforeSuccession,
                format!(
                    "this service is a successor that starts at index {first}; for earlier ones, give the old service's data folder as --past to `iaccf watch` or `iaccf receipt fetch`"
                ),
            ),
            ClientError::Forked(_) => {
                tracing::error!("{error}");
                Problem::new(Code::Forked, error)
            }
            _ => Problem::new(Code::Unavailable, error),
        }
    }
}

impl ResponseError for Problem {
    fn status_code(&self) -> StatusCode {
        match self.code {
            Code::Malformed
            | Code::BadSignature
            | Code::WrongService
            | Code::Succeeded
            | Code::BadBundle => StatusCode::BAD_REQUEST,
            Code::Unauthorized => StatusCode::UNAUTHORIZED,
            Code::Forbidden | Code::Unlisted | Code::NotSigning => StatusCode::FORBIDDEN,
            Code::NotFound | Code::BeforeSuccession => StatusCode::NOT_FOUND,
            Code::WrongMethod => StatusCode::METHOD_NOT_ALLOWED,
            Code::SlowBody => StatusCode::REQUEST_TIMEOUT,
            Code::NoBundles | Code::UnknownRules => StatusCode::CONFLICT,
            Code::Expired => StatusCode::GONE,
            Code::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Code::KeyReused => StatusCode::UNPROCESSABLE_ENTITY,
            Code::Busy | Code::Ahead | Code::Unavailable | Code::Forked => {
                StatusCode::SERVICE_UNAVAILABLE
            }
            Code::OutcomeUnknown => StatusCode::GATEWAY_TIMEOUT,
        }
    }

    fn error_response(&self) -> HttpResponse {
        let mut response = HttpResponse::build(self.status_code());
        match self.status_code() {
            // Not Basic, or a browser would ask for the token and then send it by itself.
            StatusCode::UNAUTHORIZED => {
                response.insert_header((header::WWW_AUTHENTICATE, "Bearer realm=\"iaccf\""))
            }
            StatusCode::SERVICE_UNAVAILABLE => {
                response.insert_header((header::RETRY_AFTER, RETRY_AFTER_SECONDS))
            }
            _ => &mut response,
        }
        .json(self)
    }
}
