//! Ways to look inside a running replica.

use super::network::transport::Transport;
use super::{Gauges, Mailboxes};
use crate::crypto::PublicKey;
use std::collections::BTreeMap;
use std::sync::Arc;

/// A handle on a running replica's actors and connections.
#[derive(Clone)]
pub struct Instruments {
    /// One for each actor.
    pub places: Vec<Place>,
    /// For sending probes.
    pub mailboxes: Mailboxes,
    pub(super) transport: Arc<Transport>,
}

/// One of the seven places, and what fills it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Place {
    /// The place's name.
    pub actor: &'static str,
    /// What [`Machine::name`](super::Machine::name) gave.
    pub implementation: &'static str,
    /// Actors with the same number share a thread. The verifier has the number of the pool.
    pub thread: usize,
    /// Its mailbox's running totals.
    pub gauges: Arc<Gauges>,
}

impl Instruments {
    /// The bytes waiting to be sent to each linked peer.
    pub fn peer_backlogs(&self) -> BTreeMap<PublicKey, usize> {
        self.transport.peer_backlogs()
    }

    /// How many clients are connected.
    pub fn client_count(&self) -> usize {
        self.transport.client_count()
    }
}
