//! Which connections wait for which requests, and the replies that they get: one for each batch.

use super::results::Results;
use super::shedding::Shedding;
use crate::actors::messages::{ConnectionId, Millis, Observation, ToLedger, Transmit};
use crate::actors::runtime::{Now, Outbox};
use crate::net::{Interest, ServerMessage};
use crate::protocol::{
    Batch, CommitProof, Header, Index, Lineage, Opening, Refusal, Request, RequestId,
};
use hashbrown::HashMap;
use smallvec::SmallVec;
use std::collections::{BTreeMap, BTreeSet};

/// Unanswered calls, from one connection and in all. Further requests are answered "busy".
pub(super) const MAX_PER_CONNECTION: usize = 1 << 14;
const MAX_IN_ALL: usize = 1 << 17;
/// Room for parked requests. A connection may take no more than it leaves, so some is always free.
const MAX_PARKED: usize = 1 << 15;
/// The limit for a connection that has sent a bad signature, which is costly to pick out of a batch.
const MAX_PER_FORGER: usize = 16;
const SOONEST_REPEAT: Millis = 100;
/// A request that is neither answered nor sent again for this long is forgotten.
const PATIENCE: Millis = 60_000;

/// What to do with a request that has just come.
pub(super) enum Admission {
    New,
    /// The same connection sent it a moment ago.
    UnderWay,
    Busy,
}

struct Waiter {
    client: ConnectionId,
    /// Part of the hash with the signature, so that a forgery's refusal reaches only the forger.
    signed: u64,
    calls: u16,
    interest: Interest,
    /// Whether its `min_index` was ahead of the ledger. Such a request is no load yet.
    parked: bool,
    /// Part of the id of the batch for which its result was sent.
    answered: Option<u64>,
    /// When it first came, and when it last did.
    arrived: Millis,
    since: Millis,
}

#[derive(Default)]
pub(super) struct Waiters {
    by_request: HashMap<RequestId, SmallVec<[Waiter; 1]>>,
    counts: Counts,
    /// The index after the last batch that we have opened or committed.
    reached: Index,
    shedding: Shedding,
    forgers: BTreeSet<ConnectionId>,
    /// Their waiters and counts go together, at the next sweep.
    closed: BTreeSet<ConnectionId>,
}

/// How many calls are waited for.
#[derive(Default)]
struct Counts {
    by_client: BTreeMap<ConnectionId, Count>,
    total: Count,
}

#[derive(Clone, Copy, Default)]
struct Count {
    runnable: usize,
    parked: usize,
}

impl Count {
    fn of(&mut self, waiter: &Waiter) -> &mut usize {
        if waiter.parked { &mut self.parked } else { &mut self.runnable }
    }

    fn all(self) -> usize {
        self.runnable + self.parked
    }
}

impl Counts {
    fn release(&mut self, waiter: &Waiter) {
        let calls = usize::from(waiter.calls);
        *self.total.of(waiter) -= calls;
        self.by_client.entry(waiter.client).and_modify(|count| *count.of(waiter) -= calls);
    }
}

impl Waiter {
    fn wants_result(&self) -> bool {
        self.interest != Interest::Opening
    }

    /// Whether its result in `batch` is wanted and unsent. From then on it counts as sent.
    fn takes_result(&mut self, batch: &Batch) -> bool {
        self.wants_result()
            && self.answered.replace(batch.id().prefix()) != Some(batch.id().prefix())
    }
}

impl Waiters {
    /// Notes that the ledger has come as far as `batch`.
    pub fn reach(&mut self, batch: &Header) {
        self.reached = self.reached.max(batch.next_index());
    }

    pub fn add(
        &mut self,
        client: ConnectionId,
        request: &Request,
        interest: Interest,
        Now { monotonic: now, wall }: Now,
    ) -> Admission {
        let waiter = Waiter {
            client,
            signed: request.digest().prefix(),
            calls: request.calls() as u16,
            interest,
            parked: request.body().min_index > self.reached,
            answered: None,
            arrived: now,
            since: now,
        };
        if let Some(earlier) = self
            .by_request
            .get_mut(request.id())
            .and_then(|waiters| waiters.iter_mut().find(|other| other.client == client))
        {
            let is_new_kind = earlier.interest == Interest::Lookup && interest != Interest::Lookup;
            if now < earlier.since + SOONEST_REPEAT && !is_new_kind {
                earlier.interest = interest;
                return Admission::UnderWay;
            }
            *earlier = Waiter { arrived: earlier.arrived, parked: earlier.parked, ..waiter };
            return Admission::New;
        }
        let most = if self.forgers.contains(&client) { MAX_PER_FORGER } else { MAX_PER_CONNECTION };
        let count = self.counts.by_client.entry(client).or_default();
        let shed = !self.shedding.admits(request.id(), count.runnable, wall);
        let total = &mut self.counts.total;
        let cannot_park = waiter.parked && count.parked + total.parked >= MAX_PARKED;
        if shed || cannot_park || count.all() >= most || total.all() >= MAX_IN_ALL {
            return Admission::Busy;
        }
        *count.of(&waiter) += request.calls();
        *total.of(&waiter) += request.calls();
        self.by_request.entry(*request.id()).or_default().push(waiter);
        Admission::New
    }

