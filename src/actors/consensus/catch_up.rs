//! Catching up with the committed chain, piece by piece, from whichever peers are ahead.

use super::Consensus;
use super::gate::Held;
use crate::actors::messages::{Millis, ToExecution};
use crate::actors::runtime::Outbox;
use crate::crypto::{Digest, PublicKey};
use crate::ledger::Entry;
use crate::net::{ChainPiece, PeerMessage};
use crate::protocol::{Batch, BatchId, BatchRef, Header, Index, SeqNo};
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

#[derive(Default)]
pub(super) struct ChainSync {
    /// No piece is asked for before this.
    due: Millis,
    /// Moves on with every request, so that no one slow or lying source holds us up for long.
    turn: usize,
    /// Whether a piece is on its way to disk. The next waits, which bounds memory.
    storing: bool,
    /// Whether execution was told to wait for a checkpoint rather than replay.
    deferring: bool,
    execution_ready: bool,
    /// The index after the last piece, or after a batch that was committed a while ago.
    fetched_to: Index,
    /// The index after each of the last few committed batches, oldest first.
    recent_ends: VecDeque<Index>,
    /// The last batch that each replica has shown to lead to a handover.
    anchors: BTreeMap<PublicKey, BatchId>,
    /// Since when all the pieces that would have extended our chain lacked such a path.
    adrift_since: Option<Millis>,
}

impl Consensus {
    pub(super) fn live_since(&self) -> Millis {
        self.now.monotonic.saturating_sub(self.timeout())
    }

    /// By how many batches a correct replica is ahead of us.
    pub(super) fn lag(&self) -> u64 {
        let ahead =
            self.peers.vouched(&self.epoch, self.live_since(), |peer| peer.heartbeat.committed);
        (ahead.unwrap_or_default() - self.tree.committed().seq().0).0
    }

    /// More than heartbeats' delay and the pipeline explain.
    fn far(&self) -> u64 {
        2 * self.parameters.pipeline_depth + 8
    }

    pub(super) fn on_execution_ready(&mut self, next_index: Option<Index>) {
        self.chain_sync.execution_ready = next_index.is_some();
        if let Some(next_index) = next_index {
            self.pool.set_next_index(next_index, self.now.monotonic);
        }
    }

    pub(super) fn is_catching_up(&self) -> bool {
        !self.chain_sync.execution_ready || self.lag() > self.far()
    }

    /// Whether execution has yet to reach what was fetched. It would say so itself, but only after
    /// the status of a commit has gone out.
    pub(super) fn is_loading(&self) -> bool {
        self.pool.next_index() < self.chain_sync.fetched_to
    }

    /// Batches that are fetched one by one can also leave execution far behind.
    pub(super) fn note_for_loading(&mut self, committed: &Header) {
        let (far, sync) = (self.far() as usize, &mut self.chain_sync);
        sync.recent_ends.push_back(committed.next_index());
        if sync.recent_ends.len() > far {
            sync.fetched_to = sync.fetched_to.max(sync.recent_ends.pop_front().unwrap_or_default());
        }
    }

    pub(super) fn sync_chain(&mut self, out: &mut Outbox) {
        let interval = self.parameters.checkpoint_interval;
        let deferring =
            self.lag() >= if self.chain_sync.deferring { interval } else { 3 * interval };
        if std::mem::replace(&mut self.chain_sync.deferring, deferring) != deferring {
            out.send(ToExecution::Defer(deferring));
        }
        let stalled = self.now.monotonic >= self.pulse.progress_at() + self.timeout() / 10;
        if self.now.monotonic >= self.chain_sync.due && (stalled || self.lag() > self.far()) {
            self.fetch_chain(out);
        }
    }

    fn fetch_chain(&mut self, out: &mut Outbox) {
        let committed: SeqNo = self.tree.committed().seq();
        let ahead = self
            .peers
            .live(self.live_since())
            .filter(|(_, peer)| peer.heartbeat.committed > committed);
        let sources: Vec<PublicKey> = ahead.map(|(key, _)| *key).collect();
        if !self.chain_sync.storing && !sources.is_empty() {
            self.chain_sync.turn += 1;
            self.chain_sync.due = self.now.monotonic + self.timeout() / 4;
            out.send_to(
                sources[self.chain_sync.turn % sources.len()],
                PeerMessage::FetchChain(committed),
            );
        }
    }

