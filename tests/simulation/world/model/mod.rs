//! Holds every correct replica to `proof/model.py`. Each action there has a check of the same name
//! here, with the same guards, and `.ci/proof` fails if one is missing. They share no logic with the
//! product's own rules.

mod chains;
mod replica;
mod signatures;

use super::World;
use chains::Chains;
use iaccf::actors::Envelope;
use iaccf::actors::ledger_writer::ToLedger;
use iaccf::actors::network::ToNetwork;
use iaccf::crypto::PublicKey;
use iaccf::ledger::Recovered;
use iaccf::net::PeerMessage;
use iaccf::protocol::Lineage;
use replica::Replica;
use signatures::Signatures;
use std::collections::BTreeMap;
use std::fmt::Debug;

pub struct Model {
    chains: Chains,
    replicas: BTreeMap<PublicKey, Replica>,
}

/// An action's name, and what it is taken on.
struct Step<'a>(&'static str, &'a dyn Debug);

impl Step<'_> {
    #[track_caller]
    fn require(&self, guard: &str, holds: bool) -> &Self {
        assert!(holds, "the model forbids {} unless \"{guard}\": {:?}", self.0, self.1);
        self
    }
}

impl Model {
    pub fn new(lineage: &Lineage) -> Model {
        Model { chains: Chains::new(lineage), replicas: BTreeMap::new() }
    }
}

impl World {
    /// Takes a step for the node at `place`, unless it is faulty.
    fn step(&mut self, place: usize, take: impl FnOnce(&mut Replica, &mut Chains, &Signatures)) {
        let (node, Model { chains, replicas }) = (&self.nodes[place], &mut self.model);
        if !node.faulty {
            let replica =
                replicas.entry(node.key).or_insert_with(|| Replica::new(node.key, chains.genesis));
            take(replica, chains, &Signatures { signed: &self.witness.signed, nodes: &self.nodes });
        }
    }

    /// Follows what consensus puts out. A signature counts as sent from here on, since a certificate
    /// can hold it before the network actor has got round to it.
    pub(super) fn follow_consensus(&mut self, place: usize, envelope: &Envelope) {
        match envelope {
            Envelope::Network(ToNetwork::ToPeers(_, message)) => {
                self.follow_message(place, message)
            }
            Envelope::Ledger(ToLedger::Write { ticket, entries, promises, .. }) => self
                .step(place, |replica, chains, sent| {
                    replica.write(*ticket, entries, promises, chains, sent)
                }),
            _ => {}
        }
    }

    /// Judges a message by all that went before it, and then records it.
    pub(super) fn follow_message(&mut self, place: usize, message: &PeerMessage) {
        self.step(place, |replica, chains, sent| {
            replica.judge(message, chains, sent);
            sent.judge_carried(message, chains);
        });
        self.witness.note_signature(self.nodes[place].key, message);
    }

    pub(super) fn follow_sync(&mut self, place: usize, ticket: u64) {
        self.step(place, |replica, _, _| replica.sync(ticket));
    }

    /// A start from a backup is no step of the model. What the replica signs after it still must be.
    pub(super) fn follow_start(&mut self, place: usize, recovered: &Recovered, from_backup: bool) {
        self.step(place, |replica, _, _| {
            if !from_backup {
                replica.crash(recovered);
            }
            replica.resume(recovered);
        });
    }
}
