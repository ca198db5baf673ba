//! SHA-256 and the one canonical encoding (BCS) of everything hashed, signed, stored or sent.

use super::fixed_bytes;
use super::hashing::Hashing;
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};
use std::io::{self, Write};

fixed_bytes!(
    /// A SHA-256 hash.
    Digest, 32
);

/// Says what kind of thing is hashed, so that no value of one kind can pass for another.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Tag {
    /// A genesis, whose hash names the service.
    Genesis,
    /// A configuration.
    Configuration,
    /// A member's endorsement of a replica.
    Endorsement,
    /// A request's body.
    Request,
    /// A request's id with its authenticator.
    SignedRequest,
    /// A leaf of a batch's tree.
    Transaction,
    /// What one transaction wrote.
    WriteSet,
    /// A batch's header.
    Header,
    /// A batch's evidence.
    Evidence,
    /// What a vote signs.
    Vote,
    /// What a nonce is derived from.
    Nonce,
    /// A nonce.
    NonceCommitment,
    /// What a view-change signs.
    ViewChange,
    /// One chunk of a checkpoint.
    Chunk,
    /// A checkpoint's manifest.
    Checkpoint,
    /// A governance proposal.
    Proposal,
    /// The first record of a proof.
    Charge,
    /// An enforcer's demand.
    Demand,
    /// The batches of a package.
    Package,
    /// What a package's seal signs.
    Seal,
    /// What the announcement of new rules signs.
    Announcement,
    /// A leaf of a bundle's tree.
    Call,
    /// What a bundle's client signs.
    Bundle,
    /// A bundle's id with its signature.
    SignedBundle,
    /// The id of a bundle's second or later call.
    CallId,
    /// A leaf of a batch's tree, for a bundle's call.
    BundledTransaction,
    /// A successor's terms, whose hash names it.
    Successor,
    /// What a member signs for a successor.
    Consent,
}

impl Tag {
    /// The text that opens the hashed bytes.
    pub fn text(self) -> &'static str {
        match self {
            Tag::Genesis => "iaccf1 genesis",
            Tag::Configuration => "iaccf1 configuration",
            Tag::Endorsement => "iaccf1 endorsement",
            Tag::Request => "iaccf1 request",
            Tag::SignedRequest => "iaccf1 signed",
            Tag::Transaction => "iaccf1 transaction",
            Tag::WriteSet => "iaccf1 writes",
            Tag::Header => "iaccf1 header",
            Tag::Evidence => "iaccf1 evidence",
            Tag::Vote => "iaccf1 vote",
            Tag::Nonce => "iaccf1 nonce",
            Tag::NonceCommitment => "iaccf1 commitment",
            Tag::ViewChange => "iaccf1 view-change",
            Tag::Chunk => "iaccf1 chunk",
            Tag::Checkpoint => "iaccf1 checkpoint",
            Tag::Proposal => "iaccf1 proposal",
            Tag::Charge => "iaccf1 charge",
            Tag::Demand => "iaccf1 demand",
            Tag::Package => "iaccf1 package",
            Tag::Seal => "iaccf1 seal",
            Tag::Announcement => "iaccf2 announcement",
            Tag::Call => "iaccf2 call",
            Tag::Bundle => "iaccf2 bundle",
            Tag::SignedBundle => "iaccf2 signed",
            Tag::CallId => "iaccf2 call id",
            Tag::BundledTransaction => "iaccf2 bundled",
            Tag::Successor => "iaccf2 successor",
            Tag::Consent => "iaccf2 consent",
        }
    }
}

impl Digest {
    /// Stands where there is nothing to name.
    pub const ZERO: Digest = Digest([0; 32]);

    /// Hashes the canonical encoding of the tag followed by `value`.
    pub fn of<T: Serialize + ?Sized>(tag: Tag, value: &T) -> Digest {
        Digest::of_encoded(&(tag.text(), value))
    }

    /// Hashes the canonical encoding of `value`, without allocating room for it.
    pub(crate) fn of_encoded<T: Serialize + ?Sized>(value: &T) -> Digest {
        let mut hasher = Hashing::new();
        write_encoded(&mut hasher, value);
        Digest(hasher.finish())
    }

    /// Hashes the concatenation of `parts`, with no tag.
    #[inline(always)]
    pub fn of_parts(parts: &[&[u8]]) -> Digest {
        let mut hasher = Hashing::new();
        parts.iter().for_each(|part| hasher.add(part));
        Digest(hasher.finish())
    }

    /// Hashes all that `reader` yields, with no tag.
    pub fn of_reader(mut reader: impl io::Read) -> io::Result<Digest> {
        let (mut hasher, mut buffer) = (Sha256::new(), [0; 8192]);
        loop {
            match reader.read(&mut buffer)? {
                0 => return Ok(Digest(hasher.finalize().into())),
                length => hasher.update(&buffer[..length]),
            }
        }
    }

    /// The first eight bytes, as a number.
    pub fn prefix(&self) -> u64 {
        u64::from_le_bytes(self.0.as_chunks::<8>().0[0])
    }
}

fn write_encoded<T: Serialize + ?Sized>(writer: &mut impl Write, value: &T) {
    bcs::serialize_into(writer, value).expect("protocol types are shallow and hold no floats");
}

/// The canonical bytes of `value`.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(256);
    encode_into(&mut bytes, value);
    bytes
}

/// Appends the canonical bytes of `value`.
pub fn encode_into<T: Serialize + ?Sized>(bytes: &mut Vec<u8>, value: &T) {
    write_encoded(bytes, value);
}

/// Decodes canonical bytes. Any other spelling, and any trailing byte, is an error.
pub fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T, bcs::Error> {
    bcs::from_bytes(bytes)
}
