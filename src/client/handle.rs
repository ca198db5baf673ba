//! The client as applications see it.

use super::bundler::Bundler;
use super::driver::{Command, Driver};
use super::error::ALL_GONE;
use super::many::{Support, can_share};
use super::{Answer, ClientError, Session};
use crate::crypto::{Digest, PublicKey, SecretKey, SignError, Signer, random_bytes};
use crate::net::{ClientMessage, Endpoint, ReplicaState, ReplicaStatus, ServerMessage};
use crate::protocol::{Handover, Index, Lineage, Receipt, Refusal, Request, RequestBody, Salt};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot, watch};
use tokio::time::{Instant, sleep, timeout, timeout_at};

/// Calls in flight. Further ones wait for room.
const MAX_IN_FLIGHT: usize = 1 << 14;
/// How long one replica gets to answer a query.
const QUERY_PATIENCE: Duration = Duration::from_secs(2);
const QUERY_PAUSE: Duration = Duration::from_millis(25);

/// How a [`Client`] behaves.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ClientOptions {
    /// How long a call keeps reconnecting and retrying.
    pub timeout: Duration,
    /// Further client addresses at which to ask for the current configuration.
    pub addresses: Vec<String>,
    /// Whether "busy" from f+1 replicas ends a call, rather than delaying it. The request may still run.
    pub give_up_when_busy: bool,
    /// Whether concurrent [calls](Client::call) share a signature. A lone one still goes at once, by itself.
    /// Release 0.1.0 cannot read the receipt of a call in a bundle.
    pub bundle: bool,
}

/// What a client knows of the service.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Overview {
    /// The configurations verified so far.
    pub lineage: Lineage,
    /// Each replica's last status, or why it cannot be reached.
    pub replicas: BTreeMap<PublicKey, Result<ReplicaStatus, String>>,
    /// The `min_index` for a new request, once a quorum has reported.
    pub min_index: Option<Index>,
    /// Why no replica is connected, if that is the fault of our own agent.
    pub(crate) unsigned: Option<SignError>,
}

/// A connection to a service. Clones share it, and their calls are pipelined.
#[derive(Clone)]
pub struct Client {
    key: Signer,
    timeout: Duration,
    pub(super) commands: mpsc::Sender<Command>,
    room: Arc<Semaphore>,
    support: Arc<Support>,
    bundler: Option<Bundler>,
    overview: watch::Receiver<Overview>,
}

/// A request on its way. Dropping this stops the retries, but the request may still run.
pub struct Submitted {
    reply: oneshot::Receiver<Result<Answer, Refusal>>,
    deadline: Instant,
    overview: watch::Receiver<Overview>,
}

impl Default for ClientOptions {
    fn default() -> ClientOptions {
        ClientOptions {
            timeout: Duration::from_secs(30),
            addresses: Vec::new(),
            give_up_when_busy: false,
            bundle: false,
        }
    }
}

impl Overview {
    /// Each current replica, with what is known of it.
    pub fn current(
        &self,
    ) -> impl Iterator<Item = (&crate::protocol::Replica, Option<&Result<ReplicaStatus, String>>)>
    {
        self.lineage
            .current()
            .configuration
            .replicas
            .iter()
            .map(|replica| (replica, self.replicas.get(&replica.key)))
    }

    /// What seems to be wrong, in a few words.
    pub(super) fn trouble(&self) -> String {
        self.trouble_or(
            "every replica is up, so the service is busy or the request's min_index is still ahead",
        )
    }

    pub(crate) fn trouble_or(&self, if_all_are_up: &str) -> String {
        if let Some(error) = &self.unsigned {
            return error.to_string();
        }
        let describe = |(replica, status): (
            &crate::protocol::Replica,
            Option<&Result<ReplicaStatus, String>>,
        )| match status {
            Some(Ok(status)) if status.state == ReplicaState::Active => None,
            Some(Ok(status)) => Some(format!("{} reports {}", replica.name, status.state.as_str())),
            Some(Err(reason)) => Some(format!("{} at {reason}", replica.name)),
            None => Some(format!("{} has not answered", replica.name)),
        };
        let troubles: Vec<String> = self.current().filter_map(describe).collect();
        if troubles.is_empty() {
            if_all_are_up.into()
        } else if self.current().any(|(_, status)| status.is_some_and(Result::is_ok)) {
            troubles.join("; ")
        } else {
            troubles.join("; ") + "; " + ALL_GONE
        }
    }
}

