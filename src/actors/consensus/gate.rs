//! Durability: a signed message leaves only once all that it promises is on disk. An honest
//! replica that forgets looks exactly like a liar.

use crate::actors::messages::ToLedger;
use crate::actors::runtime::{Halt, Outbox};
use crate::ledger::{Entry, Promises};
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

    pub fn release(&mut self, synced: u64) -> Option<Held> {
        self.held.pop_front_if(|(ticket, _)| *ticket <= synced).map(|(_, action)| action)
    }
}
