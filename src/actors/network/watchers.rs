//! The clients that watch the chain. Each costs only a cursor here, since its pieces are read from the
//! ledger when it has room for them. Those at the same place share one read.

use super::READ_COST;
use super::limiter::Limiter;
use crate::actors::messages::{ConnectionId, Millis, ToLedger, Transmit};
use crate::actors::runtime::Outbox;
use crate::crypto::PublicKey;
use crate::net::{FEED_WINDOW, PushedPiece, ServerMessage};
use crate::protocol::{Refusal, SeqNo};
use std::collections::BTreeMap;

/// Reads that wait for the ledger writer at once, whatever the number of watchers.
const MAX_READS: usize = 4;
/// A full mailbox may have dropped a read, so that no answer ever comes.
const READ_PATIENCE: Millis = 2000;

#[derive(Default)]
pub(super) struct Watchers {
    all: BTreeMap<ConnectionId, Watcher>,
    /// The newest committed batch at the last tick. It moves only then, so that a busy service
    /// pushes few large pieces.
    head: SeqNo,
    /// Where each read under way starts, and when it may be made again.
    reads: BTreeMap<SeqNo, Millis>,
    reads_made: u64,
    /// Its own, so that watching never uses up a key's allowance for other reads.
    limiter: Limiter,
}

struct Watcher {
    key: PublicKey,
    /// The last batch that it was sent.
    after: SeqNo,
    /// The pieces that it has room for.
    room: usize,
    /// Whether its next piece is committed, and its allowance has paid for that.
    is_due: bool,
    /// The number of the last read that was made for it.
    turn: u64,
}

impl Watchers {
    pub fn add(&mut self, client: ConnectionId, key: PublicKey, after: SeqNo) {
        let turn = self.reads_made;
        self.all.insert(client, Watcher { key, after, room: FEED_WINDOW, is_due: false, turn });
    }

    pub fn forget(&mut self, client: ConnectionId) {
        self.all.remove(&client);
    }

    pub fn on_took(&mut self, client: ConnectionId, now: Millis, out: &mut Outbox) {
        let Some(watcher) = self.all.get_mut(&client) else { return };
        watcher.room = FEED_WINDOW.min(watcher.room + 1);
        if watcher.becomes_due(self.head, &mut self.limiter) {
            self.start_reads(now, out);
        }
    }

    /// Pushes what the ledger writer read to all who are due for it and still `may_read`.
    pub fn on_read(
        &mut self,
        (after, read): (SeqNo, Option<PushedPiece>),
        may_read: impl Fn(&PublicKey) -> bool,
        now: Millis,
        out: &mut Outbox,
    ) {
        let last = read.as_ref().and_then(|read| Some(read.piece.batches.last()?.header().seq));
        let (Some(pushed), Some(last)) = (read, last) else {
            // It is not on disk yet, or is damaged. The next tick tries again.
            self.reads.entry(after).and_modify(|again| *again = now);
            return;
        };
        self.reads.remove(&after);
        let mut receivers = Vec::new();
        self.all.retain(|client, watcher| {
            if !watcher.is_due || watcher.after != after {
                return true;
            }
            if !may_read(&watcher.key) {
                out.send(Transmit::Client(*client, ServerMessage::Pushed(Err(Refusal::Unlisted))));
                return false;
            }
            (watcher.after, watcher.room, watcher.is_due) = (last, watcher.room - 1, false);
            watcher.becomes_due(self.head, &mut self.limiter);
            receivers.push(*client);
            true
        });
        if !receivers.is_empty() {
            out.send(Transmit::Clients(receivers, ServerMessage::Pushed(Ok(pushed))));
        }
        self.start_reads(now, out);
    }

    pub fn tick(&mut self, committed: SeqNo, now: Millis, out: &mut Outbox) {
        self.head = committed;
        self.reads.retain(|_, again| now < *again);
        for watcher in self.all.values_mut() {
            watcher.becomes_due(committed, &mut self.limiter);
        }
        self.start_reads(now, out);
    }

    pub fn renew_allowances(&mut self) {
        self.limiter = Limiter::default();
    }

    /// Whoever has gone longest without a read comes first.
    fn start_reads(&mut self, now: Millis, out: &mut Outbox) {
        while self.reads.len() < MAX_READS {
            let waits =
                |watcher: &&mut Watcher| watcher.is_due && !self.reads.contains_key(&watcher.after);
            let next = self.all.values_mut().filter(waits).min_by_key(|watcher| watcher.turn);
            let Some(watcher) = next else { return };
            self.reads_made += 1;
            watcher.turn = self.reads_made;
            self.reads.insert(watcher.after, now + READ_PATIENCE);
            out.send(ToLedger::ReadFeed(watcher.after));
        }
    }
}

impl Watcher {
    fn becomes_due(&mut self, head: SeqNo, limiter: &mut Limiter) -> bool {
        let wants = !self.is_due && self.room > 0 && self.after < head;
        let is_paid = wants && limiter.spend(&self.key, READ_COST, false);
        self.is_due |= is_paid;
        is_paid
    }
}
