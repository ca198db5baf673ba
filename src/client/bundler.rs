//! Gathers concurrent calls into bundles. No timer is involved: a call goes at once unless several
//! requests are under way, and bundles grow while they are.

use super::many::next_size;
use super::{Answer, Client, ClientError};
use crate::protocol::limits::MAX_BUNDLE_CALLS;
use std::sync::Arc;
use tokio::sync::{Semaphore, mpsc, oneshot};

/// Requests under way at once. When all are full bundles, they fill the pipeline.
const MAX_UNDER_WAY: usize = 8;

/// A procedure and its arguments, and whoever waits for the answer.
type Call = ((String, String), oneshot::Sender<Result<Answer, ClientError>>);

#[derive(Clone)]
pub(super) struct Bundler(mpsc::Sender<Call>);

impl Bundler {
    /// Sends through `client`, until every clone has been dropped.
    pub fn start(client: Client) -> Bundler {
        let (sender, mut queue) = mpsc::channel(MAX_BUNDLE_CALLS);
        tokio::spawn(async move {
            let places = Arc::new(Semaphore::new(MAX_UNDER_WAY));
            while let Ok(place) = places.clone().acquire_owned().await {
                let (client, mut calls) = (client.clone(), Vec::new());
                if queue.recv_many(&mut calls, MAX_BUNDLE_CALLS).await == 0 {
                    return;
                }
                tokio::spawn(async move {
                    send(&client, calls).await;
                    drop(place);
                });
            }
        });
        Bundler(sender)
    }

    pub async fn call(&self, procedure: &str, arguments: &str) -> Result<Answer, ClientError> {
        let (caller, answer) = oneshot::channel();
        let call = ((procedure.into(), arguments.into()), caller);
        self.0.send(call).await.map_err(|_| ClientError::Stopped)?;
        answer.await.map_err(|_| ClientError::Stopped)?
    }
}

/// The calls were concurrent, so those that do not fit one request go side by side.
async fn send(client: &Client, mut calls: Vec<Call>) {
    let mut most = MAX_BUNDLE_CALLS;
    while !calls.is_empty() {
        let mut sent = Vec::new();
        calls.retain(|(_, caller)| !caller.is_closed());
        while !calls.is_empty() {
            let texts: Vec<_> =
                calls.iter().take(most).map(|((name, text), _)| (name, text)).collect();
            let request = client.sign_many(&texts).await;
            let group: Vec<Call> =
                calls.drain(..request.as_ref().map_or(texts.len(), |it| it.calls())).collect();
            sent.push((async { client.send(request?).await }.await, group));
        }
        for (submitted, group) in sent {
            match async { submitted?.answer().await }.await {
                Ok(answer) => {
                    let (ran, mut group) = (answer.each(), group.into_iter());
                    if ran.len() < group.len() {
                        most = next_size(ran.len());
                    }
                    ran.zip(&mut group)
                        .for_each(|(answer, (_, caller))| drop(caller.send(Ok(answer))));
                    calls.extend(group);
                }
                Err(error) => {
                    group.into_iter().for_each(|(_, caller)| drop(caller.send(Err(error.clone()))))
                }
            }
        }
    }
}
