//! The one rule for accepting a signature: ZIP-215, with small-order keys refused.
//!
//! Under ZIP-215 single and batch verification always agree, so no crafted signature can pass at
//! a replica and then fail in an audit.

use super::{Digest, PublicKey, Signature, random_bytes};
use ed25519_zebra::batch;
use std::convert::Infallible;
use std::sync::LazyLock;

/// Below this many signatures, checking each is cheaper than halving a failed batch again.
const BISECT_FLOOR: usize = 8;

/// Every y coordinate, reduced or not, of a point whose order divides 8.
static SMALL_ORDER: LazyLock<[PublicKey; 7]> = LazyLock::new(|| {
    [
        "0000000000000000000000000000000000000000000000000000000000000000",
        "0100000000000000000000000000000000000000000000000000000000000000",
        "26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc05",
        "c7176a703d4dd84fba3c0b760d10670f2a2053fa2c39ccc64ec7fd7792ac037a",
        "ecffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
        "edffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
        "eeffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
    ]
    .map(|text| text.parse().expect("valid hex"))
});

impl PublicKey {
    /// Whether anyone at all could sign for this key.
    pub fn has_small_order(&self) -> bool {
        let mut unsigned = *self;
        unsigned.0[31] &= 0x7f;
        SMALL_ORDER.contains(&unsigned)
    }

    /// Whether this is a curve point that only its owner can sign for.
    pub fn is_usable(&self) -> bool {
        !self.has_small_order() && ed25519_zebra::VerificationKey::try_from(self.0).is_ok()
    }
}

/// The statement "`key` signed `message`", still to be checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Claim<M = Digest> {
    /// The supposed signer.
    pub key: PublicKey,
    /// The signed bytes.
    pub message: M,
    /// The signature to check.
    pub signature: Signature,
}

impl AsRef<[u8]> for Digest {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl<M: AsRef<[u8]>> Claim<M> {
    /// Checks this signature alone.
    pub fn holds(&self) -> bool {
        !self.key.has_small_order() && self.item().verify_single().is_ok()
    }

    fn item(&self) -> batch::Item {
        let signature = ed25519_zebra::Signature::from_bytes(&self.signature.0);
        (self.key.0.into(), signature, self.message.as_ref()).into()
    }
}

/// Whether every claim holds, checked as one batch.
pub fn verify_all<M: AsRef<[u8]>>(claims: &[Claim<M>]) -> bool {
    if claims.len() < 2 {
        return claims.iter().all(Claim::holds);
    }
    let mut verifier = batch::Verifier::new();
    for claim in claims {
        if claim.key.has_small_order() {
            return false;
        }
        verifier.queue(claim.item());
    }
    verifier.verify(Coefficients::default()).is_ok()
}

/// Which claims hold. A failed batch is halved, so a bad signature costs only its own claim.
pub fn verify_each<M: AsRef<[u8]>>(claims: &[Claim<M>]) -> Vec<bool> {
    if verify_all(claims) {
        return vec![true; claims.len()];
    }
    if claims.len() <= BISECT_FLOOR {
        return claims.iter().map(Claim::holds).collect();
    }
    let (left, right) = claims.split_at(claims.len() / 2);
    [verify_each(left), verify_each(right)].concat()
}

/// System randomness for the batch equation, drawn in blocks to save system calls.
#[derive(Default)]
struct Coefficients(Vec<u8>);

impl rand_core::TryRng for Coefficients {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        self.try_next_u64().map(|value| value as u32)
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        let mut bytes = [0; 8];
        self.try_fill_bytes(&mut bytes)?;
        Ok(u64::from_le_bytes(bytes))
    }

    fn try_fill_bytes(&mut self, target: &mut [u8]) -> Result<(), Infallible> {
        while self.0.len() < target.len() {
            self.0.extend(random_bytes::<512>());
        }
        let rest = self.0.len() - target.len();
        target.copy_from_slice(&self.0[rest..]);
        self.0.truncate(rest);
        Ok(())
    }
}

impl rand_core::TryCryptoRng for Coefficients {}
