//! Clients: the shipped session, on simulated connections.

use super::{Event, Micros, T, World};
use crate::common::founders::{self, client_key, member_key};
use iaccf::actors::network::{ConnectionId, ToNetwork};
use iaccf::client::{Answer, Inquiries, Output, Session};
use iaccf::crypto::{PublicKey, SecretKey};
use iaccf::execution::governance::Action;
use iaccf::net::{ClientMessage, Interest, ServerMessage};
use iaccf::protocol::{Lineage, Refusal, Reply, Request, Rules};
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};

/// One request, and what its client saw.
pub struct Operation {
    pub client: usize,
    pub request: Request,
    pub invoked: Micros,
    pub ended: Option<(Micros, Result<Answer, Refusal>)>,
}

pub struct Client {
    session: Session,
    pub(super) inquiries: Inquiries,
    /// For each key: the connection, the node at its other end, and that node's life.
    connections: BTreeMap<PublicKey, (ConnectionId, usize, u32)>,
    /// Nodes that it cannot reach.
    blind_to: BTreeSet<usize>,
}

impl Client {
    pub fn new(lineage: &Lineage) -> Client {
        Client {
            session: Session::new(lineage.founding(), false),
            inquiries: Inquiries::default(),
            connections: BTreeMap::new(),
            blind_to: BTreeSet::new(),
        }
    }
}

impl Operation {
    pub fn answer(&self) -> Option<&Answer> {
        self.ended.as_ref()?.1.as_ref().ok()
    }

    /// The decoded result, or the error outcome.
    pub fn result(&self) -> Result<Value, String> {
        match self.answer().expect("an answer").reply() {
            Reply::Result(result) => Ok(serde_json::from_str(result).unwrap()),
            Reply::Error(message) => Err(message.clone()),
        }
    }
}

impl World {
    pub fn clients_are_ready(&self) -> bool {
        self.clients.iter().all(|client| client.session.min_index().is_some())
    }

    pub fn client_lineage(&self, client: usize) -> &Lineage {
        self.clients[client].session.lineage()
    }

    /// Puts `nodes`, and no others, out of a client's reach.
    pub fn hide_from(&mut self, client: usize, nodes: &[usize]) {
        self.clients[client].blind_to = nodes.iter().copied().collect();
    }

    /// Replaces a client with one that remembers nothing, and gives up its calls.
    pub fn reset_client(&mut self, client: usize) {
        self.clients[client] = Client {
            blind_to: self.clients[client].blind_to.clone(),
            ..Client::new(&self.lineage)
        };
    }

    /// Signs a request as `client` would, once that has heard from a quorum.
    pub fn sign(
        &mut self,
        client: usize,
        key: &SecretKey,
        procedure: &str,
        arguments: Value,
    ) -> Option<Request> {
        self.serial += 1;
        Some(founders::request(
            &self.lineage,
            key,
            procedure,
            arguments,
            self.clients[client].session.min_index()?,
            self.serial,
        ))
    }

    /// Returns the operation's number.
    pub fn submit(&mut self, client: usize, request: Request) -> usize {
        self.operations.push(Operation {
            client,
            request: request.clone(),
            invoked: self.now,
            ended: None,
        });
        self.clients[client].session.submit(request, false);
        self.settle_client(client);
        self.operations.len() - 1
    }

    /// Sends requests straight to one node, on a connection that nobody listens on.
    pub fn slip_to(&mut self, node: usize, requests: Vec<Request>) {
        self.tell_network(
            node,
            0,
            ToNetwork::FromClient(
                ConnectionId(0),
                client_key(9).public(),
                ClientMessage::Submit(Interest::Opening, requests),
            ),
        );
    }

    /// Starts a put of a value that no other has.
    pub fn begin_put(&mut self, client: usize) -> usize {
        let arguments = json!({ "key": format!("k{}", self.operations.len() % 20), "value": self.operations.len().to_string() });
        let request = self
            .sign(client, client_key(client), "kv.put", arguments)
            .expect("the client is ready");
        self.submit(client, request)
    }

    #[track_caller]
    pub fn await_end(&mut self, operation: usize, patience: u64) -> &Operation {
        self.expect("the request is answered", patience, |world| {
            world.operations[operation].ended.is_some()
        });
        &self.operations[operation]
    }

    /// Puts a value, and waits for its receipt.
    #[track_caller]
    pub fn put(&mut self, patience: u64) -> Answer {
        let operation = self.begin_put(0);
        self.await_end(operation, patience).answer().expect("a receipt").clone()
    }

    #[track_caller]
    pub fn put_many(&mut self, count: usize) -> u64 {
        (0..count).map(|_| self.put(10 * T).header().seq.0).last().unwrap_or(0)
    }

    pub fn begin_proposal(&mut self, actions: &[Action]) -> Option<usize> {
        let arguments =
            json!({ "configuration": self.client_lineage(0).current().id, "actions": actions });
        self.sign(0, member_key(0), "gov.propose", arguments).map(|request| self.submit(0, request))
    }

    pub fn begin_announcement(&mut self, rules: Rules) -> Option<usize> {
        let body = self.sign(0, member_key(0), Request::ANNOUNCE, json!({}))?.body().clone();
        Some(self.submit(0, Request::announce(body, rules, member_key(0))))
    }

    pub fn begin_vote(&mut self, member: usize, proposal: &Value) -> Option<usize> {
        self.sign(
            0,
            member_key(member),
            "gov.vote",
            json!({ "proposal": proposal, "approve": true }),
        )
        .map(|request| self.submit(0, request))
    }

