//! The task that runs a [`Session`] over real connections.

use super::links::{LinkEvent, maintain};
use super::query::{Asked, Querying};
use super::{Answer, Output, Overview, Session};
use crate::crypto::PublicKey;
use crate::net::{ClientMessage, Contact, Endpoint, Frame, Release, ServerMessage};
use crate::protocol::{Handover, Refusal, Request, RequestId};
use hashbrown::HashMap;
use smallvec::SmallVec;
use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};
use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot, watch};
use tokio::task::{AbortHandle, JoinSet};

const TICK: Duration = Duration::from_millis(25);
const SWEEP_INTERVAL: Duration = Duration::from_millis(250);

/// Whoever waits for a request, and the room that it takes among those in flight.
pub(super) type Caller = (oneshot::Sender<Result<Answer, Refusal>>, OwnedSemaphorePermit);

pub(super) enum Command {
    Submit {
        request: Request,
        lookup: bool,
        caller: Caller,
    },
    /// Sends a query to one replica. The sender is dropped if that is not connected.
    Ask(PublicKey, ClientMessage, oneshot::Sender<ServerMessage>),
    Learn(Vec<Handover>),
    Query(Asked),
}

pub(super) struct Driver {
    session: Session,
    endpoint: Endpoint,
    /// Addresses to ask for handovers, whoever answers there.
    signposts: Vec<String>,
    overview: watch::Sender<Overview>,
    started: Instant,
    tasks: JoinSet<()>,
    contacts: BTreeMap<Contact, AbortHandle>,
    outlets: BTreeMap<PublicKey, mpsc::Sender<Frame>>,
    /// The linked replicas that know only format 1.
    outdated: BTreeSet<PublicKey>,
    callers: HashMap<RequestId, SmallVec<[Caller; 1]>>,
    questions: Vec<(PublicKey, ClientMessage, oneshot::Sender<ServerMessage>)>,
    querying: Querying,
}

impl Driver {
    pub fn new(
        session: Session,
        endpoint: Endpoint,
        signposts: Vec<String>,
        overview: watch::Sender<Overview>,
    ) -> Driver {
        Driver {
            session,
            endpoint,
            signposts,
            overview,
            started: Instant::now(),
            tasks: JoinSet::new(),
            contacts: BTreeMap::new(),
            outlets: BTreeMap::new(),
            outdated: BTreeSet::new(),
            callers: HashMap::new(),
            questions: Vec::new(),
            querying: Querying::default(),
        }
    }

    /// Runs until every handle has been dropped.
    pub async fn run(mut self, mut commands: mpsc::Receiver<Command>) {
        let (event_sender, mut events) = mpsc::channel(64);
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let (mut epoch, mut swept, mut burst) = (None, Instant::now(), Vec::new());
        loop {
            if epoch.replace(self.session.lineage().current().number) != epoch {
                self.follow_configuration(&event_sender);
            }
            tokio::select! {
                count = commands.recv_many(&mut burst, 4096) => {
                    if count == 0 {
                        return;
                    }
                    burst.drain(..).for_each(|command| self.on_command(command));
                }
                Some(event) = events.recv() => self.on_event(event),
                _ = ticks.tick() => {}
            }
            if swept.elapsed() >= SWEEP_INTERVAL {
                swept = Instant::now();
                self.forget_abandoned();
            }
            self.settle();
        }
    }

    fn now(&self) -> u64 {
        self.started.elapsed().as_millis() as u64
    }

    fn on_command(&mut self, command: Command) {
        match command {
            Command::Submit { request, lookup, caller } => {
                self.callers.entry(*request.id()).or_default().push(caller);
                self.session.submit(request, lookup);
            }
            Command::Ask(key, ClientMessage::Release, reply) if self.outdated.contains(&key) => {
                drop(reply.send(ServerMessage::Release(Release::FORMAT_1, None)))
            }
            Command::Ask(key, question, reply) => {
                if self
                    .outlets
                    .get(&key)
                    .is_some_and(|outlet| outlet.try_send(Frame::of(&question)).is_ok())
                {
                    self.questions.push((key, question, reply));
                }
            }
            Command::Learn(handovers) => self.session.learn(&handovers),
            Command::Query(asked) => self.querying.begin(asked),
        }
    }

