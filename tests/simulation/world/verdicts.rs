//! The checks at the end of a run: what clients saw, and what an audit makes of it.

use super::World;
use crate::common::forge::blamed;
use crate::common::memory::workbench;
use iaccf::audit::{
    Audit, Conclusion, Fact, OfflineLedger, Proof, Source, Verdict, Workbench, verify_proof_from,
};
use iaccf::disk::Disk as _;
use iaccf::execution::apps::Kv;
use iaccf::protocol::{Index, Refusal, Reply, Transaction};
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

pub enum AuditOutcome {
    Consistent,
    Convicted(Proof),
    /// Nobody would supply a chain, and all who owe it are faulty.
    Default,
}

/// What `kv` must answer, written apart from the application itself.
fn model(map: &mut BTreeMap<String, Value>, transaction: &Transaction) -> Option<Option<Value>> {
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

impl World {
    pub fn bench(&self) -> Workbench {
        workbench(&self.lineage, Arc::new(Kv), self.signatures.clone())
    }

    /// The end of every run with f faulty replicas at most.
    #[track_caller]
    pub fn conclude(&mut self) {
        let newest = self
            .operations
            .iter()
            .filter_map(|operation| Some(operation.answer()?.header().seq))
            .max()
            .unwrap_or_default();
        self.expect("a correct replica has every batch with a receipt", 50 * super::T, |world| {
            newest.0 == 0 || world.witness.committed.contains_key(&newest)
        });
        self.check_history();
        assert!(
            matches!(self.audit(&|_| true), AuditOutcome::Consistent),
            "the audit is not consistent\n{}",
            self.describe()
        );
    }

    /// Exactly once, no receipt lost, and linearizability: the ledger's order gives every answer by
    /// a sequential model, and never puts a call before one that had ended when it began.
    fn check_history(&self) {
        let (mut ledger, mut map) = (BTreeMap::new(), BTreeMap::new());
        for (index, transaction) in
            self.witness.committed.values().flat_map(|batch| batch.indexed())
        {
            assert!(
                ledger.insert(*transaction.request.id(), (index, transaction)).is_none(),
                "the request at {index} ran twice"
            );
            let given = if let Reply::Result(result) = &transaction.outcome.reply {
                serde_json::from_str::<Value>(result).ok()
            } else {
                None
            };
            assert!(
                model(&mut map, transaction).is_none_or(|expected| expected == given),
                "the answer at {index} is not the model's"
            );
        }
        let (mut ends, mut first_invoked) = (Vec::new(), BTreeMap::new());
        for operation in &self.operations {
            let recorded = ledger.get(operation.request.id()).copied();
            first_invoked.entry(operation.request.id()).or_insert(operation.invoked);
            match &operation.ended {
                Some((at, Ok(answer))) => {
                    assert_eq!(
                        recorded,
                        Some((answer.index(), answer.transaction())),
                        "a receipt is not in the ledger"
                    );
                    ends.push((*at, answer.index()));
                }
                Some((_, Err(Refusal::Expired))) => {
                    assert!(recorded.is_none(), "a request that ran was called expired")
                }
                Some((_, Err(refusal))) => panic!("a good request was refused: {refusal}"),
                None => {}
            }
        }
        ends.sort();
        let mut highest = Index(0);
        ends.iter_mut()
            .for_each(|(_, index)| (highest, *index) = (highest.max(*index), highest.max(*index)));
        for (id, invoked) in first_invoked {
            let before = ends[..ends.partition_point(|(at, _)| *at < invoked)].last();
            assert!(
                ledger.get(id).zip(before).is_none_or(|((index, _), (_, earlier))| index > earlier),
                "the ledger's order contradicts real time"
            );
        }
    }

    /// Whether two receipts give one index to different transactions.
    pub fn receipts_conflict(&self) -> bool {
        let mut by_index = BTreeMap::new();
        self.operations.iter().filter_map(|operation| operation.answer()).any(|answer| {
            *by_index.entry(answer.index()).or_insert(answer.transaction()) != answer.transaction()
        })
    }

    /// Audits all receipts against the data of the nodes that `supplies` picks, and of every correct one.
    pub fn audit(&self, supplies: &dyn Fn(usize) -> bool) -> AuditOutcome {
        let (bench, mut seen) = (self.bench(), BTreeSet::new());
        let answers = self
            .operations
            .iter()
            .filter_map(|operation| operation.answer())
            .filter(|answer| seen.insert(answer.header().id()));
        let facts: Vec<Fact> = answers
            .flat_map(|answer| {
                Fact::of_receipt(&answer.receipt(), &self.lineage)
                    .expect("a client accepted a bad receipt")
            })
            .collect();
        let nodes = self
            .nodes
            .iter()
            .enumerate()
            .filter(|(place, node)| !node.faulty || *place == 0 || supplies(*place));
        let open = |(place, node): (usize, &super::Node)| {
            OfflineLedger::on_disks(
                format!("node {place}"),
                node.ledger.clone(),
                node.checkpoints.clone(),
                &bench,
            )
            .ok()
        };
        let sources =
            nodes.filter_map(open).map(|ledger| Box::new(ledger) as Box<dyn Source>).collect();
        for (disk, name) in self.nodes.iter().filter(|node| !node.faulty).flat_map(|node| {
            node.proofs.list().unwrap().into_iter().map(|name| (&node.proofs, name))
        }) {
            if name.ends_with(".json") {
                self.assert_only_guilty(
                    &verify_proof_from(&disk.bytes(&name)[..], &bench)
                        .expect("a correct replica saved a bad proof"),
                );
            }
        }
        let report = match (Audit {
            bench: &bench,
            facts,
            sources,
            from_checkpoint: None,
            progress: &|_, _| {},
        })
        .run()
        {
            Err(_) if self.nodes.iter().all(|node| node.faulty) && seen.is_empty() => {
                return AuditOutcome::Default;
            }
            other => other.unwrap(),
        };
        match report.conclusion {
            Conclusion::Consistent { .. } => {
                assert!(
                    !self.receipts_conflict(),
                    "receipts conflict, yet the audit is consistent"
                );
                AuditOutcome::Consistent
            }
            Conclusion::Misbehaviour(proof) => {
                self.assert_only_guilty(&proof.verdict);
                let faults = self.faults_in(proof.verdict.configuration);
                assert!(
                    proof.verdict.blamed.len() > faults,
                    "the proof names f replicas or fewer: {:?}",
                    proof.verdict
                );
                AuditOutcome::Convicted(proof)
            }
            Conclusion::Undecided(fact) => {
                let is_faulty = |name: &String| {
                    self.nodes
                        .iter()
                        .any(|node| node.faulty && format!("replica-{}", node.number) == *name)
                };
                assert!(
                    fact.openers().iter().all(is_faulty),
                    "a correct opener could not supply the chain of {:?}: {:?}\n{}",
                    fact.batch(),
                    report.notes,
                    self.describe()
                );
                AuditOutcome::Default
            }
            _ => unreachable!(),
        }
    }

    fn faults_in(&self, configuration: u64) -> usize {
        let lineages = std::iter::once(&self.lineage)
            .chain((0..self.setup.clients).map(|client| self.client_lineage(client)));
        lineages
            .filter_map(|lineage| lineage.epochs().get(configuration as usize))
            .map(|epoch| epoch.configuration.faults())
            .min()
            .unwrap_or(0)
    }

    pub fn assert_only_guilty(&self, verdict: &Verdict) {
        for number in blamed(verdict) {
            assert!(
                self.nodes.iter().any(|node| node.number == number && node.faulty),
                "a correct replica is blamed: {verdict:?}"
            );
        }
    }
}
