//! Tries to convict a correct replica: from all the messages ever sent, and by altering real proofs.

use crate::world::World;
use iaccf::audit::{Proof, Workbench, verify_proof, verify_proof_from};
use iaccf::crypto::merkle::{self, Frontier, Tree};
use iaccf::protocol::*;
use serde_json::Value;
use std::io::Read as _;
use std::sync::Arc;

struct Hostile<'a> {
    world: &'a World,
    bench: Workbench,
    random: fastrand::Rng,
    attempts: u64,
}

/// Panics if any attempt names a correct replica. Returns how many it made.
pub fn attack(world: &World, real: Option<&Proof>, seed: u64) -> u64 {
    let mut hostile = Hostile {
        world,
        bench: world.bench(),
        random: fastrand::Rng::with_seed(seed),
        attempts: 0,
    };
    for _ in 0..2 {
        hostile.frame_a_signer();
        hostile.frame_a_quorum();
        real.into_iter().for_each(|proof| hostile.alter(proof));
    }
    hostile.attempts
}

impl Hostile<'_> {
    fn file(&mut self, configuration: &BatchId, offence: Offence, records: Vec<ProofRecord>) {
        let Ok(epoch) = self.world.lineage.epoch(configuration) else { return };
        let charge = Charge {
            version: Version,
            handovers: self.world.lineage.handovers_to(epoch.number),
            offence,
        };
        self.attempts += 1;
        verify_proof(&charge, &mut records.into_iter().map(Ok), &self.bench)
            .iter()
            .for_each(|verdict| self.world.assert_only_guilty(verdict));
    }

    /// The headers from batch 1 to `id`, as far as they were ever seen.
    fn ancestry(&self, id: &BatchId) -> Vec<Header> {
        let headers = &self.world.witness.headers;
        let mut chain: Vec<Header> =
            std::iter::successors(headers.get(id), |header| headers.get(&header.parent))
                .cloned()
                .collect();
        chain.push(self.world.lineage.genesis().header());
        chain.reverse();
        chain
    }

    /// R1 and R2 from the pairs of one correct replica's messages that come closest to a contradiction.
    fn frame_a_signer(&mut self) -> Option<()> {
        let correct: Vec<_> = self
            .world
            .nodes
            .iter()
            .filter(|node| !node.faulty)
            .filter_map(|node| self.world.witness.signed.get(&node.key))
            .collect();
        let signed = self.random.choice(correct)?;
        let (one, vote) = self.random.choice(&signed.votes)?;
        let voted = |batch: &BatchRef, vote: &Vote| Voted { batch: *batch, votes: vec![*vote] };
        let nearest = signed
            .votes
            .iter()
            .filter(|(other, _)| *other != one)
            .min_by_key(|(other, _)| (other.seq.0.abs_diff(one.seq.0), other.seq < one.seq));
        if let Some((other, second)) = nearest {
            let chain = self.ancestry(&other.id);
            let path = Tree::new(
                chain[..chain.len() - 1]
                    .iter()
                    .map(|header| merkle::leaf_hash(&header.id().0))
                    .collect(),
            )
            .path(one.seq.0 as usize);
            let ancestor = if self.random.bool() {
                chain.get(one.seq.0 as usize).map_or(other.id, Header::id)
            } else {
                other.id
            };
            let divergence = (other.seq > one.seq).then(|| {
                Box::new(Divergence { header: chain[chain.len() - 1].clone(), ancestor, path })
            });
            self.file(
                &one.configuration,
                Offence::TwoBranches {
                    one: voted(one, vote),
                    other: voted(other, second),
                    divergence,
                },
                Vec::new(),
            );
        }
        let ((configuration, _), changes) = self.random.choice(&signed.view_changes)?;
        // A vote that was never opened may well outrank the lock; so may an opening in the new view.
        let above = |batch: &&BatchRef| Some(batch.rank()) > changes[0].lock;
        let batch = signed
            .votes
            .keys()
            .find(above)
            .filter(|_| self.random.bool())
            .or(signed.openings.keys().find(above))?;
        let guessed = Opening {
            replica: signed.votes[batch].replica,
            nonce: iaccf::crypto::Nonce(signed.votes[batch].commitment.0),
            signature: signed.votes[batch].signature,
        };
        let openings = vec![signed.openings.get(batch).copied().unwrap_or(guessed)];
        self.file(
            configuration,
            Offence::HiddenLock { batch: *batch, openings, view_changes: changes[..1].to_vec() },
            Vec::new(),
        );
        Some(())
    }

    /// R3 and R4 against a real certificate, with the context or the data bent.
    fn frame_a_quorum(&mut self) -> Option<()> {
        let witness = &self.world.witness;
        let batch = self.random.choice(witness.batches.values())?.clone();
        let (header, reference) = (batch.header().clone(), batch.reference());
        let mut votes: Vec<Vote> = witness
            .signed
            .values()
            .filter_map(|signed| signed.votes.get(&reference).copied())
            .collect();
        votes.sort_by_key(|vote| vote.replica);
        votes
            .truncate(self.world.lineage.epoch(&header.configuration).ok()?.configuration.quorum());
        let prepared =
            Box::new(Prepared { header: header.clone(), votes: Certificate(votes.clone()) });
        let mut chain = self.ancestry(&header.parent);
        let (offence, records) = match self.random.u8(..4) {
            0 => {
                let mut history = Frontier::default();
                chain[..chain.len() - 1]
                    .iter()
                    .for_each(|header| _ = history.push(merkle::leaf_hash(&header.id().0)));
                let (mut peaks, mut evidence) =
                    (history.peaks().to_vec(), batch.evidence().clone());
                match self.random.u8(..4) {
                    0 => peaks.reverse(),
                    1 => evidence = Evidence::None,
                    _ => {
                        chain = chain.split_off(chain.len().saturating_sub(self.random.usize(..5)))
                    }
                }
                (
                    Offence::MalformedHistory(Box::new(MalformedBatch {
                        ancestors: chain,
                        peaks,
                        ended_by: None,
                        header,
                        evidence,
                        voted: Voted { batch: reference, votes },
                    })),
                    Vec::new(),
                )
            }
            1 => {
                let mut request = Inclusion::of(&batch, header.first_index)?;
                if self.random.bool() {
                    request.transaction.request =
                        crate::adversaries::forged(&request.transaction.request);
                }
                (Offence::BadRequest { batch: prepared, request: Box::new(request) }, Vec::new())
            }
            2 => {
                let request = Inclusion::of(&batch, header.next_index() - 1)?;
                let earlier = EarlierRun {
                    request: Inclusion {
                        index: request.index - self.random.u64(..2),
                        ..request.clone()
                    },
                    ancestor: None,
                };
                (
                    Offence::RepeatedRequest {
                        batch: prepared,
                        request: Box::new(request),
                        earlier: Box::new(earlier),
                    },
                    Vec::new(),
                )
            }
            _ => {
                // The real batches, from the genesis state passed off as the checkpoint, or with one emptied.
                let start = chain
                    .get(self.world.setup.parameters.named_checkpoint(header.seq).0 as usize)?
                    .clone();
                let since = chain[start.seq.0 as usize + 1..]
                    .iter()
                    .map(|header| witness.batches.get(&header.id()).cloned())
                    .chain([Some(batch.clone())]);
                let mut batches = since.collect::<Option<Vec<_>>>()?;
                if self.random.bool() {
                    batches[0] = Arc::new(Batch::new(
                        batches[0].header().clone(),
                        batches[0].evidence().clone(),
                        Vec::new(),
                    ));
                }
                let mut records = Vec::new();
                let state = iaccf::execution::genesis_state(
                    self.world.lineage.genesis(),
                    &*self.bench.application,
                )
                .unwrap()
                .filter(|_| start.seq.0 > 0);
                iaccf::kv::Manifest::build(state, 128, |chunk| {
                    records.push(ProofRecord::Chunk(Blob(chunk.to_vec())));
                    Ok(())
                })
                .unwrap();
                records.extend(batches.into_iter().map(ProofRecord::Batch));
                (Offence::WrongExecution { batch: prepared, start: Box::new(start) }, records)
            }
        };
        self.file(&reference.configuration, offence, records);
        Some(())
    }

    /// Points a real proof at a correct replica, by renaming one signer throughout.
    fn alter(&mut self, proof: &Proof) {
        fn rename(value: &mut Value, from: u64, to: u64) {
            match value {
                Value::Object(fields) if fields.get("replica") == Some(&from.into()) => {
                    fields["replica"] = to.into()
                }
                Value::Object(fields) => {
                    fields.values_mut().for_each(|field| rename(field, from, to))
                }
                Value::Array(items) => items.iter_mut().for_each(|item| rename(item, from, to)),
                _ => {}
            }
        }
        let mut text = String::new();
        proof.reader().read_to_string(&mut text).unwrap();
        let (charge, records) = text.split_once('\n').unwrap();
        let mut charge: Value = serde_json::from_str(charge).unwrap();
        let replicas = self.world.setup.replicas as u64;
        rename(&mut charge["offence"], self.random.u64(..replicas), self.random.u64(..replicas));
        self.attempts += 1;
        verify_proof_from(format!("{charge}\n{records}").as_bytes(), &self.bench)
            .iter()
            .for_each(|verdict| self.world.assert_only_guilty(verdict));
    }
}
