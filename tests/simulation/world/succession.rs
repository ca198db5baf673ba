//! Founds a successor on what is left of a run, and holds it to an account of its own of what was kept.

use super::referee::model;
use super::{T, World};
use crate::common::founders::{client_key, member_key, number_of_member, replica};
use iaccf::audit::{Audit, Conclusion, Exhibit, Fact, OfflineLedger, Source, Survey};
use iaccf::kv::Snapshots;
use iaccf::protocol::*;
use serde_json::json;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// The numbers of successors' keys start here, past the forger's.
const HEIRS: usize = 60;

/// The store's content, by the model.
type State = BTreeMap<String, serde_json::Value>;

impl World {
    /// Destroys some disks, and carries on through one successor and then another.
    pub fn outlive(&mut self) {
        let mut state = State::new();
        let mut next = self.succeed(HEIRS, &mut state);
        next.succeed(HEIRS + 4, &mut state);
    }

    fn succeed(&mut self, first_key: usize, state: &mut State) -> World {
        let (bench, receipts) = (self.bench(), self.receipts());
        let survives =
            self.random.u64(..) & self.random.u64(..) | 1 << self.random.usize(..self.nodes.len());
        let nodes = self.nodes.iter().enumerate().filter(|(at, _)| survives >> at & 1 == 1);
        let mut ledgers: Vec<OfflineLedger> = nodes
            .filter_map(|(_, node)| self.ledger_of(node))
            .chain(self.forgers_ledger())
            .collect();
        // A successor's first state is part of its founding, so one copy of that always survives.
        ledgers.extend(
            self.ledger_of(&self.nodes[0])
                .filter(|_| ledgers.is_empty() || self.lineage.descent().is_some()),
        );
        let mut exhibits: Vec<Exhibit> = ledgers
            .iter_mut()
            .filter_map(|it| Exhibit::of_source(it, &bench.lineage).ok())
            .collect();
        exhibits.extend(receipts.iter().map(|receipt| Exhibit {
            name: receipt.header.id().to_string(),
            facts: Fact::of_receipt(receipt, &bench.lineage).unwrap(),
            is_expendable: false,
        }));
        exhibits.iter_mut().for_each(|it| it.is_expendable = self.random.bool());
        let sources: Vec<&dyn Source> = ledgers.iter().map(|ledger| ledger as _).collect();
        let survey =
            Survey { bench: &bench, sources: &sources, exhibits: &exhibits, progress: &|_, _| {} };
        let salvage = survey.salvage().unwrap();

        let kept = self.chain_to(salvage.cut());
        assert!(
            kept.iter().all(|it| !self.forgeries.tainted.contains(&it.id())),
            "a forgery was kept"
        );
        if !self.lawless {
            assert!(
                salvage.losses.iter().all(|loss| !loss.is_fork),
                "a fork with f faulty at most"
            );
            let highest = sources.iter().map(|source| source.ledger().committed_seq()).max();
            assert!(Some(salvage.cut().seq) >= highest, "the cut is below a ledger's end");
        }

        let snapshots = Arc::new(crate::common::memory::MemoryDisk::default());
        let owner = number_of_member(&salvage.members()[0].key);
        let replicas = (first_key..first_key + 4).map(|number| replica(number, owner)).collect();
        let draft =
            salvage.draft(replicas, Salt([9; 16]), &Snapshots::new(snapshots.clone())).unwrap();
        assert!(survey_accepts(&survey, &draft), "a member's replay gives another state");
        let consent = |member: &Member| Consent {
            member: member.key,
            signature: member_key(number_of_member(&member.key)).sign(&draft.message()),
        };
        let consents: Vec<Consent> = draft.authority().members.iter().map(consent).collect();
        assert!(draft.finish(&consents[..draft.signatures_needed() - 1]).is_err());
        let successor =
            draft.finish(&consents[consents.len() - draft.signatures_needed()..]).unwrap();

        let ids: BTreeSet<BatchId> = kept.iter().map(|batch| batch.id()).collect();
        for receipt in &receipts {
            let (id, verdict) = (receipt.header.id(), receipt.verify(&successor));
            let is_reported = salvage.losses.iter().any(|loss| loss.source == id.to_string());
            assert_eq!(
                is_reported,
                !ids.contains(&id),
                "a receipt is neither kept nor reported lost"
            );
            match verdict {
                Ok(_) => assert!(ids.contains(&id), "a lost receipt verifies"),
                Err(Malformed::Contested) => assert!(draft.succession().fork.is_some()),
                Err(reason) => assert!(!ids.contains(&id), "a kept receipt fails: {reason}"),
            }
            self.counts.lost_receipts += u64::from(is_reported);
        }
        self.counts.successors += 1;
        self.counts.forks_given_up += u64::from(draft.succession().fork.is_some());
        kept.iter().flat_map(|it| it.transactions()).for_each(|it| _ = model(state, it));
        self.carry_on(successor, snapshots, state)
    }

