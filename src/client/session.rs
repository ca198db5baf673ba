//! The client's logic as a synchronous state machine: no clock, no sockets.

use super::Answer;
use super::answer::Included;
use super::assembler::Assembler;
use crate::crypto::PublicKey;
use crate::crypto::merkle::PathChecker;
use crate::net::{
    ClientMessage, Interest, MAX_CLIENT_FRAME_BYTES, ReplicaState, ReplicaStatus, ServerMessage,
};
use crate::protocol::{CommitProof, Handover, Header, Index, Lineage, Refusal, Request, RequestId};
use hashbrown::HashMap;
use std::collections::{BTreeMap, VecDeque};

/// On a clock that never goes back.
type Millis = u64;

/// How often replicas are asked where they stand.
const POLL_INTERVAL: Millis = 500;
/// A request is sent again after three times the usual latency, but within these bounds.
const SOONEST_RETRY: Millis = 300;
const LATEST_RETRY: Millis = 5000;
/// How long a replica that left a result unsent, or a poll unanswered, is not asked for results.
const SUSPICION: Millis = 2000;
/// After so many replicas have let a request down, every replica is asked for its result.
const ATTEMPTS_WITH_ONE: u32 = 2;
/// One message has requests until they have so many calls.
const MAX_GROUP_CALLS: usize = 1024;

/// What a session wants done.
#[derive(Debug)]
pub enum Output {
    /// Send this to the holders of these keys.
    Send(Vec<PublicKey>, ClientMessage),
    /// This request has its answer.
    Finished(RequestId, Result<Answer, Refusal>),
}

/// One client's requests in flight, and what it knows of the service.
pub struct Session {
    lineage: Lineage,
    links: BTreeMap<PublicKey, Link>,
    pending: HashMap<RequestId, Pending>,
    unsent: Vec<RequestId>,
    /// Sent requests, oldest first. Answered ones are skipped when they reach the front.
    sent: VecDeque<(Millis, RequestId)>,
    assembler: Assembler,
    /// The lowest `min_index` for a new request; `None` until a quorum has reported.
    reported: Option<Index>,
    after_receipts: Index,
    latency: Millis,
    /// When a request was last answered in its turn, with none that was sent earlier still waiting.
    advanced_at: Millis,
    turn: usize,
    poll_due: Millis,
    give_up_when_busy: bool,
    outputs: Vec<Output>,
}

struct Link {
    status: Option<ReplicaStatus>,
    heard_at: Millis,
    suspect_until: Millis,
}

struct Pending {
    request: Request,
    lookup: bool,
    attempts: u32,
    sent_at: Millis,
    /// Who was asked for the result, if only one replica was.
    designated: Option<PublicKey>,
    refusals: Vec<(PublicKey, Refusal)>,
}

impl Session {
    /// Starts from the configurations in `lineage`. Unless `give_up_when_busy`, "busy" only delays a request.
    pub fn new(lineage: Lineage, give_up_when_busy: bool) -> Session {
        Session {
            lineage,
            links: BTreeMap::new(),
            pending: HashMap::new(),
            unsent: Vec::new(),
            sent: VecDeque::new(),
            assembler: Assembler::default(),
            reported: None,
            after_receipts: Index(0),
            latency: 0,
            advanced_at: 0,
            turn: 0,
            poll_due: 0,
            give_up_when_busy,
            outputs: Vec::new(),
        }
    }

    /// The configurations verified so far.
    pub fn lineage(&self) -> &Lineage {
        &self.lineage
    }

    /// The `min_index` for a new request: after every receipt seen, and no lower than what f+1
    /// replicas have committed.
    pub fn min_index(&self) -> Option<Index> {
        self.reported.map(|reported| reported.max(self.after_receipts))
    }