impl Submitted {
    /// Waits for the verified answer.
    pub async fn answer(self) -> Result<Answer, ClientError> {
        let reply = timeout_at(self.deadline, self.reply)
            .await
            .map_err(|_| ClientError::Timeout(self.overview.borrow().trouble()))?;
        reply.map_err(|_| ClientError::Stopped)?.map_err(ClientError::Refused)
    }
}

impl Client {
    /// Starts connecting, as `key`, to the service of `lineage`. A tokio runtime must be running.
    pub fn connect(lineage: Lineage, key: Arc<SecretKey>, options: ClientOptions) -> Client {
        Client::connect_as(lineage, key.into(), options)
    }

    /// The same, for a key that may be in an agent. That signs each handshake and each request.
    pub fn connect_as(lineage: Lineage, key: Signer, options: ClientOptions) -> Client {
        let (commands, inbox) = mpsc::channel(MAX_IN_FLIGHT);
        let (publisher, overview) = watch::channel(Overview {
            lineage: lineage.clone(),
            replicas: BTreeMap::new(),
            min_index: None,
            unsigned: None,
        });
        let endpoint = Endpoint::of(&key, *lineage.service());
        tokio::spawn(
            Driver::new(
                Session::new(lineage, options.give_up_when_busy),
                endpoint,
                options.addresses,
                publisher,
            )
            .run(inbox),
        );
        let client = Client {
            // Less than the whole, so that a stuck agent is named before a caller's own deadline passes.
            key: key.within(options.timeout / 10 * 9),
            timeout: options.timeout,
            commands,
            room: Arc::new(Semaphore::new(MAX_IN_FLIGHT)),
            support: Arc::default(),
            bundler: None,
            overview,
        };
        Client { bundler: options.bundle.then(|| Bundler::start(client.clone())), ..client }
    }

    /// Signs and sends a request, and waits for its verified answer. After a
    /// [`Timeout`](ClientError::Timeout) the outcome is unknown; to be able to find it out, use
    /// [`sign`](Self::sign) and [`submit`](Self::submit).
    pub async fn call(&self, procedure: &str, arguments: &str) -> Result<Answer, ClientError> {
        let Some(bundler) = self.bundler.as_ref().filter(|_| can_share(procedure, arguments))
        else {
            return self.submit(self.sign(procedure, arguments).await?).await;
        };
        self.min_index().await?;
        timeout(self.timeout, bundler.call(procedure, arguments))
            .await
            .map_err(|_| ClientError::Timeout(self.overview.borrow().trouble()))?
    }

    /// Signs a request that will run after every one that this client has a receipt for.
    pub async fn sign(&self, procedure: &str, arguments: &str) -> Result<Request, ClientError> {
        self.sign_at(procedure, arguments, self.min_index().await?).await
    }

    /// The same with any `min_index`. It needs no connection.
    pub(crate) async fn sign_at(
        &self,
        procedure: &str,
        arguments: &str,
        min_index: Index,
    ) -> Result<Request, ClientError> {
        let body = self.body(procedure, arguments, min_index);
        Ok(self.key.apart(|key| body.try_sign(key)).await?)
    }

    /// Signs a request with any key and any `min_index`. It needs no connection.
    pub fn sign_with(
        &self,
        key: &SecretKey,
        procedure: &str,
        arguments: &str,
        min_index: Index,
    ) -> Request {
        RequestBody { client: key.public(), ..self.body(procedure, arguments, min_index) }.sign(key)
    }

