//! All that can get this replica blamed under R1 or R2. Only this type holds the key and the promises,
//! so [`vote`](Signer::vote), [`open`](Signer::open) and [`enter`](Signer::enter) with
//! [`send_view_change`](Signer::send_view_change) are the only ways to sign.

use super::gate::{Gate, Held};
use super::recall::Recall;
use super::tree::{Signatures, Tree};
use crate::actors::messages::Millis;
use crate::actors::runtime::Outbox;
use crate::crypto::{PublicKey, SecretKey};
use crate::ledger::{Entry, Promises, Recovered};
use crate::protocol::{
    Ballot, BatchId, BatchRef, Certificate, CommitCertificate, Epoch, HandoverNotice, Rank,
    ReplicaId, SeqNo, Tail, View, ViewChange, Vote,
};
use std::sync::Arc;

pub(super) const DATA_LOST: &str = "this replica was shown a signature or a proposal of its own that it does not remember, so its data was lost or restored from a backup. It signs nothing more with this key: make a new one with `iaccf replica init`, and have the members vote it in with `rotate_replica_key`";

pub(super) struct Signer {
    key: Arc<SecretKey>,
    /// Our place in the configuration of `promises`, if we have one.
    place: Option<ReplicaId>,
    promises: Promises,
    lock_tail: Tail,
    /// Whether `promises.last_vote` is on the committed chain.
    last_vote_committed: bool,
    /// Nothing signed leaves except through here, after `promises` are on disk.
    gate: Gate,
    /// Until enough peers have said what they hold of our signatures.
    recall: Option<Recall>,
    /// Committed batches that the ledger cannot read.
    damaged: Vec<(SeqNo, BatchId)>,
    /// Set on a commit certificate that contradicts the committed chain.
    forked: bool,
}

/// The rules.
impl Signer {
    /// Our place, if we may sign at present.
    pub fn signs_as(&self) -> Option<ReplicaId> {
        self.place.filter(|_| self.is_sound() && self.recall.is_none() && !self.forked)
    }

    /// Votes for the batch `id`, if it is of our view, valid, and on one branch with our last vote
    /// there. After a restart we vote again for the same batches, in the same bytes.
    pub fn vote(&mut self, id: &BatchId, tree: &mut Tree) {
        let (Some(me), Some(node)) = (self.signs_as(), tree.nodes.get(id)) else { return };
        let (name, is_valid) =
            (node.tip.reference(), node.valid && node.signatures == Signatures::Good);
        let is_new = self.is_new(&name);
        let is_on_our_branch = match self.vote_in_view() {
            None => true,
            Some(last) if is_new => self.last_vote_committed || tree.path(id).contains(&last.id),
            Some(last) => tree.path(&last.id).contains(id),
        };
        let may_vote =
            self.is_in_view(&name) && is_valid && is_on_our_branch && (node.proposed || !is_new);
        let Some(batch) = node.batch().filter(|_| may_vote).cloned() else { return };
        if is_new {
            (self.promises.last_vote, self.last_vote_committed) = (Some(name), false);
        }
        self.store_chain(id, tree);
        tree.nodes.entry(*id).and_modify(|node| node.voted = true);
        self.gate.after_sync(Held::Vote(batch, Vote::sign(&self.key, me, &name)));
    }

    /// Opens our `vote` for the prepared head of `tail`, after raising the lock to it. Once we have left
    /// its view that would hide a lock, so it is never done. Says whether it was.
    pub fn open(&mut self, vote: Vote, tail: Tail) -> bool {
        let batch = tail.head().map(|head| head.reference());
        let Some(batch) = batch.filter(|batch| self.signs_as().is_some() && self.is_in_view(batch))
        else {
            return false;
        };
        if self.lock() <= Some(batch.rank()) {
            (self.promises.lock, self.lock_tail) = (Some(batch), tail.clone());
        }
        self.gate.persist(Entry::Tail(tail));
        self.gate.after_sync(Held::Opening(batch, vote.open(&self.key, &batch)));
        true
    }

    /// Leaves every view below `view`, for good.
    pub fn enter(&mut self, view: View) {
        self.promises.view = self.promises.view.max(view);
        self.send_view_change();
    }

    /// Reports our lock for the view that we are in. The lock cannot move until it moves into this
    /// view, so sending it again, even after a restart, gives the same bytes.
    pub fn send_view_change(&mut self) {
        let (Promises { configuration, view, .. }, lock) = (self.promises, self.lock());
        if let Some(me) = self.signs_as()
            && view.0 > 0
            && lock.is_none_or(|lock| lock.view < view)
        {
            let change = ViewChange::sign(&self.key, me, &configuration, view, lock);
            self.gate.after_sync(Held::ViewChange(configuration, change, self.lock_tail.clone()));
        }
    }

    /// Stops signing in the old configuration, and starts afresh in `epoch`, which `notice` began.
    pub fn hand_over(&mut self, notice: Arc<HandoverNotice>, epoch: &Epoch) {
        self.place = epoch.configuration.replica_id(&self.key.public());
        self.promises = Promises { amnesia: self.promises.amnesia, ..Promises::fresh(epoch.id) };
        (self.lock_tail, self.last_vote_committed) = (Tail::default(), false);
        self.recall = self.recall.take().map(|_| Recall::default());
        self.gate.persist(Entry::Handover(notice.clone()));
        self.gate.after_sync(Held::Handover(notice));
    }