    /// Queues a request. With `lookup`, it is only asked about, and never ordered.
    pub fn submit(&mut self, request: Request, lookup: bool) {
        let id = *request.id();
        let is_whole = request.position().map_or(Ok(()), |_| Err(Refusal::BadBundle));
        match is_whole.and(request.check_form(self.lineage.service())) {
            Ok(()) => {
                let lookup = lookup && self.pending.get(&id).is_none_or(|earlier| earlier.lookup);
                self.pending.insert(
                    id,
                    Pending {
                        request,
                        lookup,
                        attempts: 0,
                        sent_at: 0,
                        designated: None,
                        refusals: Vec::new(),
                    },
                );
                self.unsent.push(id);
            }
            Err(refusal) => self.outputs.push(Output::Finished(id, Err(refusal))),
        }
    }

    /// Stops retrying a request. It may still run.
    pub fn abandon(&mut self, id: &RequestId) {
        self.pending.remove(id);
    }

    /// A connection to the holder of `key` is up.
    pub fn on_connected(&mut self, key: PublicKey, now: Millis) {
        self.links.insert(key, Link { status: None, heard_at: now, suspect_until: 0 });
        self.outputs.push(Output::Send(vec![key], ClientMessage::Status));
        if self.lineage.current().configuration.replica_id(&key).is_some() {
            // Its opening may be the one that is missing; the retry will ask for results.
            for lookup in [false, true] {
                let waiting = self.sent.iter().filter_map(|(at, id)| {
                    self.pending
                        .get(id)
                        .filter(|pending| pending.sent_at == *at && pending.lookup == lookup)
                });
                for group in groups(waiting.map(|pending| pending.request.clone())) {
                    self.outputs.push(Output::Send(
                        vec![key],
                        ClientMessage::Submit(
                            if lookup { Interest::Lookup } else { Interest::Opening },
                            group,
                        ),
                    ));
                }
            }
        }
    }

    /// The connection to the holder of `key` is down.
    pub fn on_disconnected(&mut self, key: &PublicKey) {
        self.links.remove(key);
        self.resend_where(|pending| pending.designated == Some(*key));
    }

    /// Takes a message from the holder of `from`.
    pub fn on_message(&mut self, from: PublicKey, message: ServerMessage, now: Millis) {
        self.links.entry(from).and_modify(|link| link.heard_at = now);
        let answers = match message {
            ServerMessage::Status(status) => return self.on_status(from, status),
            ServerMessage::Handovers(handovers) => return self.learn(&handovers),
            _ if self.lineage.replica(&from).is_none() => return,
            ServerMessage::Refused(refusal, ids) => {
                return ids.iter().for_each(|id| self.on_refused(from, refusal, id));
            }
            ServerMessage::Opened(batch, opening) => {
                self.assembler.on_opening(from, batch, opening, &self.lineage)
            }
            ServerMessage::Results(header, entries, proof) => {
                let mut paths = PathChecker::new(header.count.into(), header.transactions_root);
                let results = entries.into_iter().filter_map(|entry| {
                    let ours = self.allowed(&entry.request, entry.index)?;
                    Included::single(ours, entry, &header, &mut paths)
                });
                let results = results.collect();
                self.on_results(from, *header, results, proof.map(|proof| *proof))
            }
            ServerMessage::BundleResults(header, entries) => {
                let results = entries.into_iter().filter_map(|entry| {
                    Included::bundle(self.allowed(&entry.bundle, entry.index)?, entry, &header)
                });
                let results = results.collect();
                self.on_results(from, *header, results, None)
            }
            _ => return,
        };
        for answer in answers {
            let id = *answer.transaction().request.signed_id();
            if let Some(pending) = self.pending.remove(&id) {
                self.after_receipts =
                    self.after_receipts.max(answer.index() + answer.ran().len() as u64);
                self.latency = (7 * self.latency + now.saturating_sub(pending.sent_at)).div_ceil(8);
                if self.sent.front().is_some_and(|(oldest, _)| pending.sent_at <= *oldest) {
                    self.advanced_at = now;
                }
                self.outputs.push(Output::Finished(id, Ok(answer)));
            }
        }
    }

    /// Our request with this id, if it allows `index`.
    fn allowed(&self, id: &RequestId, index: Index) -> Option<&Request> {
        let window = self.lineage.genesis().parameters.request_window;
        Some(&self.pending.get(id)?.request).filter(|request| request.may_run_at(index, window))
    }

