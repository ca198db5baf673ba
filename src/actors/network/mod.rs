//! The network: who may say what, who waits for which request, and replies to clients.
//!
//! The machine here decides; the tasks in `transport` hold the sockets.

mod limiter;
mod queries;
mod shedding;
pub(super) mod transport;
mod waiters;

pub use crate::actors::messages::{Audience, ConnectionId, Queried, ToNetwork, Transmit};
pub use crate::net::Contact;

use crate::actors::messages::{
    Millis, Observation, Origin, ToCheckpoint, ToConsensus, ToLedger, ToVerifier,
};
use crate::actors::runtime::{Halt, Machine, Now, Outbox, Work};
use crate::crypto::PublicKey;
use crate::net::{
    CheckpointMessage, ClientMessage, Interest, PeerMessage, Release, ReplicaState, ReplicaStatus,
    ServerMessage,
};
use crate::protocol::{Access, Header, Index, Lineage, Refusal, Request, Rules};
use limiter::{Limiter, Sealing};
use queries::Queries;
use waiters::{Admission, Waiters};

/// Handovers in one answer to a client.
const MAX_HANDOVERS: usize = 32;
/// Of a key's allowance for each second: what a read costs, and what anything from a stranger does.
const READ_COST: u32 = 1;
const STRANGER_COST: u32 = 50;
/// A stranger's handovers cost us a quorum of signatures, on the thread that votes.
const HANDOVERS_COST: u32 = 250;
const SCAN_COST: u32 = 100;

/// Some queries make the ledger writer read whole segments.
fn read_cost(query: &ClientMessage) -> u32 {
    if matches!(query, ClientMessage::FetchTail(..) | ClientMessage::Demand(_)) {
        SCAN_COST
    } else {
        READ_COST
    }
}

/// The standard network machine.
pub struct Network {
    lineage: Lineage,
    me: PublicKey,
    /// `None` until execution has a state.
    readers: Option<Access>,
    rules: Option<Rules>,
    status: ReplicaStatus,
    /// The index after the last batch that consensus has announced as committed.
    announced: Index,
    waiters: Waiters,
    queries: Queries,
    limiter: Limiter,
    sealing: Sealing,
    sweep_due: Millis,
}

impl Network {
    /// The network of the replica with key `me`, whose ledger ends with `committed`.
    pub fn new(lineage: Lineage, me: PublicKey, committed: &Header) -> Network {
        let status = ReplicaStatus {
            state: ReplicaState::CatchingUp,
            epoch: lineage.current().number,
            view: committed.view,
            primary: false,
            committed_seq: committed.seq,
            committed_index: committed.next_index() - 1,
            missing: Vec::new(),
            warnings: Vec::new(),
        };
        let mut waiters = Waiters::default();
        waiters.reach(committed);
        Network {
            sealing: Sealing::default(),
            lineage,
            me,
            readers: None,
            rules: None,
            status,
            announced: committed.next_index(),
            waiters,
            queries: Queries::default(),
            limiter: Limiter::default(),
            sweep_due: 0,
        }
    }

    /// Checks the right to read ledger data, and says whether `key` is a replica's.
    fn check_reader(&self, key: &PublicKey) -> Result<bool, Refusal> {
        let known = self.lineage.replica(key).is_some();
        match &self.readers {
            Some(readers) if !known && !readers.admits(key) => Err(Refusal::Unlisted),
            None if !known => Err(Refusal::Busy),
            _ => Ok(known),
        }
    }

    /// Checks the right to read ledger data, and the rate.
    fn admit_read(&mut self, key: &PublicKey, cost: u32) -> Result<(), Refusal> {
        let known = self.check_reader(key)?;
        self.limiter.spend(key, cost, known).then_some(()).ok_or(Refusal::Busy)
    }

    fn on_readers_changed(&mut self, changes: Vec<(PublicKey, bool)>) {
        let Some(Access { keys, .. }) = &mut self.readers else { return };
        for (key, may_read) in changes {
            _ = if may_read { keys.insert(key) } else { keys.remove(&key) };
        }
    }

