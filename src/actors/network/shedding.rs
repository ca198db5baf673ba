//! Which requests to turn away when more come than the service can order.
//!
//! If each replica simply refused what found its queue full, each would check a different part,
//! and most of that work would be wasted. So the choice follows from the request's id, the time and
//! the number of unanswered requests, all of which replicas see much alike.

use crate::protocol::RequestId;

/// From this backlog on, a growing share is refused. One connection alone cannot reach it.
const EASY_BACKLOG: u64 = 20_000;
/// This much further on, all are.
const SPAN: u64 = 30_000;
/// A request's luck changes this often, in milliseconds, so that a retry can succeed.
const PERIOD: u64 = 4000;

/// Whether to take the request `id` while `backlog` others are unanswered.
pub(super) fn admits(id: &RequestId, backlog: usize, wall: u64) -> bool {
    // Steps of the golden ratio spread successive draws most evenly.
    let luck = || (id.prefix() % SPAN + wall / PERIOD % SPAN * (SPAN * 618 / 1000 + 1)) % SPAN;
    (backlog as u64).checked_sub(EASY_BACKLOG).is_none_or(|excess| luck() >= excess)
}
