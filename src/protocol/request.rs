//! A client's signed request: one call, a bundle of calls, or one call of a bundle.

use super::bundle::{Bundle, Excerpt, Membership, Names};
use super::calls::Calls;
use super::limits::{MAX_PROCEDURE_BYTES, max_argument_bytes};
use super::{Index, Refusal, Rules, Version};
use crate::crypto::{Claim, Digest, PublicKey, SecretKey, Signature, Signs, Tag, fixed_bytes};
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::borrow::Cow;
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
    /// A signature over the request's id or, for a bundle's call, the bundle's.
    Ed25519(Signature),
    /// A member's signature over the id and these rules, which makes the request their announcement.
    /// Format 1 cannot decode it, and so cannot replay past it and take the new outcomes for wrong.
    Announcement(Rules, Signature),
}

/// A signed request. It is hashed once, and clones share it.
///
/// A [bundle](Self::bundle) is one request until it runs. Each of its calls then becomes a
/// transaction, whose request is a view into the bundle.
#[derive(Clone, Debug)]
pub struct Request(Kind);

#[derive(Clone, Debug)]
enum Kind {
    Single(Arc<Single>),
    Bundle(Arc<Bundle>),
    Call(Arc<Bundle>, u16),
    Excerpt(Arc<Excerpt>),
}

#[derive(Debug)]
struct Single {
    body: RequestBody,
    authenticator: Authenticator,
    names: Names,
}

/// A request as it is encoded.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Signed<'a> {
    body: Cow<'a, RequestBody>,
    authenticator: Warrant<'a>,
}

