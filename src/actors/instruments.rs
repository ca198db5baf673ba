//! Ways to look inside a running replica.

use super::network::transport::Transport;
use super::vitals::{Findings, Vitals};
use super::{Gauges, Mailboxes};
use crate::crypto::PublicKey;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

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

/// One of the seven places, and what fills it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Place {
    /// The place's name.
    pub actor: &'static str,
    /// What [`Machine::name`](super::Machine::name) gave.
    pub implementation: &'static str,
    /// Actors with the same number share a thread.
    pub thread: usize,
    /// Its mailbox's running totals.
    pub gauges: Arc<Gauges>,
    pub(super) pulse: Arc<Pulse>,
}

/// An actor's signs of life. Even an idle one takes a step at every tick.
#[derive(Debug, Default)]
pub(super) struct Pulse {
    pub steps: AtomicU64,
    pub in_turn: AtomicBool,
    /// With no step for this long, the actor counts as stuck.
    pub patience: Duration,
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
