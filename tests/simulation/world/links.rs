//! The network between replicas, and the hook through which adversaries use it.

use super::{Event, Micros, Witness, World};
use crate::common::founders::replica_key;
use iaccf::actors::network::ToNetwork;
use iaccf::crypto::{PublicKey, SecretKey};
use iaccf::net::{MAX_FRAME_BYTES, PeerMessage, ServerMessage};
use iaccf::protocol::{BatchId, Lineage, ReplicaId, Request};
use std::collections::{BTreeMap, BTreeSet};

/// How the network and the machines behave at present.
#[derive(Clone, Debug, Default)]
pub struct Weather {
    /// Shares of messages that are lost, and that come twice.
    pub loss: f32,
    pub duplication: f32,
    /// Up to this many milliseconds are added to each message, which reorders them.
    pub jitter: u64,
    /// Pairs of nodes, from and to, between which nothing passes.
    pub cut: BTreeSet<(usize, usize)>,
    pub slow_actors: bool,
    /// Milliseconds that are added to a query on its way to each of these nodes.
    pub query_lag: BTreeMap<usize, u64>,
}

/// What an adversary knows and holds.
pub struct Conduct<'a> {
    pub key: &'a SecretKey,
    pub lineage: &'a Lineage,
    /// Everything that anyone has sent.
    pub witness: &'a Witness,
    pub random: &'a mut fastrand::Rng,
}

/// Stands between a faulty replica's ordinary machines and everyone else.
pub trait Adversary {
    /// What goes to node `to` in place of `message`.
    fn send(
        &mut self,
        _to: usize,
        message: PeerMessage,
        _conduct: &mut Conduct,
    ) -> Vec<PeerMessage> {
        vec![message]
    }

    /// Whether the replica gets to see a request.
    fn admits(&self, _request: &Request) -> bool {
        true
    }

    /// What goes to a client in place of `message`.
    fn reply(
        &mut self,
        message: ServerMessage,
        _random: &mut fastrand::Rng,
    ) -> Option<ServerMessage> {
        Some(message)
    }
}

impl Conduct<'_> {
    pub fn place_in(&self, configuration: &BatchId) -> Option<ReplicaId> {
        self.lineage.epoch(configuration).ok()?.configuration.replica_id(&self.key.public())
    }
}

impl Weather {
    /// Cuts every link between `group` and the rest of `nodes` nodes.
    pub fn isolate(&mut self, group: &[usize], nodes: usize) {
        for (inside, outside) in group.iter().flat_map(|inside| {
            (0..nodes).filter(|other| !group.contains(other)).map(|outside| (*inside, outside))
        }) {
            self.cut.extend([(inside, outside), (outside, inside)]);
        }
    }
}

impl World {
    fn are_linked(&self, one: usize, other: usize) -> bool {
        let dials = |from: usize, to: usize| {
            self.nodes[from]
                .contacts
                .iter()
                .any(|contact| contact.key.is_none_or(|key| key == self.nodes[to].key))
        };
        self.nodes[one].key != self.nodes[other].key && (dials(one, other) || dials(other, one))
    }

    /// The delay of each copy of a message that arrives.
    pub(super) fn journeys(&mut self) -> impl Iterator<Item = Micros> + use<> {
        let copies = usize::from(self.random.f32() >= self.weather.loss)
            + usize::from(self.random.f32() < self.weather.duplication);
        [0; 2]
            .map(|_| 500 + self.random.u64(..=300 + 1000 * self.weather.jitter))
            .into_iter()
            .take(copies)
    }

    pub(super) fn transmit(
        &mut self,
        from: usize,
        keys: Option<Vec<PublicKey>>,
        message: PeerMessage,
    ) {
        self.follow_message(from, &message);
        self.witness.note_message(self.nodes[from].key, &message);
        for to in 0..self.nodes.len() {
            if !self.are_linked(from, to)
                || keys.as_ref().is_some_and(|keys| !keys.contains(&self.nodes[to].key))
            {
                continue;
            }
            let sender = &mut self.nodes[from];
            let Some(adversary) = &mut sender.adversary else {
                self.inject(from, to, message.clone());
                continue;
            };
            let mut conduct = Conduct {
                key: replica_key(sender.number),
                lineage: &self.lineage,
                witness: &self.witness,
                random: &mut self.random,
            };
            for crooked in adversary.send(to, message.clone(), &mut conduct) {
                self.witness.note_message(self.nodes[from].key, &crooked);
                self.inject(from, to, crooked);
            }
        }
    }

    /// Puts a message on the link from one node to another.
    pub fn inject(&mut self, from: usize, to: usize, message: PeerMessage) {
        if self.weather.cut.contains(&(from, to))
            || self.filter.as_mut().is_some_and(|keep| !keep(from, to, &message))
        {
            return;
        }
        let is_bulky = matches!(message, PeerMessage::Batch(_) | PeerMessage::Chain(_));
        if is_bulky && message.size() > MAX_FRAME_BYTES + 256 {
            return;
        }
        if self.count_bytes && !matches!(message, PeerMessage::Heartbeat(_)) {
            self.counts.peer_messages += 1;
            self.counts.peer_bytes += iaccf::net::Frame::of(&message).bytes().len() as u64;
        }
        for delay in self.journeys() {
            self.schedule(delay, Event::Peer { from, to, message: message.clone() });
        }
    }

    pub(super) fn receive(&mut self, from: usize, to: usize, mut message: PeerMessage) {
        if let (PeerMessage::Forward(requests), Some(adversary)) =
            (&mut message, &self.nodes[to].adversary)
        {
            requests.retain(|request| adversary.admits(request));
        }
        if let Some(overheard) = &mut self.nodes[to].overheard {
            overheard.push((from, message));
        } else if !self.nodes[to].paused {
            let message = ToNetwork::FromPeer(self.nodes[from].key, message);
            self.run_actor(to, super::node::NETWORK, super::node::Input::Message(message.into()));
        }
    }
}
