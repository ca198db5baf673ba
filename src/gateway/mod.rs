//! The gateway: HTTP over the client library. `openapi.json` is its contract.
//!
//! One thread holds both the callers' sockets and the replicas', so a call changes threads only to
//! store an idempotency key.

mod admission;
mod bodies;
mod calls;
mod context;
mod feeds;
mod keys;
mod metrics;
mod problem;
mod receipts;
mod relay;
mod routes;
mod status;

pub(crate) use admission::Origin;
pub(crate) use keys::{Keys, Retention};

use crate::client::{Client, ClientOptions};
use crate::crypto::Signer;
use crate::files::MORE_DESCRIPTORS;
use crate::guard::{self, Guard};
use crate::protocol::Lineage;
use actix_web::dev::ServerHandle;
use actix_web::{App, HttpServer, middleware, web};
use context::Gateway;
use rustix::process::{Resource, getrlimit};
use std::io;
use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;

/// For a TLS handshake, and for a request's line and headers.
const HEAD_PATIENCE: Duration = Duration::from_secs(10);
/// For the next request on a connection.
const IDLE_PATIENCE: Duration = Duration::from_secs(30);
/// Connections that are still open so long after a stop are closed.
const SHUTDOWN_SECONDS: u64 = 4;
/// For the runtimes, the keys, the cache and the links to replicas.
const SPARE_DESCRIPTORS: usize = 128;

pub(crate) struct Settings {
    pub lineage: Lineage,
    /// It reads with this key, and signs with it only if it has `keys`.
    pub key: Signer,
    pub client: ClientOptions,
    pub keys: Option<Keys>,
    pub guard: Guard,
    pub origins: Vec<Origin>,
    pub connections: usize,
}

pub(crate) struct Running {
    pub client: Client,
    handle: ServerHandle,
    server: JoinHandle<io::Result<()>>,
    stopping: watch::Sender<bool>,
}

/// An actix system must be running.
pub(crate) async fn start(
    mut settings: Settings,
    listener: TcpListener,
    tls: Option<rustls::ServerConfig>,
) -> io::Result<Running> {
    let connections = affordable(settings.connections);
    settings.connections = connections;
    #[cfg(target_os = "linux")]
    drop_stuck_readers(&listener, settings.client.timeout)?;
    let (settings, (stopping, is_stopping)) = (Arc::new(settings), watch::channel(false));
    let (connected, mut clients) = mpsc::channel(1);
    // This runs once, on the worker's thread, which so gets the client's tasks.
    let app = move || {
        let gateway = Gateway::new(settings.clone(), is_stopping.clone());
        let _ = connected.try_send(gateway.client.clone());
        App::new()
            .app_data(web::Data::new(gateway))
            .wrap(middleware::from_fn(admission::admit))
            .wrap(guard::headers("default-src 'none'; frame-ancestors 'none'"))
            .wrap(middleware::from_fn(guard::frame))
            .configure(routes::routes)
    };
    let server = HttpServer::new(app)
        .workers(1)
        .max_connections(connections)
        .tcp_nodelay(true)
        .tls_handshake_timeout(HEAD_PATIENCE)
        .client_request_timeout(HEAD_PATIENCE)
        .keep_alive(IDLE_PATIENCE)
        // So that a caller who hangs up gives its room back at once.
        .h1_allow_half_closed(false)
        .shutdown_timeout(SHUTDOWN_SECONDS)
        .disable_signals();
    let server = match tls {
        Some(tls) => server.listen_rustls_0_23(listener, tls)?.run(),
        None => server.listen(listener)?.run(),
    };
    let (handle, server) = (server.handle(), tokio::spawn(server));
    match clients.recv().await {
        Some(client) => Ok(Running { client, handle, server, stopping }),
        None => server.await?.and(Err(io::Error::other("the gateway's thread did not start"))),
    }
}

/// actix itself would wait for ever for a caller that takes none of its answer. Accepted sockets
/// inherit this option.
#[cfg(target_os = "linux")]
fn drop_stuck_readers(listener: &TcpListener, timeout: Duration) -> io::Result<()> {
    // Any less, and a few lost packets would do.
    let patience = timeout.clamp(Duration::from_secs(5), Duration::from_secs(3600));
    Ok(rustix::net::sockopt::set_tcp_user_timeout(listener, patience.as_millis() as u32)?)
}

/// So many of the `wanted` connections as there are descriptors for. A feed takes a second one.
fn affordable(wanted: usize) -> usize {
    let limit = getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize);
    let room = (limit.saturating_sub(SPARE_DESCRIPTORS) / 6 * 5).max(8);
    if room < wanted {
        tracing::warn!(
            "the limit of {limit} file descriptors leaves room for only {room} connections; {MORE_DESCRIPTORS}"
        );
    }
    wanted.min(room)
}

impl Running {
    /// Serves until `stop`, and then answers the requests that are under way.
    pub async fn serve_until(mut self, stop: impl Future<Output = ()>) -> io::Result<()> {
        tokio::select! {
            () = stop => {}
            ended = &mut self.server => return ended?,
        }
        self.stopping.send_replace(true);
        self.handle.stop(true).await;
        self.server.await?
    }
}
