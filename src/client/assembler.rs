//! Puts receipts together from replicas' openings and one replica's results. A batch's signatures
//! are checked once, however many of the client's requests it holds.

use super::Answer;
use super::answer::{Certified, Included};
use crate::crypto::{PublicKey, verify_all, verify_each};
use crate::protocol::{
    Ballot as _, BatchId, BatchRef, Certificate, CommitProof, Header, Lineage, Opening,
};
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

/// Batches remembered for each replica, so that none can crowd out another's replies.
const MAX_BATCHES: usize = 64;

#[derive(Default)]
pub(super) struct Assembler {
    openings: BTreeMap<PublicKey, VecDeque<(BatchRef, Opening)>>,
    /// Results that wait for their batch's certificate.
    unproven: BTreeMap<PublicKey, VecDeque<Unproven>>,
    proven: VecDeque<Arc<Certified>>,
    /// The batches that each replica has said are committed.
    committed: BTreeMap<PublicKey, VecDeque<BatchId>>,
}

struct Unproven {
    batch: BatchRef,
    header: Header,
    results: Vec<Included>,
}

fn remember<T>(queue: &mut VecDeque<T>, item: T) {
    if queue.len() == MAX_BATCHES {
        queue.pop_front();
    }
    queue.push_back(item);
}

impl Assembler {
    pub fn on_opening(
        &mut self,
        from: PublicKey,
        batch: BatchRef,
        opening: Opening,
        lineage: &Lineage,
    ) -> Vec<Answer> {
        remember(self.openings.entry(from).or_default(), (batch, opening));
        self.complete(&batch, None, lineage)
    }

    pub fn on_results(
        &mut self,
        from: PublicKey,
        header: Header,
        results: Vec<Included>,
        proof: Option<CommitProof>,
        lineage: &Lineage,
    ) -> Vec<Answer> {
        let batch = header.reference();
        if proof.is_some() {
            remember(self.committed.entry(from).or_default(), batch.id);
        }
        if !results.is_empty() {
            remember(self.unproven.entry(from).or_default(), Unproven { batch, header, results });
        }
        self.complete(&batch, proof, lineage)
    }

    /// The answers that wait for `batch`, if it is now proven.
    fn complete(
        &mut self,
        batch: &BatchRef,
        proof: Option<CommitProof>,
        lineage: &Lineage,
    ) -> Vec<Answer> {
        let Some(header) = self
            .unproven
            .values()
            .flatten()
            .find(|waiting| waiting.batch == *batch)
            .map(|waiting| waiting.header.clone())
        else {
            return Vec::new();
        };
        let known = self.proven.iter().rfind(|certified| certified.id == batch.id).cloned();
        let Some(certified) = known.or_else(|| self.certify(batch, header, proof, lineage)) else {
            return Vec::new();
        };
        if !self.is_the_services(&certified, lineage) {
            return Vec::new();
        }
        let mut answers = Vec::new();
        for queue in self.unproven.values_mut() {
            for waiting in queue.iter_mut().filter(|waiting| waiting.batch == *batch) {
                answers.extend(
                    waiting
                        .results
                        .drain(..)
                        .map(|included| Answer { included, batch: certified.clone() }),
                );
            }
            queue.retain(|waiting| !waiting.results.is_empty());
        }
        answers
    }

    /// A certificate is not enough from a configuration that has ended.
    fn is_the_services(&self, batch: &Certified, lineage: &Lineage) -> bool {
        let witnesses = lineage.current().configuration.replicas.iter().filter(|replica| {
            self.committed.get(&replica.key).is_some_and(|ids| ids.contains(&batch.id))
        });
        let needed = lineage.witnesses_for(&batch.header, &batch.commit);
        lineage.check_in_office(&batch.header).is_ok() && witnesses.take(needed).count() == needed
    }

    fn certify(
        &mut self,
        batch: &BatchRef,
        header: Header,
        proof: Option<CommitProof>,
        lineage: &Lineage,
    ) -> Option<Arc<Certified>> {
        let epoch = lineage.epoch(&batch.configuration).ok()?;
        let mut claims = Vec::new();
        let given = proof.filter(|proof| {
            proof.claims(&header, epoch, &mut claims).is_ok() && verify_all(&claims)
        });
        let commit = given.or_else(|| self.gather(batch, &epoch.configuration))?;
        let handovers = lineage.handovers_to(epoch.number);
        // A lineage takes a premature handover, as evidence, but no receipt that has one verifies.
        handovers.iter().try_for_each(|it| lineage.check_in_office(&it.header)).ok()?;
        let certified = Arc::new(Certified { id: batch.id, header, commit, handovers });
        remember(&mut self.proven, certified.clone());
        Some(certified)
    }

    /// A certificate from the openings that replicas sent in their own names. Bad ones are forgotten.
    fn gather(
        &mut self,
        batch: &BatchRef,
        configuration: &crate::protocol::Configuration,
    ) -> Option<CommitProof> {
        let own = |replica: &crate::protocol::Replica| {
            let (_, opening) =
                self.openings.get(&replica.key)?.iter().rfind(|(opened, _)| opened == batch)?;
            Some((
                *opening,
                opening
                    .claim(batch, configuration)
                    .ok()
                    .filter(|claim| claim.key == replica.key)?,
            ))
        };
        let (openings, claims): (Vec<_>, Vec<_>) =
            configuration.replicas.iter().filter_map(own).unzip();
        if openings.len() < configuration.quorum() {
            return None;
        }
        let mut good = Vec::new();
        for ((opening, claim), holds) in openings.into_iter().zip(&claims).zip(verify_each(&claims))
        {
            if holds {
                good.push(opening)
            } else {
                self.openings.get_mut(&claim.key)?.retain(|(opened, _)| opened != batch)
            }
        }
        good.truncate(configuration.quorum());
        (good.len() == configuration.quorum()).then(|| CommitProof::direct(Certificate(good)))
    }
}
