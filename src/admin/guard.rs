//! Who may ask: the Host header, the origin, the token, and TLS.

use super::error::ApiError;
use crate::actors::ReplicaSettings;
use crate::crypto::Digest;
use crate::files::{self, FileError};
use actix_web::body::MessageBody;
use actix_web::dev::{ServiceRequest, ServiceResponse};
use actix_web::http::{StatusCode, header};
use actix_web::middleware::{DefaultHeaders, Next};
use actix_web::{ResponseError as _, web};
use base64::Engine as _;
use rustls::pki_types::pem::PemObject as _;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

const MIN_TOKEN_CHARACTERS: usize = 16;
const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

pub(super) struct Guard {
    /// The token's hash: comparing hashes leaks nothing about the token through timing.
    token: Option<Digest>,
    hosts: Vec<String>,
}

/// `authority` without its port.
fn host_of(authority: &str) -> &str {
    authority
        .rsplit_once(':')
        .filter(|(_, port)| !port.contains(']'))
        .map_or(authority, |(host, _)| host)
}

impl Guard {
    pub fn new(settings: &ReplicaSettings) -> Result<Guard, FileError> {
        let read_token = |path| match files::read_text(path)?.trim() {
            token if token.len() >= MIN_TOKEN_CHARACTERS => {
                Ok(Digest::of_parts(&[token.as_bytes()]))
            }
            _ => Err(FileError::content(
                path,
                format!("the admin token needs {MIN_TOKEN_CHARACTERS} characters or more"),
            )),
        };
        let hosts = ["localhost", host_of(&settings.admin_listen)]
            .map(String::from)
            .into_iter()
            .chain(settings.admin_hosts.iter().cloned());
        Ok(Guard {
            token: settings.admin_token.as_deref().map(read_token).transpose()?,
            hosts: hosts.collect(),
        })
    }

    fn check(&self, request: &ServiceRequest) -> Result<(), ApiError> {
        let text = |name| {
            request
                .headers()
                .get(name)
                .map(|value: &header::HeaderValue| value.to_str().unwrap_or_default())
        };
        let authority = text(header::HOST)
            .or(request.uri().authority().map(|authority| authority.as_str()))
            .unwrap_or_default();
        // Only a name can be pointed at us by someone else's page; an address cannot.
        let host = host_of(authority);
        if host.trim_matches(['[', ']']).parse::<std::net::IpAddr>().is_err()
            && !self.hosts.iter().any(|known| known.eq_ignore_ascii_case(host))
        {
            return Err(ApiError(
                StatusCode::FORBIDDEN,
                format!("the host name {host:?} is not known here; add it to `admin_hosts`"),
            ));
        }
        if is_from_another_site(request, authority) {
            return Err(ApiError(
                StatusCode::FORBIDDEN,
                "requests from other sites are refused".into(),
            ));
        }
        let offered = text(header::AUTHORIZATION)
            .and_then(offered_token)
            .map(|token| Digest::of_parts(&[token.as_bytes()]));
        if self.token.is_some()
            && offered != self.token
            && !matches!(request.path(), "/healthz" | "/readyz")
        {
            return Err(ApiError(
                StatusCode::UNAUTHORIZED,
                "give the admin token, as a bearer token or as the password".into(),
            ));
        }
        Ok(())
    }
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

fn offered_token(authorization: &str) -> Option<String> {
    match authorization.split_once(' ')? {
        (scheme, token) if scheme.eq_ignore_ascii_case("bearer") => Some(token.into()),
        (scheme, encoded) if scheme.eq_ignore_ascii_case("basic") => {
            let pair =
                String::from_utf8(base64::engine::general_purpose::STANDARD.decode(encoded).ok()?)
                    .ok()?;
            pair.split_once(':').map(|(_, password)| password.into())
        }
        _ => None,
    }
}

pub(super) async fn admit(
    guard: web::Data<Guard>,
    request: ServiceRequest,
    next: Next<impl MessageBody + 'static>,
) -> Result<ServiceResponse, actix_web::Error> {
    match guard.check(&request) {
        Ok(()) => next.call(request).await.map(ServiceResponse::map_into_boxed_body),
        Err(refusal) => Ok(request.into_response(refusal.error_response())),
    }
}

pub(super) fn headers() -> DefaultHeaders {
    let headers = [
        (header::CONTENT_SECURITY_POLICY, CONTENT_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "same-origin"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    headers.into_iter().fold(DefaultHeaders::new(), DefaultHeaders::add)
}

pub(super) fn tls(settings: &ReplicaSettings) -> Result<Option<rustls::ServerConfig>, FileError> {
    let (Some(certificate), Some(key)) = (&settings.admin_tls_certificate, &settings.admin_tls_key)
    else {
        return Ok(None);
    };
    let chain = CertificateDer::pem_slice_iter(files::read_text(certificate)?.as_bytes())
        .collect::<Result<Vec<_>, _>>();
    let chain = chain.map_err(|error| {
        FileError::content(certificate, format!("not a certificate in PEM form: {error}"))
    })?;
    let private =
        PrivateKeyDer::from_pem_slice(files::read_text(key)?.as_bytes()).map_err(|error| {
            FileError::content(key, format!("not a private key in PEM form: {error}"))
        })?;
    let builder = rustls::ServerConfig::builder_with_provider(crate::net::provider())
        .with_safe_default_protocol_versions();
    let config =
        builder.and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, private));
    config.map(Some).map_err(|error| {
        FileError::content(certificate, format!("cannot be used with {}: {error}", key.display()))
    })
}
