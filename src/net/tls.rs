//! TLS 1.3 in which a certificate only carries an Ed25519 key, and the handshake proves it.
//!
//! No authority, name or date is checked. Callers compare the proven key with the configuration.

use crate::crypto::{Claim, PublicKey, SignError, Signature, Signer};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, Error, OtherError,
    ServerConfig, SignatureAlgorithm, SignatureScheme,
};
use std::sync::Arc;

/// ring's algorithms.
#[allow(deprecated, reason = "ring has no post-quantum key exchange, but needs only a C compiler")]
pub(crate) fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// The two halves of one key's TLS identity.
pub(super) fn configure(key: &Signer) -> (Arc<ClientConfig>, Arc<ServerConfig>) {
    let build = || -> Result<_, Box<dyn std::error::Error>> {
        let identity = Identity { public: key.public(), key: key.clone() };
        let certificate =
            rcgen::CertificateParams::new(["iaccf".to_owned()])?.self_signed(&identity)?;
        let certified = CertifiedKey::new(vec![certificate.der().clone()], Arc::new(identity));
        let (resolver, provider) = (Arc::new(SingleCertAndKey::from(certified)), provider());
        let versions = [&rustls::version::TLS13];
        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&versions)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(KeyHolder))
            .with_client_cert_resolver(resolver.clone());
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&versions)?
            .with_client_cert_verifier(Arc::new(KeyHolder))
            .with_cert_resolver(resolver);
        // Without resumption, every connection proves its key afresh.
        client.resumption = rustls::client::Resumption::disabled();
        server.send_tls13_tickets = 0;
        Ok((Arc::new(client), Arc::new(server)))
    };
    build().expect("any Ed25519 key makes a TLS identity")
}

/// Why our own key did not sign, if that is what ended a handshake.
pub(super) fn sign_error(error: &std::io::Error) -> Option<SignError> {
    let Error::Other(OtherError(cause)) = error.get_ref()?.downcast_ref()? else { return None };
    cause.downcast_ref().cloned()
}

/// Lets rcgen and rustls sign with a key whose secret they never see.
#[derive(Clone, Debug)]
struct Identity {
    public: PublicKey,
    key: Signer,
}

impl rcgen::PublicKeyData for Identity {
    fn der_bytes(&self) -> &[u8] {
        &self.public.0
    }

    fn algorithm(&self) -> &'static rcgen::SignatureAlgorithm {
        &rcgen::PKCS_ED25519
    }
}

impl rcgen::SigningKey for Identity {
    /// Nobody checks a certificate's own signature, so an agent is not troubled for it.
    fn sign(&self, certificate: &[u8]) -> Result<Vec<u8>, rcgen::Error> {
        Ok(self.key.secret().map_or([0; 64], |key| key.sign_bytes(certificate).0).into())
    }
}

impl rustls::sign::SigningKey for Identity {
    fn choose_scheme(&self, offered: &[SignatureScheme]) -> Option<Box<dyn rustls::sign::Signer>> {
        offered.contains(&SignatureScheme::ED25519).then(|| Box::new(self.clone()) as _)
    }

    fn algorithm(&self) -> SignatureAlgorithm {
        SignatureAlgorithm::ED25519
    }
}

impl rustls::sign::Signer for Identity {
    fn sign(&self, handshake: &[u8]) -> Result<Vec<u8>, Error> {
        let signed = self.key.sign_bytes(handshake);
        signed
            .map(|signature| signature.0.into())
            .map_err(|error| OtherError(Arc::new(error)).into())
    }

    fn scheme(&self) -> SignatureScheme {
        SignatureScheme::ED25519
    }
}

/// The key in `certificate`.
pub(super) fn key_of(certificate: &CertificateDer) -> Result<PublicKey, Error> {
    let key =
        PublicKey::from_spki(&ParsedCertificate::try_from(certificate)?.subject_public_key_info());
    key.ok_or(Error::InvalidCertificate(CertificateError::BadEncoding))
}

fn check_handshake(
    message: &[u8],
    certificate: &CertificateDer,
    signed: &DigitallySignedStruct,
) -> Result<HandshakeSignatureValid, Error> {
    let key = key_of(certificate)?;
    let holds = signed
        .signature()
        .try_into()
        .is_ok_and(|bytes| Claim { key, message, signature: Signature(bytes) }.holds());
    if holds && signed.scheme == SignatureScheme::ED25519 {
        return Ok(HandshakeSignatureValid::assertion());
    }
    Err(Error::InvalidCertificate(CertificateError::BadSignature))
}

/// Accepts whoever holds the key in its own certificate.
#[derive(Debug)]
struct KeyHolder;

/// The part that rustls's two verifier traits have in common.
macro_rules! handshake_checks {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(rustls::PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            check_handshake(message, certificate, signed)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }
    };
}

impl ServerCertVerifier for KeyHolder {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        key_of(certificate).map(|_| ServerCertVerified::assertion())
    }

    handshake_checks!();
}

impl ClientCertVerifier for KeyHolder {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer,
        _: &[CertificateDer],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        key_of(certificate).map(|_| ClientCertVerified::assertion())
    }

    handshake_checks!();
}
