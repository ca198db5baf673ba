//! Fetching and serving single batches, and the requests of a pre-prepare.
//!
//! Only a batch that a quorum vouches for is ever asked for, so no peer can make us hoard others.

use super::Consensus;
use super::pool::within;
use crate::actors::messages::{Millis, ToLedger};
use crate::actors::runtime::Outbox;
use crate::crypto::PublicKey;
use crate::net::PeerMessage;
use crate::protocol::limits::MAX_BATCH_BYTES;
use crate::protocol::{Batch, BatchId, BatchRef, Evidence, Header, Request, SeqNo};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// How far beyond the committed batch one is fetched by id. Further ones come as chain pieces.
const MAX_DISTANCE: u64 = 256;
const MAX_AT_ONCE: usize = 8;
/// How long a pre-prepare that is merely late gets to arrive.
const GRACE: Millis = 15;

#[derive(Default)]
pub(super) struct Fetches(BTreeMap<BatchId, Attempt>);

struct Attempt {
    due: Millis,
    count: usize,
}

/// A missing batch, and the certified descendant for whose sake it is wanted.
struct Gap {
    seq: SeqNo,
    id: BatchId,
    target: Option<BatchRef>,
}

impl Consensus {
    pub(super) fn fetch_missing(&mut self, out: &mut Outbox) {
        self.fetch_batches(GRACE, out);
        let (now, retry, primary) = (self.now.monotonic, self.timeout() / 4, self.primary_key());
        for (id, awaited) in self.tree.awaited().filter(|(_, awaited)| now >= awaited.fetch_at) {
            awaited.gather(|digest| self.pool.find(digest));
            let missing: Vec<u32> = (0..)
                .zip(&awaited.requests)
                .filter(|(_, request)| request.is_none())
                .map(|(position, _)| position)
                .collect();
            if !missing.is_empty() {
                awaited.fetch_at = now + retry;
                out.send_to(primary, PeerMessage::FetchRequests(*id, missing));
            }
        }
    }

    fn fetch_batches(&mut self, grace: Millis, out: &mut Outbox) {
        let gaps = self.find_gaps();
        self.fetches.0.retain(|id, _| gaps.iter().any(|gap| gap.id == *id));
        let (now, retry) = (self.now.monotonic, self.timeout() / 10);
        for gap in gaps {
            let sources = self.sources(gap.target.as_ref());
            let attempt =
                self.fetches.0.entry(gap.id).or_insert(Attempt { due: now + grace, count: 0 });
            if now >= attempt.due && !sources.is_empty() {
                out.send_to(
                    sources[attempt.count % sources.len()],
                    PeerMessage::FetchBatch(gap.seq, gap.id),
                );
                *attempt = Attempt { due: now + retry, count: attempt.count + 1 };
            }
        }
    }

    /// The live peers, those that voted for `target` first.
    fn sources(&self, target: Option<&BatchRef>) -> Vec<PublicKey> {
        let tally = target.and_then(|target| self.tallies.get(target));
        let voted = |key: &PublicKey| {
            tally
                .zip(self.epoch.configuration.replica_id(key))
                .is_some_and(|(tally, id)| tally.has_vote_of(id))
        };
        let mut sources: Vec<PublicKey> =
            self.peers.live(self.live_since()).map(|(key, _)| *key).collect();
        sources.sort_by_key(|key| !voted(key));
        sources
    }

    /// The batches whose chains we need, each with whether it is known to be committed.
    fn targets(&self) -> Vec<(BatchRef, bool)> {
        let first_parents =
            self.proposals.values().filter_map(|(_, proposal)| match &proposal.evidence {
                Evidence::First(first) => first.tail.head(),
                _ => None,
            });
        let lock = self.lead.lock_to_extend();
        let handed_over = self.pending_handover().map(|handover| &handover.header);
        let wanted = first_parents
            .chain(lock)
            .chain(handed_over)
            .map(Header::reference)
            .chain(self.signer.vote_in_view());
        self.tallies
            .committed()
            .map(|batch| (batch, true))
            .chain(wanted.map(|batch| (batch, false)))
            .collect()
    }

    fn find_gaps(&mut self) -> Vec<Gap> {
        let mut gaps: Vec<Gap> = self
            .signer
            .damaged()
            .iter()
            .take(MAX_AT_ONCE)
            .map(|&(seq, id)| Gap { seq, id, target: None })
            .collect();
        let (committed, mut visited) = (self.tree.committed().reference(), BTreeSet::new());
        let near = |target: &BatchRef| {
            committed.seq < target.seq && target.seq <= committed.seq + MAX_DISTANCE
        };
        for (target, is_committed) in self.targets().into_iter().filter(|(target, _)| near(target))
        {
            let (mut seq, mut id) = (target.seq, target.id);
            while seq > committed.seq && visited.insert(id) {
                let node = self
                    .tree
                    .nodes
                    .get(&id)
                    .filter(|node| node.batch().is_some() || self.executing.contains(&id));
                match node
                    .map(|node| node.tip.header())
                    .or_else(|| self.tree.orphans.get(&id).map(|batch| batch.header()))
                {
                    Some(header) => (seq, id) = (seq - 1, header.parent),
                    None if gaps.len() < MAX_AT_ONCE => {
                        gaps.push(Gap { seq, id, target: Some(target) })
                    }
                    None => {}
                }
            }
            if is_committed && seq == committed.seq && id != committed.id {
                self.stop_at_fork(target, self.tallies.commit_certificate(&target));
            }
        }
        self.tree.orphans.retain(|id, _| visited.contains(id));
        gaps
    }

    pub(super) fn on_batch(&mut self, batch: Arc<Batch>, out: &mut Outbox) {
        if self.signer.damaged().iter().any(|(_, id)| *id == batch.id()) {
            return out.send(ToLedger::Repair(batch));
        }
        if self.fetches.0.remove(&batch.id()).is_some() {
            self.note_evidence(&batch.reference(), batch.evidence());
            self.tree.orphans.insert(batch.id(), batch);
            self.tree.adopt_orphans();
            self.fetch_batches(0, out);
        }
    }

    pub(super) fn serve_batch(&self, peer: PublicKey, seq: SeqNo, id: BatchId, out: &mut Outbox) {
        match self.tree.nodes.get(&id).and_then(|node| node.batch()) {
            Some(batch) => out.send_to(peer, PeerMessage::Batch(batch.clone())),
            None => out.send(ToLedger::ServeBatch(peer, seq, id)),
        }
    }

    /// Serves from the tallies, which keep a batch that we voted for a little past its commit.
    pub(super) fn serve_requests(
        &self,
        peer: PublicKey,
        id: &BatchId,
        positions: &[u32],
        out: &mut Outbox,
    ) {
        let Some((_, batch)) = self
            .tallies
            .iter()
            .find(|(batch, _)| batch.id == *id)
            .and_then(|(_, tally)| tally.own_vote.as_ref())
        else {
            return;
        };
        let sent: Vec<Request> = batch.sent().collect();
        let wanted = positions.iter().filter_map(|position| sent.get(*position as usize));
        out.send_to(peer, PeerMessage::Requests(within(wanted, MAX_BATCH_BYTES as usize)));
    }
}
