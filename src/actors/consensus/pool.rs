//! Verified requests that have not run on execution's chain.

use crate::actors::Millis;
use crate::crypto::Digest;
use crate::protocol::{Index, Request, RequestId, Settings};
use hashbrown::HashMap;
use std::collections::{BTreeMap, BTreeSet};

const MAX_REQUESTS: usize = 1 << 16;
const MAX_BYTES: usize = 64 << 20;
/// Room beyond the limits for forwarded requests, so that overload alone deposes nobody.
const MAX_FORWARDED: usize = 8192;
const FORWARDED_BYTES: usize = 16 << 20;
/// How long a request may wait for the ledger to reach its `min_index`.
const EARLY_PATIENCE: Millis = 30_000;

/// Counts up, so that it orders requests by age and names the oldest.
type Arrival = u64;

pub(super) struct Pool {
    next_index: Index,
    arrivals: Arrival,
    bytes: usize,
    /// Those that could run at the next index.
    ready: BTreeMap<Arrival, Request>,
    by_id: HashMap<RequestId, Arrival>,
    by_digest: HashMap<Digest, Request>,
    /// Those of `ready` that a backup has complained about.
    forwarded: BTreeSet<Arrival>,
    /// Those whose `min_index` is still ahead. They may take half of the room.
    early: BTreeMap<(Index, RequestId), (Request, Millis)>,
}

impl Pool {
    pub fn new(next_index: Index) -> Pool {
        Pool {
            next_index,
            arrivals: 0,
            bytes: 0,
            ready: BTreeMap::new(),
            by_id: HashMap::new(),
            by_digest: HashMap::new(),
            forwarded: BTreeSet::new(),
            early: BTreeMap::new(),
        }
    }

    /// Says whether there was room.
    pub fn insert(&mut self, request: &Request, forwarded: bool, now: Millis) -> bool {
        let count = self.len();
        if request.body().min_index > self.next_index {
            let place = (request.body().min_index, *request.id());
            let known = self.early.contains_key(&place);
            let room = count < MAX_REQUESTS / 2 && self.bytes < MAX_BYTES / 2;
            if room && !known {
                self.bytes += request.size();
                self.early.insert(place, (request.clone(), now));
            }
            return room || known;
        }
        let urgent = forwarded && self.forwarded.len() < MAX_FORWARDED;
        let room = if urgent {
            count < MAX_REQUESTS + MAX_FORWARDED && self.bytes < MAX_BYTES + FORWARDED_BYTES
        } else {
            count < MAX_REQUESTS && self.bytes < MAX_BYTES
        };
        let known = self.by_id.get(request.id()).copied();
        let Some(arrival) = known.or_else(|| room.then(|| self.enqueue(request))) else {
            return false;
        };
        if urgent {
            self.forwarded.insert(arrival);
        }
        true
    }

    /// Removes the request with this one's id, whichever signature it has.
    pub fn remove(&mut self, request: &Request) {
        if let Some((arrival, held)) =
            self.by_id.remove(request.id()).and_then(|arrival| self.ready.remove_entry(&arrival))
        {
            self.by_digest.remove(held.digest());
            self.forwarded.remove(&arrival);
            self.bytes -= held.size();
        } else if let Some((held, _)) =
            self.early.remove(&(request.body().min_index, *request.id()))
        {
            self.bytes -= held.size();
        }
    }

    /// Follows execution's head, which an undo moves back.
    pub fn set_next_index(&mut self, next_index: Index, now: Millis) {
        if std::mem::replace(&mut self.next_index, next_index) > next_index {
            let too_early: Vec<Request> = self
                .ready
                .values()
                .filter(|request| request.body().min_index > next_index)
                .cloned()
                .collect();
            for request in too_early {
                self.remove(&request);
                self.insert(&request, false, now);
            }
        }
        while let Some(due) = self.early.first_entry().filter(|entry| entry.key().0 <= next_index) {
            let (request, _) = due.remove();
            self.bytes -= request.size();
            self.insert(&request, false, now);
        }
    }

    pub fn len(&self) -> usize {
        self.ready.len() + self.early.len()
    }

    pub fn find(&self, digest: &Digest) -> Option<Request> {
        self.by_digest.get(digest).cloned()
    }

    /// Names the oldest request that could run at the next index.
    pub fn oldest(&self) -> Option<Arrival> {
        self.ready.keys().next().copied()
    }

    /// The requests that could run at the next index, oldest first.
    pub fn ready(&self) -> impl Iterator<Item = &Request> {
        self.ready.values()
    }

    /// Those and the ones that are still early.
    pub fn all(&self) -> impl Iterator<Item = &Request> {
        self.ready().chain(self.early.values().map(|(request, _)| request))
    }

    /// Enough for one batch. Forwarded requests go first, but take half of it at most, so that a
    /// faulty backup cannot starve the others.
    pub fn candidates(&self, limits: &Settings) -> Vec<Request> {
        let most = limits.max_batch_transactions as usize;
        let urgent: Vec<Arrival> = self.forwarded.iter().copied().take(most.div_ceil(2)).collect();
        let first = within(
            urgent.iter().filter_map(|arrival| self.ready.get(arrival)),
            limits.max_batch_bytes as usize / 2,
        );
        let taken = &urgent[..first.len()];
        let rest = self
            .ready
            .iter()
            .filter(|(arrival, _)| taken.binary_search(arrival).is_err())
            .map(|(_, request)| request);
        within(first.iter().chain(rest).take(most), limits.max_batch_bytes as usize)
    }

    /// Takes the oldest requests for as long as their window has passed.
    pub fn take_expired(&mut self, window: u64) -> Vec<Request> {
        let expired: Vec<Request> = self
            .ready()
            .take_while(|request| request.is_expired_at(self.next_index, window))
            .cloned()
            .collect();
        expired.iter().for_each(|request| self.remove(request));
        expired
    }

    /// Takes the early requests that have waited too long.
    pub fn take_overdue(&mut self, now: Millis) -> Vec<Request> {
        let overdue = self.early.extract_if(.., |_, (_, since)| now > *since + EARLY_PATIENCE);
        overdue
            .map(|(_, (request, _))| request)
            .inspect(|request| self.bytes -= request.size())
            .collect()
    }

    fn enqueue(&mut self, request: &Request) -> Arrival {
        self.arrivals += 1;
        self.bytes += request.size();
        self.by_id.insert(*request.id(), self.arrivals);
        self.by_digest.insert(*request.digest(), request.clone());
        self.ready.insert(self.arrivals, request.clone());
        self.arrivals
    }
}

/// The leading requests, ending with the one that takes their size to `bytes`.
pub(super) fn within<'a>(
    requests: impl Iterator<Item = &'a Request>,
    bytes: usize,
) -> Vec<Request> {
    let mut total = 0;
    let fits = |request: &&Request| {
        total += request.size();
        total - request.size() < bytes
    };
    requests.take_while(fits).cloned().collect()
}
