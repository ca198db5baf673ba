//! The wait after a start. A replica that was restored from a backup could contradict what it has
//! forgotten, so it first asks its peers for the latest of its signatures.

use crate::actors::messages::Millis;
use crate::crypto::PublicKey;
use crate::protocol::Epoch;
use std::collections::BTreeSet;

/// Once a quorum has answered, the other peers get this share of a timeout, since only one of them
/// may hold the signature.
const GRACES_PER_TIMEOUT: u64 = 10;

/// Who has answered in this configuration since the start.
#[derive(Default)]
pub(super) struct Recall {
    answered: BTreeSet<PublicKey>,
    quorum_since: Option<Millis>,
}

impl Recall {
    pub fn awaits(&self, peer: &PublicKey) -> bool {
        !self.answered.contains(peer)
    }

    pub fn note_answer(&mut self, peer: PublicKey) {
        self.answered.insert(peer);
    }

    pub fn is_over(&mut self, epoch: &Epoch, now: Millis) -> bool {
        let (configuration, heard) = (&epoch.configuration, 1 + self.answered.len());
        let grace = configuration.settings.view_timeout_ms / GRACES_PER_TIMEOUT;
        heard == configuration.replicas.len()
            || heard >= configuration.quorum()
                && now >= *self.quorum_since.get_or_insert(now) + grace
    }
}
