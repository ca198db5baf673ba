//! What every handler shares, and how long it may wait.

use super::Settings;
use super::bodies::BodyRoom;
use super::feeds::Seats;
use super::metrics::Metrics;
use super::problem::{Code, Problem};
use super::receipts::Receipts;
use super::relay::BUNDLED_CALLS;
use crate::client::{Client, ClientError};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, sleep, sleep_until};

/// How long a request that is under way may go on after SIGTERM.
const DRAINING: Duration = Duration::from_secs(2);

pub(super) struct Gateway {
    pub settings: Arc<Settings>,
    pub client: Client,
    pub bodies: BodyRoom,
    /// A permit for each call of a bundle in flight.
    pub bundled: Semaphore,
    pub seats: Seats,
    pub receipts: Receipts,
    pub metrics: Metrics,
    stopping: watch::Receiver<bool>,
}

/// When one request must have its answer.
#[derive(Clone, Copy)]
pub(super) struct Deadline<'a> {
    gateway: &'a Gateway,
    at: Instant,
}

impl Gateway {
    pub fn new(settings: Arc<Settings>, stopping: watch::Receiver<bool>) -> Gateway {
        let Settings { lineage, key, client, connections, .. } = &*settings;
        Gateway {
            client: Client::connect_as(lineage.clone(), key.clone(), client.clone()),
            bodies: BodyRoom::default(),
            bundled: Semaphore::new(BUNDLED_CALLS),
            seats: Seats::among(*connections),
            receipts: Receipts::default(),
            metrics: Metrics::new(),
            stopping,
            settings,
        }
    }

    pub fn deadline(&self) -> Deadline<'_> {
        Deadline { gateway: self, at: Instant::now() + self.client.timeout() }
    }

    pub async fn stopping(&self) {
        // Without a sender, the process is ending too.
        let _ = self.stopping.clone().wait_for(|is_stopping| *is_stopping).await;
    }

    pub fn is_stopping(&self) -> bool {
        *self.stopping.borrow()
    }

    /// Why a deadline may have passed.
    pub fn trouble(&self) -> String {
        if self.is_stopping() {
            return "the gateway is stopping".into();
        }
        self.client.overview().trouble_or("every replica is up, so the service is busy")
    }
}

impl Deadline<'_> {
    /// `None` if `work` is not done in time.
    pub async fn wait<T>(self, work: impl Future<Output = T>) -> Option<T> {
        let drained = async {
            self.gateway.stopping().await;
            sleep(DRAINING).await
        };
        tokio::select! {
            biased;
            done = work => Some(done),
            () = sleep_until(self.at) => None,
            () = drained => None,
        }
    }

    /// For what the replicas must answer, and that makes nothing run.
    pub async fn ask<T>(
        self,
        question: impl Future<Output = Result<T, ClientError>>,
    ) -> Result<T, Problem> {
        let late = || Err(ClientError::NoQuorum(self.gateway.trouble()));
        Ok(self.wait(question).await.unwrap_or_else(late)?)
    }

    /// For a permit of one of the gateway's own limits, which is on `what`.
    pub async fn queue<T, E>(
        self,
        permit: impl Future<Output = Result<T, E>>,
        what: &str,
    ) -> Result<T, Problem> {
        self.wait(permit).await.and_then(Result::ok).ok_or_else(|| {
            Problem::new(Code::Busy, format!("too many {what} are under way; try again later"))
        })
    }
}
