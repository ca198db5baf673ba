//! What the primary owes a backup in each timeout: its oldest waiting requests, up to a share of a batch.
//!
//! The share is 1/(2N), and every other batch is the backups' to fill, so load alone deposes nobody.
//! And since the share is more than one request, serving one now and then saves nobody. A key
//! whose costly requests pay a whole round goes to the back, so a backlog of them holds up nobody else.

use super::pool::{Arrival, Pool, up_to};
use crate::crypto::PublicKey;
use crate::net::MAX_FORWARDED_REQUESTS;
use crate::protocol::{Configuration, Request, RequestId};
use std::collections::{BTreeMap, BTreeSet};

/// A full batch, in the units of `ToConsensus::Costly`.
const BATCH: u64 = 1_000_000;

/// A costly request's client, and its share of a batch.
type Cost = (PublicKey, u32);

#[derive(Default)]
pub(super) struct Dues {
    round: u64,
    /// The newest request that is owed in this round.
    through: Arrival,
    /// The owed requests that turned out to cost more than their number and size suggest.
    costly: BTreeMap<Arrival, Cost>,
}

impl Dues {
    pub fn note_costs(
        &mut self,
        requests: &[(RequestId, u32)],
        pool: &mut Pool,
        configuration: &Configuration,
    ) {
        let waiting = requests.iter().filter_map(|(id, share)| {
            let (arrival, request) = pool.ready_with(id)?;
            Some((arrival, (request.body().client, *share)))
        });
        let costs: BTreeMap<Arrival, Cost> = waiting.collect();
        self.costly.extend(costs.range(..=self.through));
        // A backup whose round this pays will put the payers back, so we must not serve them in its name.
        pool.drop_complaints(|oldest_first| {
            payers(oldest_first.map_while(|arrival| costs.get(&arrival)), configuration)
        });
    }

    /// The number of the round that is unpaid, if any request waits. A new one starts once it is paid.
    pub fn round(&mut self, pool: &mut Pool, configuration: &Configuration) -> Option<u64> {
        let (oldest, due) = (pool.oldest()?, due(configuration));
        // Nothing counts while an older request is passed over.
        let payers = payers(self.costly.range(..oldest).map(|(_, cost)| cost), configuration);
        if oldest > self.through || !payers.is_empty() {
            pool.put_back(&payers);
            let limits = &configuration.settings;
            let share = |request: &Request| {
                let by_size = BATCH * request.size() as u64 / u64::from(limits.max_batch_bytes);
                let by_count = BATCH.div_ceil(limits.max_batch_transactions.into());
                by_size.max(by_count * request.calls() as u64) as usize
            };
            let is_owed = up_to(due as usize, |(_, request): &(_, &Request)| share(request));
            let owed = pool.by_age().take(MAX_FORWARDED_REQUESTS).take_while(is_owed);
            let through = owed.last().map_or(oldest, |(arrival, _)| arrival);
            *self = Dues { round: self.round + 1, through, costly: BTreeMap::new() };
        }
        Some(self.round)
    }
}

fn due(configuration: &Configuration) -> u64 {
    BATCH / (2 * configuration.replicas.len() as u64)
}

/// The clients of `served`, if it pays a round.
fn payers<'a>(
    served: impl Iterator<Item = &'a Cost>,
    configuration: &Configuration,
) -> BTreeSet<PublicKey> {
    let mut paid = 0;
    let clients =
        served.inspect(|(_, share)| paid += u64::from(*share)).map(|(client, _)| *client).collect();
    if paid >= due(configuration) { clients } else { BTreeSet::new() }
}