    /// Proposes `actions` and casts the first of the two votes needed. Returns the proposal's id.
    #[track_caller]
    pub fn almost_pass(&mut self, actions: &[Action]) -> Value {
        self.expect("the client has the newest configuration", 10 * T, |world| {
            world.client_lineage(0).current().id == world.lineage.current().id
        });
        let proposing = self.begin_proposal(actions).unwrap();
        let proposal = self.await_end(proposing, 20 * T).result().unwrap()["proposal"].clone();
        let voting = self.begin_vote(0, &proposal).unwrap();
        assert_eq!(self.await_end(voting, 20 * T).result().unwrap()["state"], "open");
        proposal
    }

    /// Passes `actions`, which must change the configuration, and waits for the handover.
    #[track_caller]
    pub fn reconfigure(&mut self, actions: &[Action]) {
        let (proposal, before) = (self.almost_pass(actions), self.lineage.current().number);
        let voting = self.begin_vote(1, &proposal).unwrap();
        assert_eq!(self.await_end(voting, 20 * T).result().unwrap()["state"], "passed");
        self.expect("the handover", 20 * T, |world| world.lineage.current().number > before);
    }

    pub(super) fn tick_clients(&mut self) {
        for client in 0..self.clients.len() {
            self.keep_connected(client);
            self.settle_client(client);
        }
    }

    fn keep_connected(&mut self, place: usize) {
        let (now, client, nodes) = (self.now(), &mut self.clients[place], &self.nodes);
        let epoch = client.session.lineage().current().clone();
        let usable = |node: usize| {
            nodes[node].is_up()
                && !client.blind_to.contains(&node)
                && epoch.configuration.replica_id(&nodes[node].key).is_some()
        };
        let broken: Vec<_> = client
            .connections
            .extract_if(.., |_, (_, node, life)| !usable(*node) || nodes[*node].life != *life)
            .collect();
        broken.iter().for_each(|(key, _)| client.session.on_disconnected(key));
        for node in (0..nodes.len()).filter(|node| usable(*node)) {
            client.connections.entry(nodes[node].key).or_insert_with(|| {
                self.serial += 1;
                client.session.on_connected(nodes[node].key, now);
                client.inquiries.on_connected(nodes[node].key);
                (ConnectionId(self.serial), node, nodes[node].life)
            });
        }
        // As `addresses` in a profile does, for a client all of whose correct replicas have gone.
        if client.blind_to.is_empty()
            && client.connections.values().all(|(_, node, _)| nodes[*node].faulty)
        {
            client.session.learn(&self.lineage.handovers_to(u64::MAX));
        }
        broken.into_iter().for_each(|(_, (connection, node, _))| {
            self.tell_network(node, 0, ToNetwork::ClientGone(connection))
        });
    }

    fn settle_client(&mut self, client: usize) {
        self.settle_inquiries(client);
        let now = self.now();
        for output in self.clients[client].session.settle(now) {
            match output {
                Output::Send(keys, message) => {
                    keys.iter().for_each(|key| self.send_from_client(client, key, message.clone()))
                }
                Output::Finished(id, result) => {
                    result.iter().for_each(|answer| self.judge_belief(client, answer));
                    let waiting = self.operations.iter_mut().rev().filter(|operation| {
                        operation.client == client && operation.ended.is_none()
                    });
                    waiting
                        .filter(|operation| *operation.request.id() == id)
                        .for_each(|operation| operation.ended = Some((self.now, result.clone())));
                    result.iter().for_each(|answer| self.sign_the_rest(client, answer));
                }
            }
        }
    }

    pub(super) fn send_from_client(
        &mut self,
        client: usize,
        key: &PublicKey,
        mut message: ClientMessage,
    ) {
        let Some((connection, node, _)) = self.clients[client]
            .connections
            .get(key)
            .copied()
            .filter(|(_, node, _)| !self.nodes[*node].paused)
        else {
            return;
        };
        if let (ClientMessage::Submit(_, requests), Some(adversary)) =
            (&mut message, &self.nodes[node].adversary)
        {
            requests.retain(|request| adversary.admits(request));
        }
        let is_query = matches!(message, ClientMessage::Query(_));
        let lag =
            self.weather.query_lag.get(&node).filter(|_| is_query).map_or(0, |lag| 1000 * lag);
        for delay in self.journeys() {
            self.tell_network(
                node,
                delay + lag,
                ToNetwork::FromClient(connection, client_key(client).public(), message.clone()),
            );
        }
    }

    pub(super) fn reply(&mut self, place: usize, connection: ConnectionId, message: ServerMessage) {
        if let ServerMessage::Opened(batch, opening) = &message {
            self.follow_message(place, &iaccf::net::PeerMessage::Commit(*batch, *opening));
        }
        let node = &mut self.nodes[place];
        let from = node.key;
        let Some(message) = node
            .adversary
            .as_mut()
            .map_or(Some(message.clone()), |adversary| adversary.reply(message, &mut self.random))
        else {
            return;
        };
        for delay in self.journeys() {
            self.schedule(delay, Event::ToClient { connection, from, message: message.clone() });
        }
    }

    pub(super) fn on_server_message(
        &mut self,
        connection: ConnectionId,
        from: PublicKey,
        message: ServerMessage,
    ) {
        if let Some(client) = self.clients.iter().position(|client| {
            client.connections.get(&from).is_some_and(|open| open.0 == connection)
        }) {
            self.tell_client(client, from, message);
        }
    }

    /// Hands a client a message from the holder of `from`, connected or not.
    pub fn tell_client(&mut self, client: usize, from: PublicKey, message: ServerMessage) {
        let now = self.now();
        let Client { session, inquiries, .. } = &mut self.clients[client];
        match message {
            ServerMessage::Query(..) => {
                inquiries.on_message(from, message, session.lineage().current())
            }
            _ => session.on_message(from, message, now),
        }
        self.settle_client(client);
    }
}
