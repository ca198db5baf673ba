//! Connections between replicas. Each dials the others, and either connection carries both ways,
//! so a replica that nobody dials yet, or any more, is still answered.

use super::{Links, Outlet, Transport, accept};
use crate::actors::messages::ToNetwork;
use crate::crypto::PublicKey;
use crate::net::{
    Connection, ConnectionError, Contact, MAX_CLIENT_FRAME_BYTES, MAX_FRAME_BYTES, PeerMessage,
    Reminder,
};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;

/// Idle links carry an empty frame every second, so this much silence means a dead one.
const PATIENCE: Duration = Duration::from_secs(4);
const FIRST_REDIAL: Duration = Duration::from_millis(20);
const SLOWEST_REDIAL: Duration = Duration::from_millis(500);

type Table = fn(&mut Links) -> &mut BTreeMap<PublicKey, Outlet>;

impl Transport {
    pub(super) async fn accept_peers(self: Arc<Self>, listener: TcpListener) {
        let slots = Arc::new(Semaphore::new(self.limits.handshakes));
        loop {
            let ((socket, slot), transport) =
                (accept(&listener, &slots, || ()).await, self.clone());
            tokio::spawn(async move {
                let accepted = transport.endpoint.accept(socket).await;
                drop(slot);
                let ending = match accepted {
                    Ok(connection) if transport.has_room_for(&connection.key) => {
                        transport.note_arrival(connection.key);
                        transport.link(connection, |links| &mut links.accepted).await
                    }
                    Ok(_) => std::io::Error::other("too many strangers are connected").into(),
                    Err(error) => error,
                };
                tracing::debug!("an incoming peer connection ended: {ending}");
            });
        }
    }

    fn has_room_for(&self, key: &PublicKey) -> bool {
        let links = self.links();
        links.known.contains(key)
            || links.accepted.keys().filter(|other| !links.known.contains(other)).count()
                < self.limits.strangers
    }

    fn note_arrival(&self, key: PublicKey) {
        let mut links = self.links();
        if links.known.contains(&key) && links.accepted.contains_key(&key) {
            links.displaced.note(key);
        }
    }

    /// Keeps one dialling task for each contact.
    pub(super) async fn dial_contacts(self: Arc<Self>) {
        let mut contacts = self.contacts.subscribe();
        let mut tasks: BTreeMap<Contact, JoinHandle<()>> = BTreeMap::new();
        loop {
            let wanted = contacts.borrow_and_update().clone();
            for (_, task) in
                tasks.extract_if(.., |contact, _| !wanted.contains(contact)).collect::<Vec<_>>()
            {
                task.abort();
                // Waiting for it to end closes its outlet.
                let _ = task.await;
            }
            self.links().dialled.retain(|_, outlet| !outlet.is_closed());
            for contact in wanted {
                tasks
                    .entry(contact.clone())
                    .or_insert_with(|| tokio::spawn(self.clone().dial(contact)));
            }
            if contacts.changed().await.is_err() {
                return;
            }
        }
    }

    async fn dial(self: Arc<Self>, contact: Contact) {
        let (mut pause, mut last_complaint) = (FIRST_REDIAL, String::new());
        loop {
            let ending = match self.endpoint.connect(&contact.address, contact.key).await {
                // The same peer is also dialled under its own address.
                Ok(connection)
                    if contact.key.is_none()
                        && self.links().dialled.contains_key(&connection.key) =>
                {
                    // Each try displaces that link at the peer, so there is none while it lasts.
                    let key = connection.key;
                    drop(connection);
                    loop {
                        tokio::time::sleep(PATIENCE).await;
                        if !self.links().dialled.contains_key(&key) {
                            break;
                        }
                    }
                    continue;
                }
                Ok(connection) => {
                    tracing::info!("connected to {}", contact.address);
                    last_complaint.clear();
                    let began = Instant::now();
                    let ending = self.link(connection, |links| &mut links.dialled).await;
                    if began.elapsed() >= PATIENCE {
                        pause = FIRST_REDIAL;
                    } else if let Some(key) = contact.key {
                        self.links().cut_short.note(key);
                    }
                    ending
                }
                Err(error) => error,
            };
            if std::mem::replace(&mut last_complaint, ending.to_string()) != last_complaint {
                tracing::info!("no connection to {}: {ending}", contact.address);
            }
            tokio::time::sleep(pause).await;
            pause = SLOWEST_REDIAL.min(2 * pause);
        }
    }

    /// Carries messages both ways until the connection ends, and says why it did.
    async fn link(&self, connection: Connection, table: Table) -> ConnectionError {
        let Connection { key, mut reader, writer } = connection;
        let (outlet, drain) = Outlet::new(Arc::default(), reader.revision());
        table(&mut self.links()).insert(key, outlet);
        let read = async {
            self.deliver(ToNetwork::PeerConnected(key)).await;
            loop {
                let limit = if self.links().known.contains(&key) {
                    MAX_FRAME_BYTES
                } else {
                    MAX_CLIENT_FRAME_BYTES
                };
                match reader.receive(limit, PATIENCE).await {
                    Ok(message) => {
                        let implied = implied_reminder(&message, reader.revision());
                        for message in std::iter::once(message).chain(implied) {
                            self.deliver(ToNetwork::FromPeer(key, message)).await
                        }
                    }
                    Err(error) => return error,
                }
            }
        };
        let ending = tokio::select! { error = read => error, error = drain.pour(writer) => error };
        table(&mut self.links()).retain(|_, outlet| !outlet.is_closed());
        ending
    }
}

/// A format-1 peer cannot be asked what it holds of our signatures, so its heartbeat is its answer.
fn implied_reminder(message: &PeerMessage, revision: u32) -> Option<PeerMessage> {
    let PeerMessage::Heartbeat(heartbeat) = message else { return None };
    let reminder = Reminder { epoch: heartbeat.epoch, ..Reminder::default() };
    Some(PeerMessage::Reminder(Box::new(reminder)))
        .filter(|reminder| revision < reminder.revision())
}
