//! Tells a key that is in use twice from ordinary reconnections.
//!
//! A replica keeps one incoming link for each key. Two holders of a key therefore displace each
//! other without end: their peers see links replaced, and they see their own links cut short.

use crate::crypto::PublicKey;
use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

/// A bad network replaces a link only after 4 s of silence, so it cannot reach this rate.
const SUSPICIOUS: usize = 8;
const WINDOW: Duration = Duration::from_secs(12);

/// When each replica's last few links ended early.
#[derive(Default)]
pub(super) struct Churn(BTreeMap<PublicKey, VecDeque<Instant>>);

impl Churn {
    pub fn note(&mut self, key: PublicKey) {
        let times = self.0.entry(key).or_default();
        times.truncate(SUSPICIOUS - 1);
        times.push_front(Instant::now());
    }

    pub fn suspects(&self) -> impl Iterator<Item = PublicKey> {
        let is_rapid = |times: &VecDeque<Instant>| {
            times.get(SUSPICIOUS - 1).is_some_and(|oldest| oldest.elapsed() < WINDOW)
        };
        self.0.iter().filter(move |(_, times)| is_rapid(times)).map(|(key, _)| *key)
    }
}