    /// By the witness's records, oldest first.
    fn chain_to(&self, cut: &Header) -> Vec<Arc<Batch>> {
        let last = self.witness.batches.get(&cut.id());
        let mut chain: Vec<_> =
            std::iter::successors(last, |it| self.witness.batches.get(&it.header().parent))
                .cloned()
                .collect();
        assert_eq!(chain.len() as u64, cut.seq.0, "the cut is of no chain that was ever sent");
        chain.reverse();
        chain
    }

    /// Runs the successor, of whose replicas one has the first state, and one starts late.
    fn carry_on(
        &self,
        successor: Lineage,
        first_state: Arc<crate::common::memory::MemoryDisk>,
        state: &State,
    ) -> World {
        let mut next = World::of(super::Setup { replicas: 4, ..self.setup }, successor);
        next.nodes[0].checkpoints = first_state;
        (0..3).for_each(|node| next.start(node));
        next.expect("the successor starts", 100 * T, |it| {
            it.committed_everywhere(1) && it.clients_are_ready()
        });
        let mut index = next.lineage.first_index();
        for (key, value) in state.iter().take(3) {
            let request = next.sign(0, client_key(0), "kv.get", json!({ "key": key })).unwrap();
            let operation = next.submit(0, request);
            let operation = next.await_end(operation, 50 * T);
            assert_eq!(
                operation.result().unwrap()["value"],
                *value,
                "the state did not carry over"
            );
            assert_eq!(operation.answer().unwrap().index(), index, "indices do not run on");
            index = index + 1;
        }
        let old: Vec<Request> =
            self.operations.iter().rev().take(8).map(|it| it.request.clone()).collect();
        (0..3).for_each(|node| next.slip_to(node, old.clone()));
        let last = next.put_many(3 * self.setup.parameters.checkpoint_interval as usize);
        next.start(3);
        next.expect("a latecomer catches up", 100 * T, |it| it.committed_everywhere(last));
        next.expect("every replica keeps the first state", 100 * T, |it| {
            let held =
                |node: &super::Node| Snapshots::new(node.checkpoints.clone()).list().unwrap();
            it.nodes.iter().all(|node| held(node).first().is_some_and(|id| id.seq == SeqNo(0)))
        });
        let service = *next.lineage.service();
        let is_own = |batch: &Arc<Batch>| batch.requests().all(|it| it.body().service == service);
        assert!(next.witness.committed.values().all(is_own), "an old request ran again");
        next.assert_consistent();
        next
    }

    fn assert_consistent(&self) {
        let bench = self.bench();
        let facts = self
            .receipts()
            .into_iter()
            .flat_map(|it| Fact::of_receipt(&it, &bench.lineage).unwrap());
        let sources = vec![Box::new(self.ledger_of(&self.nodes[1]).unwrap()) as Box<dyn Source>];
        let audit = Audit {
            bench: &bench,
            facts: facts.collect(),
            sources,
            from_checkpoint: None,
            progress: &|_, _| {},
        };
        assert!(matches!(audit.run().unwrap().conclusion, Conclusion::Consistent { .. }));
    }
}

fn survey_accepts(survey: &Survey, draft: &Descent) -> bool {
    Survey { exhibits: &[], ..*survey }.review(draft).unwrap().replayed.is_some()
}
