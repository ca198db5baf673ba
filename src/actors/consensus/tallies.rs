//! Counts the votes and openings of one configuration. It decides nothing.

use crate::actors::messages::Ballots;
use crate::protocol::{
    Ballot, Batch, BatchId, BatchRef, Certificate, CommitCertificate, Epoch, Header, Opening,
    PrepareCertificate, Prepared, ReplicaId, SeqNo, Tail, Vote,
};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// Batches for which one replica's lone ballots are kept; the lowest ranks go first.
const MAX_PER_REPLICA: usize = 64;
/// Batches kept because a quorum voted for them. Only a replica that is far behind sees more.
const MAX_PREPARED: usize = 256;

#[derive(Default)]
pub(super) struct Tally {
    votes: BTreeMap<ReplicaId, Vote>,
    openings: BTreeMap<ReplicaId, Opening>,
    header: Option<Header>,
    /// Our vote once it is durable, with the batch that it is for.
    pub own_vote: Option<(Vote, Arc<Batch>)>,
    /// Whether we have decided to open our vote.
    pub opening: bool,
    pub own_opening: Option<Opening>,
}

pub(super) struct Tallies {
    configuration: BatchId,
    quorum: usize,
    /// Batches before this are of no further use.
    floor: SeqNo,
    /// In order of rank.
    batches: BTreeMap<BatchRef, Tally>,
    cast_by: BTreeMap<ReplicaId, BTreeSet<BatchRef>>,
    last_votes: Highest<Vote>,
    last_openings: Highest<Opening>,
}

/// Each replica's ballot of the highest rank.
struct Highest<B>(BTreeMap<ReplicaId, (BatchRef, B)>);

impl<B: Ballot + Copy> Highest<B> {
    fn note(&mut self, batch: &BatchRef, ballot: B) {
        let highest = self.0.entry(ballot.replica()).or_insert((*batch, ballot));
        if highest.0 < *batch {
            *highest = (*batch, ballot);
        }
    }
}

impl Tally {
    pub fn votes(&self) -> impl Iterator<Item = Vote> {
        self.votes.values().copied()
    }

    pub fn openings(&self) -> impl Iterator<Item = Opening> {
        self.openings.values().copied()
    }

    pub fn ballots(&self) -> Ballots {
        Ballots {
            voted: self.votes.keys().copied().collect(),
            opened: self.openings.keys().copied().collect(),
        }
    }

    pub fn has_vote_of(&self, replica: ReplicaId) -> bool {
        self.votes.contains_key(&replica)
    }
}

impl Tallies {
    pub fn new(epoch: &Epoch) -> Tallies {
        Tallies {
            configuration: epoch.id,
            quorum: epoch.configuration.quorum(),
            floor: SeqNo(0),
            batches: BTreeMap::new(),
            cast_by: BTreeMap::new(),
            last_votes: Highest(BTreeMap::new()),
            last_openings: Highest(BTreeMap::new()),
        }
    }