    fn on_peer(&mut self, from: PublicKey, message: PeerMessage, out: &mut Outbox) {
        let is_replica = self.lineage.replica(&from).is_some();
        match message {
            PeerMessage::FetchChain(_)
            | PeerMessage::FetchBatch(..)
            | PeerMessage::FetchRequests(..)
            | PeerMessage::Checkpoint(
                CheckpointMessage::FetchManifest(_) | CheckpointMessage::FetchChunk(..),
            ) if self.admit_read(&from, READ_COST).is_err() => {}
            PeerMessage::FetchChain(after) => out.send(ToLedger::ServeChain(from, after)),
            PeerMessage::Checkpoint(
                CheckpointMessage::Manifest(..) | CheckpointMessage::Chunk(..),
            ) if !is_replica => {}
            PeerMessage::Checkpoint(message) => out.send(ToCheckpoint::Peer(from, message)),
            PeerMessage::FetchBatch(..) => out.send(ToVerifier::Peer(from, message)),
            // A stranger may be a replica of a configuration that we have yet to hear of.
            PeerMessage::Heartbeat(_) | PeerMessage::Handovers(_) if !is_replica => {
                let is_cheap = matches!(message, PeerMessage::Heartbeat(_));
                if self.limiter.spend(
                    &from,
                    if is_cheap { STRANGER_COST } else { HANDOVERS_COST },
                    false,
                ) {
                    out.send(ToVerifier::Peer(from, message))
                }
            }
            PeerMessage::Forward(_) | PeerMessage::Requests(_)
                if self.lineage.current().configuration.replica_id(&from).is_none() => {}
            _ if is_replica => out.send(ToVerifier::Peer(from, message)),
            _ => {}
        }
    }

    fn on_client(
        &mut self,
        client: ConnectionId,
        key: PublicKey,
        message: ClientMessage,
        now: Now,
        out: &mut Outbox,
    ) {
        let reply = match message {
            ClientMessage::Status => ServerMessage::Status(self.status.clone()),
            ClientMessage::Release => ServerMessage::Release(Release::own(), self.rules),
            ClientMessage::Submit(interest, requests) => {
                return self.on_submit(client, interest, requests, now, out);
            }
            ClientMessage::Query(query) if query.epoch < self.lineage.current().number => {
                return self.on_client(
                    client,
                    key,
                    ClientMessage::FetchHandovers(query.epoch),
                    now,
                    out,
                );
            }
            ClientMessage::Query(query) => {
                return match self.check_reader(&key) {
                    Ok(_) => self.queries.add((key, client), query, now.monotonic, out),
                    Err(refusal) => queries::refuse(client, &query, refusal, out),
                };
            }
            ClientMessage::FetchHandovers(_) if !self.limiter.spend(&key, STRANGER_COST, false) => {
                return;
            }
            ClientMessage::FetchHandovers(held) => {
                let later = self
                    .lineage
                    .epochs()
                    .iter()
                    .filter(|epoch| epoch.number > held)
                    .take(MAX_HANDOVERS);
                ServerMessage::Handovers(later.filter_map(|epoch| epoch.handover.clone()).collect())
            }
            query => match self
                .admit_read(&key, read_cost(&query))
                .err()
                .and_then(|refusal| query.refused(refusal))
            {
                Some(refusal) => refusal,
                None => match query {
                    ClientMessage::Checkpoint(question) => {
                        return out.send(ToCheckpoint::Client(client, question));
                    }
                    ClientMessage::Demand(demand)
                        if !self.sealing.begin(key, client, now.monotonic) =>
                    {
                        ServerMessage::Seal(demand.digest(), Err(Refusal::Busy))
                    }
                    query => return out.send(ToLedger::ServeClient(client, query)),
                },
            },
        };
        out.send(Transmit::Client(client, reply));
    }

    fn on_submit(
        &mut self,
        client: ConnectionId,
        interest: Interest,
        mut requests: Vec<Request>,
        now: Now,
        out: &mut Outbox,
    ) {
        let mut busy = Vec::new();
        requests.retain(|request| {
            let admission = self.waiters.add(client, request, interest, now);
            busy.extend(matches!(admission, Admission::Busy).then_some(*request.id()));
            matches!(admission, Admission::New)
        });
        if !busy.is_empty() {
            out.send(Observation::Refused(Refusal::Busy, busy.len()));
            out.send(Transmit::Client(client, ServerMessage::Refused(Refusal::Busy, busy)));
        }
        if !requests.is_empty() {
            out.send(ToVerifier::Requests(
                if interest == Interest::Lookup { Origin::Lookup } else { Origin::Client },
                requests,
            ));
        }
    }