    pub fn tick(&mut self, lineage: &Lineage) {
        let unanswered = self.counts.by_client.values().map(|count| count.runnable);
        self.shedding.observe(unanswered, self.reached, lineage);
    }

    /// The connections that have sent requests.
    pub fn clients(&self) -> impl Iterator<Item = ConnectionId> {
        self.counts.by_client.keys().copied().filter(|client| !self.closed.contains(client))
    }

    pub fn forget_client(&mut self, client: ConnectionId) {
        self.closed.extend(self.counts.by_client.contains_key(&client).then_some(client));
    }

    pub fn sweep(&mut self, now: Millis) {
        self.by_request.retain(|_, waiters| {
            waiters.retain(|waiter| {
                let keep = now < waiter.since + PATIENCE && !self.closed.contains(&waiter.client);
                if !keep {
                    self.counts.release(waiter);
                }
                keep
            });
            !waiters.is_empty()
        });
        for client in std::mem::take(&mut self.closed) {
            self.counts.by_client.remove(&client);
            self.forgers.remove(&client);
        }
    }

    /// Waiters stay until the commit, since a view change may yet undo the batch.
    pub fn on_opened(&mut self, batch: &Batch, opening: Opening, out: &mut Outbox) {
        let mut replies: BTreeMap<ConnectionId, Results> = BTreeMap::new();
        for (index, stretch) in batch.stretches() {
            for waiter in
                self.by_request.get_mut(stretch[0].request.signed_id()).into_iter().flatten()
            {
                let results = replies.entry(waiter.client).or_default();
                if waiter.takes_result(batch) {
                    results.add(batch, index, stretch);
                }
            }
        }
        for (client, results) in replies {
            out.send(Transmit::Client(client, ServerMessage::Opened(batch.reference(), opening)));
            results.send(client, batch, None, out);
        }
    }

    /// Gives whoever wants results the whole proof too, in case some replica's opening missed them.
    pub fn on_committed(
        &mut self,
        batch: &Batch,
        proof: Option<Box<CommitProof>>,
        now: Millis,
        out: &mut Outbox,
    ) {
        let Some(proof) = proof else {
            let ran = batch.leads().map(|(index, request)| (*request.signed_id(), index));
            return self.on_ran(&ran.collect::<Vec<_>>(), out);
        };
        let mut replies: BTreeMap<ConnectionId, Results> = BTreeMap::new();
        let mut latencies = Vec::new();
        for (index, stretch) in batch.stretches() {
            for mut waiter in
                self.by_request.remove(stretch[0].request.signed_id()).into_iter().flatten()
            {
                self.counts.release(&waiter);
                let (waited, calls) = (now - waiter.arrived, stretch.len() as _);
                match latencies.last_mut() {
                    Some((latency, count)) if *latency == waited => *count += calls,
                    _ => latencies.push((waited, calls)),
                }
                if waiter.wants_result() {
                    let results = replies.entry(waiter.client).or_default();
                    if waiter.takes_result(batch) {
                        results.add(batch, index, stretch);
                    }
                }
            }
        }
        out.send(Observation::Latencies(latencies));
        for (client, results) in replies {
            results.send(client, batch, Some(proof.clone()), out);
        }
    }

    /// Has the ledger supply the batches of committed requests whose results are wanted.
    pub fn on_ran(&mut self, requests: &[(RequestId, Index)], out: &mut Outbox) {
        let mut wanted = Vec::new();
        for (id, index) in requests {
            self.remove(id, |waiter| !waiter.wants_result(), |_| {});
            wanted.extend(self.by_request.contains_key(id).then_some(*index));
        }
        if !wanted.is_empty() {
            out.send(ToLedger::Announce(wanted));
        }
    }

    pub fn on_refused(&mut self, refusal: Refusal, requests: &[Request], out: &mut Outbox) {
        let mut replies: BTreeMap<ConnectionId, Vec<RequestId>> = BTreeMap::new();
        for request in requests {
            let concerned = |waiter: &Waiter| {
                waiter.signed == request.digest().prefix()
                    && (refusal != Refusal::NotFound || waiter.interest == Interest::Lookup)
            };
            self.remove(request.id(), concerned, |client| {
                replies.entry(client).or_default().push(*request.id())
            });
        }
        self.forgers.extend(replies.keys().filter(|client| {
            refusal == Refusal::BadSignature && self.counts.by_client.contains_key(client)
        }));
        replies.into_iter().for_each(|(client, ids)| {
            out.send(Transmit::Client(client, ServerMessage::Refused(refusal, ids)))
        });
    }

    fn remove(
        &mut self,
        id: &RequestId,
        picked: impl Fn(&Waiter) -> bool,
        mut removed: impl FnMut(ConnectionId),
    ) {
        let Some(waiters) = self.by_request.get_mut(id) else { return };
        waiters.retain(|waiter| {
            let goes = picked(waiter);
            if goes {
                self.counts.release(waiter);
                removed(waiter.client);
            }
            !goes
        });
        if waiters.is_empty() {
            self.by_request.remove(id);
        }
    }
}
