//! Signatures on which Ed25519 libraries disagree.

use super::case::{Cases, SignatureCase};
use super::service::{hash, key};
use curve25519_dalek::constants::EIGHT_TORSION;
use curve25519_dalek::scalar::clamp_integer;
use curve25519_dalek::{EdwardsPoint, Scalar};
use iaccf::crypto::{Digest, PublicKey, Signature};
use sha2::{Digest as _, Sha512};

/// One way to sign, under one key.
#[derive(Clone)]
pub struct Edge {
    pub name: String,
    pub breaks: Option<&'static str>,
    pub key: PublicKey,
    secret: Scalar,
    flaw: Flaw,
}

#[derive(Clone, Copy)]
enum Flaw {
    None,
    MixedR,
    /// R is the first of these, and is hashed as the second.
    FixedR([u8; 32], [u8; 32]),
    UnreducedS,
    TopBitOfS,
    OtherMessage,
}

/// The encoding of `y`, or of 2^255 - 256 + `y` if it is `high`. The field's modulus is 237 there.
pub fn point(high: bool, y: u8) -> [u8; 32] {
    let mut bytes = [if high { 0xff } else { 0 }; 32];
    (bytes[0], bytes[31]) = (y, bytes[31] & 0x7f);
    bytes
}

/// No point has 2 for its y.
pub fn off_the_curve() -> [u8; 32] {
    point(false, 2)
}

/// All 14 encodings of the points whose order divides 8.
pub fn small_order() -> Vec<[u8; 32]> {
    let reduced = EIGHT_TORSION[..5].iter().map(|point| point.compress().0);
    let both_signs = |bytes: [u8; 32]| {
        [0, 0x80].map(|sign| {
            let mut signed = bytes;
            signed[31] = bytes[31] & 0x7f | sign;
            signed
        })
    };
    reduced.chain([point(true, 237), point(true, 238)]).flat_map(both_signs).collect()
}

fn scalar(parts: &[&[u8]]) -> Scalar {
    Scalar::from_bytes_mod_order_wide(&Sha512::digest(parts.concat()).into())
}

/// Every edge, with these `encodings` of small order as R and as the key.
fn edges_with(encodings: &[[u8; 32]]) -> Vec<Edge> {
    let secret = scalar(&[b"edge"]);
    let public = EdwardsPoint::mul_base(&secret);
    let edge = |name: &str, breaks, flaw| Edge {
        name: name.into(),
        breaks,
        key: PublicKey(public.compress().0),
        secret,
        flaw,
    };
    let (refused, mixed) = (Some("zip-215"), PublicKey((public + EIGHT_TORSION[1]).compress().0));
    let mut edges = vec![
        edge("an ordinary signature", None, Flaw::None),
        edge("R of mixed order", None, Flaw::MixedR),
        Edge { key: mixed, ..edge("a key of mixed order", None, Flaw::None) },
        edge("a signature of another message", refused, Flaw::OtherMessage),
        edge("S plus the group's order", refused, Flaw::UnreducedS),
        edge("S with its top bit set", refused, Flaw::TopBitOfS),
        edge("R off the curve", refused, Flaw::FixedR(off_the_curve(), off_the_curve())),
        edge("R reduced before hashing", refused, Flaw::FixedR(point(true, 238), point(false, 1))),
        Edge {
            key: PublicKey(off_the_curve()),
            secret: Scalar::ZERO,
            ..edge("a key off the curve", refused, Flaw::None)
        },
    ];
    for &bytes in encodings {
        let name = format!("of small order, {:02x}..{:02x}", bytes[0], bytes[31]);
        edges.push(edge(&format!("R {name}"), None, Flaw::FixedR(bytes, bytes)));
        let anyones = edge(&format!("a key {name}"), Some("small-order"), Flaw::None);
        edges.push(Edge { key: PublicKey(bytes), secret: Scalar::ZERO, ..anyones });
    }
    edges
}

/// One edge of each kind.
pub fn edges() -> Vec<Edge> {
    edges_with(&[EIGHT_TORSION[1].compress().0, point(true, 238)])
}

impl Edge {
    pub fn sign(&self, message: &Digest) -> Signature {
        let message =
            if matches!(self.flaw, Flaw::OtherMessage) { hash("other") } else { *message };
        let attempt = |number: u8| {
            let r = scalar(&[&message.0, &[number]]);
            let (r, sent, hashed) = match self.flaw {
                Flaw::FixedR(sent, hashed) => (Scalar::ZERO, sent, hashed),
                flaw => {
                    let torsion = EIGHT_TORSION[usize::from(matches!(flaw, Flaw::MixedR))];
                    let bytes = (EdwardsPoint::mul_base(&r) + torsion).compress().0;
                    (r, bytes, bytes)
                }
            };
            let k = scalar(&[&hashed, &self.key.0, &message.0]);
            // The equation without the 8s must accept a key of small order, and refuse one of mixed order.
            let clears_torsion = k.as_bytes()[0].is_multiple_of(8);
            let will_do = r == Scalar::ZERO || clears_torsion == (self.secret == Scalar::ZERO);
            will_do.then(|| (sent, (r + k * self.secret).to_bytes()))
        };
        let (r, mut s) = (0..=u8::MAX).find_map(attempt).unwrap();
        match self.flaw {
            Flaw::UnreducedS => {
                // The order is -1, plus 1.
                let mut carry = 1;
                for (byte, added) in s.iter_mut().zip((-Scalar::ONE).to_bytes()) {
                    carry += u16::from(*byte) + u16::from(added);
                    (*byte, carry) = (carry as u8, carry >> 8);
                }
            }
            Flaw::TopBitOfS => s[31] |= 0x80,
            _ => {}
        }
        Signature([r, s].concat().try_into().unwrap())
    }
}

/// A good signature by the key with this name, other than the one that RFC 8032 makes.
pub fn resigned(name: &str, message: &Digest) -> Signature {
    let expanded = *Sha512::digest(hash(name).0).first_chunk().unwrap();
    let secret = Scalar::from_bytes_mod_order(clamp_integer(expanded));
    Edge { name: name.into(), breaks: None, key: key(name).public(), secret, flaw: Flaw::None }
        .sign(message)
}

pub fn cases() -> Cases<SignatureCase> {
    let (mut cases, message) = (Cases(Vec::new()), hash("message"));
    for edge in edges_with(&small_order()) {
        let case = SignatureCase { key: edge.key, message, signature: edge.sign(&message) };
        cases.add(edge.breaks, &edge.name, case);
    }
    cases
}
