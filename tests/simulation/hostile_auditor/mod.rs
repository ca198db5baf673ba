//! Tries to convict a correct replica: from all the messages ever sent, and by altering real proofs.

mod bundles;

use crate::world::World;
use iaccf::audit::{Fact, Proof, Workbench, verify_proof, verify_proof_from};
use iaccf::crypto::merkle::{self, Frontier, Tree};
use iaccf::kv::{CheckpointId, Snapshots};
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
        hostile.frame_a_bundles_voters();
        real.into_iter().for_each(|proof| hostile.alter(proof));
    }
    hostile.replay_from_true_checkpoints();
    hostile.demand_of_a_correct_opener();
    hostile.attempts
}

impl Hostile<'_> {
    fn file(&mut self, configuration: &BatchId, offence: Offence, records: Vec<ProofRecord>) {
        let Some((lineage, epoch)) = self.epoch(configuration) else { return };
        let charge =
            Charge { version: Version, handovers: lineage.handovers_to(epoch.number), offence };
        self.attempts += 1;
        verify_proof(&charge, &mut records.into_iter().map(Ok), &self.bench)
            .iter()
            .for_each(|verdict| self.world.assert_only_guilty(verdict));
    }

    fn epoch(&self, id: &BatchId) -> Option<(&Lineage, &Epoch)> {
        self.world.lineages().find_map(|lineage| Some((lineage, &**lineage.epoch(id).ok()?)))
    }

    /// The headers from genesis to `id`, as far as they were ever seen.
    fn ancestry(&self, id: &BatchId) -> Vec<Header> {
        let later = self.world.witness.ancestry(id).into_iter().cloned();
        std::iter::once(self.world.lineage.genesis().header()).chain(later).collect()
    }

    /// A quorum's votes for `header`, with as many of correct replicas among them as there are.
    fn prepared(&self, header: &Header) -> Option<Box<Prepared>> {
        let mut nodes: Vec<_> =
            self.world.nodes.iter().map(|node| (node.faulty, node.key)).collect();
        nodes.sort();
        nodes.dedup();
        let reference = header.reference();
        let votes = nodes
            .iter()
            .filter_map(|(_, key)| self.world.witness.signed.get(key)?.votes.get(&reference));
        let quorum = self.epoch(&header.configuration)?.1.configuration.quorum();
        let mut votes: Vec<Vote> = votes.take(quorum).copied().collect();
        votes.sort_by_key(|vote| vote.replica);
        Some(Box::new(Prepared { header: header.clone(), votes: Certificate(votes) }))
    }

    /// The header of the checkpoint that `header` names, and the batches from there to `header`.
    fn since_checkpoint(&self, header: &Header) -> Option<(Box<Header>, Vec<Arc<Batch>>)> {
        let chain = self.ancestry(&header.id());
        let start = self.world.setup.parameters.named_checkpoint(header.seq).0 as usize;
        let (start, since) = chain.get(start..)?.split_first()?;
        let batches =
            since.iter().map(|header| self.world.witness.batches.get(&header.id()).cloned());
        Some((Box::new(start.clone()), batches.collect::<Option<_>>()?))
    }

    /// R4 with nothing bent, against the last votes of a correct replica. It holds if that replica's
    /// execution depended on anything but its state.
    fn replay_from_true_checkpoints(&mut self) -> Option<()> {
        let world = self.world;
        let correct = world.nodes.iter().filter(|node| !node.faulty);
        let signed = correct.filter_map(|node| world.witness.signed.get(&node.key));
        let votes = signed
            .max_by_key(|signed| signed.votes.keys().map(|batch| batch.seq).max())?
            .votes
            .keys();
        let mut headers: Vec<&Header> =
            votes.filter_map(|batch| world.witness.headers.get(&batch.id)).collect();
        headers.sort_by_key(|header| header.seq);
        for header in headers.into_iter().rev().step_by(2).take(2) {
            let Some((start, batches)) = self.since_checkpoint(header) else { continue };
            let id = CheckpointId { seq: start.seq, digest: header.checkpoint };
            let disks = world.nodes.iter().map(|node| &node.checkpoints);
            let mut disks =
                disks.chain(world.forgeries.disks.iter().map(|[_, checkpoints]| checkpoints));
            let chunks = disks.find_map(|disk| {
                Snapshots::new(disk.clone())
                    .open(&id)
                    .ok()??
                    .chunks()
                    .collect::<Result<Vec<_>, _>>()
                    .ok()
            });
            let chunks = chunks.into_iter().flatten().map(|chunk| ProofRecord::Chunk(Blob(chunk)));
            let records = chunks.chain(batches.into_iter().map(ProofRecord::Batch)).collect();
            let offence = Offence::WrongExecution { batch: self.prepared(header)?, start };
            self.file(&header.configuration, offence, records);
        }
        Some(())
    }

    /// R5, for the latest batch that a correct replica opened. The world fails if that one defaults.
    fn demand_of_a_correct_opener(&mut self) -> Option<()> {
        let world = self.world;
        let is_due = world.forgeries.lineage.is_some() || self.random.u8(..4) == 0;
        if !is_due || world.nodes.iter().any(|node| node.damaged) {
            return None;
        }
        let receipts = world.receipts().into_iter().rev();
        let mut facts =
            receipts.filter_map(|receipt| Fact::of_receipt(&receipt, &world.lineage).ok()?.pop());
        let fact = facts.find(|fact| {
            let mut correct = world.nodes.iter().filter(|node| !node.faulty);
            correct.any(|node| fact.openers().contains(&format!("replica-{}", node.number)))
        })?;
        self.attempts += 1;
        world.demand(&fact).map(drop)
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
        let prepared = self.prepared(&header)?;
        let votes = prepared.votes.0.clone();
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
                let (start, mut batches) =
                    self.since_checkpoint(&header).filter(|(_, batches)| !batches.is_empty())?;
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
                (Offence::WrongExecution { batch: prepared, start }, records)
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