    fn on_results(
        &mut self,
        from: PublicKey,
        header: Header,
        results: Vec<Included>,
        proof: Option<CommitProof>,
    ) -> Vec<Answer> {
        if self.lineage.epoch(&header.configuration).is_err() {
            let question = ClientMessage::FetchHandovers(self.lineage.current().number);
            self.outputs.push(Output::Send(vec![from], question));
        }
        if header.configuration != self.lineage.current().id {
            self.ask_everyone_for(&results);
        }
        self.assembler.on_results(from, header, results, proof, &self.lineage)
    }

    /// Adopts those of `handovers` that verify and lead on from the current configuration.
    pub fn learn(&mut self, handovers: &[Handover]) {
        let before = self.lineage.current().number;
        for handover in handovers {
            if handover.header.configuration == self.lineage.current().id
                && self.lineage.push(handover.clone()).is_err()
            {
                break;
            }
        }
        if self.lineage.current().number > before {
            self.poll_due = 0;
            self.resend_where(|_| true);
        }
    }

    /// Sends what is queued or overdue, and returns all that is to be done.
    pub fn settle(&mut self, now: Millis) -> Vec<Output> {
        if now >= self.poll_due {
            self.poll_due = now + POLL_INTERVAL;
            self.outputs
                .push(Output::Send(self.links.keys().copied().collect(), ClientMessage::Status));
        }
        let patience = (3 * self.latency).clamp(SOONEST_RETRY, LATEST_RETRY);
        // While earlier requests are being answered, later ones are only queued, and a repeat would add load.
        let is_stalled = now >= self.advanced_at + SOONEST_RETRY;
        while let Some((sent_at, id)) = self.sent.pop_front_if(|(sent_at, id)| {
            (is_stalled && now >= *sent_at + patience) || !self.pending.contains_key(id)
        }) {
            let Some(pending) =
                self.pending.get_mut(&id).filter(|pending| pending.sent_at == sent_at)
            else {
                continue;
            };
            pending.attempts += 1;
            pending
                .designated
                .and_then(|key| self.links.get_mut(&key))
                .into_iter()
                .for_each(|link| link.suspect_until = now + SUSPICION);
            self.unsent.push(id);
        }
        self.send_unsent(now);
        std::mem::take(&mut self.outputs)
    }

    fn send_unsent(&mut self, now: Millis) {
        if self.unsent.is_empty() {
            return;
        }
        let current = self.lineage.current().clone();
        let mut replicas: Vec<PublicKey> = self
            .links
            .keys()
            .copied()
            .filter(|key| current.configuration.replica_id(key).is_some())
            .collect();
        if replicas.is_empty() {
            return self.unsent.retain(|id| self.pending.contains_key(id));
        }
        // Only the primary can start on a request, so it hears first.
        replicas.sort_by_key(|key| !self.links[key].status.as_ref().is_some_and(|it| it.primary));
        let mut by_interest: [Vec<Request>; 3] = Default::default();
        for id in std::mem::take(&mut self.unsent) {
            if let Some(pending) = self.pending.get_mut(&id) {
                (pending.sent_at, pending.designated) = (now, None);
                self.sent.push_back((now, id));
                let from_all = pending.attempts >= ATTEMPTS_WITH_ONE;
                by_interest[if pending.lookup { 2 } else { usize::from(from_all) }]
                    .push(pending.request.clone());
            }
        }
        let [designated, from_all, lookups] =
            by_interest.map(|requests| groups(requests.into_iter()));
        for group in designated {
            let chosen = self.designate(&replicas, now);
            for request in &group {
                self.pending
                    .entry(*request.id())
                    .and_modify(|pending| pending.designated = Some(chosen));
            }
            let others = replicas.iter().copied().filter(|key| *key != chosen).collect();
            let mut sends = [
                Output::Send(others, ClientMessage::Submit(Interest::Opening, group.clone())),
                Output::Send(vec![chosen], ClientMessage::Submit(Interest::Result, group)),
            ];
            sends.rotate_left(usize::from(chosen == replicas[0]));
            self.outputs.extend(sends);
        }
        for (interest, groups) in [(Interest::Result, from_all), (Interest::Lookup, lookups)] {
            self.outputs.extend(groups.into_iter().map(|group| {
                Output::Send(replicas.clone(), ClientMessage::Submit(interest, group))
            }));
        }
    }

