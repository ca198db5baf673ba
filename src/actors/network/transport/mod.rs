//! The sockets: listening, dialling, reconnecting, and a bounded queue in front of each connection.

mod churn;
mod clients;
mod descriptors;
mod outlet;
mod peers;

pub(crate) use descriptors::ConnectionLimits;

use crate::actors::messages::{ConnectionId, ToNetwork, Transmit};
use crate::actors::runtime::Mailbox;
use crate::crypto::PublicKey;
use crate::net::{Contact, Endpoint, Frame};
use churn::Churn;
use outlet::Outlet;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};

/// All the connections of one replica.
pub(in crate::actors) struct Transport {
    endpoint: Endpoint,
    limits: ConnectionLimits,
    /// Set before any task starts.
    network: OnceLock<Mailbox<ToNetwork>>,
    links: Mutex<Links>,
    contacts: watch::Sender<BTreeSet<Contact>>,
    /// Bytes queued for all clients together.
    client_backlog: Arc<AtomicUsize>,
    clients_turned_away: AtomicU64,
}

#[derive(Default)]
struct Links {
    /// The connection that we made to each peer, and the one that it made to us.
    dialled: BTreeMap<PublicKey, Outlet>,
    accepted: BTreeMap<PublicKey, Outlet>,
    clients: BTreeMap<ConnectionId, Outlet>,
    known: BTreeSet<PublicKey>,
    /// Incoming links that a newer one replaced, and links of ours that the peer soon closed.
    displaced: Churn,
    cut_short: Churn,
}

impl Transport {
    pub fn new(endpoint: Endpoint, limits: ConnectionLimits) -> Arc<Transport> {
        Arc::new(Transport {
            endpoint,
            limits,
            network: OnceLock::new(),
            links: Mutex::default(),
            contacts: watch::Sender::default(),
            client_backlog: Arc::default(),
            clients_turned_away: AtomicU64::new(0),
        })
    }

    /// Serves both ports and keeps dialling, for as long as the runtime lives.
    pub async fn run(
        self: Arc<Self>,
        network: Mailbox<ToNetwork>,
        peers: TcpListener,
        clients: TcpListener,
    ) {
        self.network.get_or_init(|| network);
        tokio::join!(
            self.clone().accept_peers(peers),
            self.clone().accept_clients(clients),
            self.clone().dial_contacts()
        );
    }

    pub fn obey(&self, command: Transmit) {
        match command {
            Transmit::Peers(keys, message) => {
                let (frame, revision, links) =
                    (Frame::of(&message), message.revision(), self.links());
                let keys = keys.unwrap_or_else(|| {
                    links
                        .dialled
                        .keys()
                        .chain(links.accepted.keys().filter(|key| !links.dialled.contains_key(key)))
                        .copied()
                        .collect()
                });
                keys.iter()
                    .filter_map(|key| links.dialled.get(key).or(links.accepted.get(key)))
                    .filter(|outlet| outlet.revision >= revision)
                    .for_each(|outlet| outlet.push(frame.clone()));
            }
            Transmit::Client(client, message) => {
                if let Some(outlet) = self.links().clients.get(&client) {
                    outlet.push(Frame::of(&message));
                }
            }
            Transmit::Clients(clients, message) => {
                let (frame, links) = (Frame::of(&message), self.links());
                let outlets = clients.iter().filter_map(|client| links.clients.get(client));
                outlets.for_each(|outlet| outlet.push(frame.clone()));
            }
            Transmit::Dial { contacts, known } => {
                self.links().known = known.into_iter().collect();
                self.contacts.send_replace(contacts.into_iter().collect());
            }
        }
    }

    /// The bytes waiting for each linked peer.
    pub fn peer_backlogs(&self) -> BTreeMap<PublicKey, usize> {
        let links = self.links();
        links
            .accepted
            .iter()
            .chain(&links.dialled)
            .map(|(key, outlet)| (*key, outlet.backlog()))
            .collect()
    }

    pub fn client_count(&self) -> usize {
        self.links().clients.len()
    }

    pub fn clients_turned_away(&self) -> u64 {
        self.clients_turned_away.load(Relaxed)
    }

    /// The replicas' keys that two processes seem to hold. Ours is `me`.
    pub fn keys_in_use_twice(&self, me: PublicKey) -> BTreeSet<PublicKey> {
        let peers = self.contacts.borrow().iter().filter(|contact| contact.key.is_some()).count();
        let links = self.links();
        // A few peers that hang up on us may be at fault themselves.
        let is_displaced = 2 * links.cut_short.suspects().count() > peers;
        links.displaced.suspects().chain(is_displaced.then_some(me)).collect()
    }

    fn links(&self) -> MutexGuard<'_, Links> {
        self.links.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Hands `message` to the network actor, then lets it and the other connections have a turn.
    async fn deliver(&self, message: ToNetwork) {
        self.network.get().expect("set before any task starts").send(message);
        tokio::task::yield_now().await;
    }
}

/// The next connection for which there is a free slot. Others are closed at once.
async fn accept(
    listener: &TcpListener,
    slots: &Arc<Semaphore>,
    on_refusal: impl Fn(),
) -> (TcpStream, OwnedSemaphorePermit) {
    loop {
        match listener.accept().await {
            Ok((socket, _)) => match slots.clone().try_acquire_owned() {
                Ok(slot) => return (socket, slot),
                Err(_) => {
                    tracing::debug!("refused a connection: too many are open");
                    on_refusal();
                }
            },
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(200)).await;
            }
        }
    }
}
