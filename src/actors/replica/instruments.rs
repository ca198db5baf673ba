//! Ways to look inside a running replica.

use super::Place;
use super::vitals::{Findings, Vitals};
use crate::actors::network::transport::Transport;
use crate::actors::runtime::Mailboxes;
use crate::crypto::PublicKey;
use std::collections::BTreeMap;
use std::sync::Arc;

/// A handle on a running replica's actors and connections.
#[derive(Clone)]
pub struct Instruments {
    /// One for each actor.
    pub places: Vec<Place>,
    /// The signature pool, whose messages are the actors' chores.
    pub pool: Place,
    /// For sending probes.
    pub mailboxes: Mailboxes,
    pub(super) transport: Arc<Transport>,
    pub(super) vitals: Arc<Vitals>,
}

impl Instruments {
    /// What is wrong outside the machines.
    pub(crate) fn findings(&self) -> Findings {
        self.vitals.findings()
    }

    /// The bytes waiting to be sent to each linked peer.
    pub fn peer_backlogs(&self) -> BTreeMap<PublicKey, usize> {
        self.transport.peer_backlogs()
    }

    /// How many clients are connected.
    pub fn client_count(&self) -> usize {
        self.transport.client_count()
    }
}
