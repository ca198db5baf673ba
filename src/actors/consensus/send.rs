//! Sends what the gate has let go.

use super::Consensus;
use super::gate::Held;
use crate::actors::messages::{Audience, ToNetwork, ToVerifier, ToViewChange};
use crate::actors::runtime::{Halt, Outbox};
use crate::net::{PeerMessage, PrePrepare};
use crate::protocol::{Ballot as _, Batch, Vote};
use std::sync::Arc;

impl Consensus {
    /// Sends what was waiting. Our own ballots count only from here, so that none can leave early
    /// inside a certificate.
    pub(super) fn on_synced(&mut self, ticket: u64, out: &mut Outbox) -> Result<(), Halt> {
        while let Some(action) = self.signer.gate().release(ticket) {
            match action {
                Held::Vote(batch, vote) if batch.header().configuration == self.epoch.id => {
                    self.tallies.add_own_vote(&batch, vote);
                    broadcast(self.vote_message(&batch, vote), out);
                    if let Ok(claim) = vote.claim(&batch.reference(), &self.epoch.configuration) {
                        out.send(ToVerifier::OwnVote(claim));
                    }
                }
                Held::Opening(batch, opening) if batch.configuration == self.epoch.id => {
                    broadcast(PeerMessage::Commit(batch, opening), out);
                    if let Some(batch) = self.tallies.add_own_opening(&batch, opening) {
                        out.send(ToNetwork::Opened(batch, opening));
                    }
                }
                Held::ViewChange(configuration, change, tail) if configuration == self.epoch.id => {
                    broadcast(PeerMessage::ViewChange(configuration, change, tail.clone()), out);
                    out.send(ToViewChange::Own { configuration, change, tail });
                }
                Held::Vote(..) | Held::Opening(..) | Held::ViewChange(..) => {}
                Held::Handover(notice) => self.announce_handover(notice, out),
                Held::NextChainPiece => self.on_chain_piece_stored(out),
                Held::Halt(halt) => return Err(halt),
            }
        }
        Ok(())
    }

    /// A pre-prepare from the batch's primary, and a prepare from anyone else.
    pub(super) fn vote_message(&self, batch: &Batch, vote: Vote) -> PeerMessage {
        if self.epoch.configuration.primary(batch.header().view) == vote.replica {
            PeerMessage::PrePrepare(Arc::new(PrePrepare::of(batch, vote)))
        } else {
            PeerMessage::Prepare(batch.reference(), vote)
        }
    }
}

fn broadcast(message: PeerMessage, out: &mut Outbox) {
    out.send(ToNetwork::ToPeers(Audience::Configuration, message));
}
