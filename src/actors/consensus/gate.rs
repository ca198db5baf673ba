//! Durability: a signed message leaves only once all that it promises is on disk. An honest
//! replica that forgets looks exactly like a liar.

use super::Consensus;
use crate::actors::ledger_writer::ToLedger;
use crate::actors::network::{Audience, ToNetwork};
use crate::actors::view_change::ToViewChange;
use crate::actors::{Halt, Outbox};
use crate::ledger::{Entry, Promises};
use crate::net::{PeerMessage, PrePrepare};
use crate::protocol::{Batch, BatchId, BatchRef, HandoverNotice, Opening, Tail, ViewChange, Vote};
use std::collections::VecDeque;
use std::sync::Arc;

/// Something that waits for a sync.
pub(super) enum Held {
    Vote(Arc<Batch>, Vote),
    Opening(BatchRef, Opening),
    ViewChange(BatchId, ViewChange, Tail),
    Handover(Arc<HandoverNotice>),
    NextChainPiece,
    Halt(Halt),
}

pub(super) struct Gate {
    /// The last ticket given to the ledger writer.
    ticket: u64,
    written: Promises,
    entries: Vec<Entry>,
    held: VecDeque<(u64, Held)>,
}

impl Gate {
    pub fn new(written: Promises) -> Gate {
        Gate { ticket: 0, written, entries: Vec::new(), held: VecDeque::new() }
    }

    pub fn persist(&mut self, entry: Entry) {
        self.entries.push(entry);
    }

    /// Holds `action` until everything persisted so far is durable, and the promises too.
    pub fn after_sync(&mut self, action: Held) {
        self.held.push_back((self.ticket + 1, action));
    }

    /// Hands what has gathered to the ledger writer, as one group.
    pub fn write(&mut self, promises: Promises, out: &mut Outbox) {
        let urgent = self.held.back().is_some_and(|(ticket, _)| *ticket > self.ticket);
        if urgent || !self.entries.is_empty() || promises != self.written {
            (self.ticket, self.written) = (self.ticket + 1, promises);
            out.send(ToLedger::Write {
                ticket: self.ticket,
                entries: std::mem::take(&mut self.entries),
                promises: Box::new(promises),
                urgent,
            });
        }
    }

    fn release(&mut self, synced: u64) -> Option<Held> {
        self.held.pop_front_if(|(ticket, _)| *ticket <= synced).map(|(_, action)| action)
    }
}

impl Consensus {
    /// Sends what was waiting. Our own ballots count only from here, so that none can leave early
    /// inside a certificate.
    pub(super) fn on_synced(&mut self, ticket: u64, out: &mut Outbox) -> Result<(), Halt> {
        while let Some(action) = self.gate.release(ticket) {
            match action {
                Held::Vote(batch, vote) if batch.header().configuration == self.epoch.id => {
                    self.tallies.add_own_vote(&batch, vote);
                    broadcast(self.vote_message(&batch, vote), out);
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
