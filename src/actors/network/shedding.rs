//! Which requests to turn away when more come than the service can order.
//!
//! If each replica simply refused what found its queue full, each would check a different part,
//! and most of that work would be wasted. So the choice follows from the request's id, the time and
//! the number of unanswered requests, all of which replicas see much alike.

use crate::protocol::{Index, Lineage, RequestId};

/// The least backlog that counts as overload, however small batches are.
const MIN_CAPACITY: u64 = 8192;
/// A connection with fewer unanswered requests than this is not the cause of an overload.
const MODEST: usize = 64;
/// A request's luck changes this often, in milliseconds, so that a retry can succeed.
const PERIOD: u64 = 4000;
/// The backlog is averaged over about so many ticks, since each replica commits at its own moment.
const TICKS_AVERAGED: u64 = 16;
/// The pace is what commits in about so many ticks, which make a second.
const TICKS_OF_PACE: u64 = 100;
/// Keeps the backlog within what one replica may hold.
const MAX_SPAN: u64 = 1 << 16;

#[derive(Default)]
pub(super) struct Shedding {
    /// The backlog beyond what the pipeline holds.
    excess: u64,
    /// The excess at which all are refused. If a single commit moved the refused share far, replicas
    /// would often choose differently, so this grows with the pace.
    span: u64,
    backlog: u64,
    pace: u64,
    reached: Option<Index>,
}

impl Shedding {
    /// Called on each tick, with each connection's number of unanswered calls.
    pub fn observe(
        &mut self,
        unanswered: impl Iterator<Item = usize>,
        reached: Index,
        lineage: &Lineage,
    ) {
        let batch = u64::from(lineage.current().configuration.settings.max_batch_transactions);
        let capacity = MIN_CAPACITY.max(lineage.genesis().parameters.pipeline_depth * batch);
        let ran = self.reached.replace(reached).map_or(0, |before| (reached - before.0).0);
        self.pace = self.pace * (TICKS_OF_PACE - 1) / TICKS_OF_PACE + ran.min(MAX_SPAN);
        self.span = self.pace.min(MAX_SPAN).max(capacity);
        // The largest is left out, so that no connection alone gets the others refused. It has a limit of its own.
        let shares = unanswered.map(|count| (count as u64).min(self.span / 2));
        let (sum, most) = shares.fold((0, 0), |(sum, most), share| (sum + share, share.max(most)));
        self.backlog = (self.backlog * (TICKS_AVERAGED - 1) + sum - most) / TICKS_AVERAGED;
        self.excess = self.backlog.saturating_sub(capacity);
    }

    /// Whether to take the request `id` from a connection that has `own` unanswered.
    pub fn admits(&self, id: &RequestId, own: usize, wall: u64) -> bool {
        // Steps of the golden ratio spread successive draws most evenly.
        let luck = (id.prefix() as u16).wrapping_add(((wall / PERIOD) as u16).wrapping_mul(40_503));
        own < MODEST || (u64::from(luck) * self.span) >> u16::BITS >= self.excess
    }
}
