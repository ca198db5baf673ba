//! When to suspect the primary.

use crate::actors::messages::{LeaveReason, Millis, Progress};

/// The timeout doubles at most this often.
const MAX_DOUBLINGS: u32 = 6;
/// A forwarded request needs several batches to commit, and full ones are slow. So each full batch's
/// worth of transactions buys the primary this share of a timeout, up to so many timeouts.
const BATCHES_PER_TIMEOUT: u64 = 4;
const MAX_TIMEOUTS_BOUGHT: u64 = 3;

pub(super) enum Verdict {
    Wait,
    Forward,
    Leave(LeaveReason),
}

/// Each field says since when something has been awaited.
#[derive(Default)]
pub(super) struct Timers {
    heartbeat: Millis,
    commit: Millis,
    request: Millis,
    /// Transactions committed since `request`.
    served_meanwhile: u64,
    forwarded_at: Millis,
    checked_at: Millis,
    /// Views left since the service last worked.
    failures: u32,
}

impl Timers {
    pub fn heard_primary(&mut self, now: Millis) {
        self.heartbeat = now;
    }

    pub fn observe(&mut self, earlier: Option<&Progress>, progress: &Progress, now: Millis) {
        let Some(earlier) = earlier else { return self.restart(now) };
        if progress.view != earlier.view {
            self.failures += 1;
            self.restart(now);
        }
        if progress.committed != earlier.committed || !earlier.batch_waits {
            self.commit = now;
        }
        self.served_meanwhile =
            self.served_meanwhile.saturating_add((progress.next_index - earlier.next_index.0).0);
        // Overload lengthens the queue, but its oldest part is still served in time.
        if progress.oldest_request != earlier.oldest_request
            || progress.oldest_request.is_none()
            || !progress.settled
        {
            (self.request, self.served_meanwhile) = (now, 0);
        }
        if progress.settled
            && (progress.next_index > earlier.next_index
                || !progress.batch_waits && progress.oldest_request.is_none())
        {
            self.failures = 0;
        }
    }

    pub fn check(&mut self, progress: &Progress, has_quorum: bool, now: Millis) -> Verdict {
        let settings = &progress.epoch.configuration.settings;
        let base = settings.view_timeout_ms;
        // After a pause of this process, the silence may well have been our own.
        let was_frozen = now > std::mem::replace(&mut self.checked_at, now) + base / 2;
        if was_frozen || progress.paused || !has_quorum {
            self.restart(now);
        }
        // One failure is the ordinary crash; only a run of them suggests that the timeout is too short.
        let timeout = base << self.failures.saturating_sub(1).min(MAX_DOUBLINGS);
        let full_batches = self.served_meanwhile / u64::from(settings.max_batch_transactions);
        let bought = full_batches.min(MAX_TIMEOUTS_BOUGHT * BATCHES_PER_TIMEOUT) * base
            / BATCHES_PER_TIMEOUT;
        let leads = progress.me == Some(progress.epoch.configuration.primary(progress.view));
        let reason = if progress.batch_waits && now >= self.commit + timeout {
            if progress.settled { LeaveReason::StuckBatch } else { LeaveReason::NoNewView }
        } else if !leads && now >= self.heartbeat + timeout {
            LeaveReason::Silence
        } else if progress.oldest_request.is_some() && now >= self.request + timeout + bought {
            LeaveReason::StarvedRequest
        } else if progress.oldest_request.is_some()
            && now >= self.request.max(self.forwarded_at) + base / 5
        {
            self.forwarded_at = now;
            return Verdict::Forward;
        } else {
            return Verdict::Wait;
        };
        self.restart(now);
        Verdict::Leave(reason)
    }

    fn restart(&mut self, now: Millis) {
        (self.heartbeat, self.commit, self.request) = (now, now, now);
        self.served_meanwhile = 0;
    }
}
