//! Clients' connections.

use super::{Outlet, Transport, accept};
use crate::actors::messages::{ConnectionId, ToNetwork};
use crate::net::{Connection, ConnectionError, MAX_CLIENT_FRAME_BYTES};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;

/// A client that sends nothing for this long, not even an empty frame, is disconnected.
const PATIENCE: Duration = Duration::from_secs(60);

impl Transport {
    pub(super) async fn accept_clients(self: Arc<Self>, listener: TcpListener) {
        let slots = Arc::new(Semaphore::new(self.limits.clients));
        let count_refusal = || {
            self.clients_turned_away.fetch_add(1, Relaxed);
        };
        for id in (0..).map(ConnectionId) {
            let ((socket, slot), transport) =
                (accept(&listener, &slots, count_refusal).await, self.clone());
            tokio::spawn(async move {
                let ending = transport.serve_client(id, socket).await;
                tracing::debug!("a client's connection ended: {ending}");
                drop(slot);
            });
        }
    }

    async fn serve_client(&self, id: ConnectionId, socket: TcpStream) -> ConnectionError {
        let Connection { key, mut reader, writer } = match self.endpoint.accept(socket).await {
            Ok(connection) => connection,
            Err(error) => return error,
        };
        let (outlet, drain) = Outlet::new(self.client_backlog.clone(), reader.revision());
        self.links().clients.insert(id, outlet);
        let read = async {
            loop {
                match reader.receive(MAX_CLIENT_FRAME_BYTES, PATIENCE).await {
                    Ok(message) => self.deliver(ToNetwork::FromClient(id, key, message)).await,
                    Err(error) => return error,
                }
            }
        };
        let ending = tokio::select! { error = read => error, error = drain.pour(writer) => error };
        self.links().clients.remove(&id);
        self.deliver(ToNetwork::ClientGone(id)).await;
        ending
    }
}
