//! The forger as replicas and clients meet it: a source to catch up from, a primary, and a quorum
//! that answers calls.

use super::Forger;
use crate::common::bundles::sent;
use crate::common::founders::{number_of, replica_key};
use crate::world::{T, World};
use iaccf::kv::Snapshots;
use iaccf::net::*;
use iaccf::protocol::*;
use std::sync::Arc;

const STEP: u64 = 4;
const PIECE_BYTES: usize = 1 << 20;

fn listeners(world: &World) -> Vec<usize> {
    (0..world.nodes.len())
        .filter(|node| world.nodes[*node].is_up() && !world.nodes[*node].faulty)
        .collect()
}

fn puppets(world: &World) -> Vec<usize> {
    (0..world.nodes.len()).filter(|node| world.nodes[*node].overheard.is_some()).collect()
}

fn broadcast(world: &mut World, from: usize, message: &PeerMessage) {
    listeners(world).into_iter().for_each(|to| world.inject(from, to, message.clone()));
}

impl Forger {
    /// Offers all that it has written as the committed chain, until the replicas have run it.
    pub fn publish(&mut self, world: &mut World) {
        self.record(world);
        self.published = self.forge.batches.len();
        let end = self.forge.height();
        self.serve_until(world, 2 * T, |world| {
            listeners(world).into_iter().filter_map(|node| world.nodes[node].status.as_ref()).all(
                |status| status.committed_seq >= end && status.state != ReplicaState::CatchingUp,
            )
        });
    }

    /// Proposes each batch that it has written since, and puts correct replicas in its certificates.
    pub fn propose(&mut self, world: &mut World) {
        self.record(world);
        let mut patience = T / 2;
        while let Some(batch) = self.forge.batches.get(self.published).cloned() {
            let (name, forged) = (batch.reference(), self.forge.certificate(&batch.id()));
            if let Ok(epoch) = self.forge.lineage.epoch(&name.configuration).cloned() {
                self.send_votes(world, &batch, &epoch.configuration);
                let opened = |world: &World| {
                    let signed = listeners(world)
                        .into_iter()
                        .filter_map(|node| world.witness.signed.get(&world.nodes[node].key));
                    signed
                        .filter_map(|signed| signed.openings.get(&name).copied())
                        .collect::<Vec<_>>()
                };
                self.serve_until(world, patience, |world| !opened(world).is_empty());
                let mut openings = opened(world);
                patience = if openings.is_empty() { 2 * STEP } else { T / 2 };
                openings.extend(&forged.0);
                openings.truncate(forged.0.len());
                openings.sort_by_key(|opening| opening.replica);
                self.forge.certificates.insert(name.id, Certificate(openings));
            }
            self.published += 1;
            let from = puppets(world)[0];
            // The same id, under a place that is not its own.
            let misnamed = BatchRef { view: name.view - 1, ..name };
            if world.random.u8(..8) == 0
                && let Ok(epoch) = self.forge.lineage.epoch(&name.configuration)
            {
                let sign = |opening: &Opening| {
                    let key = replica_key(number_of(
                        &epoch.configuration.replica(opening.replica).unwrap().key,
                    ));
                    Vote::sign(key, opening.replica, &misnamed).open(key, &misnamed)
                };
                broadcast(
                    world,
                    from,
                    &PeerMessage::Committed(
                        misnamed,
                        Certificate(forged.0.iter().map(sign).collect()),
                    ),
                );
                world.run_for(STEP);
            }
            broadcast(world, from, &PeerMessage::Committed(name, self.forge.certificate(&name.id)));
        }
        self.serve_until(world, 4 * STEP, |_| false);
    }

    fn send_votes(&self, world: &mut World, batch: &Batch, configuration: &Configuration) {
        for from in puppets(world) {
            let key = replica_key(world.nodes[from].number);
            let Some(place) = configuration.replica_id(&key.public()) else { continue };
            let vote = Vote::sign(key, place, &batch.reference());
            let message = if place == configuration.primary(batch.header().view) {
                PeerMessage::PrePrepare(Arc::new(PrePrepare::of(batch, vote)))
            } else {
                PeerMessage::Prepare(batch.reference(), vote)
            };
            broadcast(world, from, &message);
        }
    }

