//! Many calls under one signature, and one of them shown apart from the rest.

use super::calls::{self, Calls};
use super::limits::MAX_BUNDLE_CALLS;
use super::{RequestBody, RequestId};
use crate::crypto::{Digest, Signature, Signs, Tag, merkle};
use serde::{Deserialize, Serialize};
use std::sync::OnceLock;

/// A whole bundle. Nothing is hashed until it is asked for, so decoding costs no more than copying.
#[derive(Debug)]
pub(super) struct Bundle {
    /// What the calls share. Its procedure and arguments are empty.
    pub head: RequestBody,
    pub calls: Calls,
    pub signature: Signature,
    names: OnceLock<Names>,
    /// Only receipts need it.
    tree: OnceLock<merkle::Tree>,
    /// Only readers need these.
    spelt: OnceLock<Box<[OnceLock<Box<Spelt>>]>>,
}

/// The hashes that stand for a bundle.
#[derive(Clone, Copy, Debug)]
pub(super) struct Names {
    /// What the client signs.
    pub id: RequestId,
    /// Of the id with the signature.
    pub digest: Digest,
}

/// One call, with what it shares with the others.
#[derive(Debug)]
pub(super) struct Spelt {
    pub body: RequestBody,
    pub id: RequestId,
}

/// Leads from one call to the root that its client signed.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Membership {
    pub signature: Signature,
    pub count: u16,
    pub position: u16,
    pub path: Vec<Digest>,
}

/// One call without the others, as a receipt or a proof holds it.
#[derive(Debug)]
pub(super) struct Excerpt {
    pub call: Spelt,
    pub membership: Membership,
    pub names: Names,
}

fn id_of(head: &RequestBody, count: usize, root: Digest) -> RequestId {
    let RequestBody { service, client, min_index, salt, .. } = head;
    Digest::of(Tag::Bundle, &(service, client, min_index, salt, count as u16, root))
}

impl Names {
    fn new(id: RequestId, signature: Signature) -> Names {
        Names { id, digest: Digest::of(Tag::SignedBundle, &(id, signature)) }
    }

    /// The first call has the bundle's own id, so whoever looks for either finds the same transaction.
    fn call_id(&self, position: u16) -> RequestId {
        if position == 0 { self.id } else { Digest::of(Tag::CallId, &(self.id, position)) }
    }
}

impl Bundle {
    pub fn new(head: RequestBody, calls: Calls, signature: Signature) -> Bundle {
        let (names, tree, spelt) = Default::default();
        Bundle { head, calls, signature, names, tree, spelt }
    }

    pub fn sign<K: Signs>(head: RequestBody, calls: Calls, key: &K) -> Result<Bundle, K::Error> {
        let id = id_of(&head, calls.len(), calls.tree().root());
        let signature = key.try_sign(&id)?;
        Ok(Bundle {
            names: Names::new(id, signature).into(),
            ..Bundle::new(head, calls, signature)
        })
    }

    pub fn names(&self) -> &Names {
        self.names.get_or_init(|| {
            Names::new(
                id_of(&self.head, self.calls.len(), self.calls.tree().root()),
                self.signature,
            )
        })
    }

    /// Compares without hashing.
    pub fn is_same(&self, other: &Bundle) -> bool {
        std::ptr::eq(self, other)
            || (self.signature, &self.head, &self.calls)
                == (other.signature, &other.head, &other.calls)
    }

    pub fn body(&self, position: u16) -> RequestBody {
        RequestBody {
            procedure: self.calls.procedure(position.into()).into(),
            arguments: self.calls.arguments(position.into()).into(),
            ..self.head.clone()
        }
    }

    pub fn spelt(&self, position: u16) -> &Spelt {
        let all =
            self.spelt.get_or_init(|| (0..self.calls.len()).map(|_| OnceLock::new()).collect());
        all[usize::from(position)].get_or_init(|| {
            Box::new(Spelt { body: self.body(position), id: self.names().call_id(position) })
        })
    }

    pub fn membership(&self, position: u16) -> Membership {
        let path = self.tree.get_or_init(|| self.calls.tree()).path(position.into());
        Membership { signature: self.signature, count: self.calls.len() as u16, position, path }
    }
}

impl Excerpt {
    /// `None` if the path does not fit the position and the count.
    pub fn new(body: RequestBody, membership: Membership) -> Option<Excerpt> {
        let Membership { signature, count, position, ref path } = membership;
        let leaf = calls::leaf(&body.procedure, &body.arguments);
        let root = merkle::root_from(&leaf, position.into(), count.into(), path)
            .filter(|_| usize::from(count) <= MAX_BUNDLE_CALLS)?;
        let names = Names::new(id_of(&body, count.into(), root), signature);
        Some(Excerpt { call: Spelt { id: names.call_id(position), body }, membership, names })
    }
}
