//! Clients that send bundles and sign the rest of one that is cut, and what must hold of those.

use super::World;
use crate::common::bundles::calls_of;
use crate::common::founders::client_key;
use iaccf::client::Answer;
use iaccf::crypto::{decode, encode};
use iaccf::protocol::{Batch, Receipt, Request, RequestId, Rules};
use serde_json::json;
use std::collections::BTreeMap;

impl World {
    /// Whether clients have heard that the rules in force have bundles.
    pub fn has_bundles(&self) -> bool {
        self.setup.rules > Rules::FIRST || self.counts.switches > 0
    }

    /// Signs a bundle as `client` would, once that has heard from a quorum.
    pub fn sign_bundle(&mut self, client: usize, calls: &[(String, String)]) -> Option<Request> {
        let key = client_key(client);
        let head = self.sign(client, key, "", json!({}))?.body().clone();
        Some(Request::bundle(head.service, key, head.min_index, head.salt, calls).unwrap())
    }

    /// Sends a bundle in which each call's outcome depends on the one before. Some are longer than a
    /// small window, or than a batch.
    pub fn begin_bundle(&mut self, client: usize) -> Option<usize> {
        let (key, number) = (format!("k{}", self.random.u8(..4)), self.operations.len());
        let count = self.random.choice([1, 2, 2, 3, 3, 5, 9]).unwrap();
        let value = |position: usize| format!("{number}.{position}");
        let call = |position: usize| {
            let (procedure, arguments) = match position % 3 {
                0 => ("kv.put", json!({ "key": key, "value": value(position) })),
                1 => (
                    "kv.cas",
                    json!({ "key": key, "expected": value(position - 1), "value": value(position) }),
                ),
                _ => ("kv.get", json!({ "key": key })),
            };
            (procedure.into(), arguments.to_string())
        };
        let bundle = self.sign_bundle(client, &(0..count).map(call).collect::<Vec<_>>())?;
        Some(self.submit(client, bundle))
    }

    /// Signs the calls that did not run, unless the bundle was a copy whose rest has been signed before.
    pub(super) fn sign_the_rest(&mut self, client: usize, answer: &Answer) {
        let (bundle, ran) = (answer.transaction().request.whole(), answer.each().len());
        if ran < bundle.calls() && self.cuts.insert(*bundle.id(), ran).is_none() {
            let rest = self.sign_bundle(client, &calls_of(&bundle)[ran..]);
            rest.map(|rest| self.submit(client, rest));
        }
    }

    /// Fails if a client has taken results that its receipts do not bear out.
    pub(super) fn judge_results(&self, client: usize, answer: &Answer) {
        let (request, calls) = (&answer.transaction().request, answer.each().collect::<Vec<_>>());
        let Some(last) = calls.last().filter(|_| request.is_bundled()) else { return };
        assert!(
            calls.len() == request.calls() || last.index() + 1 == answer.header().next_index(),
            "a client took a part of a bundle's results for the whole"
        );
        for (position, call) in calls.iter().enumerate() {
            let receipt: Receipt = decode(&encode(&call.receipt())).unwrap();
            let Receipt { index, transaction, header, path, .. } = &receipt;
            assert!(
                transaction.request == request.call(position).unwrap()
                    && *index == answer.index() + position as u64
                    && header.includes(*index, &transaction.leaf(*index), path),
                "a call's receipt is not its own"
            );
            // The signatures are the same in each.
            if *index == last.index() {
                receipt
                    .verify(&self.client_lineage(client).founding())
                    .expect("a call's receipt verifies");
            }
        }
    }

    /// Whether each bundle in `batch` ran from its first call, in order, as far as it must. No bundle
    /// here reaches a limit other than that on the count.
    pub(super) fn keeps_bundles_whole(&self, batch: &Batch) -> bool {
        let mut rest = batch.transactions();
        while let Some(first) = rest.first().map(|first| &first.request) {
            let count = first.calls().min(self.setup.max_batch as usize);
            let Some(run) = rest.split_off(..count) else { return false };
            let in_order = run.iter().enumerate().all(|(position, call)| {
                (call.request.digest(), call.request.position()) == (first.digest(), Some(position))
            });
            if first.is_bundled() && !in_order || count < first.calls() && !rest.is_empty() {
                return false;
            }
        }
        true
    }

    /// No call ran both in its bundle and as one of the rest that its client signed again.
    pub(super) fn check_bundles(&self) {
        let mut ran = BTreeMap::<RequestId, usize>::new();
        for batch in self.witness.committed.values() {
            assert!(
                self.keeps_bundles_whole(batch),
                "a bundle is broken in batch {}",
                batch.header().seq
            );
            batch.requests().for_each(|call| *ran.entry(*call.signed_id()).or_default() += 1);
        }
        for (bundle, told) in &self.cuts {
            assert_eq!(ran.get(bundle), Some(told), "a call that was signed again ran twice");
        }
    }
}