    /// A new request of this client's, still to be signed.
    pub(crate) fn body(&self, procedure: &str, arguments: &str, min_index: Index) -> RequestBody {
        RequestBody {
            service: self.service(),
            client: self.key.public(),
            procedure: procedure.into(),
            arguments: arguments.into(),
            min_index,
            salt: Salt(random_bytes()),
        }
    }

    /// The `min_index` for a new request. The first time, this waits for a quorum of replicas.
    pub async fn min_index(&self) -> Result<Index, ClientError> {
        let known = self.overview.borrow().min_index;
        let overview = match known {
            Some(index) => return Ok(index),
            None => {
                let is_settled = |it: &Overview| it.min_index.is_some() || it.unsigned.is_some();
                self.wait_until(self.timeout, is_settled).await
            }
        };
        overview.min_index.ok_or_else(|| match overview.unsigned.clone() {
            Some(error) => error.into(),
            None => ClientError::NoQuorum(overview.trouble()),
        })
    }

    /// The `min_index` as it stands, which is 0 until [`min_index`](Self::min_index) has succeeded.
    pub(super) fn known_min_index(&self) -> Index {
        self.overview.borrow().min_index.unwrap_or_default()
    }

    /// Sends a signed request, and waits for its answer. However often it is sent, it runs once.
    /// For a bundle, the answer is the first call's, and [`Answer::each`] gives them all.
    pub async fn submit(&self, request: Request) -> Result<Answer, ClientError> {
        self.send(request).await?.answer().await
    }

    /// Sends a signed request, waiting only for room among those in flight.
    pub async fn send(&self, request: Request) -> Result<Submitted, ClientError> {
        self.enqueue(request, false).await
    }

    /// The answer to a request if it has run, and `NotFound` if not. This never makes it run.
    pub async fn find(&self, request: Request) -> Result<Answer, ClientError> {
        self.enqueue(request, true).await?.answer().await
    }

    /// The verified receipt of any committed transaction.
    pub async fn receipt(&self, index: Index) -> Result<Receipt, ClientError> {
        self.check_index(index)?;
        let mut batches = BTreeMap::new();
        let receipt = self.ask_any(ClientMessage::FetchReceipt(index), |from, answer, lineage| {
            let ServerMessage::Receipt(_, receipt) = answer else { return Err(Refusal::Busy) };
            let receipt = receipt?;
            if receipt.index != index || receipt.verify(lineage).is_err() {
                return Err(Refusal::Busy);
            }
            let id = receipt.header.id();
            batches.insert(from, id);
            let replicas = lineage.current().configuration.replicas.iter();
            let witnesses = replicas.filter(|replica| batches.get(&replica.key) == Some(&id));
            let enough =
                witnesses.count() >= lineage.witnesses_for(&receipt.header, &receipt.commit);
            enough.then_some(*receipt).ok_or(Refusal::Busy)
        });
        let receipt = receipt.await?;
        self.learn(receipt.handovers.clone()).await;
        Ok(receipt)
    }

    /// Refuses an index that only a predecessor's ledger has.
    pub(crate) fn check_index(&self, index: Index) -> Result<(), ClientError> {
        let first = self.overview.borrow().lineage.first_index();
        if (Index(1)..first).contains(&index) {
            Err(ClientError::BeforeSuccession(first))
        } else {
            Ok(())
        }
    }

    pub(super) fn service(&self) -> Digest {
        *self.overview.borrow().lineage.service()
    }

    pub(super) fn support(&self) -> &Support {
        &self.support
    }

    /// The key that it connects and signs with.
    pub(crate) fn key(&self) -> &Signer {
        &self.key
    }

    /// How long a call or a query keeps trying.
    pub(crate) fn timeout(&self) -> Duration {
        self.timeout
    }

    /// Moves on to the configurations that these handovers lead to, as far as they verify.
    pub(crate) async fn learn(&self, handovers: Vec<Handover>) {
        // This fails only once the runtime has stopped.
        let _ = self.commands.send(Command::Learn(handovers)).await;
    }

