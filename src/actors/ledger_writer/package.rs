//! Answers an enforcer's demand: hashes the chain that the enforcer fetches, and seals it.

use super::jobs::tail_of;
use crate::actors::messages::{ConnectionId, ToNetwork};
use crate::actors::runtime::{Outbox, Work};
use crate::crypto::SecretKey;
use crate::ledger::{Chain, Ledger, LedgerError};
use crate::net::ServerMessage;
use crate::protocol::{Demand, PackageHash, Refusal, ReplicaId, Seal, SeqNo, Tail};
use std::sync::Arc;

pub(super) struct Packing {
    client: ConnectionId,
    demand: Box<Demand>,
    key: Arc<SecretKey>,
    started: Option<Started>,
}

struct Started {
    me: ReplicaId,
    chain: Chain,
    tail: Tail,
    next: SeqNo,
    hash: PackageHash,
}

impl Packing {
    pub fn new(client: ConnectionId, demand: Box<Demand>, key: Arc<SecretKey>) -> Packing {
        Packing { client, demand, key, started: None }
    }

    /// Takes in one batch.
    pub fn step(&mut self, ledger: &Ledger, out: &mut Outbox) -> Result<Work, LedgerError> {
        let Some(started) = &mut self.started else {
            self.started = self.start(ledger)?;
            if self.started.is_none() {
                self.reply(Err(Refusal::NotFound), out);
            }
            return Ok(Work::more_if(self.started.is_some()));
        };
        if let Some(batch) = started.chain.batch(ledger, started.next)? {
            started.hash.add(&batch);
            started.next = started.next + 1;
            return Ok(Work::More);
        }
        // Sealing less than the whole chain would convict us.
        let seal = (started.next > started.chain.end()).then(|| {
            Seal::sign(
                &self.key,
                self.demand.digest(),
                started.me,
                &started.hash,
                started.tail.clone(),
            )
        });
        self.reply(seal.map(Box::new).ok_or(Refusal::NotFound), out);
        Ok(Work::Done)
    }

    pub fn reply(&self, seal: Result<Box<Seal>, Refusal>, out: &mut Outbox) {
        out.send(ToNetwork::ToClient(self.client, ServerMessage::Seal(self.demand.digest(), seal)));
    }

    fn start(&self, ledger: &Ledger) -> Result<Option<Started>, LedgerError> {
        let batch = self.demand.terms.batch;
        let me = self
            .demand
            .verify(ledger.lineage())
            .ok()
            .and_then(|lineage| lineage.current().configuration.replica_id(&self.key.public()));
        let Some(me) = me else { return Ok(None) };
        let found =
            Chain::to(ledger, batch.seq, batch.id)?.zip(tail_of(ledger, batch.seq, &batch.id)?);
        Ok(found.map(|(chain, tail)| Started {
            me,
            chain,
            tail,
            next: SeqNo(1),
            hash: PackageHash::default(),
        }))
    }
}
