//! Each key's waiting queries, and its allowance of fuel.

use crate::actors::messages::{ConnectionId, Millis};
use crate::crypto::PublicKey;
use crate::execution::Cost;
use crate::net::Query;
use crate::protocol::{Rank, SeqNo};
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

/// A key's fuel for each second, or a call's limit if that is more. With a second's debt on top, a
/// query's first two runs never wait.
const ALLOWANCE: u64 = 20_000_000;
const MICROSECONDS: u64 = 1_000_000;
/// Queries and bytes that may wait, for one key and for all.
const KEY_LIMIT: Load = Load { queries: 512, bytes: 4 << 20 };
const TOTAL_LIMIT: Load = Load { queries: 8192, bytes: 64 << 20 };
/// Once half of the total is taken, the rest is kept for keys that ask for less than this.
const MODEST: Load = Load { queries: 8, bytes: 256 << 10 };
/// Keys that have queries waiting, or have spent fuel lately.
const MAX_KEYS: usize = 4096;

pub(super) struct Waiting {
    pub connection: ConnectionId,
    pub query: Arc<Query>,
    pub since: Millis,
    pub need: Need,
}

/// What a query waits for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Need {
    /// The lock, as told in answer to this question or a later one.
    Lock(u64),
    /// A committed batch of at least this rank.
    Rank(Option<Rank>),
    /// The batch that it names.
    Batch(SeqNo),
}

#[derive(Clone, Copy, Default)]
struct Load {
    queries: usize,
    bytes: usize,
}

#[derive(Default)]
struct Account {
    waiting: VecDeque<Waiting>,
    load: Load,
    /// When, in microseconds, its allowance will have paid for all that it has run.
    paid_at: u64,
}

#[derive(Default)]
pub(super) struct Accounts {
    by_key: BTreeMap<PublicKey, Account>,
    load: Load,
}

impl Load {
    fn reaches(self, limit: Load) -> bool {
        self.queries >= limit.queries || self.bytes >= limit.bytes
    }

    fn add(&mut self, query: &Query) {
        *self = Load { queries: self.queries + 1, bytes: self.bytes + query.size() };
    }

    fn remove(&mut self, query: &Query) {
        *self = Load { queries: self.queries - 1, bytes: self.bytes - query.size() };
    }
}

impl Accounts {
    pub fn is_empty(&self) -> bool {
        self.load.queries == 0
    }

    /// Whether this very query waits already, as when its client has sent it again.
    pub fn holds(&self, key: &PublicKey, connection: ConnectionId, query: &Query) -> bool {
        let mut waiting = self.by_key.get(key).into_iter().flat_map(|account| &account.waiting);
        waiting.any(|other| {
            (other.connection, other.query.id, other.query.at) == (connection, query.id, query.at)
        })
    }

    pub fn has_room(&self, key: &PublicKey) -> bool {
        let half = Load { queries: TOTAL_LIMIT.queries / 2, bytes: TOTAL_LIMIT.bytes / 2 };
        let limit = if self.load.reaches(half) { MODEST } else { KEY_LIMIT };
        !self.load.reaches(TOTAL_LIMIT)
            && match self.by_key.get(key) {
                Some(account) => !account.load.reaches(limit),
                None => self.by_key.len() < MAX_KEYS,
            }
    }

    pub fn add(&mut self, key: PublicKey, waiting: Waiting) {
        let account = self.by_key.entry(key).or_default();
        account.load.add(&waiting.query);
        self.load.add(&waiting.query);
        account.waiting.push_back(waiting);
    }

    /// Takes out the oldest of a key's queries that is `picked`.
    pub fn take(&mut self, key: &PublicKey, picked: impl Fn(&Waiting) -> bool) -> Option<Waiting> {
        let account = self.by_key.get_mut(key)?;
        let taken = account.waiting.remove(account.waiting.iter().position(picked)?)?;
        account.load.remove(&taken.query);
        self.load.remove(&taken.query);
        Some(taken)
    }

    /// Keeps the queries for which `keep` holds, and the accounts that still matter.
    pub fn retain(&mut self, now: Millis, mut keep: impl FnMut(&PublicKey, &Waiting) -> bool) {
        self.by_key.retain(|key, Account { waiting, load, paid_at }| {
            waiting.retain(|waiting| {
                let is_kept = keep(key, waiting);
                if !is_kept {
                    load.remove(&waiting.query);
                    self.load.remove(&waiting.query);
                }
                is_kept
            });
            !waiting.is_empty() || *paid_at > 1000 * now
        });
    }

    pub fn waiting(&mut self) -> impl Iterator<Item = &mut Waiting> {
        self.by_key.values_mut().flat_map(|account| &mut account.waiting)
    }

    /// What a query costs is known only afterwards, so a key can run into debt.
    pub fn charge(&mut self, key: PublicKey, cost: Cost, now: Millis) {
        let allowance = ALLOWANCE.max(cost.call_limit);
        let paid_at = &mut self.by_key.entry(key).or_default().paid_at;
        *paid_at = (1000 * now).max(*paid_at) + cost.fuel.saturating_mul(MICROSECONDS) / allowance;
    }

    /// The queries of each key that owes less than a second's allowance, the thriftiest key first.
    pub fn solvent(&self, now: Millis) -> impl Iterator<Item = (&PublicKey, &VecDeque<Waiting>)> {
        let is_due = |account: &Account| {
            !account.waiting.is_empty() && account.paid_at < 1000 * now + MICROSECONDS
        };
        let mut due: Vec<_> = self.by_key.iter().filter(|(_, account)| is_due(account)).collect();
        due.sort_by_key(|(_, account)| (account.paid_at.max(1000 * now), account.waiting[0].since));
        due.into_iter().map(|(key, account)| (key, &account.waiting))
    }
}