    /// What is known of the service right now.
    pub fn overview(&self) -> Overview {
        self.overview.borrow().clone()
    }

    /// The overview once each current replica has answered or failed once, or after `patience`.
    pub async fn survey(&self, patience: Duration) -> Overview {
        self.wait_until(patience, |overview| {
            let epoch = overview.lineage.current().number;
            overview.current().all(|(_, status)| {
                status
                    .is_some_and(|status| !status.as_ref().is_ok_and(|status| status.epoch > epoch))
            })
        })
        .await
    }

    /// The overview once `condition` holds of it, or after `patience`.
    pub async fn wait_until(
        &self,
        patience: Duration,
        condition: impl FnMut(&Overview) -> bool,
    ) -> Overview {
        let mut overview = self.overview.clone();
        // Running out of patience is an answer too: the caller sees what is known.
        drop(timeout(patience, overview.wait_for(condition)).await);
        self.overview()
    }

    /// One replica's unchecked answer to a query, if it gives one within `patience`.
    pub(crate) async fn ask(
        &self,
        replica: PublicKey,
        question: ClientMessage,
        patience: Duration,
    ) -> Option<ServerMessage> {
        let (reply, answer) = oneshot::channel();
        self.commands.send(Command::Ask(replica, question, reply)).await.ok()?;
        timeout(patience, answer).await.ok()?.ok()
    }

    /// Asks the replicas in turn until `check` accepts an answer, or enough of them refuse.
    async fn ask_any<T>(
        &self,
        question: ClientMessage,
        mut check: impl FnMut(PublicKey, ServerMessage, &Lineage) -> Result<T, Refusal>,
    ) -> Result<T, ClientError> {
        let deadline = Instant::now() + self.timeout;
        loop {
            let lineage = self.overview().lineage;
            let configuration = &lineage.current().configuration;
            let mut refusals: BTreeMap<Refusal, BTreeSet<PublicKey>> = BTreeMap::new();
            for replica in &configuration.replicas {
                let patience =
                    QUERY_PATIENCE.min(deadline.saturating_duration_since(Instant::now()));
                match self
                    .ask(replica.key, question.clone(), patience)
                    .await
                    .map(|answer| check(replica.key, answer, &lineage))
                {
                    Some(Ok(value)) => return Ok(value),
                    Some(Err(Refusal::Busy)) | None => {}
                    Some(Err(refusal)) => {
                        refusals.entry(refusal).or_default().insert(replica.key);
                    }
                }
            }
            if let Some((refusal, _)) = refusals
                .into_iter()
                .find(|(refusal, said)| said.len() >= refusal.witnesses(configuration))
            {
                return Err(ClientError::Refused(refusal));
            }
            if Instant::now() >= deadline {
                let if_up = "every replica is up, but they are busy or that part of their history is unavailable; see `iaccf status`";
                return Err(ClientError::NoQuorum(self.overview.borrow().trouble_or(if_up)));
            }
            sleep(QUERY_PAUSE).await;
        }
    }

    pub(super) async fn wait_for_room(
        &self,
        calls: u32,
        deadline: Instant,
    ) -> Result<OwnedSemaphorePermit, ClientError> {
        match self.room.clone().try_acquire_many_owned(calls) {
            Ok(permit) => Ok(permit),
            Err(_) => timeout_at(deadline, self.room.clone().acquire_many_owned(calls))
                .await
                .map_err(|_| ClientError::Refused(Refusal::Busy))?
                .map_err(|_| ClientError::Stopped),
        }
    }

    async fn enqueue(&self, request: Request, lookup: bool) -> Result<Submitted, ClientError> {
        let deadline = Instant::now() + self.timeout;
        let permit = self.wait_for_room(request.calls() as u32, deadline).await?;
        let (sender, reply) = oneshot::channel();
        self.commands
            .send(Command::Submit { request, lookup, caller: (sender, permit) })
            .await
            .map_err(|_| ClientError::Stopped)?;
        Ok(Submitted { reply, deadline, overview: self.overview.clone() })
    }
}
