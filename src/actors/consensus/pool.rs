//! Verified requests that have not run on execution's chain.

use crate::actors::messages::Millis;
use crate::crypto::{Digest, PublicKey};
use crate::protocol::{Index, Request, RequestId, Settings};
use hashbrown::HashMap;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

const MAX_REQUESTS: usize = 1 << 16;
const MAX_BYTES: usize = 64 << 20;
/// Room beyond the limits for what each backup forwards, so that overload alone deposes nobody.
const FORWARDED_BYTES_EACH: usize = 2 << 20;
/// How long a request may wait for the ledger to reach its `min_index`.
const EARLY_PATIENCE: Millis = 30_000;

/// Counts up, so that it orders requests by age and names the oldest.
pub(super) type Arrival = u64;

/// Those of the ready requests that one backup has forwarded.
#[derive(Default)]
struct Complaints {
    /// In the backup's own order, since it judges us by its oldest. May hold some that have gone.
    order: VecDeque<Arrival>,
    waiting: BTreeSet<Arrival>,
    bytes: usize,
}

pub(super) struct Pool {
    next_index: Index,
    arrivals: Arrival,
    bytes: usize,
    /// Those that could run at the next index.
    ready: BTreeMap<Arrival, Request>,
    by_id: HashMap<RequestId, Arrival>,
    by_digest: HashMap<Digest, Request>,
    /// A backup stays here when it has none, so that the turns keep their order.
    forwarded: BTreeMap<PublicKey, Complaints>,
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
            forwarded: BTreeMap::new(),
            early: BTreeMap::new(),
        }
    }

    /// Says whether there was room.
    pub fn insert(&mut self, request: &Request, forwarder: Option<PublicKey>, now: Millis) -> bool {
        if request.body().min_index > self.next_index {
            let place = (request.body().min_index, *request.id());
            let known = self.early.contains_key(&place);
            let room = self.make_room_ahead(place.0);
            if room && !known {
                self.bytes += request.size();
                self.early.insert(place, (request.clone(), now));
            }
            return room || known;
        }
        let has_share = |backup: &PublicKey| {
            self.forwarded
                .get(backup)
                .is_none_or(|complaints| complaints.bytes < FORWARDED_BYTES_EACH)
        };
        let forwarder = forwarder.filter(has_share);
        let room = forwarder.is_some() || (self.len() < MAX_REQUESTS && self.bytes < MAX_BYTES);
        let known = self.by_id.get(request.id()).copied();
        let Some(arrival) = known.or_else(|| room.then(|| self.enqueue(request))) else {
            return false;
        };
        if let Some(complaints) = forwarder.map(|backup| self.forwarded.entry(backup).or_default())
            && complaints.waiting.insert(arrival)
        {
            complaints.bytes += request.size();
            complaints.order.push_back(arrival);
        }
        true
    }

    /// Says whether a request may wait for `index`. Those that wait for a later one give way, or they
    /// would shut out clients that are only a batch ahead of us. Their clients will send them again.
    fn make_room_ahead(&mut self, index: Index) -> bool {
        while self.len() >= MAX_REQUESTS / 2 || self.bytes >= MAX_BYTES / 2 {
            match self.early.last_entry().filter(|furthest| furthest.key().0 > index) {
                Some(furthest) => self.bytes -= furthest.remove().0.size(),
                None => return false,
            }
        }
        true
    }

    /// Removes the request or bundle with this one's signed id, whichever signature it has.
    pub fn remove(&mut self, request: &Request) {
        if let Some((arrival, held)) = self
            .by_id
            .remove(request.signed_id())
            .and_then(|arrival| self.ready.remove_entry(&arrival))
        {
            self.by_digest.remove(held.digest());
            for Complaints { order, waiting, bytes } in self.forwarded.values_mut() {
                *bytes -= if waiting.remove(&arrival) { held.size() } else { 0 };
                if order.len() > 2 * waiting.len() {
                    order.retain(|arrival| waiting.contains(arrival));
                }
            }
            self.bytes -= held.size();
        } else if let Some((held, _)) =
            self.early.remove(&(request.head().min_index, *request.signed_id()))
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
                self.insert(&request, None, now);
            }
        }
        while let Some(due) = self.early.first_entry().filter(|entry| entry.key().0 <= next_index) {
            let (request, _) = due.remove();
            self.bytes -= request.size();
            self.insert(&request, None, now);
        }
    }

    pub fn next_index(&self) -> Index {
        self.next_index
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

    /// The same, each with its place in the order of arrival.
    pub fn by_age(&self) -> impl Iterator<Item = (Arrival, &Request)> {
        self.ready.iter().map(|(arrival, request)| (*arrival, request))
    }

    pub fn ready_with(&self, id: &RequestId) -> Option<(Arrival, &Request)> {
        self.by_id.get(id).and_then(|arrival| Some((*arrival, self.ready.get(arrival)?)))
    }

    /// Moves the ready requests of `clients` behind all others, keeping their own order.
    pub fn put_back(&mut self, clients: &BTreeSet<PublicKey>) {
        let is_theirs = |request: &&Request| clients.contains(&request.body().client);
        if clients.is_empty()
            || self
                .ready()
                .skip_while(|request| !is_theirs(request))
                .all(|request| is_theirs(&request))
        {
            return;
        }
        for request in self.ready().filter(is_theirs).cloned().collect::<Vec<_>>() {
            self.remove(&request);
            self.enqueue(&request);
        }
    }

    /// Forgets what each backup forwarded for the clients that `pick` chooses, given all that it forwarded.
    pub fn drop_complaints(
        &mut self,
        pick: impl Fn(&mut dyn Iterator<Item = Arrival>) -> BTreeSet<PublicKey>,
    ) {
        for Complaints { order, waiting, bytes } in self.forwarded.values_mut() {
            let clients = pick(&mut order.iter().copied().filter(|it| waiting.contains(it)));
            waiting.retain(|arrival| {
                let request = &self.ready[arrival];
                let is_theirs = clients.contains(&request.body().client);
                *bytes -= if is_theirs { request.size() } else { 0 };
                !is_theirs
            });
            order.retain(|arrival| waiting.contains(arrival));
        }
    }

    /// Those and the ones that are still early.
    pub fn all(&self) -> impl Iterator<Item = &Request> {
        self.ready().chain(self.early.values().map(|(request, _)| request))
    }

    /// Enough for one batch. Every other batch starts with forwarded requests: an equal number from each
    /// backup, starting with another each time. So even one whose requests are costly starves nobody.
    pub fn candidates(&self, limits: &Settings, turn: u64) -> Vec<Request> {
        let mut queues: Vec<_> = self.forwarded.values().filter(|_| turn % 2 == 1).collect();
        let first = (turn / 2) as usize % queues.len().max(1);
        queues.rotate_left(first);
        queues.retain(|complaints| !complaints.waiting.is_empty());
        let (most, backups) = (limits.max_batch_transactions as usize, queues.len().max(1));
        let in_turn = queues.into_iter().flat_map(|Complaints { order, waiting, .. }| {
            let held = order.iter().filter(|arrival| waiting.contains(arrival));
            let share = held.filter_map(|arrival| self.ready.get_key_value(arrival));
            share.take_while(up_to(most.div_ceil(backups), |(_, request): &(_, &Request)| {
                request.calls()
            }))
        });
        let mut taken = BTreeSet::new();
        let urgent = in_turn.filter(|(arrival, _)| taken.insert(**arrival));
        let first: Vec<&Request> = urgent.map(|(_, request)| request).collect();
        let rest = self
            .ready
            .iter()
            .filter(|(arrival, _)| !taken.contains(arrival))
            .map(|(_, request)| request);
        let enough = first
            .into_iter()
            .chain(rest)
            .take_while(up_to(most, |request: &&Request| request.calls()));
        within(enough, limits.max_batch_bytes as usize)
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

/// Accepts items up to and including the one that takes their total `weight` to `limit`.
pub(super) fn up_to<T>(limit: usize, weight: impl Fn(&T) -> usize) -> impl FnMut(&T) -> bool {
    let mut total = 0;
    move |item| {
        let fits = total < limit;
        total += weight(item);
        fits
    }
}

/// The leading requests, ending with the one that takes their size to `bytes`.
pub(super) fn within<'a>(
    requests: impl Iterator<Item = &'a Request>,
    bytes: usize,
) -> Vec<Request> {
    requests.take_while(up_to(bytes, |request: &&Request| request.size())).cloned().collect()
}