    fn on_event(&mut self, event: LinkEvent) {
        match event {
            LinkEvent::Up(key, revision, outlet) => {
                self.outdated.extend((revision == 0).then_some(key));
                self.outlets.insert(key, outlet);
                self.session.on_connected(key, self.now());
                self.querying.inquiries.on_connected(key);
                self.overview.send_if_modified(|overview| overview.unsigned.take().is_some());
            }
            // While it has signed for some links, a quorum may yet come about.
            LinkEvent::Unsigned(_) if !self.outlets.is_empty() => {}
            LinkEvent::Unsigned(error) => {
                self.overview.send_modify(|overview| overview.unsigned = Some(error))
            }
            LinkEvent::Down(key, reason) => {
                self.disconnect(&key);
                self.overview
                    .send_modify(|overview| drop(overview.replicas.insert(key, Err(reason))));
            }
            LinkEvent::Message(key, message @ ServerMessage::Query(..)) => {
                self.querying.inquiries.on_message(key, message, self.session.lineage().current())
            }
            LinkEvent::Message(key, message) => {
                if let ServerMessage::Status(status) = &message {
                    self.overview.send_modify(|overview| {
                        drop(overview.replicas.insert(key, Ok(status.clone())))
                    });
                }
                match self
                    .questions
                    .iter()
                    .position(|(asked, question, _)| *asked == key && message.answers(question))
                {
                    Some(at) => drop(self.questions.remove(at).2.send(message)),
                    None => self.session.on_message(key, message, self.now()),
                }
            }
        }
    }

    fn disconnect(&mut self, key: &PublicKey) {
        self.outlets.remove(key);
        self.outdated.remove(key);
        self.questions.retain(|(asked, ..)| asked != key);
        self.session.on_disconnected(key);
    }

    fn settle(&mut self) {
        // Before any caller wakes, so that its next request is ordered after this receipt.
        let (min_index, lineage) = (self.session.min_index(), self.session.lineage());
        self.overview.send_if_modified(|overview| {
            let moved = overview.lineage.current().number != lineage.current().number;
            if moved {
                overview.lineage = lineage.clone();
            }
            std::mem::replace(&mut overview.min_index, min_index) != min_index || moved
        });
        self.querying.settle(lineage.current(), &self.outlets, &self.outdated, self.now());
        for output in self.session.settle(self.now()) {
            match output {
                Output::Send(keys, message) => {
                    let frame = Frame::of(&message);
                    // A bundle would end the connection to a replica that cannot decode it.
                    let is_new = matches!(&message, ClientMessage::Submit(_, requests) if requests.iter().any(Request::is_bundled));
                    keys.iter()
                        .filter(|key| !is_new || !self.outdated.contains(key))
                        .filter_map(|key| self.outlets.get(key))
                        .for_each(|outlet| drop(outlet.try_send(frame.clone())));
                }
                Output::Finished(id, result) => {
                    let callers = self.callers.remove(&id).unwrap_or_default();
                    let results = std::iter::repeat_n(result, callers.len());
                    callers
                        .into_iter()
                        .zip(results)
                        .for_each(|((reply, _), result)| drop(reply.send(result)));
                }
            }
        }
    }

    fn forget_abandoned(&mut self) {
        self.querying.forget_abandoned();
        self.questions.retain(|(_, _, reply)| !reply.is_closed());
        self.callers.retain(|id, callers| {
            callers.retain(|(reply, _)| !reply.is_closed());
            if callers.is_empty() {
                self.session.abandon(id);
            }
            !callers.is_empty()
        });
        while self.tasks.try_join_next().is_some() {}
    }

    /// Connects to the current replicas, and to no earlier ones.
    fn follow_configuration(&mut self, events: &mpsc::Sender<LinkEvent>) {
        let replicas = self.session.lineage().current().configuration.replicas.iter();
        let pinned = replicas.map(|replica| Contact {
            key: Some(replica.key),
            address: replica.client_address.clone(),
        });
        let wanted: Vec<Contact> = pinned
            .chain(
                self.signposts
                    .iter()
                    .map(|address| Contact { key: None, address: address.clone() }),
            )
            .collect();
        for (contact, task) in
            self.contacts.extract_if(.., |contact, _| !wanted.contains(contact)).collect::<Vec<_>>()
        {
            task.abort();
            contact.key.inspect(|key| self.disconnect(key));
        }
        for contact in wanted {
            self.contacts.entry(contact.clone()).or_insert_with(|| {
                self.tasks.spawn(maintain(self.endpoint.clone(), contact, events.clone()))
            });
        }
    }
}
