//! One correct replica's steps. Its memory shows only in the groups that it writes, so a message is
//! judged by the groups on either side of its signing, and by all that the replica sent before.

use super::Step;
use super::chains::Chains;
use super::signatures::Signatures;
use crate::world::witness::Signed;
use iaccf::crypto::PublicKey;
use iaccf::ledger::{Commit, Entry, Promises, Recovered};
use iaccf::net::PeerMessage;
use iaccf::protocol::{
    Ballot as _, BatchId, BatchRef, Header, Opening, Rank, View, ViewChange, Vote,
};
use std::collections::VecDeque;

/// What a replica had promised and committed when it wrote one group.
#[derive(Clone, Copy, Debug)]
struct Group {
    ticket: u64,
    configuration: BatchId,
    view: View,
    last_vote: Option<BatchRef>,
    lock: Option<Rank>,
    ledger: BatchId,
}

pub struct Replica {
    key: PublicKey,
    written: Group,
    unsynced: VecDeque<Group>,
    synced: Group,
    /// What was synced before that. All that the last sync let go was signed after this was written.
    before: Group,
}

impl Group {
    fn fresh(ticket: u64, configuration: BatchId, ledger: BatchId) -> Group {
        Group { ticket, configuration, view: View(0), last_vote: None, lock: None, ledger }
    }

    fn of(ticket: u64, promises: &Promises, ledger: BatchId) -> Group {
        let Promises { configuration, view, last_vote, lock, .. } = *promises;
        Group { ticket, configuration, view, last_vote, lock: lock.map(|it| it.rank()), ledger }
    }

    fn last_rank(&self) -> Option<Rank> {
        self.last_vote.map(|last| last.rank())
    }

    fn within(&self, configuration: &BatchId) -> Option<&Group> {
        Some(self).filter(|group| group.configuration == *configuration)
    }
}

/// Signed messages.
impl Replica {
    /// A message that it sends again is no new step, as long as it has the same bytes.
    pub fn judge(&self, message: &PeerMessage, chains: &Chains, sent: &Signatures) {
        let nothing = Signed::default();
        let own = sent.signed.get(&self.key).unwrap_or(&nothing);
        let judge_vote = |batch: &BatchRef, vote: &Vote| {
            if own.votes.get(batch) != Some(vote) {
                self.vote(batch, own, chains);
                self.send_vote(batch);
            }
        };
        match message {
            PeerMessage::PrePrepare(it) => judge_vote(&it.header.reference(), &it.vote),
            PeerMessage::Prepare(batch, vote) => judge_vote(batch, vote),
            PeerMessage::Commit(batch, opening) if own.openings.get(batch) != Some(opening) => {
                self.open(batch, opening, own, chains.prepared(batch, sent));
                self.send_opening(batch);
            }
            PeerMessage::ViewChange(configuration, change, _)
                if !sent.changed(&self.key, configuration, change) =>
            {
                self.view_change(configuration, change, own);
                self.send_view_change(configuration, change);
            }
            _ => {}
        }
    }

    /// Whether it had entered `view`, and had neither promised nor sent anything in a later one.
    fn was_in(&self, configuration: &BatchId, view: View, own: &Signed) -> bool {
        let changes = own.view_changes.keys().filter(|(of, _)| of == configuration);
        let mut reached = (changes.map(|(_, view)| *view))
            .chain(last_in(own.votes.keys(), configuration).map(|last| last.view))
            .chain(self.before.within(configuration).map(|before| before.view));
        view <= self.written.view && reached.all(|reached| reached <= view)
    }

    fn vote(&self, batch: &BatchRef, own: &Signed, chains: &Chains) {
        let (step, configuration) = (Step("vote", batch), &batch.configuration);
        let header = chains.well_formed.get(&batch.id).map(|link| &link.header);
        let ends_too_soon = |header: &Header| header.first && header.next_configuration.is_some();
        step.require("is in that configuration", *configuration == self.written.configuration)
            .require("is in that view", self.was_in(configuration, batch.view, own))
            .require("the chain is well-formed", header.map(Header::reference) == Some(*batch))
            .require(
                "the chain extends its ledger",
                chains.ancestor(&self.before.ledger, &batch.id),
            )
            .require("a first batch ends nothing", !header.is_some_and(ends_too_soon))
            .require("has one spelling", !own.votes.contains_key(batch));
        let promised = self.before.within(configuration).and_then(|before| before.last_vote);
        let lasts = last_in(own.votes.keys(), configuration).into_iter().chain(promised);
        for last in lasts.filter(|last| last.view == batch.view) {
            if last.seq < batch.seq {
                step.require("extends its last vote", chains.ancestor(&last.id, &batch.id));
            } else {
                step.require("or leads to its last vote", chains.ancestor(&batch.id, &last.id));
            }
        }
    }

    fn open(&self, batch: &BatchRef, opening: &Opening, own: &Signed, is_prepared: bool) {
        Step("open", batch)
            .require("is in that configuration", batch.configuration == self.written.configuration)
            .require("is in that view", self.was_in(&batch.configuration, batch.view, own))
            .require("has sent its vote", own.votes.get(batch) == Some(&opening.vote()))
            .require("the batch has prepared", is_prepared);
    }