    pub(super) fn on_anchor(&mut self, from: PublicKey, batch: &BatchRef, path: &[Digest]) {
        let end = self.lineage.end_of(&batch.configuration);
        if self.lineage.replica(&from).is_some()
            && end.is_some_and(|end| end.descends_from(batch.seq, &batch.id, path))
        {
            self.chain_sync.anchors.insert(from, batch.id);
        }
    }

    /// Whether to take the word of the retired keys that signed `last`. Format 1 sends no anchors, so
    /// we must if no correct replica that does is in sight, and none has come for a whole timeout.
    fn must_go_without_anchor(&mut self, last: &Header) -> bool {
        let (now, since) = (self.now.monotonic, self.live_since());
        let end = self.lineage.end_of(&last.configuration).map(|end| end.seq);
        let could_anchor = self.peers.vouched(&self.epoch, since, |peer| {
            peer.has_said_release(since) && Some(peer.heartbeat.committed) >= end
        });
        let adrift_since = *self.chain_sync.adrift_since.get_or_insert(now);
        let may_have_format_1 = self.lineage.admits_format_1();
        may_have_format_1 && could_anchor != Some(true) && now >= adrift_since + self.timeout()
    }

    /// The verifier has checked that the batches are linked and that the last is committed.
    pub(super) fn on_chain_piece(&mut self, from: PublicKey, piece: &ChainPiece, out: &mut Outbox) {
        let mut tip = self.tree.committed().clone();
        let batches = &piece.batches
            [piece.batches.partition_point(|batch| batch.header().seq <= tip.seq())..];
        let (Some(first), Some(last)) = (batches.first(), batches.last()) else { return };
        let certified = piece.proof.certified(last.header()).reference();
        if self.chain_sync.storing || first.header().seq != tip.seq() + 1 {
            return;
        }
        // The empty batches after a configuration's end have certificates too, but are on no chain.
        let after_its_end = |batch: &Arc<Batch>| {
            self.succession.handovers().iter().any(|notice| {
                notice.handover.header.configuration == batch.header().configuration
                    && notice.handover.header.seq < batch.header().seq
            })
        };
        if batches.iter().any(after_its_end) {
            return;
        }
        // Retired keys can still sign, so their certificate alone neither leads us nor stops us.
        let is_anchored = self.lineage.witnesses_for(last.header(), &piece.proof) == 0
            || self.chain_sync.anchors.get(&from) == Some(&last.id());
        if first.header().parent != tip.id() {
            return self.stop_at_fork(certified, is_anchored.then(|| piece.proof.openings.clone()));
        }
        if is_anchored {
            self.chain_sync.adrift_since = None;
        } else if !self.must_go_without_anchor(last.header()) {
            return;
        }
        for batch in batches {
            let Ok(next) = tip.extend(batch.header(), batch.evidence()) else { return };
            // The same, for an end whose handover we lack.
            if tip.has_ended() && batch.header().configuration == tip.header().configuration {
                return;
            }
            tip = next;
        }
        if batches.len() as u64 <= self.far() && self.must_vote_before(&tip) {
            return self.note_commit_certificate(&certified, &piece.proof.openings);
        }
        for batch in batches {
            self.note_evidence(&batch.reference(), batch.evidence());
            if !self.tree.nodes.get(&batch.id()).is_some_and(|node| node.stored) {
                self.signer.gate().persist(Entry::Batch(batch.clone()));
            }
        }
        self.chain_sync.fetched_to = tip.header().next_index();
        self.commit(batches, tip, piece.proof.clone(), out);
        self.note_commit_certificate(&certified, &piece.proof.openings);
        self.chain_sync.storing = true;
        self.signer.gate().after_sync(Held::NextChainPiece);
    }

    pub(super) fn on_chain_piece_stored(&mut self, out: &mut Outbox) {
        (self.chain_sync.storing, self.chain_sync.due) = (false, 0);
        self.fetch_chain(out);
    }
}