/// [`Authenticator`], and the two forms that format 1 cannot decode because they are bundles'.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
enum Warrant<'a> {
    Ed25519(Signature),
    Announcement(Rules, Signature),
    Bundle { signature: Signature, calls: Cow<'a, Calls> },
    Bundled(Membership),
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

impl RequestBody {
    /// Signs the request. `key` must be the one that `client` names.
    pub fn sign(self, key: &SecretKey) -> Request {
        let Ok(request) = self.try_sign(key);
        request
    }

    pub(crate) fn try_sign<K: Signs>(self, key: &K) -> Result<Request, K::Error> {
        let id = Digest::of(Tag::Request, &self);
        Ok(Request::with_id(self, id, Authenticator::Ed25519(key.try_sign(&id)?)))
    }
}

/// Whether a call of `procedure` ends its batch if it succeeds.
pub(crate) fn governs(procedure: &str) -> bool {
    matches!(procedure, "gov.propose" | "gov.vote" | "gov.withdraw")
}

impl Request {
    /// The procedure that an announcement must name.
    pub const ANNOUNCE: &str = "gov.announce_rules";

    /// A member's announcement of `rules`, which must run before they can be proposed. From then on a
    /// replica that does not know them cannot follow the service. `body` names [`ANNOUNCE`](Self::ANNOUNCE).
    pub fn announce(body: RequestBody, rules: Rules, member: &SecretKey) -> Request {
        let Ok(request) = Request::try_announce(body, rules, member);
        request
    }

    pub(crate) fn try_announce<K: Signs>(
        body: RequestBody,
        rules: Rules,
        member: &K,
    ) -> Result<Request, K::Error> {
        let id = Digest::of(Tag::Request, &body);
        let signature = member.try_sign(&Digest::of(Tag::Announcement, &(id, rules)))?;
        Ok(Request::with_id(body, id, Authenticator::Announcement(rules, signature)))
    }

    /// Signs `calls`, each a procedure and its arguments, as one bundle. They run in order, at
    /// consecutive indices of one batch. Once they have used up a whole batch's limits, the rest never run.
    pub fn bundle(
        service: Digest,
        key: &SecretKey,
        min_index: Index,
        salt: Salt,
        calls: &[(impl AsRef<str>, impl AsRef<str>)],
    ) -> Result<Request, Refusal> {
        let (procedure, arguments) = Default::default();
        let head =
            RequestBody { service, client: key.public(), procedure, arguments, min_index, salt };
        let Ok(request) = Request::try_bundle(head, Calls::new(calls)?, key);
        Ok(request)
    }

    /// `head` is what the calls share, with no procedure and no arguments.
    pub(crate) fn try_bundle<K: Signs>(
        head: RequestBody,
        calls: Calls,
        key: &K,
    ) -> Result<Request, K::Error> {
        Ok(Request(Kind::Bundle(Arc::new(Bundle::sign(head, calls, key)?))))
    }

    /// Joins a body and an authenticator, without checking the latter.
    pub fn new(body: RequestBody, authenticator: Authenticator) -> Request {
        let id = Digest::of(Tag::Request, &body);
        Request::with_id(body, id, authenticator)
    }

    fn with_id(body: RequestBody, id: RequestId, authenticator: Authenticator) -> Request {
        let names = Names { id, digest: Digest::of(Tag::SignedRequest, &(id, authenticator)) };
        Request(Kind::Single(Arc::new(Single { body, authenticator, names })))
    }

    /// The same request or bundle under another `authenticator`, which is not checked.
    #[doc(hidden)]
    pub fn with_authenticator(&self, authenticator: Authenticator) -> Option<Request> {
        match (&self.0, authenticator) {
            (Kind::Single(single), _) => Some(Request::new(single.body.clone(), authenticator)),
            (Kind::Bundle(bundle), Authenticator::Ed25519(signature)) => {
                let resigned = Bundle::new(bundle.head.clone(), bundle.calls.clone(), signature);
                Some(Request(Kind::Bundle(Arc::new(resigned))))
            }
            _ => None,
        }
    }

    /// The rules that it announces, if it is an announcement.
    pub fn announces(&self) -> Option<Rules> {
        match self.authenticator() {
            Authenticator::Ed25519(_) => None,
            Authenticator::Announcement(rules, _) => Some(rules),
        }
    }

    /// What the client signed. For a whole bundle, the procedure and the arguments are empty.
    pub fn body(&self) -> &RequestBody {
        match &self.0 {
            Kind::Call(bundle, position) => &bundle.spelt(*position).body,
            _ => self.head(),
        }
    }

    /// A body whose service, client, `min_index` and salt are right. It costs a bundle's call nothing.
    pub(crate) fn head(&self) -> &RequestBody {
        match &self.0 {
            Kind::Single(single) => &single.body,
            Kind::Bundle(bundle) | Kind::Call(bundle, _) => &bundle.head,
            Kind::Excerpt(excerpt) => &excerpt.call.body,
        }
    }

    /// The same as in the [body](Self::body), with nothing copied.
    pub fn procedure(&self) -> &str {
        match &self.0 {
            Kind::Call(bundle, position) => bundle.calls.procedure((*position).into()),
            _ => &self.head().procedure,
        }
    }

    /// The same as in the [body](Self::body), with nothing copied.
    pub fn arguments(&self) -> &str {
        match &self.0 {
            Kind::Call(bundle, position) => bundle.calls.arguments((*position).into()),
            _ => &self.head().arguments,
        }
    }

    /// The client's proof.
    pub fn authenticator(&self) -> Authenticator {
        Authenticator::Ed25519(match &self.0 {
            Kind::Single(single) => return single.authenticator,
            Kind::Bundle(bundle) | Kind::Call(bundle, _) => bundle.signature,
            Kind::Excerpt(excerpt) => excerpt.membership.signature,
        })
    }

    /// The hash of the body. A bundle has the id of its first call.
    pub fn id(&self) -> &RequestId {
        match &self.0 {
            Kind::Call(bundle, position @ 1..) => &bundle.spelt(*position).id,
            Kind::Excerpt(excerpt) => &excerpt.call.id,
            _ => self.signed_id(),
        }
    }

    /// The id of what the client signed: the request itself, or the bundle that it is a call of.
    pub fn signed_id(&self) -> &RequestId {
        &self.names().id
    }

    /// The hash of the [signed id](Self::signed_id) with the authenticator. A client can sign one id in many ways.
    pub fn digest(&self) -> &Digest {
        &self.names().digest
    }

    fn names(&self) -> &Names {
        match &self.0 {
            Kind::Single(single) => &single.names,
            Kind::Bundle(bundle) | Kind::Call(bundle, _) => bundle.names(),
            Kind::Excerpt(excerpt) => &excerpt.names,
        }
    }

    /// The signature to check.
    pub fn claim(&self) -> Claim {
        let id = *self.signed_id();
        let (message, signature) = match self.authenticator() {
            Authenticator::Ed25519(signature) => (id, signature),
            Authenticator::Announcement(rules, signature) => {
                (Digest::of(Tag::Announcement, &(id, rules)), signature)
            }
        };
        Claim { key: self.head().client, message, signature }
    }

    /// The size that counts against batch and queue limits; no less than the encoded size. A bundle's
    /// call has that of the bundle, which it keeps in memory and in the ledger.
    pub fn size(&self) -> usize {
        match &self.0 {
            Kind::Bundle(bundle) | Kind::Call(bundle, _) => 168 + bundle.calls.size(),
            _ => 160 + self.procedure().len() + self.arguments().len(),
        }
    }

    /// Checks what needs neither state nor a signature check.
    pub fn check_form(&self, service: &Digest) -> Result<(), Refusal> {
        let check = |(procedure, arguments): (&str, &str)| {
            let limit = max_argument_bytes(procedure);
            if procedure.len() > MAX_PROCEDURE_BYTES || arguments.len() > limit {
                return Err(Refusal::TooLarge);
            }
            if self.is_bundled() && governs(procedure) { Err(Refusal::BadBundle) } else { Ok(()) }
        };
        match &self.0 {
            Kind::Bundle(bundle) => bundle.calls.iter().try_for_each(check)?,
            _ => check((self.procedure(), self.arguments()))?,
        }
        if self.head().service == *service { Ok(()) } else { Err(Refusal::WrongService) }
    }

    /// Whether the request may run at `index`, given the request window W. For a bundle, only the
    /// index of its first call counts.
    pub fn may_run_at(&self, index: Index, window: u64) -> bool {
        let start = self.start_of(index);
        start.is_some_and(|start| self.head().min_index <= start)
            && !self.is_expired_at(index, window)
    }

    /// Whether `index` lies past the last one at which the request may run.
    pub fn is_expired_at(&self, index: Index, window: u64) -> bool {
        self.start_of(index).is_some_and(|start| start >= self.head().min_index + window)
    }

    /// Where its bundle's first call must be, if this request is at `index`.
    pub(crate) fn start_of(&self, index: Index) -> Option<Index> {
        index.0.checked_sub(self.position().unwrap_or(0) as u64).map(Index)
    }
}

/// Bundles and their calls.
impl Request {
    /// Whether it is a bundle, or a call of one.
    pub fn is_bundled(&self) -> bool {
        !matches!(self.0, Kind::Single(_))
    }

    /// How many calls its signature covers.
    pub fn calls(&self) -> usize {
        match &self.0 {
            Kind::Single(_) => 1,
            Kind::Bundle(bundle) | Kind::Call(bundle, _) => bundle.calls.len(),
            Kind::Excerpt(excerpt) => excerpt.membership.count.into(),
        }
    }

    /// Its place in a bundle, from 0, if it is one call of one. Such a call cannot be sent by itself.
    pub fn position(&self) -> Option<usize> {
        match &self.0 {
            Kind::Single(_) | Kind::Bundle(_) => None,
            Kind::Call(_, position) => Some((*position).into()),
            Kind::Excerpt(excerpt) => Some(excerpt.membership.position.into()),
        }
    }

    /// The call at `position` of its bundle, if that is at hand and has so many.
    pub fn call(&self, position: usize) -> Option<Request> {
        let bundle = self.shared().filter(|bundle| position < bundle.calls.len())?;
        Some(Request(Kind::Call(bundle.clone(), position as u16)))
    }

    /// What the client sent: its whole bundle if that is at hand, and otherwise itself.
    pub fn whole(&self) -> Request {
        self.shared().map_or_else(|| self.clone(), |bundle| Request(Kind::Bundle(bundle.clone())))
    }

    /// Its leaf in its bundle's tree and the path from there, if it is one call of one.
    pub(crate) fn path_in_bundle(&self) -> Option<(Digest, Vec<Digest>)> {
        let path = match &self.0 {
            Kind::Single(_) | Kind::Bundle(_) => return None,
            Kind::Call(bundle, position) => bundle.membership(*position).path,
            Kind::Excerpt(excerpt) => excerpt.membership.path.clone(),
        };
        Some((super::calls::leaf(self.procedure(), self.arguments()), path))
    }

    /// Whether it is a whole bundle.
    pub(crate) fn is_bundle(&self) -> bool {
        matches!(self.0, Kind::Bundle(_))
    }

    /// Whether execution can start with it. A call that is shown apart from its bundle has no others to go on with.
    pub(crate) fn can_lead(&self) -> bool {
        matches!(self.0, Kind::Single(_) | Kind::Bundle(_) | Kind::Call(_, 0))
    }

    /// Whether it is the call after `earlier` in one bundle.
    pub(crate) fn follows(&self, earlier: &Request) -> bool {
        matches!((&earlier.0, &self.0), (Kind::Call(one, before), Kind::Call(other, position))
            if before + 1 == *position && one.is_same(other))
    }

    fn shared(&self) -> Option<&Arc<Bundle>> {
        match &self.0 {
            Kind::Bundle(bundle) | Kind::Call(bundle, _) => Some(bundle),
            Kind::Single(_) | Kind::Excerpt(_) => None,
        }
    }
}

/// The digest covers all else.
impl PartialEq for Request {
    fn eq(&self, other: &Request) -> bool {
        (self.digest(), self.position()) == (other.digest(), other.position())
    }
}

impl Eq for Request {}

impl Serialize for Request {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut body = Cow::Borrowed(self.head());
        let authenticator = match &self.0 {
            Kind::Single(single) => match single.authenticator {
                Authenticator::Ed25519(signature) => Warrant::Ed25519(signature),
                Authenticator::Announcement(rules, signature) => {
                    Warrant::Announcement(rules, signature)
                }
            },
            Kind::Bundle(bundle) => {
                Warrant::Bundle { signature: bundle.signature, calls: Cow::Borrowed(&bundle.calls) }
            }
            Kind::Call(bundle, position) => {
                body = Cow::Owned(bundle.body(*position));
                Warrant::Bundled(bundle.membership(*position))
            }
            Kind::Excerpt(excerpt) => Warrant::Bundled(excerpt.membership.clone()),
        };
        Signed { body, authenticator }.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Request {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Request, D::Error> {
        let Signed { body, authenticator } = Signed::deserialize(deserializer)?;
        let body = body.into_owned();
        match authenticator {
            Warrant::Ed25519(signature) => {
                Ok(Request::new(body, Authenticator::Ed25519(signature)))
            }
            Warrant::Announcement(rules, signature) => {
                Ok(Request::new(body, Authenticator::Announcement(rules, signature)))
            }
            Warrant::Bundle { .. } if !body.procedure.is_empty() || !body.arguments.is_empty() => {
                Err(D::Error::custom("a bundle's own procedure and arguments must be empty"))
            }
            Warrant::Bundle { signature, calls } => Ok(Request(Kind::Bundle(Arc::new(
                Bundle::new(body, calls.into_owned(), signature),
            )))),
            Warrant::Bundled(membership) => Excerpt::new(body, membership)
                .map(|excerpt| Request(Kind::Excerpt(Arc::new(excerpt))))
                .ok_or_else(|| {
                    D::Error::custom("a call's path does not fit its place in its bundle")
                }),
        }
    }
}
