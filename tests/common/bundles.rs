//! Bundles for a forge to sign, in any order of their calls, and their results as a replica sends them.

use super::forge::Forge;
use super::founders::client_key;
use iaccf::crypto::{SecretKey, Signature};
use iaccf::net::BundleEntry;
use iaccf::protocol::*;
use std::ops::Range;
use std::sync::Arc;

/// Has the same outcome wherever and however often it runs, so that only its place can be wrong.
pub const PUT: (&str, &str) = ("kv.put", r#"{"key":"k","value":"x"}"#);

impl Forge {
    pub fn bundle(
        &mut self,
        key: &SecretKey,
        calls: &[(impl AsRef<str>, impl AsRef<str>)],
    ) -> Request {
        self.bundle_from(self.tip.header().next_index(), key, calls)
    }

    pub fn bundle_from(
        &mut self,
        min_index: Index,
        key: &SecretKey,
        calls: &[(impl AsRef<str>, impl AsRef<str>)],
    ) -> Request {
        let RequestBody { service, salt, .. } = *self.put_request("").body();
        Request::bundle(service, key, min_index, salt, calls).unwrap()
    }

    /// One batch in which `calls`, each a [`PUT`], ran in this order, whether or not they may.
    pub fn add_arranged(&mut self, calls: &[Request]) -> Arc<Batch> {
        let cover = self.put_request("x");
        self.add_altered(&[cover], |_, _, ran| {
            let outcome = ran[0].outcome.clone();
            let run =
                |call: &Request| Transaction { request: call.clone(), outcome: outcome.clone() };
            *ran = calls.iter().map(run).collect();
        })
    }

    /// One batch whose bundles spell out to more than `bytes`, but encode to a fortieth of that.
    pub fn add_inflating(&mut self, bytes: usize) -> Arc<Batch> {
        let calls = vec![("p".repeat(limits::MAX_PROCEDURE_BYTES), ""); limits::MAX_BUNDLE_CALLS];
        let bundle = self.bundle(client_key(0), &calls);
        self.add_arranged(&pick(&bundle, vec![0; bytes / bundle.size() + 1]))
    }
}

/// The calls of `bundle` at these positions.
pub fn pick(bundle: &Request, positions: impl IntoIterator<Item = usize>) -> Vec<Request> {
    positions.into_iter().map(|position| bundle.call(position).unwrap()).collect()
}

/// The procedure and the arguments of each call.
pub fn calls_of(bundle: &Request) -> Vec<(String, String)> {
    let spell = |call: &Request| (call.procedure().into(), call.arguments().into());
    pick(bundle, 0..bundle.calls()).iter().map(spell).collect()
}

/// `bundle` with a signature that its client never made.
pub fn unsigned(bundle: &Request) -> Request {
    bundle.with_authenticator(Authenticator::Ed25519(Signature([3; 64]))).unwrap()
}

/// The requests of `batch` as their clients sent them.
pub fn sent(batch: &Batch) -> Vec<Request> {
    batch.stretches().map(|(_, stretch)| stretch[0].request.whole()).collect()
}

/// The places in `batch` of each run of a bundle's calls.
pub fn runs(batch: &Batch) -> impl Iterator<Item = Range<usize>> {
    let bundled = batch.stretches().filter(|(_, stretch)| stretch[0].request.is_bundled());
    bundled.map(|(index, stretch)| {
        let start = (index.0 - batch.header().first_index.0) as usize;
        start..start + stretch.len()
    })
}

/// The transactions at `places` with their true range proof, as though they were all of a bundle.
pub fn entry(batch: &Batch, places: Range<usize>) -> BundleEntry {
    let calls = &batch.transactions()[places.clone()];
    BundleEntry {
        bundle: *calls[0].request.signed_id(),
        authenticator: calls[0].request.authenticator(),
        index: batch.header().first_index + places.start as u64,
        outcomes: calls.iter().map(|call| call.outcome.clone()).collect(),
        flanks: batch.tree().flanks(places),
    }
}
