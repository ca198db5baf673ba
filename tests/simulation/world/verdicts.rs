//! The checks at the end of a run: what clients saw.

use super::World;
use super::referee::model;
use crate::common::memory::workbench;
use iaccf::audit::{Proof, Workbench};
use iaccf::client::Answer;
use iaccf::execution::apps::Kv;
use iaccf::protocol::{Index, Refusal, Reply, Rules};
use serde_json::Value;
use std::collections::BTreeMap;
use std::sync::Arc;

pub enum AuditOutcome {
    Consistent,
    Convicted(Proof),
    /// Nobody would supply a chain, and the enforcer found all who owe it in default.
    Default,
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
        self.check_bundles();
        self.check_history();
        self.check_readings();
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
                    ends.extend(answer.each().map(|call| (*at, call.index())));
                }
                Some((_, Err(Refusal::Expired))) => {
                    assert!(recorded.is_none(), "a request that ran was called expired")
                }
                // A replica that hears no quorum cannot tell what the others know.
                Some((_, Err(Refusal::UnknownRules)))
                    if operation.request.announces().is_some() => {}
                // Those that have not yet run the vote for rules 2 refuse a bundle.
                Some((_, Err(Refusal::NoBundles))) if self.setup.rules == Rules::FIRST => {}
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
        let answers = self.operations.iter().filter_map(|operation| operation.answer());
        answers.flat_map(Answer::each).any(|answer| {
            by_index.entry(answer.index()).or_insert(answer.clone()).transaction()
                != answer.transaction()
        })
    }
}
