//! What the primary owes a backup in each timeout: its oldest waiting requests, up to a share of a batch.
//!
//! The share is 1/(2N), and every other batch is the backups' to fill, so load alone deposes nobody.
//! And since the share is more than one request, serving one now and then saves nobody.

use super::pool::{Arrival, Pool};
use crate::net::MAX_FORWARDED_REQUESTS;
use crate::protocol::{Configuration, Request, RequestId};
use std::collections::BTreeMap;

/// A full batch, in the units of `ToConsensus::Costly`.
const BATCH: u64 = 1_000_000;

#[derive(Default)]
pub(super) struct Dues {
    round: u64,
    /// The newest request that is owed in this round.
    through: Arrival,
    /// The owed requests that turned out to cost more than their number and size suggest.
    costly: BTreeMap<Arrival, u32>,
}

impl Dues {
    pub fn note_costs(&mut self, requests: &[(RequestId, u32)], pool: &Pool) {
        let waiting =
            requests.iter().filter_map(|(id, share)| Some((pool.arrival_of(id)?, *share)));
        self.costly.extend(waiting.filter(|(arrival, _)| *arrival <= self.through));
    }

    /// The number of the round that is unpaid, if any request waits. A new one starts once it is paid.
    pub fn round(&mut self, pool: &Pool, configuration: &Configuration) -> Option<u64> {
        let (oldest, due) = (pool.oldest()?, BATCH / (2 * configuration.replicas.len() as u64));
        // Nothing counts while an older request is passed over.
        let paid: u64 = self.costly.range(..oldest).map(|(_, share)| u64::from(*share)).sum();
        if oldest > self.through || paid >= due {
            let limits = &configuration.settings;
            let share = |request: &Request| {
                let by_size = BATCH * request.size() as u64 / u64::from(limits.max_batch_bytes);
                by_size.max(BATCH.div_ceil(limits.max_batch_transactions.into()))
            };
            let mut total = 0;
            let owed = pool.by_age().take(MAX_FORWARDED_REQUESTS).take_while(|(_, request)| {
                total += share(request);
                total - share(request) < due
            });
            let through = owed.last().map_or(oldest, |(arrival, _)| arrival);
            *self = Dues { round: self.round + 1, through, costly: BTreeMap::new() };
        }
        Some(self.round)
    }
}