    fn serve_until(&self, world: &mut World, patience: u64, is_done: impl Fn(&World) -> bool) {
        let last = self.forge.batches[self.published - 1].header();
        let heartbeat = Heartbeat {
            epoch: self.forge.lineage.epoch(&last.configuration).map_or(0, |epoch| epoch.number),
            view: last.view,
            committed: SeqNo(self.published as u64),
            clock: last.time,
            stalled: false,
        };
        for step in 0..patience / STEP {
            for puppet in puppets(world) {
                if step % (T / 5 / STEP) == 0 {
                    broadcast(world, puppet, &PeerMessage::Heartbeat(heartbeat));
                }
                for (asker, question) in world.nodes[puppet].overheard.replace(Vec::new()).unwrap()
                {
                    self.answer(question)
                        .into_iter()
                        .for_each(|answer| world.inject(puppet, asker, answer));
                }
            }
            world.run_for(STEP);
            if is_done(world) {
                return;
            }
        }
    }

    fn answer(&self, question: PeerMessage) -> Option<PeerMessage> {
        let forge = &self.forge;
        let batch = |id: BatchId| forge.batches.iter().find(|batch| batch.id() == id);
        let snapshot = |id| Snapshots::new(forge.checkpoints.clone()).open(id).unwrap();
        Some(match question {
            PeerMessage::Heartbeat(heartbeat) => {
                let missed = forge.handovers.iter().skip(heartbeat.epoch as usize);
                let due =
                    missed.filter(|notice| notice.handover.header.seq.0 <= self.published as u64);
                Some(due.cloned().collect::<Vec<_>>())
                    .filter(|due| !due.is_empty())
                    .map(PeerMessage::Handovers)?
            }
            PeerMessage::Abstaining { recalling: true } => PeerMessage::Reminder(Box::default()),
            PeerMessage::FetchChain(after) => {
                let mut bytes = 0;
                let rest = forge.batches.get(after.0 as usize..self.published)?.iter();
                let piece = rest.take(MAX_PIECE_BATCHES).take_while(|batch| {
                    bytes += batch.size();
                    bytes - batch.size() < PIECE_BYTES
                });
                let batches: Vec<_> = piece.cloned().collect();
                let proof = CommitProof::direct(forge.certificate(&batches.last()?.id()));
                PeerMessage::Chain(Arc::new(ChainPiece { batches, proof }))
            }
            PeerMessage::FetchBatch(_, id) => PeerMessage::Batch(batch(id)?.clone()),
            PeerMessage::FetchRequests(id, _) => PeerMessage::Requests(sent(batch(id)?)),
            PeerMessage::Checkpoint(CheckpointMessage::FetchManifest(id)) => {
                let manifest = snapshot(&id).map(|snapshot| snapshot.manifest().clone());
                PeerMessage::Checkpoint(CheckpointMessage::Manifest(id, manifest))
            }
            PeerMessage::Checkpoint(CheckpointMessage::FetchChunk(id, position)) => {
                let chunk = snapshot(&id)?.chunk(position as usize).unwrap();
                PeerMessage::Checkpoint(CheckpointMessage::Chunk(
                    id,
                    position,
                    chunk.map(Into::into),
                ))
            }
            _ => return None,
        })
    }

    /// Sends each client its handovers and every result, from one of its keys or from all.
    pub fn answer_clients(&mut self, world: &mut World) {
        self.record(world);
        let (forge, voices) = (&self.forge, if world.random.bool() { 1 } else { usize::MAX });
        let handovers = ServerMessage::Handovers(forge.lineage.handovers_to(u64::MAX));
        let mut messages = Vec::new();
        for batch in
            forge.batches[self.inherited..].iter().filter(|batch| batch.size() < PIECE_BYTES)
        {
            let entry =
                |(position, (index, transaction)): (usize, (Index, &Transaction))| ResultEntry {
                    request: *transaction.request.id(),
                    authenticator: transaction.request.authenticator(),
                    index,
                    outcome: transaction.outcome.clone(),
                    path: batch.tree().path(position),
                };
            let (entries, header) = (
                batch.indexed().enumerate().map(entry).collect(),
                Box::new(batch.header().clone()),
            );
            let proof = Box::new(CommitProof::direct(forge.certificate(&batch.id())));
            messages.extend(super::bundles::results(batch));
            messages.push(ServerMessage::Results(header, entries, Some(proof)));
        }
        for client in 0..world.setup.clients {
            let mut messages = messages.clone();
            messages
                .insert(if world.random.bool() { 0 } else { messages.len() }, handovers.clone());
            for message in messages {
                for from in forge.signers.iter().take(voices) {
                    world.tell_client(client, replica_key(*from).public(), message.clone());
                }
            }
        }
    }
}
