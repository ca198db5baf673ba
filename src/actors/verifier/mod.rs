//! The verifier: checks signatures in batches, on a rayon pool. Replicas' messages go first.

mod claims;
mod pool;
mod recent;
mod verified;

pub use pool::{SignatureCheck, SignaturePool};
pub use verified::{Verified, VerifierToken};

use super::consensus::ToConsensus;
use super::execution::{Origin, ToExecution};
use super::network::ToNetwork;
use super::view_change::ToViewChange;
use super::{Halt, Letter, Machine, Now, Observation, Outbox, Work};
use crate::crypto::{Claim, Digest, PublicKey};
use crate::net::PeerMessage;
use crate::protocol::{Batch, HandoverNotice, Lineage, Malformed, Refusal, Request};
use recent::Recent;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

/// Clients' requests that may wait here. Further ones are answered "busy".
const MAX_WAITING_REQUESTS: usize = 1 << 15;
const MAX_WAITING_BYTES: usize = 64 << 20;
/// Bytes that may wait from one peer. Further messages are dropped; the protocol resends.
const MAX_PEER_BYTES: usize = 16 << 20;
/// A peer's part in a round ends with the message that takes it to this size, so that a flood from
/// one delays no other for long.
const BYTES_PER_PEER_PER_ROUND: usize = 8 << 10;

/// A message for the verifier.
#[derive(Debug)]
#[non_exhaustive]
pub enum ToVerifier {
    /// From the network: a peer's message.
    Peer(PublicKey, PeerMessage),
    /// Requests to check, and then to pass to execution for screening.
    Requests(Origin, Vec<Request>),
    /// From consensus: check the clients' signatures in a batch that came whole.
    CheckSignatures(Arc<Batch>),
    /// From consensus: a handover that it made itself.
    Handover(Arc<HandoverNotice>),
}

impl Letter for ToVerifier {
    fn droppable_size(&self) -> Option<usize> {
        match self {
            ToVerifier::Peer(_, message) => Some(message.size()),
            ToVerifier::Requests(_, requests) => Some(requests.iter().map(Request::size).sum()),
            ToVerifier::CheckSignatures(_) | ToVerifier::Handover(_) => None,
        }
    }
}

/// The standard verifier machine.
pub struct Verifier {
    lineage: Lineage,
    check: Arc<dyn SignatureCheck>,
    token: VerifierToken,
    peers: BTreeMap<PublicKey, PeerQueue>,
    waiting: VecDeque<(Origin, Request)>,
    waiting_bytes: usize,
    peers_went_last: bool,
    /// A vote comes up to three times: alone, opened, and as evidence.
    good_claims: Recent<Claim>,
    /// Digests of requests, which come again in retries and fetches.
    good_requests: Recent<Digest>,
}

#[derive(Default)]
struct PeerQueue {
    messages: VecDeque<(PeerMessage, usize)>,
    bytes: usize,
}

impl Verifier {
    /// A verifier that knows the configurations of `lineage`.
    pub fn new(lineage: Lineage, check: Arc<dyn SignatureCheck>, token: VerifierToken) -> Verifier {
        Verifier {
            lineage,
            check,
            token,
            peers: BTreeMap::new(),
            waiting: VecDeque::new(),
            waiting_bytes: 0,
            peers_went_last: false,
            good_claims: Recent::new(2048),
            good_requests: Recent::new(1 << 15),
        }
    }

    /// Checks one round of peers' messages as a single batch, and one by one only if that fails.
    fn check_peers(&mut self, out: &mut Outbox) {
        let mut round = Vec::new();
        self.peers.retain(|from, queue| {
            let mut spent = 0;
            while spent < BYTES_PER_PEER_PER_ROUND
                && let Some((message, size)) = queue.messages.pop_front()
            {
                (queue.bytes, spent) = (queue.bytes - size, spent + size);
                match claims::collect(from, message, &mut self.lineage) {
                    Ok((message, claims)) => round.push((*from, message, claims)),
                    Err(reason) => refuse(from, &reason, out),
                }
            }
            !queue.messages.is_empty()
        });
        let all_good = self.all_hold(round.iter().flat_map(|(_, _, claims)| claims));
        for (from, message, claims) in round {
            if all_good || self.all_hold(claims.iter()) {
                self.pass_on(from, message, out)
            } else {
                refuse(&from, &Malformed::Signature, out)
            }
        }
    }

