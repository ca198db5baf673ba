//! The admin server. It only reads: nothing here can change the service.

use crate::actors::{ReplicaSettings, RunningReplica};
use crate::files::FileError;
use crate::net::{ReplicaState, ReplicaStatus};
use crate::protocol::Lineage;
use actix_web::{App, HttpResponse, HttpServer, web};
use std::net::TcpListener;
use tokio::sync::watch;

type Status = watch::Receiver<Option<(Lineage, ReplicaStatus)>>;

/// The admin port, taken before the replica starts so that a busy one stops the start.
pub struct AdminServer(TcpListener);

impl AdminServer {
    /// Takes the port.
    pub fn bind(settings: &ReplicaSettings) -> Result<AdminServer, FileError> {
        settings.listen("admin_listen", &settings.admin_listen).map(AdminServer)
    }

    /// Serves `replica` on a thread of its own.
    pub fn start(self, replica: &RunningReplica) -> std::io::Result<()> {
        let status = web::Data::new(replica.status());
        let app = move || {
            App::new()
                .app_data(status.clone())
                .route("/healthz", web::get().to(|| async { "ok\n" }))
                .route("/readyz", web::get().to(ready))
                .route("/api/status", web::get().to(report))
        };
        actix::spawn(HttpServer::new(app).workers(1).disable_signals().listen(self.0)?.run());
        Ok(())
    }
}

async fn report(status: web::Data<Status>) -> HttpResponse {
    HttpResponse::Ok().json(status.borrow().as_ref().map(|(_, status)| status))
}

async fn ready(status: web::Data<Status>) -> HttpResponse {
    let state =
        status.borrow().as_ref().map_or(ReplicaState::CatchingUp, |(_, status)| status.state);
    let mut response = if matches!(state, ReplicaState::Active | ReplicaState::Following) {
        HttpResponse::Ok()
    } else {
        HttpResponse::ServiceUnavailable()
    };
    response.body(format!("{}\n", state.as_str()))
}