    fn view_change(&self, configuration: &BatchId, change: &ViewChange, own: &Signed) {
        let opened = last_in(own.openings.keys(), configuration).map(|batch| batch.rank());
        let promised = self.before.within(configuration).and_then(|before| before.lock);
        let locks = opened.max(promised)..=self.written.lock;
        Step("view_change", change)
            .require("is in that configuration", *configuration == self.written.configuration)
            .require("is in that view", self.was_in(configuration, change.view, own))
            .require("reports its lock", locks.contains(&change.lock))
            .require(
                "has one spelling",
                !own.view_changes.contains_key(&(*configuration, change.view)),
            );
    }

    fn send_vote(&self, batch: &BatchRef) {
        let last = self.synced.within(&batch.configuration).and_then(Group::last_rank);
        Step("send_vote", batch).require("its promise is synced", last >= Some(batch.rank()));
    }

    fn send_opening(&self, batch: &BatchRef) {
        let lock = self.synced.within(&batch.configuration).and_then(|synced| synced.lock);
        Step("send_opening", batch).require("its promise is synced", lock >= Some(batch.rank()));
    }

    fn send_view_change(&self, configuration: &BatchId, change: &ViewChange) {
        let view = self.synced.within(configuration).map(|synced| synced.view);
        Step("send_view_change", change)
            .require("its promise is synced", view >= Some(change.view));
    }
}

/// The highest of `batches`, which are in order, in one configuration.
fn last_in<'a>(
    batches: impl DoubleEndedIterator<Item = &'a BatchRef>,
    configuration: &BatchId,
) -> Option<BatchRef> {
    batches.copied().rfind(|batch| batch.configuration == *configuration)
}

/// Its log.
impl Replica {
    pub fn new(key: PublicKey, genesis: BatchId) -> Replica {
        Replica::at(key, Group::fresh(0, genesis, genesis))
    }

    fn at(key: PublicKey, group: Group) -> Replica {
        Replica { key, written: group, unsynced: VecDeque::new(), synced: group, before: group }
    }

    pub fn write(
        &mut self,
        ticket: u64,
        entries: &[Entry],
        promises: &Promises,
        chains: &mut Chains,
        sent: &Signatures,
    ) {
        for entry in entries {
            match entry {
                Entry::Batch(batch) => chains.extend(batch, sent),
                Entry::Commit(commit) => self.commit(commit, chains, sent),
                Entry::Handover(notice) => {
                    chains.accept_handover(&notice.handover, sent);
                    self.hand_over(&notice.handover.header);
                }
                _ => {}
            }
        }
        self.enter(promises.view);
        let (old, new) = (self.written, Group::of(ticket, promises, self.written.ledger));
        Step("write", &(old, new))
            .require("has a later ticket", old.ticket < new.ticket)
            .require(
                "changes configuration only by a handover",
                old.configuration == new.configuration,
            )
            .require(
                "never lowers its last vote",
                old.last_rank() < new.last_rank() || old.last_vote == new.last_vote,
            )
            .require("never lowers its lock", old.lock <= new.lock);
        self.written = new;
        self.unsynced.push_back(new);
    }

    fn enter(&self, view: View) {
        Step("enter", &view).require("never goes back", self.written.view <= view);
    }

    fn commit(
        &mut self,
        Commit { header, proof, .. }: &Commit,
        chains: &Chains,
        sent: &Signatures,
    ) {
        let (id, in_office) = (header.id(), &chains.handed_over);
        Step("commit", header)
            .require("extends its ledger", chains.ancestor(&self.written.ledger, &id))
            .require(
                "is by a configuration in office",
                in_office.contains_key(&header.configuration),
            )
            .require("has a commit proof", chains.proves(proof, header, sent))
            .require(
                "stops at the end",
                !chains.well_formed[&id].after_end || in_office.contains_key(&id),
            );
        self.written.ledger = id;
    }

    fn hand_over(&mut self, end: &Header) {
        let Group { ticket, configuration, ledger, .. } = self.written;
        Step("hand_over", end)
            .require("is its configuration's handover", end.configuration == configuration);
        self.written = Group::fresh(ticket, end.id(), ledger);
        // A torn group can end here.
        self.unsynced.push_back(self.written);
    }

    pub fn sync(&mut self, ticket: u64) {
        let at = self.unsynced.iter().position(|group| group.ticket == ticket);
        Step("sync", &ticket).require("the group was written", at.is_some());
        self.before = self.synced;
        self.synced = at.and_then(|at| self.unsynced.drain(..=at).next_back()).unwrap();
    }

    pub fn crash(&self, recovered: &Recovered) {
        let found = Group::of(0, &recovered.promises, recovered.committed.id());
        let promised = |group: &Group| (group.configuration, group.view, group.last_vote);
        let mut groups = std::iter::once(&self.synced).chain(&self.unsynced);
        let kept = groups.find(|group| promised(group) == promised(&found));
        let shown = recovered.lock_tail.head().map(Header::reference);
        Step("crash", &(self.synced, found))
            .require("keeps what was synced", kept.is_some())
            .require("keeps its lock", kept.is_some_and(|kept| kept.lock <= found.lock))
            .require("can show its lock", shown == recovered.promises.lock);
    }

    pub fn resume(&mut self, recovered: &Recovered) {
        *self = Replica::at(self.key, Group::of(0, &recovered.promises, recovered.committed.id()));
    }
}
