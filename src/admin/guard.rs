//! Who may ask the admin server.

use super::error::ApiError;
use crate::actors::ReplicaSettings;
use crate::files::FileError;
use crate::guard::{self, Guard};
use actix_web::body::MessageBody;
use actix_web::dev::{ServiceRequest, ServiceResponse};
use actix_web::http::{StatusCode, header};
use actix_web::middleware::Next;
use actix_web::{ResponseError as _, web};

pub(super) const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

/// Reads the token and the TLS files.
pub(super) fn load(
    settings: &ReplicaSettings,
) -> Result<(Guard, Option<rustls::ServerConfig>), FileError> {
    let token = settings.admin_token.as_deref();
    let guard = Guard::new(&settings.admin_listen, &settings.admin_hosts, token)?;
    let tls = settings.admin_tls_certificate.as_ref().zip(settings.admin_tls_key.as_ref());
    Ok((guard, tls.map(|(certificate, key)| guard::tls(certificate, key)).transpose()?))
}

fn check(guard: &Guard, request: &ServiceRequest) -> Result<(), ApiError> {
    if let Some(host) = guard.foreign_host(request) {
        return Err(ApiError(
            StatusCode::FORBIDDEN,
            format!("the host name {host:?} is not known here; add it to `admin_hosts`"),
        ));
    }
    if is_from_another_site(request, guard::authority(request)) {
        return Err(ApiError(
            StatusCode::FORBIDDEN,
            "requests from other sites are refused".into(),
        ));
    }
    if guard.lacks_token(request) {
        return Err(ApiError(
            StatusCode::UNAUTHORIZED,
            "give the admin token, as a bearer token or as the password".into(),
        ));
    }
    Ok(())
}

/// A proxy may rewrite the Host header, so an origin that differs from it need not be foreign.
fn is_from_another_site(request: &ServiceRequest, authority: &str) -> bool {
    let value = |name: &str| request.headers().get(name).map(header::HeaderValue::as_bytes);
    let Some(origin) = value("origin") else { return false };
    let is_own = ["http://", "https://"]
        .iter()
        .any(|scheme| origin.strip_prefix(scheme.as_bytes()) == Some(authority.as_bytes()));
    // Browsers send this only over TLS or to localhost, and no page can set it.
    let browser_vouches = value("sec-fetch-site") == Some(b"same-origin");
    // Another site's page could add a header only after a preflight, which is never granted.
    let is_our_script = value("x-iaccf-dashboard").is_some();
    // Browsers name an origin when they load a module. The scripts hold nothing of this replica's.
    let is_for_script = request.method().is_safe()
        && request.path().ends_with(".js")
        && !request.path().starts_with("/api");
    !(is_own || browser_vouches || is_our_script || is_for_script)
}

pub(super) async fn admit(
    guard: web::Data<Guard>,
    request: ServiceRequest,
    next: Next<impl MessageBody + 'static>,
) -> Result<ServiceResponse, actix_web::Error> {
    match check(&guard, &request) {
        Ok(()) => next.call(request).await.map(ServiceResponse::map_into_boxed_body),
        Err(refusal) => Ok(request.into_response(refusal.error_response())),
    }
}
