//! Records everything that is sent, and checks at once that no correct replica contradicts itself.
//! It shares no logic with the product's own rules.

use iaccf::crypto::PublicKey;
use iaccf::ledger::Recovered;
use iaccf::net::PeerMessage;
use iaccf::protocol::{
    Ballot as _, Batch, BatchId, BatchRef, Evidence, Header, Opening, SeqNo, View, ViewChange, Vote,
};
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
    pub fn note_message(&mut self, from: PublicKey, message: &PeerMessage, correct: bool) {
        match message {
            PeerMessage::PrePrepare(proposal) => {
                let header = &proposal.header;
                self.headers.entry(header.id()).or_insert_with(|| header.clone());
                self.note_vote(from, &header.reference(), proposal.vote, correct);
                if let Evidence::First(first) = &proposal.evidence {
                    let parent = self
                        .headers
                        .get(&header.parent)
                        .filter(|parent| parent.configuration == header.configuration)
                        .map(|parent| parent.reference().rank());
                    assert!(
                        !correct || first.view_changes.iter().all(|change| change.lock <= parent),
                        "a correct primary's new view ignores a lock"
                    );
                }
            }
            PeerMessage::Prepare(batch, vote) => self.note_vote(from, batch, *vote, correct),
            PeerMessage::Commit(batch, opening) => self.note_opening(from, batch, opening, correct),
            PeerMessage::ViewChange(configuration, change, _) => {
                self.note_view_change(from, configuration, change, correct)
            }
            PeerMessage::Heartbeat(_) => return,
            _ => {}
        }
        if self.old_messages.len() < 512 {
            self.old_messages.push(message.clone());
        }
    }

    fn note_vote(&mut self, from: PublicKey, batch: &BatchRef, vote: Vote, correct: bool) {
        let signed = self.signed.entry(from).or_default();
        let earlier = signed.votes.insert(*batch, vote);
        assert!(
            !correct || earlier.is_none_or(|earlier| earlier == vote),
            "a correct replica resent a vote in other bytes"
        );
        if !correct || earlier.is_some() {
            return;
        }
        let in_view = |other: &&BatchRef| {
            (other.configuration, other.view) == (batch.configuration, batch.view)
        };
        let neighbours = signed
            .votes
            .range(..*batch)
            .next_back()
            .into_iter()
            .chain(signed.votes.range(*batch..).nth(1));
        for other in neighbours.map(|(other, _)| other).filter(in_view) {
            let (low, high) = if other.seq <= batch.seq { (other, batch) } else { (batch, other) };
            let ancestor = (low.seq.0..high.seq.0)
                .try_fold(high.id, |id, _| self.headers.get(&id).map(|header| header.parent));
            assert!(
                ancestor.is_none_or(|ancestor| ancestor == low.id),
                "a correct replica voted for two branches in one view: {low:?} and {high:?}"
            );
        }
        let left = signed.view_changes.keys().any(|(configuration, view)| {
            *configuration == batch.configuration && *view > batch.view
        });
        assert!(!left, "a correct replica voted in a view that it had left: {batch:?}");
    }

    pub fn note_opening(
        &mut self,
        from: PublicKey,
        batch: &BatchRef,
        opening: &Opening,
        correct: bool,
    ) {
        let signed = self.signed.entry(from).or_default();
        if signed.openings.insert(*batch, *opening).is_some() || !correct {
            return;
        }
        assert_eq!(
            signed.votes.get(batch),
            Some(&opening.vote()),
            "a correct replica opened a vote that it never sent"
        );
        for change in signed
            .view_changes
            .iter()
            .filter(|((configuration, _), _)| *configuration == batch.configuration)
            .flat_map(|(_, changes)| changes)
        {
            assert!(
                change.view <= batch.view || change.lock >= Some(batch.rank()),
                "a correct replica opened {batch:?} after {change:?}"
            );
        }
    }

    fn note_view_change(
        &mut self,
        from: PublicKey,
        configuration: &BatchId,
        change: &ViewChange,
        correct: bool,
    ) {
        let signed = self.signed.entry(from).or_default();
        let earlier = signed.view_changes.entry((*configuration, change.view)).or_default();
        if earlier.contains(change) {
            return;
        }
        earlier.push(*change);
        if correct {
            assert_eq!(earlier.len(), 1, "a correct replica sent two view-changes for one view");
            let hidden = signed.openings.keys().find(|batch| {
                batch.configuration == *configuration
                    && batch.view < change.view
                    && change.lock < Some(batch.rank())
            });
            assert!(hidden.is_none(), "a correct replica's {change:?} hides {hidden:?}");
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

    /// After a restart, a replica must remember at least all that it has sent.
    pub fn check_memory(&self, key: &PublicKey, recovered: &Recovered) {
        let (Some(signed), promises) = (self.signed.get(key), &recovered.promises) else { return };
        let known = |configuration: &BatchId| {
            assert!(
                recovered.lineage.epoch(configuration).is_ok(),
                "a correct replica forgot a configuration that it signed in"
            );
            *configuration == promises.configuration
        };
        for batch in signed.votes.keys().filter(|batch| known(&batch.configuration)) {
            assert!(
                promises.last_vote.is_some_and(|last| last.rank() >= batch.rank()),
                "a correct replica forgot its vote for {batch:?}"
            );
        }
        for batch in signed.openings.keys().filter(|batch| known(&batch.configuration)) {
            assert!(
                promises.lock.is_some_and(|lock| lock.rank() >= batch.rank()),
                "a correct replica forgot that it opened {batch:?}"
            );
        }
        assert!(
            signed
                .view_changes
                .keys()
                .all(|(configuration, view)| !known(configuration) || *view <= promises.view),
            "a correct replica's view went back"
        );
        assert_eq!(
            recovered.lock_tail.head().map(Header::reference),
            promises.lock,
            "a correct replica cannot show its lock"
        );
    }
}
