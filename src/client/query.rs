//! Queries: running a procedure without ordering it.

use super::driver::Command;
use super::{Client, ClientError, Inquiries, InquiryOutput};
use crate::crypto::PublicKey;
use crate::net::{Frame, QueryAnswer};
use crate::protocol::Epoch;
use std::collections::{BTreeMap, BTreeSet};
use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot};
use tokio::time::{Instant, timeout_at};

/// Whoever waits for a query, and the room that it takes among the requests in flight.
type Asker = (oneshot::Sender<Result<QueryAnswer, ClientError>>, OwnedSemaphorePermit);

/// A query on its way to the driver.
pub(super) struct Asked {
    caller: PublicKey,
    procedure: String,
    arguments: String,
    asker: Asker,
}

/// The driver's queries, and who waits for them.
#[derive(Default)]
pub(super) struct Querying {
    pub inquiries: Inquiries,
    askers: BTreeMap<u64, Asker>,
}

impl Client {
    /// Runs a procedure on the committed state, keeping no writes and adding nothing to the ledger.
    /// With up to f replicas faulty, it sees every transaction that had a receipt when it began.
    ///
    /// **A query has no receipt, and nobody can be blamed for a false answer.** For evidence, use
    /// [`call`](Self::call).
    pub async fn query(
        &self,
        procedure: &str,
        arguments: &str,
    ) -> Result<QueryAnswer, ClientError> {
        self.query_as(self.key().public(), procedure, arguments).await
    }

    /// Like [`query`](Self::query), with any key as the procedure's caller.
    pub async fn query_as(
        &self,
        caller: PublicKey,
        procedure: &str,
        arguments: &str,
    ) -> Result<QueryAnswer, ClientError> {
        let deadline = Instant::now() + self.timeout();
        let (sender, answer) = oneshot::channel();
        let asker = (sender, self.wait_for_room(deadline).await?);
        let asked =
            Asked { caller, procedure: procedure.into(), arguments: arguments.into(), asker };
        self.commands.send(Command::Query(asked)).await.map_err(|_| ClientError::Stopped)?;
        let answer = timeout_at(deadline, answer).await.map_err(|_| {
            let if_all_are_up = "every replica is up, so this key may have used up its allowance for queries, or too few replicas can answer them";
            ClientError::NoQuorum(self.overview().trouble_or(if_all_are_up))
        })?;
        answer.map_err(|_| ClientError::Stopped)?
    }
}

impl Querying {
    pub fn begin(&mut self, Asked { caller, procedure, arguments, asker }: Asked) {
        self.askers.insert(self.inquiries.begin(caller, procedure, arguments), asker);
    }

    pub fn forget_abandoned(&mut self) {
        self.askers.retain(|_, (reply, _)| !reply.is_closed());
        self.inquiries.retain(|id| self.askers.contains_key(&id));
    }

    /// A query would end the connection to an `outdated` replica, so those get none.
    pub fn settle(
        &mut self,
        epoch: &Epoch,
        outlets: &BTreeMap<PublicKey, mpsc::Sender<Frame>>,
        outdated: &BTreeSet<PublicKey>,
        now: u64,
    ) {
        for output in self.inquiries.settle(epoch, now) {
            match output {
                InquiryOutput::Send(keys, message) => {
                    let frame = Frame::of(&message);
                    let able = keys.iter().filter(|key| !outdated.contains(key));
                    able.filter_map(|key| outlets.get(key))
                        .for_each(|outlet| drop(outlet.try_send(frame.clone())));
                }
                InquiryOutput::Finished(id, ending) => {
                    if let Some((reply, _)) = self.askers.remove(&id) {
                        drop(reply.send(ending.map_err(ClientError::Refused)));
                    }
                }
            }
        }
        if outdated.len() > epoch.configuration.faults() {
            self.inquiries.retain(|_| false);
            for (reply, _) in std::mem::take(&mut self.askers).into_values() {
                drop(reply.send(Err(ClientError::Outdated)));
            }
        }
    }
}
