//! Ed25519 keys, their PEM form, and the nonces that a replica derives from its key.

use super::{Digest, Tag, encode, fixed_bytes, pem};
use ring::hmac;
use ring::rand::{SecureRandom as _, SystemRandom};
use ring::signature::{Ed25519KeyPair, KeyPair as _};
use serde::Serialize;
use zeroize::{Zeroize as _, Zeroizing};

fixed_bytes!(
    /// An Ed25519 public key: the identity of a replica, member or client.
    PublicKey, 32
);
fixed_bytes!(
    /// An Ed25519 signature.
    Signature, 64
);
fixed_bytes!(
    /// The secret behind a vote. Revealing it says that the batch prepared.
    Nonce, 32
);

/// What precedes the seed in a PKCS#8 version 1 Ed25519 key (RFC 8410).
const PKCS8_PREFIX: [u8; 16] =
    [0x30, 0x2e, 2, 1, 0, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 4, 0x22, 4, 0x20];
/// What precedes the key in an Ed25519 SubjectPublicKeyInfo.
const SPKI_PREFIX: [u8; 12] = [0x30, 0x2a, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 3, 0x21, 0];

/// A key file that cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("not an Ed25519 {0} in PEM form")]
pub struct KeyError(&'static str);

/// Bytes from the operating system's generator.
pub fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).expect("the system has no source of randomness");
    bytes
}

/// An Ed25519 signing key. Dropping it overwrites it.
pub struct SecretKey {
    seed: [u8; 32],
    /// It makes the same signatures as ring, in less time.
    signer: ed25519_zebra::SigningKey,
    public: PublicKey,
    nonce_secret: hmac::Key,
}

impl SecretKey {
    /// A fresh random key.
    pub fn generate() -> SecretKey {
        SecretKey::from_seed(random_bytes())
    }

    /// The key with this RFC 8032 seed.
    pub fn from_seed(seed: [u8; 32]) -> SecretKey {
        let signer = ed25519_zebra::SigningKey::from(seed);
        let public = PublicKey(ed25519_zebra::VerificationKeyBytes::from(&signer).into());
        // Derived, so that one file holds every secret and deleting it retires both.
        let secret = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &seed), b"iaccf1 nonce secret");
        let nonce_secret = hmac::Key::new(hmac::HMAC_SHA256, secret.as_ref());
        SecretKey { seed, signer, public, nonce_secret }
    }

    /// Reads unencrypted PKCS#8 PEM, of version 1 (as OpenSSL writes it) or version 2.
    pub fn from_pem(text: &str) -> Result<SecretKey, KeyError> {
        let key = pem::read(text, "PRIVATE KEY").and_then(|der| SecretKey::from_pkcs8(&der));
        key.ok_or(KeyError("private key"))
    }

    /// The key as unencrypted PKCS#8 PEM.
    pub fn to_pem(&self) -> String {
        pem::write("PRIVATE KEY", &self.to_pkcs8())
    }

    pub(super) fn from_pkcs8(der: &[u8]) -> Option<SecretKey> {
        let pair = Ed25519KeyPair::from_pkcs8_maybe_unchecked(der).ok()?;
        let marker = &PKCS8_PREFIX[5..];
        let start = der.windows(marker.len()).position(|window| window == marker)?;
        let key = SecretKey::from_seed(*der[start + marker.len()..].first_chunk()?);
        (key.public.0 == pair.public_key().as_ref()).then_some(key)
    }

    pub(super) fn to_pkcs8(&self) -> Zeroizing<Vec<u8>> {
        [&PKCS8_PREFIX[..], &self.seed].concat().into()
    }

    pub(super) fn seed(&self) -> &[u8; 32] {
        &self.seed
    }

    /// The matching public key.
    pub fn public(&self) -> PublicKey {
        self.public
    }

    /// Signs a tagged digest. Nothing that TLS signs with the same key is 32 bytes long.
    pub fn sign(&self, message: &Digest) -> Signature {
        self.sign_bytes(&message.0)
    }

    /// Signs raw bytes. The protocol itself signs only digests.
    pub fn sign_bytes(&self, message: &[u8]) -> Signature {
        Signature(self.signer.sign(message).to_bytes())
    }

    /// The nonce for `subject`: always the same, so a restarted replica resends identical bytes.
    pub fn nonce<T: Serialize>(&self, subject: &T) -> Nonce {
        let mac = hmac::sign(&self.nonce_secret, &encode(&(Tag::Nonce.text(), subject)));
        Nonce(mac.as_ref().try_into().expect("a 32-byte MAC"))
    }
}

impl Clone for SecretKey {
    fn clone(&self) -> SecretKey {
        SecretKey::from_seed(self.seed)
    }
}

impl Drop for SecretKey {
    fn drop(&mut self) {
        self.seed.zeroize();
        self.signer.zeroize();
        // ring has no way to wipe a key.
        self.nonce_secret = hmac::Key::new(hmac::HMAC_SHA256, &[]);
        std::hint::black_box(&self.nonce_secret);
    }
}

impl Nonce {
    /// What a vote signs in the nonce's place.
    pub fn commitment(&self) -> Digest {
        Digest::of(Tag::NonceCommitment, self)
    }
}

impl PublicKey {
    /// Reads SubjectPublicKeyInfo PEM.
    pub fn from_pem(text: &str) -> Result<PublicKey, KeyError> {
        pem::read(text, "PUBLIC KEY")
            .and_then(|der| PublicKey::from_spki(&der))
            .ok_or(KeyError("public key"))
    }

    /// The key as SubjectPublicKeyInfo PEM.
    pub fn to_pem(&self) -> String {
        pem::write("PUBLIC KEY", &[&SPKI_PREFIX[..], &self.0].concat())
    }

    pub(crate) fn from_spki(der: &[u8]) -> Option<PublicKey> {
        der.strip_prefix(&SPKI_PREFIX)?.try_into().ok().map(PublicKey)
    }
}
