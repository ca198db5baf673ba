//! What the admin server and the gateway both ask of a request: a known host name, the token, and TLS.

mod framing;

pub(crate) use framing::frame;

use crate::crypto::Digest;
use crate::files::{self, FileError};
use actix_web::dev::ServiceRequest;
use actix_web::http::header;
use actix_web::middleware::DefaultHeaders;
use base64::Engine as _;
use rustls::pki_types::pem::PemObject as _;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use std::net::{IpAddr, SocketAddr};
use std::path::Path;

const MIN_TOKEN_CHARACTERS: usize = 16;

pub(crate) struct Guard {
    /// The token's hash: comparing hashes leaks nothing about the token through timing.
    token: Option<Digest>,
    hosts: Vec<String>,
}

/// Whether only this machine can reach a server at `address`. Any other needs a token.
pub(crate) fn is_loopback(address: &str) -> bool {
    address.starts_with("localhost:")
        || address.parse::<SocketAddr>().is_ok_and(|address| address.ip().is_loopback())
}

/// The host and port that `request` was sent to.
pub(crate) fn authority(request: &ServiceRequest) -> &str {
    let host = request.headers().get(header::HOST).map(|host| host.to_str().unwrap_or_default());
    host.or(request.uri().authority().map(|authority| authority.as_str())).unwrap_or_default()
}

/// `authority` without its port.
fn host_of(authority: &str) -> &str {
    authority
        .rsplit_once(':')
        .filter(|(_, port)| !port.contains(']'))
        .map_or(authority, |(host, _)| host)
}

impl Guard {
    /// For a server at `listen` that also goes by `hosts`. `token` is the file that holds it.
    pub fn new(listen: &str, hosts: &[String], token: Option<&Path>) -> Result<Guard, FileError> {
        let read_token = |path| match files::read_text(path)?.trim() {
            token if token.len() >= MIN_TOKEN_CHARACTERS => {
                Ok(Digest::of_parts(&[token.as_bytes()]))
            }
            _ => Err(FileError::content(
                path,
                format!("the token needs {MIN_TOKEN_CHARACTERS} characters or more"),
            )),
        };
        let own = ["localhost", host_of(listen)].map(String::from);
        Ok(Guard { token: token.map(read_token).transpose()?, hosts: [&own, hosts].concat() })
    }

    /// The request's host name, if it is not ours. Only a name can be pointed at us by someone else's
    /// page; an address cannot.
    pub fn foreign_host<'a>(&self, request: &'a ServiceRequest) -> Option<&'a str> {
        let host = host_of(authority(request));
        let is_ours = host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
            || self.hosts.iter().any(|known| known.eq_ignore_ascii_case(host));
        (!is_ours).then_some(host)
    }

    /// Health checks need none.
    pub fn lacks_token(&self, request: &ServiceRequest) -> bool {
        let offered = || {
            let authorization = request.headers().get(header::AUTHORIZATION)?.to_str().ok()?;
            Some(Digest::of_parts(&[offered_token(authorization)?.as_bytes()]))
        };
        self.token.is_some()
            && offered() != self.token
            && !matches!(request.path(), "/healthz" | "/readyz")
    }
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

/// What every answer tells browsers and caches.
pub(crate) fn headers(content_policy: &'static str) -> DefaultHeaders {
    let headers = [
        (header::CONTENT_SECURITY_POLICY, content_policy),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "same-origin"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    headers.into_iter().fold(DefaultHeaders::new(), DefaultHeaders::add)
}

pub(crate) fn tls(certificate: &Path, key: &Path) -> Result<rustls::ServerConfig, FileError> {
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
    config.map_err(|error| {
        FileError::content(certificate, format!("cannot be used with {}: {error}", key.display()))
    })
}
