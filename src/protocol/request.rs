//! A client's signed request, and the reasons for refusing one before ordering.

use super::limits::{MAX_ARGUMENT_BYTES, MAX_PROCEDURE_BYTES, MAX_PROPOSAL_BYTES};
use super::{Configuration, Index, Rules, Version};
use crate::crypto::{Claim, Digest, PublicKey, SecretKey, Signature, Tag, fixed_bytes};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::sync::Arc;

/// The hash of a request's body. The ledger holds each id at most once.
pub type RequestId = Digest;

fixed_bytes!(
    /// Random bytes that tell apart two otherwise equal things.
    Salt, 16
);

/// What a client signs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RequestBody {
    /// The hash of the genesis.
    pub service: Digest,
    /// The key that signs.
    pub client: PublicKey,
    /// `application.procedure`.
    pub procedure: String,
    /// JSON text, kept byte for byte.
    pub arguments: String,
    /// The request runs at this index or one of the W - 1 after it, or never.
    pub min_index: Index,
    /// Makes equal calls different requests.
    pub salt: Salt,
}

/// How a client proves that a request is its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Authenticator {
    /// A signature over the request's id.
    Ed25519(Signature),
    /// A member's signature over the id and these rules, which makes the request their announcement.
    /// Format 1 cannot decode it, and so cannot replay past it and take the new outcomes for wrong.
    Announcement(Rules, Signature),
}

/// A signed request. It is hashed once, and clones share it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request(Arc<Hashed>);

#[derive(Debug, PartialEq, Eq)]
struct Hashed {
    signed: Signed,
    id: RequestId,
    digest: Digest,
}

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Signed {
    body: RequestBody,
    authenticator: Authenticator,
}

/// A request saved to be sent later.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RequestFile {
    /// The file's format.
    pub version: Version,
    /// The signed request.
    pub request: Request,
}

/// Why a replica will not order a request or answer a query.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, thiserror::Error,
)]
#[non_exhaustive]
pub enum Refusal {
    /// Sending it again later may succeed.
    #[error("the service is busy; try again later")]
    Busy,
    /// The client's signature does not verify.
    #[error("the request's signature is wrong; sign it again")]
    BadSignature,
    /// It names another genesis.
    #[error("the request was signed for another service; check the profile and its genesis")]
    WrongService,
    /// Its procedure's name or its arguments are over the limit.
    #[error(
        "the request is too large: a procedure's name may have {MAX_PROCEDURE_BYTES} bytes and its arguments {MAX_ARGUMENT_BYTES} ({MAX_PROPOSAL_BYTES} for a proposal)"
    )]
    TooLarge,
    /// The service is closed to its key.
    #[error(
        "this key is not admitted to the service; ask a member to propose `admit_client` for it"
    )]
    Unlisted,
    /// It can never run now, and never did.
    #[error("the request's window has passed and it never ran; it is safe to sign a new one")]
    Expired,
    /// This replica does not have what was asked for.
    #[error("no such transaction is committed")]
    NotFound,
    /// It announces rules that no quorum knows.
    #[error("too few replicas know those rules; `iaccf status` shows which must be upgraded first")]
    UnknownRules,
}

impl Refusal {
    /// How many replicas must say this before a client believes it. A correct replica that lags
    /// may not have a transaction yet, so absence takes a quorum.
    pub fn witnesses(self, configuration: &Configuration) -> usize {
        if self == Refusal::NotFound { configuration.quorum() } else { configuration.faults() + 1 }
    }
}

impl RequestBody {
    /// Signs the request. `key` must be the one that `client` names.
    pub fn sign(self, key: &SecretKey) -> Request {
        let id = Digest::of(Tag::Request, &self);
        Request::with_id(self, id, Authenticator::Ed25519(key.sign(&id)))
    }
}

impl Request {
    /// The procedure that an announcement must name.
    pub const ANNOUNCE: &str = "gov.announce_rules";

    /// A member's announcement of `rules`, which must run before they can be proposed. From then on a
    /// replica that does not know them cannot follow the service. `body` names [`ANNOUNCE`](Self::ANNOUNCE).
    pub fn announce(body: RequestBody, rules: Rules, member: &SecretKey) -> Request {
        let id = Digest::of(Tag::Request, &body);
        let signature = member.sign(&Digest::of(Tag::Announcement, &(id, rules)));
        Request::with_id(body, id, Authenticator::Announcement(rules, signature))
    }

    /// The rules that it announces, if it is an announcement.
    pub fn announces(&self) -> Option<Rules> {
        match self.authenticator() {
            Authenticator::Ed25519(_) => None,
            Authenticator::Announcement(rules, _) => Some(rules),
        }
    }

    /// Joins a body and an authenticator, without checking the latter.
    pub fn new(body: RequestBody, authenticator: Authenticator) -> Request {
        let id = Digest::of(Tag::Request, &body);
        Request::with_id(body, id, authenticator)
    }

    fn with_id(body: RequestBody, id: RequestId, authenticator: Authenticator) -> Request {
        let digest = Digest::of(Tag::SignedRequest, &(id, authenticator));
        Request(Arc::new(Hashed { signed: Signed { body, authenticator }, id, digest }))
    }

    /// What the client signed.
    pub fn body(&self) -> &RequestBody {
        &self.0.signed.body
    }

    /// The client's proof.
    pub fn authenticator(&self) -> Authenticator {
        self.0.signed.authenticator
    }

    /// The hash of the body.
    pub fn id(&self) -> &RequestId {
        &self.0.id
    }

    /// The hash of the id with the authenticator. A client can sign one id in many ways.
    pub fn digest(&self) -> &Digest {
        &self.0.digest
    }

    /// The signature to check.
    pub fn claim(&self) -> Claim {
        let (message, signature) = match self.authenticator() {
            Authenticator::Ed25519(signature) => (self.0.id, signature),
            Authenticator::Announcement(rules, signature) => {
                (Digest::of(Tag::Announcement, &(self.0.id, rules)), signature)
            }
        };
        Claim { key: self.body().client, message, signature }
    }

    /// The size that counts against batch and queue limits; no less than the encoded size.
    pub fn size(&self) -> usize {
        160 + self.body().procedure.len() + self.body().arguments.len()
    }

    /// Checks what needs neither state nor a signature check.
    pub fn check_form(&self, service: &Digest) -> Result<(), Refusal> {
        let body = self.body();
        let limit = super::limits::max_argument_bytes(&body.procedure);
        if body.procedure.len() > MAX_PROCEDURE_BYTES || body.arguments.len() > limit {
            return Err(Refusal::TooLarge);
        }
        if body.service == *service { Ok(()) } else { Err(Refusal::WrongService) }
    }

    /// Whether the request may run at `index`, given the request window W.
    pub fn may_run_at(&self, index: Index, window: u64) -> bool {
        self.body().min_index <= index && !self.is_expired_at(index, window)
    }

    /// Whether `index` lies past the last one at which the request may run.
    pub fn is_expired_at(&self, index: Index, window: u64) -> bool {
        index >= self.body().min_index + window
    }
}

impl Serialize for Request {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.signed.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Request {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Request, D::Error> {
        Signed::deserialize(deserializer)
            .map(|signed| Request::new(signed.body, signed.authenticator))
    }
}
