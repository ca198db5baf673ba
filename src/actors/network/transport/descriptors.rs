//! Shares out the process's file descriptors, so that no connections can leave the ledger without.

use crate::files::MORE_DESCRIPTORS;
use rustix::process::{Resource, getrlimit};

/// For the threads' runtimes, the listeners, the ledger, the store and the admin server's files.
const FOR_FILES: u64 = 88;
/// A link each way, and a second address being tried.
const FOR_EACH_PEER: u64 = 3;
/// With fewer than this for the three ports, a replica would be of no use.
const MIN_FOR_PORTS: u64 = 18;

/// How many connections of each kind may be open.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ConnectionLimits {
    pub clients: usize,
    /// On the peer port, not yet identified.
    pub handshakes: usize,
    /// Links with keys that are in no configuration: joining replicas, mostly.
    pub strangers: usize,
    pub admin: usize,
    /// The descriptor limit, if it is what holds `clients` below `max_clients`.
    pub short_at: Option<u64>,
}

impl ConnectionLimits {
    /// What this process can afford in a service of so many replicas, or why that is too little.
    pub fn affordable(max_clients: u16, replicas: usize) -> Result<ConnectionLimits, String> {
        let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        // Members may vote more replicas in while this one runs.
        let peers = (replicas as u64).max((limit / 20).min(64));
        let kept = FOR_FILES + FOR_EACH_PEER * peers;
        let spare = limit.saturating_sub(kept);
        if spare < MIN_FOR_PORTS {
            return Err(format!(
                "this process may open only {limit} file descriptors, which is too few for a replica; {MORE_DESCRIPTORS} to {} or more",
                (kept + MIN_FOR_PORTS).next_multiple_of(128) + 128
            ));
        }
        let [handshakes, strangers, admin] =
            [(spare / 6).min(128), (spare / 16).min(32), (spare / 6).min(96)];
        let clients = (spare - handshakes - strangers - admin).min(max_clients.into());
        Ok(ConnectionLimits {
            clients: clients as usize,
            handshakes: handshakes as usize,
            strangers: strangers as usize,
            admin: admin as usize,
            short_at: (clients < max_clients.into()).then_some(limit),
        })
    }

    /// What to tell the operator if descriptors allow fewer clients than `max_clients`.
    pub fn shortage(&self) -> Option<String> {
        self.short_at.map(|limit| {
            format!(
                "the limit of {limit} file descriptors leaves room for only {} clients; {MORE_DESCRIPTORS}",
                self.clients
            )
        })
    }
}
