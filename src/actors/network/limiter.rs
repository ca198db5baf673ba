//! What each key has spent on reads in the current second.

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
