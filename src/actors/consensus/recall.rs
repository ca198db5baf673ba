//! Finding out that we have forgotten something that we signed, as after a restored backup. To sign
//! again could then contradict it, so after a start we ask our peers first.

use super::Consensus;
use crate::actors::{Millis, Outbox};
use crate::crypto::PublicKey;
use crate::net::{PeerMessage, Reminder};
use crate::protocol::{Ballot, BatchRef, Certificate, CommitCertificate, Epoch};
use std::collections::BTreeSet;

/// Once a quorum has answered, the other peers get this share of a timeout, since only one of them
/// may hold the signature.
const GRACES_PER_TIMEOUT: u64 = 10;

/// Who has answered in this configuration since the start.
#[derive(Default)]
pub(super) struct Recall {
    answered: BTreeSet<PublicKey>,
    quorum_since: Option<Millis>,
}

impl Recall {
    pub fn awaits(&self, peer: &PublicKey) -> bool {
        !self.answered.contains(peer)
    }

    fn is_over(&mut self, epoch: &Epoch, now: Millis) -> bool {
        let (configuration, heard) = (&epoch.configuration, 1 + self.answered.len());
        let grace = configuration.settings.view_timeout_ms / GRACES_PER_TIMEOUT;
        heard == configuration.replicas.len()
            || heard >= configuration.quorum()
                && now >= *self.quorum_since.get_or_insert(now) + grace
    }
}

impl Consensus {
    pub(super) fn remind(&self, peer: PublicKey, out: &mut Outbox) {
        let Some(replica) = self.epoch.configuration.replica_id(&peer) else { return };
        let reminder = Reminder {
            epoch: self.epoch.number,
            vote: self.tallies.last_vote_of(replica),
            opening: self.tallies.last_opening_of(replica),
            view_change: self.witness.view_change_of(replica).map(|change| (self.epoch.id, change)),
            lock: self.lock_tail.clone(),
        };
        out.send_to(peer, PeerMessage::Reminder(Box::new(reminder)));
    }

    pub(super) fn on_reminder(&mut self, from: PublicKey, reminder: &Reminder) {
        let Some(me) = self.me else { return };
        if let Some((batch, vote)) = reminder.vote {
            self.check_memory(&batch, &Certificate(vec![vote]));
        }
        if let Some((batch, opening)) = reminder.opening {
            self.check_openings(&batch, &Certificate(vec![opening]));
        }
        self.note_tail(&reminder.lock);
        let left_a_later_view = reminder.view_change.is_some_and(|(configuration, change)| {
            (configuration, change.replica) == (self.epoch.id, me) && change.view > self.view()
        });
        // Backups vote only for what their primary has.
        let proposed_more = reminder.lock.head().is_some_and(|lock| {
            lock.configuration == self.epoch.id
                && self.epoch.configuration.primary(lock.view) == me
                && self.promises.last_vote.map(|last| last.rank()) < Some(lock.reference().rank())
        });
        if left_a_later_view || (proposed_more && self.recall.is_some()) {
            self.admit_amnesia();
        }
        // A peer in a later configuration has dropped what it held of this one.
        if let Some(recall) = &mut self.recall
            && reminder.epoch <= self.epoch.number
            && self.epoch.configuration.replica_id(&from).is_some_and(|peer| peer != me)
        {
            recall.answered.insert(from);
        }
    }

    pub(super) fn finish_recall(&mut self, out: &mut Outbox) {
        let (epoch, now) = (&self.epoch, self.now.monotonic);
        if self.me.is_some() && self.recall.take_if(|recall| recall.is_over(epoch, now)).is_some() {
            if !self.is_settled() {
                self.send_view_change();
            }
            out.send(crate::actors::network::ToNetwork::Status(self.status()));
        }
    }

    /// Looks also for an opening of ours above our lock, which our next view-change would hide.
    pub(super) fn check_openings(&mut self, batch: &BatchRef, openings: &CommitCertificate) {
        self.check_memory(batch, openings);
        if batch.configuration == self.epoch.id
            && openings.signers().any(|signer| Some(signer) == self.me)
            && self.promises.lock.map(|lock| lock.rank()) < Some(batch.rank())
        {
            self.admit_amnesia();
        }
    }

    /// Looks for a vote of ours that we do not remember, as after a restored backup.
    pub(super) fn check_memory<B: Ballot>(
        &mut self,
        batch: &BatchRef,
        certificate: &Certificate<B>,
    ) {
        if batch.configuration != self.epoch.id
            || !certificate.signers().any(|signer| Some(signer) == self.me)
        {
            return;
        }
        let forgotten = match self.promises.last_vote {
            Some(last) if batch.rank() == last.rank() => batch.id != last.id,
            Some(last) if batch.view == last.view && batch.seq < last.seq => {
                // Our votes within a view form one chain.
                let ours = self.tree.path(&last.id);
                ours.iter().any(|id| self.tree.nodes[id].tip.seq() == batch.seq && *id != batch.id)
            }
            Some(last) => batch.rank() > last.rank(),
            None => true,
        };
        if forgotten {
            self.admit_amnesia();
        }
    }

    pub(super) fn admit_amnesia(&mut self) {
        if !std::mem::replace(&mut self.promises.amnesia, true) {
            tracing::error!("{}", super::status::DATA_LOST);
        }
    }
}
