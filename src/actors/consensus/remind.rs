//! Telling a peer that has just started what it signed, and being told.

use super::Consensus;
use crate::actors::messages::ToNetwork;
use crate::actors::runtime::Outbox;
use crate::crypto::PublicKey;
use crate::net::{PeerMessage, Reminder};
use crate::protocol::Certificate;

impl Consensus {
    pub(super) fn remind(&self, peer: PublicKey, out: &mut Outbox) {
        let Some(replica) = self.epoch.configuration.replica_id(&peer) else { return };
        let reminder = Reminder {
            epoch: self.epoch.number,
            vote: self.tallies.last_vote_of(replica),
            opening: self.tallies.last_opening_of(replica),
            view_change: self.witness.view_change_of(replica).map(|change| (self.epoch.id, change)),
            lock: self.signer.lock_tail().clone(),
        };
        out.send_to(peer, PeerMessage::Reminder(Box::new(reminder)));
    }

    pub(super) fn on_reminder(&mut self, from: PublicKey, reminder: &Reminder) {
        let Some(me) = self.signer.place() else { return };
        if let Some((batch, vote)) = reminder.vote {
            self.signer.check_votes(&batch, &Certificate(vec![vote]), &self.tree);
        }
        if let Some((batch, opening)) = reminder.opening {
            self.signer.check_openings(&batch, &Certificate(vec![opening]), &self.tree);
        }
        if let Some((configuration, change)) = &reminder.view_change {
            self.signer.check_view_change(configuration, change);
        }
        self.note_tail(&reminder.lock);
        // Backups vote only for what their primary has.
        let proposed_more = reminder.lock.head().is_some_and(|lock| {
            lock.configuration == self.epoch.id
                && self.epoch.configuration.primary(lock.view) == me
                && self.signer.is_new(&lock.reference())
        });
        if proposed_more && self.signer.recall().is_some() {
            self.signer.admit_amnesia();
        }
        // A peer in a later configuration has dropped what it held of this one.
        let is_peer = self.epoch.configuration.replica_id(&from).is_some_and(|peer| peer != me);
        if is_peer && reminder.epoch <= self.epoch.number {
            self.signer.note_reminder(from);
        }
    }

    pub(super) fn finish_recall(&mut self, out: &mut Outbox) {
        if self.signer.finish_recall(&self.epoch, self.now.monotonic) {
            if !self.is_settled() {
                self.signer.send_view_change();
            }
            out.send(ToNetwork::Status(self.status()));
        }
    }
}