    pub fn get(&self, batch: &BatchRef) -> Option<&Tally> {
        self.batches.get(batch)
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (&BatchRef, &Tally)> + Clone {
        self.batches.iter()
    }

    /// The highest vote of `replica` that we have seen.
    pub fn last_vote_of(&self, replica: ReplicaId) -> Option<(BatchRef, Vote)> {
        self.last_votes.0.get(&replica).copied()
    }

    pub fn last_opening_of(&self, replica: ReplicaId) -> Option<(BatchRef, Opening)> {
        self.last_openings.0.get(&replica).copied()
    }

    /// Counts a vote that came from its signer.
    pub fn add_vote(&mut self, batch: &BatchRef, vote: Vote) {
        let Some(tally) = self.entry(batch) else { return };
        tally.votes.entry(vote.replica).or_insert(vote);
        self.last_votes.note(batch, vote);
        let cast = self.cast_by.entry(vote.replica).or_default();
        cast.insert(*batch);
        if cast.len() > MAX_PER_REPLICA
            && let Some(lowest) = cast.pop_first()
        {
            self.withdraw(&lowest, vote.replica);
        }
    }

    /// Counts an opening that came from its signer. It carries its vote, so it stands alone.
    pub fn add_opening(&mut self, batch: &BatchRef, opening: Opening) {
        if let Some(tally) = self.entry(batch) {
            tally.openings.entry(opening.replica).or_insert(opening);
            self.last_openings.note(batch, opening);
            self.add_vote(batch, opening.vote());
        }
    }

    pub fn add_own_vote(&mut self, batch: &Arc<Batch>, vote: Vote) {
        if let Some(tally) = self.entry(&batch.reference()) {
            tally.header = Some(batch.header().clone());
            tally.own_vote = Some((vote, batch.clone()));
            self.add_vote(&batch.reference(), vote);
        }
    }

    /// Returns the batch that was opened.
    pub fn add_own_opening(&mut self, batch: &BatchRef, opening: Opening) -> Option<Arc<Batch>> {
        self.add_opening(batch, opening);
        let tally = self.batches.get_mut(batch)?;
        tally.own_opening = Some(opening);
        tally.own_vote.as_ref().map(|(_, batch)| batch.clone())
    }

    pub fn mark_opening(&mut self, batch: &BatchRef) {
        self.batches.entry(*batch).and_modify(|tally| tally.opening = true);
    }

    pub fn add_commit_certificate(&mut self, batch: &BatchRef, certificate: &CommitCertificate) {
        let quorum = self.quorum;
        if let Some(tally) = self.entry(batch).filter(|tally| tally.openings.len() < quorum) {
            tally.openings.extend(certificate.0.iter().map(|opening| (opening.replica, *opening)));
            tally
                .votes
                .extend(certificate.0.iter().map(|opening| (opening.replica, opening.vote())));
            certificate.0.iter().for_each(|opening| self.last_openings.note(batch, *opening));
        }
    }

    pub fn add_tail(&mut self, tail: &Tail) {
        for Prepared { header, votes } in &tail.0 {
            if let Some(tally) = self.entry(&header.reference()) {
                tally.votes.extend(votes.0.iter().map(|vote| (vote.replica, *vote)));
                tally.header = Some(header.clone());
                let batch = header.reference();
                votes.0.iter().for_each(|vote| self.last_votes.note(&batch, *vote));
            }
        }
    }

    /// Notes a committed header, which later tails will hold.
    pub fn learn_header(&mut self, header: &Header) {
        if let Some(tally) = self.entry(&header.reference()) {
            tally.header.get_or_insert_with(|| header.clone());
        }
    }

    pub fn commit_certificate(&self, batch: &BatchRef) -> Option<CommitCertificate> {
        self.certificate(&self.get(batch)?.openings)
    }

    /// The batches with a commit certificate, in order of rank.
    pub fn committed(&self) -> impl Iterator<Item = BatchRef> {
        self.batches
            .iter()
            .filter(|(_, tally)| tally.openings.len() >= self.quorum)
            .map(|(batch, _)| *batch)
    }

    /// The batches with a prepare certificate, in order of rank.
    pub fn prepared(&self) -> impl DoubleEndedIterator<Item = BatchRef> {
        self.batches
            .iter()
            .filter(|(_, tally)| tally.votes.len() >= self.quorum)
            .map(|(batch, _)| *batch)
    }

    /// The tail of `batch`, once all of its certificates are here.
    pub fn tail(&self, batch: &BatchRef, depth: u64) -> Option<Tail> {
        let (mut newest_first, mut next) = (Vec::new(), *batch);
        loop {
            let tally = self.get(&next)?;
            let votes: PrepareCertificate = self.certificate(&tally.votes)?;
            let header = tally.header.clone()?;
            next = BatchRef { seq: next.seq - 1, id: header.parent, ..next };
            let starts_view = header.first;
            newest_first.push(Prepared { header, votes });
            if starts_view || newest_first.len() as u64 == depth {
                newest_first.reverse();
                return Some(Tail(newest_first));
            }
        }
    }

    /// Forgets the batches before `floor`, and prepared ones beyond the limit.
    pub fn prune(&mut self, floor: SeqNo) {
        self.floor = floor;
        self.batches.retain(|batch, _| batch.seq >= floor);
        self.cast_by.values_mut().for_each(|cast| cast.retain(|batch| batch.seq >= floor));
        let surplus: Vec<BatchRef> = self.prepared().rev().skip(MAX_PREPARED).collect();
        surplus.iter().for_each(|batch| drop(self.batches.remove(batch)));
    }

    fn entry(&mut self, batch: &BatchRef) -> Option<&mut Tally> {
        (batch.configuration == self.configuration && batch.seq >= self.floor)
            .then(|| self.batches.entry(*batch).or_default())
    }

    fn certificate<B: Copy>(&self, ballots: &BTreeMap<ReplicaId, B>) -> Option<Certificate<B>> {
        (ballots.len() >= self.quorum)
            .then(|| Certificate(ballots.values().take(self.quorum).copied().collect()))
    }

    fn withdraw(&mut self, batch: &BatchRef, replica: ReplicaId) {
        let Some(tally) =
            self.batches.get_mut(batch).filter(|tally| tally.votes.len() < self.quorum)
        else {
            return;
        };
        tally.votes.remove(&replica);
        tally.openings.remove(&replica);
        if tally.votes.is_empty() {
            self.batches.remove(batch);
        }
    }
}