    /// Takes turns among the replicas that seem well, so that one being down costs nothing.
    fn designate(&mut self, replicas: &[PublicKey], now: Millis) -> PublicKey {
        let is_well = |link: &Link| {
            now >= link.suspect_until
                && now < link.heard_at + SUSPICION
                && link.status.as_ref().is_some_and(|status| status.state == ReplicaState::Active)
        };
        let well: Vec<PublicKey> =
            replicas.iter().copied().filter(|key| is_well(&self.links[key])).collect();
        let candidates = if well.is_empty() { replicas } else { &well };
        self.turn += 1;
        candidates[self.turn % candidates.len()]
    }

    /// A result from a configuration that has ended takes the word of several current replicas.
    fn ask_everyone_for(&mut self, results: &[Included]) {
        for id in results.iter().map(|result| result.transaction().request.signed_id()) {
            if let Some(pending) = self.pending.get_mut(id)
                && pending.attempts < ATTEMPTS_WITH_ONE
            {
                pending.attempts = ATTEMPTS_WITH_ONE;
                self.unsent.push(*id);
            }
        }
    }

    fn resend_where(&mut self, picked: impl Fn(&Pending) -> bool) {
        self.sent.retain(|(sent_at, id)| {
            let again = self
                .pending
                .get(id)
                .is_some_and(|pending| pending.sent_at == *sent_at && picked(pending));
            self.unsent.extend(again.then_some(*id));
            !again
        });
    }

    fn on_status(&mut self, from: PublicKey, status: ReplicaStatus) {
        let current = self.lineage.current();
        if status.epoch > current.number {
            self.outputs
                .push(Output::Send(vec![from], ClientMessage::FetchHandovers(current.number)));
        }
        self.links.entry(from).and_modify(|link| link.status = Some(status));
        let statuses = current
            .configuration
            .replicas
            .iter()
            .filter_map(|replica| self.links.get(&replica.key)?.status.as_ref());
        let mut committed: Vec<Index> = statuses.map(|status| status.committed_index).collect();
        if committed.len() >= current.configuration.quorum() {
            committed.sort();
            self.reported = self.reported.max(
                committed
                    .into_iter()
                    .nth_back(current.configuration.faults())
                    .map(|index| index + 1),
            );
        }
    }

    fn on_refused(&mut self, from: PublicKey, refusal: Refusal, id: &RequestId) {
        let configuration = &self.lineage.current().configuration;
        let Some(pending) =
            self.pending.get_mut(id).filter(|_| refusal != Refusal::Busy || self.give_up_when_busy)
        else {
            return;
        };
        pending.refusals.retain(|(key, _)| *key != from && configuration.replica_id(key).is_some());
        pending.refusals.extend(configuration.replica_id(&from).map(|_| (from, refusal)));
        if pending.refusals.iter().filter(|(_, said)| *said == refusal).count()
            >= refusal.witnesses(configuration)
        {
            self.pending.remove(id);
            self.outputs.push(Output::Finished(*id, Err(refusal)));
        }
    }
}

/// Cuts `requests` into groups that each fit in a frame.
fn groups(requests: impl Iterator<Item = Request>) -> Vec<Vec<Request>> {
    let (mut groups, mut bytes, mut calls): (Vec<Vec<Request>>, usize, usize) = (Vec::new(), 0, 0);
    for request in requests {
        if groups.is_empty()
            || calls >= MAX_GROUP_CALLS
            || bytes + request.size() >= MAX_CLIENT_FRAME_BYTES - 16
        {
            groups.push(Vec::new());
            (bytes, calls) = (0, 0);
        }
        (bytes, calls) = (bytes + request.size(), calls + request.calls());
        groups.last_mut().expect("one was just pushed").push(request);
    }
    groups
}
