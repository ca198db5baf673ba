//! What each reader may take: an allowance for each second, and one package at a time.

use crate::actors::messages::{ConnectionId, Millis};
use crate::crypto::PublicKey;
use hashbrown::HashMap;

const ALLOWANCE: u32 = 2000;
/// Keys tracked in one second. Further ones wait for the next, unless they are replicas'.
const MAX_KEYS: usize = 4096;

#[derive(Default)]
pub(super) struct Limiter(HashMap<PublicKey, u32>);

impl Limiter {
    /// Says whether `key` could afford `cost`.
    pub fn spend(&mut self, key: &PublicKey, cost: u32, is_replica: bool) -> bool {
        if self.0.len() >= MAX_KEYS && !is_replica && !self.0.contains_key(key) {
            return false;
        }
        let spent = self.0.entry(*key).or_default();
        *spent = spent.saturating_add(cost);
        *spent <= ALLOWANCE
    }
}

/// More than the ledger writer takes on, so that this only bounds the table.
const MAX_SEALING: usize = 64;
/// A full mailbox may have dropped the demand, so that no answer ever comes.
const SEALING_PATIENCE: Millis = 600_000;

/// The keys for which a package is being sealed. That reads the whole ledger, and goes on even if
/// the connection closes.
#[derive(Default)]
pub(super) struct Sealing(Vec<(PublicKey, ConnectionId, Millis)>);

impl Sealing {
    /// Says whether `key` may have one now.
    pub fn begin(&mut self, key: PublicKey, connection: ConnectionId, now: Millis) -> bool {
        self.0.retain(|(_, _, since)| now < since + SEALING_PATIENCE);
        let is_free = self.0.len() < MAX_SEALING && self.0.iter().all(|(other, ..)| *other != key);
        self.0.extend(is_free.then_some((key, connection, now)));
        is_free
    }

    pub fn end(&mut self, connection: ConnectionId) {
        self.0.retain(|(_, other, _)| *other != connection);
    }
}