    fn all_hold<'a>(&mut self, claims: impl Iterator<Item = &'a Claim>) -> bool {
        let mut seen = hashbrown::HashSet::new();
        let fresh: Vec<Claim> = claims
            .filter(|claim| !self.good_claims.contains(claim) && seen.insert(*claim))
            .copied()
            .collect();
        let all_hold = self.check.all_hold(&fresh);
        fresh.into_iter().filter(|_| all_hold).for_each(|claim| self.good_claims.insert(claim));
        all_hold
    }

    fn pass_on(&mut self, from: PublicKey, message: PeerMessage, out: &mut Outbox) {
        match message {
            PeerMessage::ViewChange(configuration, change, tail) => {
                out.send(ToViewChange::Peer(self.token.vouch((
                    configuration,
                    change,
                    tail.clone(),
                ))));
                // Consensus holds the openings that a view-change may contradict.
                out.send(ToConsensus::Peer(
                    from,
                    self.token.vouch(PeerMessage::ViewChange(configuration, change, tail)),
                ));
            }
            // A correct peer has verified these itself, so one bad request condemns the message.
            PeerMessage::Forward(ref requests) | PeerMessage::Requests(ref requests)
                if !self.all_good(requests) =>
            {
                refuse(&from, &Malformed::Signature, out)
            }
            PeerMessage::Forward(requests) => {
                out.send(ToExecution::Screen(Origin::Forwarded(from), self.token.vouch(requests)))
            }
            other => out.send(ToConsensus::Peer(from, self.token.vouch(other))),
        }
    }

    fn all_good(&mut self, requests: &[Request]) -> bool {
        let fresh: Vec<&Request> = requests
            .iter()
            .filter(|request| !self.good_requests.contains(request.digest()))
            .collect();
        let formed = fresh.iter().all(|request| request.check_form(self.lineage.service()).is_ok());
        let good = formed
            && self
                .check
                .all_hold(&fresh.iter().map(|request| request.claim()).collect::<Vec<_>>());
        fresh
            .into_iter()
            .filter(|_| good)
            .for_each(|request| self.good_requests.insert(*request.digest()));
        good
    }

    /// Checks the form and the signature of each request.
    fn judge(&mut self, requests: &[&Request]) -> Vec<Result<(), Refusal>> {
        let mut verdicts: Vec<_> =
            requests.iter().map(|request| request.check_form(self.lineage.service())).collect();
        let fresh: Vec<usize> = (0..requests.len())
            .filter(|at| {
                verdicts[*at].is_ok() && !self.good_requests.contains(requests[*at].digest())
            })
            .collect();
        let claims: Vec<Claim> = fresh.iter().map(|at| requests[*at].claim()).collect();
        for (at, holds) in fresh.into_iter().zip(self.check.verify(&claims)) {
            if holds {
                self.good_requests.insert(*requests[at].digest())
            } else {
                verdicts[at] = Err(Refusal::BadSignature)
            }
        }
        verdicts
    }

    /// Checks one round of clients' requests.
    fn check_requests(&mut self, out: &mut Outbox) {
        let round: Vec<_> =
            self.waiting.drain(..self.waiting.len().min(self.check.round_size())).collect();
        let verdicts = self.judge(&round.iter().map(|(_, request)| request).collect::<Vec<_>>());
        let mut groups: BTreeMap<Result<Origin, Refusal>, Vec<Request>> = BTreeMap::new();
        for ((origin, request), verdict) in round.into_iter().zip(verdicts) {
            self.waiting_bytes -= request.size();
            groups.entry(verdict.map(|()| origin)).or_default().push(request);
        }
        for (verdict, requests) in groups {
            match verdict {
                Ok(origin) => out.send(ToExecution::Screen(origin, self.token.vouch(requests))),
                Err(refusal) => out.send(ToNetwork::Refuse(refusal, requests)),
            }
        }
    }
}

fn refuse(from: &PublicKey, reason: &Malformed, out: &mut Outbox) {
    tracing::debug!("refused a message from {from:?}: {reason}");
    // Correct peers cause these two, around a handover.
    if !matches!(reason, Malformed::UnknownConfiguration | Malformed::Handover(_)) {
        out.send(Observation::BadMessage);
    }
}

impl Machine for Verifier {
    type Message = ToVerifier;

    fn handle(&mut self, message: ToVerifier, _: Now, out: &mut Outbox) -> Result<(), Halt> {
        match message {
            ToVerifier::Peer(from, message) => {
                let (queue, size) = (self.peers.entry(from).or_default(), message.size());
                if queue.bytes < MAX_PEER_BYTES {
                    queue.bytes += size;
                    queue.messages.push_back((message, size));
                }
            }
            ToVerifier::Requests(_, requests)
                if self.waiting.len() >= MAX_WAITING_REQUESTS
                    || self.waiting_bytes >= MAX_WAITING_BYTES =>
            {
                out.send(ToNetwork::Refuse(Refusal::Busy, requests))
            }
            ToVerifier::Requests(origin, requests) => {
                self.waiting_bytes += requests.iter().map(Request::size).sum::<usize>();
                self.waiting.extend(requests.into_iter().map(|request| (origin, request)));
            }
            ToVerifier::CheckSignatures(batch) => {
                let forged = self
                    .judge(&batch.requests().collect::<Vec<_>>())
                    .iter()
                    .position(Result::is_err);
                out.send(ToConsensus::SignaturesChecked(
                    batch.id(),
                    self.token.vouch(forged.map(|at| batch.header().first_index + at as u64)),
                ));
            }
            ToVerifier::Handover(notice)
                if notice.handover.header.configuration == self.lineage.current().id =>
            {
                self.lineage.push_verified(notice.handover.clone())
            }
            ToVerifier::Handover(_) => {}
        }
        Ok(())
    }

    fn settle(&mut self, _: Now, out: &mut Outbox) -> Result<Work, Halt> {
        // Peers' messages leave before any request is checked, unless they had the last turn too.
        self.peers_went_last =
            !self.peers.is_empty() && (!self.peers_went_last || self.waiting.is_empty());
        if self.peers_went_last {
            self.check_peers(out);
        } else if !self.waiting.is_empty() {
            self.check_requests(out);
        }
        Ok(Work::more_if(!self.peers.is_empty() || !self.waiting.is_empty()))
    }
}
