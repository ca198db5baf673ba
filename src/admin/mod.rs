//! The admin server: the dashboard, its JSON API, health checks and metrics.
//!
//! It only reads. Actors hand it observations under a brief lock, and it does all formatting on a
//! thread of its own, so no browser can slow consensus.

mod accountability;
mod context;
mod counters;
mod error;
mod governance;
mod guard;
mod ledger;
mod listing;
mod live;
mod metrics;
mod names;
mod observatory;
mod paths;
mod routes;
mod status;
mod succession;

use crate::actors::{DataFolder, ReplicaBuilder, ReplicaSettings, RunningReplica};
use crate::files::FileError;
use actix_web::{App, HttpServer, middleware, web};
use context::Admin;
use observatory::Observatory;
use std::sync::Arc;
use tokio::sync::Semaphore;

/// Slow work that goes on at once. Judging a proof opens files, and descriptors are counted.
const MAX_BLOCKING_THREADS: usize = 4;
/// Questions to actors that may be outstanding, and uploads being read or judged.
const MAX_PROBES: usize = 4;
const MAX_UPLOADS: usize = 2;

/// Checks that the token and the TLS files in `settings` can be used.
pub(crate) fn check(settings: &ReplicaSettings) -> Result<(), FileError> {
    guard::load(settings).map(drop)
}

/// Starts the replica, with the admin server beside it. An actix system must be running.
pub fn start(builder: ReplicaBuilder) -> Result<RunningReplica, FileError> {
    let (settings, parts) = (builder.settings().clone(), builder.parts().clone());
    let (guard, tls) = guard::load(&settings)?;
    let guard = web::Data::new(guard);
    let connections = builder.limits().admin;
    let listener = settings.listen("admin_listen", &settings.admin_listen)?;
    let observatory = Arc::new(Observatory::new(parts.lineage));
    let observer = observatory.clone();
    let replica = builder.observe(move |observation| observer.record(observation)).start();
    let admin = web::Data::new(Admin {
        me: parts.key.public(),
        observatory,
        instruments: replica.instruments(),
        application: parts.application,
        data: DataFolder::at(&settings.data),
        // Streams never end, and must leave room for health checks.
        streams: Arc::new(Semaphore::new(connections / 3)),
        probes: Semaphore::new(MAX_PROBES),
        uploads: Arc::new(Semaphore::new(MAX_UPLOADS)),
    });
    actix::spawn(live::sample_forever(admin.clone()));
    let app = move || {
        App::new()
            .app_data(admin.clone())
            .app_data(guard.clone())
            .wrap(middleware::from_fn(guard::admit))
            .wrap(crate::guard::headers(guard::CONTENT_POLICY))
            .wrap(middleware::from_fn(crate::guard::frame))
            .configure(routes::routes)
    };
    let server = HttpServer::new(app)
        .workers(1)
        .worker_max_blocking_threads(MAX_BLOCKING_THREADS)
        .max_connections(connections)
        .disable_signals();
    let server = match tls {
        Some(tls) => server.listen_rustls_0_23(listener, tls),
        None => server.listen(listener),
    };
    actix::spawn(
        server
            .map_err(|error| {
                FileError::content(&settings.source, format!("`admin_listen`: {error}"))
            })?
            .run(),
    );
    Ok(replica)
}
