//! Which requests to turn away when more come than the service can order.
//!
//! If each replica simply refused what found its queue full, each would check a different part,
//! and most of that work would be wasted. So the choice follows from the request's id, the time and
//! the number of unanswered requests, all of which replicas see much alike.

use crate::protocol::{Lineage, RequestId};

/// The least backlog that counts as overload, however small batches are.
const MIN_CAPACITY: u64 = 8192;
/// A connection with fewer unanswered requests than this is not the cause of an overload.
const MODEST: usize = 64;
/// A request's luck changes this often, in milliseconds, so that a retry can succeed.
const PERIOD: u64 = 4000;
/// The backlog is averaged over about so many ticks, since each replica commits at its own moment.
const TICKS_AVERAGED: u64 = 16;

#[derive(Default)]
pub(super) struct Shedding {
    /// What the pipeline holds. From this backlog on a growing share is refused, and all at twice it.
    capacity: u64,
    backlog: u64,
}

impl Shedding {
    /// Called on each tick, with each connection's number of unanswered requests.
    pub fn observe(&mut self, unanswered: impl Iterator<Item = usize>, lineage: &Lineage) {
        let batch = u64::from(lineage.current().configuration.settings.max_batch_transactions);
        self.capacity = MIN_CAPACITY.max(lineage.genesis().parameters.pipeline_depth * batch);
        let backlog: u64 = unanswered.map(|count| self.share(count)).sum();
        self.backlog = (self.backlog * (TICKS_AVERAGED - 1) + backlog) / TICKS_AVERAGED;
    }

    /// Whether to take the request `id` from a connection that has `own` unanswered. Those are left
    /// out of the backlog, since a lone connection has a limit of its own.
    pub fn admits(&self, id: &RequestId, own: usize, wall: u64) -> bool {
        let (span, excess) =
            (self.capacity, self.backlog.saturating_sub(self.capacity + self.share(own)));
        // Steps of the golden ratio spread successive draws most evenly.
        let luck = || (id.prefix() % span + wall / PERIOD % span * (span * 618 / 1000)) % span;
        own < MODEST || excess == 0 || luck() >= excess
    }

    /// What a connection adds to the backlog. No one alone can get the others refused.
    fn share(&self, unanswered: usize) -> u64 {
        (unanswered as u64).min(self.capacity / 2)
    }
}
