//! What other replicas last said about themselves. Any f of them may be lying.

use crate::actors::messages::Millis;
use crate::actors::runtime::Now;
use crate::crypto::PublicKey;
use crate::net::{Heartbeat, Release};
use crate::protocol::{Epoch, SeqNo};
use std::collections::BTreeMap;

pub(super) struct Peer {
    pub heartbeat: Heartbeat,
    pub heard_at: Millis,
    /// Its clock minus ours.
    pub clock_lead: i64,
    /// By how many batches it was behind us then.
    pub behind: u64,
    /// When it last said that it cannot vote.
    pub abstained_at: Option<Millis>,
    /// What it last said that it runs, and when.
    release: Option<(Release, Millis)>,
    /// Until when its pleas for help are ignored.
    quiet_until: Millis,
}

impl Peer {
    /// Format 1 never does.
    pub fn has_said_release(&self, since: Millis) -> bool {
        self.release.is_some_and(|(_, at)| at >= since)
    }
}

/// Only replicas of some configuration are recorded, which bounds the table.
#[derive(Default)]
pub(super) struct Peers(BTreeMap<PublicKey, Peer>);

impl Peers {
    pub fn record(&mut self, key: PublicKey, heartbeat: Heartbeat, committed: SeqNo, now: Now) {
        let clock_lead = (i128::from(heartbeat.clock) - i128::from(now.wall))
            .clamp(-i128::from(i64::MAX), i64::MAX.into()) as i64;
        let earlier = self.0.get(&key);
        let (quiet_until, abstained_at, release) = earlier
            .map_or((0, None, None), |peer| (peer.quiet_until, peer.abstained_at, peer.release));
        self.0.insert(
            key,
            Peer {
                heartbeat,
                heard_at: now.monotonic,
                clock_lead,
                behind: (committed - heartbeat.committed.0).0,
                abstained_at,
                release,
                quiet_until,
            },
        );
    }

    pub fn note_abstention(&mut self, key: &PublicKey, now: Millis) {
        self.0.entry(*key).and_modify(|peer| peer.abstained_at = Some(now));
    }

    pub fn note_release(&mut self, key: &PublicKey, release: Release, now: Millis) {
        self.0.entry(*key).and_modify(|peer| peer.release = Some((release, now)));
    }

    /// What `key` runs, if it was heard from at `since` or later. Format 1 does not say.
    pub fn release(&self, key: &PublicKey, since: Millis) -> Option<Release> {
        let peer = self.0.get(key).filter(|peer| peer.heard_at >= since)?;
        let said = peer.release.filter(|(_, at)| *at >= since);
        Some(said.map_or(Release::FORMAT_1, |(release, _)| release))
    }

    pub fn get(&self, key: &PublicKey) -> Option<&Peer> {
        self.0.get(key)
    }

    /// Whether to resend to `key` now. If so, it is not helped again for `pause`.
    pub fn may_help(&mut self, key: &PublicKey, now: Millis, pause: Millis) -> bool {
        self.0
            .get_mut(key)
            .filter(|peer| now >= peer.quiet_until)
            .map(|peer| peer.quiet_until = now + pause)
            .is_some()
    }

    /// Those heard from at `since` or later.
    pub fn live(&self, since: Millis) -> impl Iterator<Item = (&PublicKey, &Peer)> {
        self.0.iter().filter(move |(_, peer)| peer.heard_at >= since)
    }

    /// The highest `value` that f+1 live replicas of `epoch` reach, and so one correct one.
    pub fn vouched<T: Ord>(
        &self,
        epoch: &Epoch,
        since: Millis,
        value: impl Fn(&Peer) -> T,
    ) -> Option<T> {
        let members =
            self.live(since).filter(|(key, _)| epoch.configuration.replica_id(key).is_some());
        let mut values: Vec<T> = members.map(|(_, peer)| value(peer)).collect();
        values.sort();
        values.into_iter().nth_back(epoch.configuration.faults())
    }
}