    /// Stops for good at a vote of ours that we do not remember, as after a restored backup.
    pub fn check_votes<B: Ballot>(
        &mut self,
        batch: &BatchRef,
        votes: &Certificate<B>,
        tree: &Tree,
    ) {
        let is_forgotten = || match self.promises.last_vote {
            Some(last) if batch.rank() == last.rank() => batch.id != last.id,
            Some(last) if batch.view == last.view && batch.seq < last.seq => {
                // Our votes within a view form one chain.
                let ours = tree.path(&last.id);
                ours.iter().any(|id| tree.nodes[id].tip.seq() == batch.seq && *id != batch.id)
            }
            _ => self.is_new(batch),
        };
        if self.is_among(batch, votes) && is_forgotten() {
            self.admit_amnesia();
        }
    }

    /// The same, and also at an opening above our lock, which our next view-change would hide.
    pub fn check_openings(&mut self, batch: &BatchRef, openings: &CommitCertificate, tree: &Tree) {
        self.check_votes(batch, openings, tree);
        if self.is_among(batch, openings) && self.lock() < Some(batch.rank()) {
            self.admit_amnesia();
        }
    }

    /// The same, at a view-change of ours for a later view than we are in.
    pub fn check_view_change(&mut self, configuration: &BatchId, change: &ViewChange) {
        let is_ours =
            *configuration == self.promises.configuration && Some(change.replica) == self.place;
        if is_ours && change.view > self.view() {
            self.admit_amnesia();
        }
    }

    pub fn admit_amnesia(&mut self) {
        if !std::mem::replace(&mut self.promises.amnesia, true) {
            tracing::error!("{DATA_LOST}");
        }
    }

    /// Stops for good at a fork. Says whether this is the first.
    pub fn stop_at_fork(&mut self) -> bool {
        !std::mem::replace(&mut self.forked, true)
    }

    /// Nothing is signed while any is, since we could not answer a demand for its chain.
    pub fn set_damaged(&mut self, batches: Vec<(SeqNo, BatchId)>) {
        self.damaged = batches;
    }

    /// Ends the wait after a start, if enough peers have answered. Says whether it did just now.
    pub fn finish_recall(&mut self, epoch: &Epoch, now: Millis) -> bool {
        self.place.is_some() && self.recall.take_if(|recall| recall.is_over(epoch, now)).is_some()
    }
}

/// Bookkeeping, and what the rest of consensus may know.
impl Signer {
    pub fn new(key: Arc<SecretKey>, recovered: &Recovered) -> Signer {
        Signer {
            place: recovered.lineage.current().configuration.replica_id(&key.public()),
            key,
            promises: recovered.promises,
            lock_tail: recovered.lock_tail.clone(),
            last_vote_committed: recovered.last_vote_committed,
            gate: Gate::new(recovered.promises),
            recall: Some(Recall::default()),
            damaged: Vec::new(),
            forked: false,
        }
    }

    /// Has `id` and its ancestors written to the ledger.
    pub fn store_chain(&mut self, id: &BatchId, tree: &mut Tree) {
        for id in tree.path(id) {
            if let Some(node) = tree.nodes.get_mut(&id).filter(|node| !node.stored) {
                node.stored = true;
                let batch = node.batch().expect("only whole chains are voted for or committed");
                self.gate.persist(Entry::Batch(batch.clone()));
            }
        }
    }

    pub fn note_committed(&mut self, batch: &BatchRef) {
        self.last_vote_committed |= self.promises.last_vote == Some(*batch);
    }

    pub fn note_reminder(&mut self, from: PublicKey) {
        self.recall.iter_mut().for_each(|recall| recall.note_answer(from));
    }

    /// For what is stored or awaited in the same order as our signatures.
    pub fn gate(&mut self) -> &mut Gate {
        &mut self.gate
    }

    /// Hands what has gathered to the ledger writer, with the promises as they now stand.
    pub fn write(&mut self, out: &mut Outbox) {
        self.gate.write(self.promises, out);
    }

    pub fn key(&self) -> PublicKey {
        self.key.public()
    }

    pub fn place(&self) -> Option<ReplicaId> {
        self.place
    }

    pub fn view(&self) -> View {
        self.promises.view
    }

    pub fn is_in_view(&self, batch: &BatchRef) -> bool {
        batch.configuration == self.promises.configuration && batch.view == self.view()
    }

    /// Whether `batch` outranks our last vote.
    pub fn is_new(&self, batch: &BatchRef) -> bool {
        self.promises.last_vote.is_none_or(|last| last.rank() < batch.rank())
    }

    /// Our last vote, if it was in this view.
    pub fn vote_in_view(&self) -> Option<BatchRef> {
        self.promises.last_vote.filter(|last| last.view == self.view())
    }

    pub fn is_last_vote_committed(&self) -> bool {
        self.last_vote_committed
    }

    pub fn lock(&self) -> Option<Rank> {
        self.promises.lock.map(|lock| lock.rank())
    }

    pub fn lock_tail(&self) -> &Tail {
        &self.lock_tail
    }

    pub fn recall(&self) -> Option<&Recall> {
        self.recall.as_ref()
    }

    pub fn damaged(&self) -> &[(SeqNo, BatchId)] {
        &self.damaged
    }

    pub fn has_amnesia(&self) -> bool {
        self.promises.amnesia
    }

    /// Whether our own data is in order.
    pub fn is_sound(&self) -> bool {
        !self.promises.amnesia && self.damaged.is_empty()
    }

    fn is_among<B: Ballot>(&self, batch: &BatchRef, ballots: &Certificate<B>) -> bool {
        batch.configuration == self.promises.configuration
            && ballots.signers().any(|signer| Some(signer) == self.place)
    }
}