    fn send_to_peers(&self, audience: Audience, message: PeerMessage, out: &mut Outbox) {
        let others = self
            .lineage
            .current()
            .configuration
            .replicas
            .iter()
            .map(|replica| replica.key)
            .filter(|key| *key != self.me);
        let keys = match audience {
            Audience::One(key) => Some(vec![key]),
            Audience::Configuration => Some(others.collect()),
            Audience::Connected => None,
        };
        out.send(Transmit::Peers(keys, message));
    }

    fn on_membership(
        &mut self,
        lineage: Lineage,
        contacts: Vec<Contact>,
        now: Now,
        out: &mut Outbox,
    ) {
        self.lineage = lineage;
        self.status.epoch = self.lineage.current().number;
        let replicas = self.lineage.epochs().iter().flat_map(|epoch| &epoch.configuration.replicas);
        out.send(Transmit::Dial { contacts, known: replicas.map(|replica| replica.key).collect() });
        // Clients with requests waiting should move to the new replicas now, not at their next poll.
        self.waiters.clients().for_each(|client| {
            out.send(Transmit::Client(client, ServerMessage::Status(self.status.clone())))
        });
        for (client, key, held) in self.queries.take_outdated(self.lineage.current(), now.monotonic)
        {
            self.on_client(client, key, ClientMessage::FetchHandovers(held), now, out);
        }
    }
}

impl Machine for Network {
    type Message = ToNetwork;

    fn handle(&mut self, message: ToNetwork, now: Now, out: &mut Outbox) -> Result<(), Halt> {
        match message {
            ToNetwork::PeerConnected(peer) => out.send(ToConsensus::Connected(peer)),
            ToNetwork::FromPeer(from, message) => self.on_peer(from, message, out),
            ToNetwork::FromClient(client, key, message) => {
                self.on_client(client, key, message, now, out)
            }
            ToNetwork::ClientGone(client) => {
                self.waiters.forget_client(client);
                self.queries.forget_client(client, now.monotonic);
            }
            ToNetwork::ToPeers(audience, message) => self.send_to_peers(audience, message, out),
            ToNetwork::ToClient(client, message) => {
                if matches!(message, ServerMessage::Seal(..)) {
                    self.sealing.end(client);
                }
                out.send(Transmit::Client(client, message))
            }
            ToNetwork::Opened(batch, opening) => {
                self.waiters.reach(batch.header());
                self.waiters.on_opened(&batch, opening, out)
            }
            ToNetwork::Committed(batch, proof) => {
                self.announced = self.announced.max(batch.header().next_index());
                self.waiters.reach(batch.header());
                self.queries.on_committed(&batch);
                self.waiters.on_committed(&batch, proof, now.monotonic, out);
            }
            ToNetwork::Ran(mut requests) => {
                // The others will be answered when their batch is announced.
                requests.retain(|(_, index)| *index < self.announced);
                self.waiters.on_ran(&requests, out);
            }
            ToNetwork::Refuse(refusal, requests) => {
                out.send(Observation::Refused(refusal, requests.len()));
                self.waiters.on_refused(refusal, &requests, out);
            }
            ToNetwork::Membership(lineage, contacts) => {
                self.on_membership(lineage, contacts, now, out)
            }
            ToNetwork::Readers(readers) => self.readers = Some(readers),
            ToNetwork::ReadersChanged(changes) => self.on_readers_changed(changes),
            ToNetwork::Rules(rules) => self.rules = Some(rules),
            ToNetwork::Status(status) => {
                // A client that is told of an epoch will ask for its handover.
                self.status = ReplicaStatus { epoch: self.lineage.current().number, ..status };
            }
            ToNetwork::Lock(lock) => self.queries.on_lock(lock, self.lineage.current()),
            ToNetwork::Loan(loan) => self.queries.on_loan(loan, now.monotonic, out),
            ToNetwork::Queried(done) => self.queries.on_queried(done, now.monotonic, out),
        }
        Ok(())
    }

    fn settle(&mut self, now: Now, out: &mut Outbox) -> Result<Work, Halt> {
        self.queries.settle(self.lineage.current(), now.monotonic, out);
        Ok(Work::Done)
    }

    fn tick(&mut self, now: Now, out: &mut Outbox) -> Result<(), Halt> {
        self.queries.tick(now.monotonic, out);
        self.waiters.tick(&self.lineage);
        if now.monotonic >= self.sweep_due {
            self.sweep_due = now.monotonic + 1000;
            self.limiter = Limiter::default();
            self.waiters.sweep(now.monotonic);
        }
        Ok(())
    }
}
