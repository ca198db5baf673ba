//! Who may ask the gateway, and what browsers are told of that.

use super::context::Gateway;
use super::problem::{Code, Problem};
use crate::crypto::Digest;
use actix_web::body::MessageBody;
use actix_web::dev::{ServiceRequest, ServiceResponse};
use actix_web::http::header::{self, HeaderValue};
use actix_web::http::{Method, Uri};
use actix_web::middleware::Next;
use actix_web::{HttpResponse, ResponseError as _, web};
use std::time::Instant;

/// A site whose pages may use the gateway, spelt as browsers spell it.
#[derive(Clone, Debug)]
pub(crate) struct Origin(String);

impl std::str::FromStr for Origin {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Origin, Self::Err> {
        let text = text.strip_suffix('/').unwrap_or(text).to_ascii_lowercase();
        let spell = |uri: Uri| {
            let (scheme, host, port) = (uri.scheme_str()?, uri.host()?, uri.port_u16());
            let (bare, full) = (format!("{scheme}://{host}"), port.map(|port| format!(":{port}")));
            let is_usual = matches!((scheme, port), ("http", Some(80)) | ("https", Some(443)));
            (text == bare.clone() + &full.unwrap_or_default() && !host.contains('*'))
                .then(|| Origin(if is_usual { bare } else { text.clone() }))
        };
        text.parse().ok().and_then(spell).ok_or(
            "name one origin, such as https://app.example or http://localhost:3000, with no path or wildcard",
        )
    }
}

/// The origin of the page that asks, if a page does and it may.
fn check_site(gateway: &Gateway, request: &ServiceRequest) -> Result<Option<HeaderValue>, Problem> {
    let forbidden = |why: String| Err(Problem::new(Code::Forbidden, why));
    if let Some(host) = gateway.settings.guard.foreign_host(request) {
        return forbidden(format!("the host name {host:?} is not known here; add it with --host"));
    }
    let headers = request.headers();
    match headers.get(header::ORIGIN) {
        Some(origin) if gateway.settings.origins.iter().any(|named| *origin == named.0) => {
            Ok(Some(origin.clone()))
        }
        Some(origin) => {
            forbidden(format!("the origin {origin:?} is not allowed here; add it with --origin"))
        }
        // Browsers name the origin of every POST, but not that of an image, a link or a no-cors GET.
        None => match headers.get("sec-fetch-site").map(HeaderValue::as_bytes) {
            Some(b"cross-site" | b"same-site") => {
                forbidden("requests from other sites must name their origin".into())
            }
            _ => Ok(None),
        },
    }
}

fn check_token(gateway: &Gateway, request: &ServiceRequest) -> Result<(), Problem> {
    let advice = "give the gateway's token, in the header `Authorization: Bearer TOKEN`";
    let is_lacking = gateway.settings.guard.lacks_token(request);
    if is_lacking { Err(Problem::new(Code::Unauthorized, advice)) } else { Ok(()) }
}

/// A query or a call to sign names no service, so without the header it would follow a succession unasked.
fn check_service(gateway: &Gateway, request: &ServiceRequest) -> Result<(), Problem> {
    let is_api = request.match_info().as_str().starts_with("/v1/");
    let lineage = &gateway.settings.lineage;
    for named in request.headers().get_all("iaccf-service").filter(|_| is_api) {
        let named: Digest = String::from_utf8_lossy(named.as_bytes())
            .parse()
            .map_err(|error| Problem::malformed("Iaccf-Service is not a service's name", error))?;
        let ours = lineage.service();
        if lineage.descent_from(&named).is_some() {
            let advice = "get its genesis from the members, and adopt that if you accept it";
            let problem =
                format!("this gateway serves {ours}, a successor to your service; {advice}");
            return Err(Problem::new(Code::Succeeded, problem));
        }
        if named != *ours {
            let problem =
                format!("this gateway serves {ours}, and not the service of your genesis");
            return Err(Problem::new(Code::WrongService, problem));
        }
    }
    Ok(())
}

fn preflight() -> HttpResponse {
    HttpResponse::Ok()
        .insert_header((header::ACCESS_CONTROL_ALLOW_METHODS, "GET, HEAD, POST"))
        .insert_header((
            header::ACCESS_CONTROL_ALLOW_HEADERS,
            "authorization, cache-control, content-type, iaccf-service, idempotency-key, last-event-id",
        ))
        .insert_header(("access-control-allow-private-network", "true"))
        .insert_header((header::ACCESS_CONTROL_MAX_AGE, 600))
        .finish()
}

pub(super) async fn admit(
    gateway: web::Data<Gateway>,
    request: ServiceRequest,
    next: Next<impl MessageBody + 'static>,
) -> Result<ServiceResponse, actix_web::Error> {
    let (began, site) = (Instant::now(), check_site(&gateway, &request));
    let early = match &site {
        Err(refusal) => Some(refusal.error_response()),
        // It never carries the token.
        Ok(Some(_)) if request.method() == Method::OPTIONS => Some(preflight()),
        Ok(_) => check_token(&gateway, &request)
            .and_then(|()| check_service(&gateway, &request))
            .err()
            .map(|refusal| refusal.error_response()),
    };
    let mut response = match early {
        Some(response) => request.into_response(response),
        None => next.call(request).await?.map_into_boxed_body(),
    };
    let headers = response.headers_mut();
    headers.insert(header::VARY, HeaderValue::from_static("origin"));
    if let Ok(Some(origin)) = site {
        let exposed = HeaderValue::from_static("retry-after");
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        headers.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, exposed);
    }
    gateway.metrics.record(response.request().match_pattern(), response.status(), began.elapsed());
    Ok(response)
}
