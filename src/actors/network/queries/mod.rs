//! Queries: when each may be answered, and whose turn it is.
//!
//! All the waiting is done here. However many queries there are, consensus has one question about its
//! lock to answer at a time, and execution one loan to keep up.

mod accounts;
mod round;
mod states;

use crate::actors::messages::{
    ConnectionId, Loan, Millis, Observation, Queried, ToConsensus, ToExecution, Transmit,
};
use crate::actors::runtime::{Chore, Outbox};
use crate::crypto::PublicKey;
use crate::execution::QueryRunner;
use crate::net::{Query, QueryAnswer, ServerMessage};
use crate::protocol::{Batch, BatchId, Epoch, Header, Rank, Refusal, Reply, SeqNo};
use accounts::{Accounts, Need, Waiting};
use parking_lot::Mutex;
use round::{Job, Round};
use states::States;
use std::sync::Arc;

/// A query that has waited this long is refused as busy.
const PATIENCE: Millis = 10_000;
/// How often execution is told that its state is still wanted.
const LEND_INTERVAL: Millis = 250;
/// Queries in one round, and of one key in it.
const ROUND_QUERIES: usize = 64;
const TURN_QUERIES: usize = 16;

#[derive(Default)]
pub(super) struct Queries {
    accounts: Accounts,
    states: States,
    runner: Arc<Mutex<QueryRunner>>,
    /// How often consensus has been asked for its lock, and how often it has told.
    asked: u64,
    told: u64,
    wants_lock: bool,
    lend_due: Millis,
    is_running: bool,
    /// Whether anything has happened that could let a query run.
    is_stirred: bool,
}

impl Queries {
    /// Takes a query from a key that may read.
    pub fn add(
        &mut self,
        (key, connection): (PublicKey, ConnectionId),
        query: Arc<Query>,
        now: Millis,
        out: &mut Outbox,
    ) {
        if query.is_too_large() {
            return refuse(connection, &query, Refusal::TooLarge, out);
        }
        if self.accounts.holds(&key, connection, &query) {
            return;
        }
        while !self.accounts.has_room(&key) {
            // A faulty replica can make clients name batches that never come.
            let newest = self.states.newest().map(|header| header.seq);
            match self.accounts.take(&key, |waiting| waiting.query.at > newest) {
                Some(ahead) => refuse(ahead.connection, &ahead.query, Refusal::Busy, out),
                None => return refuse(connection, &query, Refusal::Busy, out),
            }
        }
        let need = query.at.map_or(Need::Lock(self.asked + 1), Need::Batch);
        self.wants_lock |= query.at.is_none();
        self.is_stirred = true;
        self.accounts.add(key, Waiting { connection, query, since: now, need });
    }

    /// Takes consensus's answer. It holds for the queries that came before the question was asked.
    pub fn on_lock(&mut self, lock: Option<(BatchId, Option<Rank>)>, epoch: &Epoch) {
        (self.told, self.is_stirred) = (self.told + 1, true);
        let Some((_, lock)) = lock.filter(|(configuration, _)| *configuration == epoch.id) else {
            return;
        };
        for Waiting { need, query, .. } in self.accounts.waiting() {
            if query.epoch == epoch.number && matches!(*need, Need::Lock(at) if at <= self.told) {
                *need = Need::Rank(lock);
            }
        }
    }

    pub fn on_loan(&mut self, loan: Loan, now: Millis, out: &mut Outbox) {
        if matches!(loan, Loan::Ended) {
            self.lend_due = now;
        }
        self.is_stirred = true;
        self.states.on_loan(loan, now, out);
    }

    pub fn on_committed(&mut self, batch: &Batch) {
        self.is_stirred = true;
        self.states.on_committed(batch);
    }

    pub fn on_queried(&mut self, done: Vec<Queried>, now: Millis, out: &mut Outbox) {
        (self.is_running, self.is_stirred) = (false, true);
        for Queried { asker: (key, connection), query, answer, cost } in done {
            self.accounts.charge(key, cost, now);
            let is_it = |waiting: &Waiting| Arc::ptr_eq(&waiting.query, &query);
            if let Some(Waiting { since, .. }) = self.accounts.take(&key, is_it) {
                reply(connection, &query, answer, (cost.fuel, now - since), out);
            }
        }
    }

    pub fn forget_client(&mut self, connection: ConnectionId, now: Millis) {
        if !self.accounts.is_empty() {
            self.accounts.retain(now, |_, waiting| waiting.connection != connection);
        }
    }

