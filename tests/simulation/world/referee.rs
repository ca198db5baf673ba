//! Says what really happened, from all that was ever sent or forged. It shares no logic with the
//! product's executor, auditor or client.

use super::World;
use iaccf::actors::verifier::SignatureCheck as _;
use iaccf::client::Answer;
use iaccf::crypto::{Digest, Tag};
use iaccf::protocol::{BatchId, Header, Index, Receipt, Reply, Request, Transaction};
use serde_bytes::Bytes;
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};

/// What `kv` must answer, written apart from the application itself.
pub fn model(
    map: &mut BTreeMap<String, Value>,
    transaction: &Transaction,
) -> Option<Option<Value>> {
    let body = transaction.request.body();
    let arguments: Value = serde_json::from_str(&body.arguments).ok()?;
    let key = arguments["key"].as_str()?.to_owned();
    let held = map.get(&key).cloned().unwrap_or(Value::Null);
    Some(match body.procedure.as_str() {
        "kv.get" => Some(json!({ "value": held })),
        "kv.cas" if held != arguments["expected"] => None,
        "kv.put" | "kv.cas" => {
            map.insert(key, arguments["value"].clone());
            Some(json!({}))
        }
        _ => return None,
    })
}

/// Whether the outcome is the model's, in its reply and in what it says was written.
fn is_faithful(map: &mut BTreeMap<String, Value>, transaction: &Transaction) -> bool {
    let Some(expected) = model(map, transaction) else { return true };
    let body = transaction.request.body();
    let arguments: Value = serde_json::from_str(&body.arguments).unwrap();
    let key = format!("kv/{}", arguments["key"].as_str().unwrap());
    let value = arguments["value"].as_str().filter(|_| expected.is_some());
    let written =
        value.map(|value| (Bytes::new(key.as_bytes()), Some(Bytes::new(value.as_bytes()))));
    let given = match &transaction.outcome.reply {
        Reply::Result(result) => serde_json::from_str::<Value>(result).ok(),
        Reply::Error(_) => None,
    };
    given == expected
        && transaction.outcome.write_set == Digest::of(Tag::WriteSet, written.as_slice())
}

impl World {
    fn is_allowed(&self, request: &Request, index: Index) -> bool {
        let (body, window) = (request.body(), self.setup.parameters.request_window);
        // A bundle's window is for its first call.
        let index = index.0.checked_sub(request.position().unwrap_or(0) as u64);
        body.service == *self.lineage.service()
            && index
                .and_then(|index| index.checked_sub(body.min_index.0))
                .is_some_and(|age| age < window)
            && self.signatures.all_hold(&[request.claim()])
    }

    /// Whether a replay of `chain` finds anything that no correct replica would have voted for.
    fn is_crooked(&self, chain: &[&Header]) -> bool {
        let (mut map, mut ran, mut parent) =
            (BTreeMap::new(), BTreeSet::new(), self.lineage.genesis().header());
        if chain.iter().any(|header| self.forgeries.tainted.contains(&header.id())) {
            return true;
        }
        for header in chain {
            let batch =
                self.witness.batches.get(&header.id()).filter(|_| header.parent == parent.id());
            let Some(batch) = batch else { break };
            let follows = (header.seq, header.first_index) == (parent.seq + 1, parent.next_index())
                && header.time >= parent.time;
            let runs = self.keeps_bundles_whole(batch)
                && batch.indexed().all(|(index, transaction)| {
                    self.is_allowed(&transaction.request, index)
                        && ran.insert(*transaction.request.id())
                        && is_faithful(&mut map, transaction)
                });
            let last = batch.transactions().last();
            let passed = last.is_some_and(|last| last.outcome.reply.text().contains("\"passed\""));
            if !follows || !runs || header.next_configuration.is_some() && !passed {
                return true;
            }
            parent = (*header).clone();
        }
        false
    }

    /// The first configuration by whose end no one honest chain holds all of `receipts`.
    pub(super) fn earliest_cheat(&self, receipts: &[Receipt]) -> Option<u64> {
        let mut claims = BTreeMap::<u64, BTreeSet<BatchId>>::new();
        for receipt in receipts {
            let ends = receipt.handovers.iter().map(|handover| &handover.header);
            for (number, header) in (0..).zip(ends.chain([&receipt.header])) {
                claims.entry(number).or_default().insert(header.id());
            }
        }
        let mut so_far = BTreeSet::new();
        let cheated = |(_, ids): &(u64, BTreeSet<BatchId>)| {
            so_far.extend(ids.iter().copied());
            let chains = so_far.iter().map(|id| self.witness.ancestry(id));
            let longest = chains.max_by_key(Vec::len).unwrap();
            let held: BTreeSet<BatchId> = longest.iter().map(|header| header.id()).collect();
            !so_far.is_subset(&held) || self.is_crooked(&longest)
        };
        claims.into_iter().find(cheated).map(|(number, _)| number)
    }

    /// Fails if a client has taken an answer that it could have known to be false.
    pub(super) fn judge_belief(&self, client: usize, answer: &Answer) {
        let (lineage, batch) = (self.client_lineage(client), answer.header());
        assert!(
            self.is_allowed(&answer.transaction().request, answer.index()),
            "a client believed a receipt for a request that was not allowed"
        );
        self.judge_results(client, answer);
        let mut ends = lineage.epochs().iter().filter_map(|epoch| epoch.handover.as_ref());
        let Some(end) = ends.find(|end| end.header.configuration == batch.configuration) else {
            return;
        };
        if self.witness.ancestry(&end.header.id()).contains(&batch) {
            return;
        }
        // As many as can fork the current configuration can also vouch for a false past.
        let (current, holders) =
            (&lineage.current().configuration, self.witness.holders.get(&batch.id()));
        let vouching = self.nodes.iter().filter(|node| {
            current.replica_id(&node.key).is_some()
                && (node.faulty || holders.is_some_and(|holders| holders.contains(&node.number)))
        });
        assert!(
            batch.seq < end.header.seq
                && vouching.count() + current.replicas.len() >= 2 * current.quorum(),
            "a client believed a configuration that it knew had ended"
        );
    }
}
