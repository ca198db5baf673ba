//! Which requests to turn away when more come than can be checked.
//!
//! If each replica simply refused what found its queue full, each would check a different part,
//! and most of that work would be wasted. So the choice follows from the request's id and the time:
//! replicas with similar backlogs then refuse much the same requests.

use crate::protocol::RequestId;

/// From this backlog on, a growing share is refused. One connection alone cannot reach it.
const EASY_BACKLOG: usize = 20_000;
/// At this backlog, all are.
const MAX_BACKLOG: usize = 1 << 15;

/// Whether to take the request `id` while `backlog` others wait. Its luck changes every few
/// seconds of `wall`, so that a retry can succeed.
pub(super) fn admits(id: &RequestId, backlog: usize, wall: u64) -> bool {
    const SPAN: u64 = (MAX_BACKLOG - EASY_BACKLOG) as u64;
    const GOLDEN_STEP: u64 = SPAN * 618 / 1000;
    let luck = || (id.prefix() % SPAN + wall / 4000 % SPAN * GOLDEN_STEP) % SPAN;
    backlog < EASY_BACKLOG || luck() >= (backlog - EASY_BACKLOG) as u64
}