    /// Takes out the queries to configurations before `epoch`, which only a handover can answer.
    pub fn take_outdated(
        &mut self,
        epoch: &Epoch,
        now: Millis,
    ) -> Vec<(ConnectionId, PublicKey, u64)> {
        let mut outdated = Vec::new();
        self.accounts.retain(now, |key, Waiting { connection, query, .. }| {
            outdated.extend((query.epoch < epoch.number).then_some((
                *connection,
                *key,
                query.epoch,
            )));
            query.epoch >= epoch.number
        });
        outdated.sort();
        outdated.dedup();
        outdated
    }

    pub fn tick(&mut self, now: Millis, out: &mut Outbox) {
        self.states.tick(now, out);
        self.accounts.retain(now, |_, Waiting { connection, query, since, need }| {
            self.wants_lock |= matches!(need, Need::Lock(_));
            let is_late = now >= since + PATIENCE;
            if is_late {
                reply(*connection, query, Err(Refusal::Busy), (0, now - since), out);
            }
            !is_late
        });
        self.is_stirred = true;
    }

    /// Asks for what the waiting queries lack, and starts a round of those that can run.
    pub fn settle(&mut self, epoch: &Epoch, now: Millis, out: &mut Outbox) {
        if self.accounts.is_empty() {
            return;
        }
        if self.asked == self.told && std::mem::take(&mut self.wants_lock) {
            self.asked += 1;
            out.send(ToConsensus::TellLock);
        }
        if now >= self.lend_due {
            self.lend_due = now + LEND_INTERVAL;
            out.send(ToExecution::Lend);
        }
        if self.is_running || !std::mem::take(&mut self.is_stirred) {
            return;
        }
        let jobs = self.next_jobs(epoch, now);
        if !jobs.is_empty() {
            self.is_running = true;
            let round =
                Round { runner: self.runner.clone(), unseen: self.states.take_unseen(), jobs };
            out.send(Chore::aside(move |out| round.run(out)));
        }
    }

    fn next_jobs(&self, epoch: &Epoch, now: Millis) -> Vec<Job> {
        // The next configuration may already have committed more than the one that has ended knows of.
        let is_in_office = |header: &&Header| {
            header.configuration == epoch.id && header.next_configuration.is_none()
        };
        let Some(newest) = self.states.newest().filter(is_in_office) else { return Vec::new() };
        let turns = self.accounts.solvent(now).flat_map(|(key, waiting)| {
            // A named state is kept only for a while, so those queries go first.
            let with_name = |is_named: bool| {
                waiting.iter().filter(move |waiting| waiting.query.at.is_some() == is_named)
            };
            let ready = with_name(true).chain(with_name(false)).filter_map(|waiting| {
                let seq =
                    waiting.need.met_at(newest).filter(|_| waiting.query.epoch == epoch.number)?;
                let place = self.states.find(seq).filter(|place| is_in_office(&&place.header));
                Some(Job { asker: (*key, waiting.connection), query: waiting.query.clone(), place })
            });
            ready.take(TURN_QUERIES)
        });
        turns.take(ROUND_QUERIES).collect()
    }
}

impl Need {
    /// The batch after which the query can run, now that `newest` is committed.
    fn met_at(self, newest: &Header) -> Option<SeqNo> {
        let rank = Rank { view: newest.view, seq: newest.seq };
        match self {
            Need::Lock(_) => None,
            // A quorum's openings are a receipt before any replica knows it, so the lock may be one.
            Need::Rank(lock) => (lock <= Some(rank)).then_some(newest.seq),
            Need::Batch(seq) => (seq <= newest.seq).then_some(seq),
        }
    }
}

pub(super) fn refuse(connection: ConnectionId, query: &Query, refusal: Refusal, out: &mut Outbox) {
    reply(connection, query, Err(refusal), (0, 0), out);
}

fn reply(
    connection: ConnectionId,
    query: &Query,
    answer: Result<Box<QueryAnswer>, Refusal>,
    (fuel, waited): (u64, Millis),
    out: &mut Outbox,
) {
    let outcome = match &answer {
        Ok(answer) => Ok(matches!(answer.reply, Reply::Result(_))),
        Err(refusal) => Err(*refusal),
    };
    out.send(Observation::Query { outcome, fuel, waited });
    out.send(Transmit::Client(connection, ServerMessage::Query(query.id, query.at, answer)));
}
