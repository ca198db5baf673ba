//! Records everything that is sent and committed, and checks that correct replicas commit one chain.

use iaccf::crypto::PublicKey;
use iaccf::net::PeerMessage;
use iaccf::protocol::{Batch, BatchId, BatchRef, Header, Opening, SeqNo, View, ViewChange, Vote};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// All that one key has signed, as sent by its holder.
#[derive(Default)]
pub struct Signed {
    pub votes: BTreeMap<BatchRef, Vote>,
    pub openings: BTreeMap<BatchRef, Opening>,
    pub view_changes: BTreeMap<(BatchId, View), Vec<ViewChange>>,
}

#[derive(Default)]
pub struct Witness {
    pub signed: BTreeMap<PublicKey, Signed>,
    pub headers: BTreeMap<BatchId, Header>,
    /// Every batch that anyone committed.
    pub batches: BTreeMap<BatchId, Arc<Batch>>,
    /// The replicas that committed each.
    pub holders: BTreeMap<BatchId, BTreeSet<usize>>,
    /// The chain that correct replicas committed.
    pub committed: BTreeMap<SeqNo, Arc<Batch>>,
    /// A sample of old messages, for adversaries to replay.
    pub old_messages: Vec<PeerMessage>,
}

impl Witness {
    /// Notes a message that goes out on a link.
    pub fn note_message(&mut self, from: PublicKey, message: &PeerMessage) {
        self.note_signature(from, message);
        if self.old_messages.len() < 512 && !matches!(message, PeerMessage::Heartbeat(_)) {
            self.old_messages.push(message.clone());
        }
    }

    pub fn note_signature(&mut self, from: PublicKey, message: &PeerMessage) {
        let signed = self.signed.entry(from).or_default();
        match message {
            PeerMessage::PrePrepare(proposal) => {
                let batch = proposal.header.reference();
                self.headers.entry(batch.id).or_insert_with(|| proposal.header.clone());
                signed.votes.insert(batch, proposal.vote);
            }
            PeerMessage::Prepare(batch, vote) => _ = signed.votes.insert(*batch, *vote),
            PeerMessage::Commit(batch, opening) => _ = signed.openings.insert(*batch, *opening),
            PeerMessage::ViewChange(configuration, change, _) => {
                let earlier = signed.view_changes.entry((*configuration, change.view)).or_default();
                if !earlier.contains(change) {
                    earlier.push(*change);
                }
            }
            _ => {}
        }
    }

    pub fn note_batch(&mut self, batch: &Arc<Batch>) {
        self.headers.entry(batch.id()).or_insert_with(|| batch.header().clone());
        self.batches.entry(batch.id()).or_insert_with(|| batch.clone());
    }

    /// The headers that lead to `id`, oldest first, as far back as they were ever seen.
    pub fn ancestry(&self, id: &BatchId) -> Vec<&Header> {
        let mut chain: Vec<&Header> =
            std::iter::successors(self.headers.get(id), |header| self.headers.get(&header.parent))
                .collect();
        chain.reverse();
        chain
    }

    pub fn note_commit(&mut self, batch: Arc<Batch>, replica: usize, must_agree: bool) {
        self.note_batch(&batch);
        self.holders.entry(batch.id()).or_default().insert(replica);
        if must_agree {
            let agreed = self.committed.entry(batch.header().seq).or_insert_with(|| batch.clone());
            assert_eq!(
                agreed.id(),
                batch.id(),
                "correct replicas disagree: replica-{replica} committed another batch {}",
                batch.header().seq
            );
        }
    }
}
