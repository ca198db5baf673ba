//! The verifier: checks signatures in batches, on a rayon pool. Replicas' votes never wait for it.

mod backlog;
mod claims;
mod clients;
mod peers;
mod recent;

pub use crate::actors::messages::{ToVerifier, Verified, VerifierToken};
pub use crate::signatures::{SignatureCheck, SignaturePool};

use crate::actors::messages::{Origin, ToConsensus, ToExecution, ToNetwork};
use crate::actors::runtime::{Chore, Halt, Machine, Now, Outbox, Work};
use crate::crypto::{Claim, PublicKey};
use crate::protocol::{Batch, Lineage, Refusal, Request};
use backlog::Backlog;
use clients::RequestJudge;
use peers::PeerQueue;
use recent::Recent;
use std::collections::BTreeMap;
use std::sync::Arc;

/// So few are checked in less time than it takes to wake another thread.
const MAX_CHECKED_IN_PLACE: usize = 2;

/// The standard verifier machine.
pub struct Verifier {
    lineage: Lineage,
    check: Arc<dyn SignatureCheck>,
    token: VerifierToken,
    peers: BTreeMap<PublicKey, PeerQueue>,
    waiting: Backlog,
    round_under_way: bool,
    /// A vote comes up to three times: alone, opened, and as evidence.
    good_claims: Recent<Claim>,
    judge: Arc<RequestJudge>,
}

impl Verifier {
    /// A verifier that knows the configurations of `lineage`.
    pub fn new(lineage: Lineage, check: Arc<dyn SignatureCheck>, token: VerifierToken) -> Verifier {
        Verifier {
            judge: Arc::new(RequestJudge::new(*lineage.service(), check.clone())),
            lineage,
            check,
            token,
            peers: BTreeMap::new(),
            waiting: Backlog::default(),
            round_under_way: false,
            good_claims: Recent::new(2048),
        }
    }

    /// Checks one round of clients' requests. Those that come meanwhile make up the next, so rounds
    /// grow with the load, and each signature gets cheaper.
    fn check_requests(&mut self, out: &mut Outbox) {
        let round = self.waiting.take_round(self.check.round_size());
        if round.len() <= MAX_CHECKED_IN_PLACE {
            return sort_round(round, &self.judge, &self.token, out);
        }
        self.round_under_way = true;
        let (judge, token) = (self.judge.clone(), self.token.clone());
        out.send(Chore::new(move |out| {
            sort_round(round, &judge, &token, out);
            out.send(ToVerifier::ChoreDone(None));
        }));
    }

    fn check_batch(&self, batch: Arc<Batch>) -> Chore {
        let (judge, token) = (self.judge.clone(), self.token.clone());
        Chore::new(move |out| {
            let verdicts = judge.each(&batch.sent().collect::<Vec<_>>());
            let forged = batch.leads().zip(verdicts).find(|(_, verdict)| verdict.is_err());
            let forged = forged.map(|((index, _), _)| index);
            out.send(ToConsensus::SignaturesChecked(batch.id(), token.vouch(forged)));
        })
    }
}

/// Passes on the good requests, and refuses the rest.
fn sort_round(
    round: Vec<(Origin, Request)>,
    judge: &RequestJudge,
    token: &VerifierToken,
    out: &mut Outbox,
) {
    let (origins, requests): (Vec<Origin>, Vec<Request>) = round.into_iter().unzip();
    let verdicts = judge.each(&requests);
    let mut groups: BTreeMap<Result<Origin, Refusal>, Vec<Request>> = BTreeMap::new();
    for ((origin, request), verdict) in origins.into_iter().zip(requests).zip(verdicts) {
        groups.entry(verdict.map(|()| origin)).or_default().push(request);
    }
    for (verdict, requests) in groups {
        match verdict {
            Ok(origin) => out.send(ToExecution::Screen(origin, token.vouch(requests))),
            Err(refusal) => out.send(ToNetwork::Refuse(refusal, requests)),
        }
    }
}

impl Machine for Verifier {
    type Message = ToVerifier;

    fn handle(&mut self, message: ToVerifier, _: Now, out: &mut Outbox) -> Result<(), Halt> {
        match message {
            ToVerifier::Peer(from, message) => self.peers.entry(from).or_default().push(message),
            ToVerifier::Requests(origin, requests) => {
                if let Err(requests) = self.waiting.add(origin, requests) {
                    out.send(ToNetwork::Refuse(Refusal::Busy, requests))
                }
            }
            ToVerifier::CheckSignatures(batch) => out.send(self.check_batch(batch)),
            ToVerifier::Handover(notice)
                if notice.handover.header.configuration == self.lineage.current().id =>
            {
                self.lineage.push_verified(notice.handover.clone())
            }
            ToVerifier::Handover(_) => {}
            ToVerifier::OwnVote(claim) => self.good_claims.insert(claim),
            ToVerifier::ChoreDone(None) => self.round_under_way = false,
            ToVerifier::ChoreDone(Some(peer)) => {
                self.peers.entry(peer).and_modify(|queue| queue.has_chore = false);
            }
        }
        Ok(())
    }

    fn settle(&mut self, _: Now, out: &mut Outbox) -> Result<Work, Halt> {
        if !self.peers.is_empty() {
            self.check_peers(out);
        }
        if !self.round_under_way && !self.waiting.is_empty() {
            self.check_requests(out);
        }
        let requests_due = !self.round_under_way && !self.waiting.is_empty();
        Ok(Work::more_if(requests_due || self.peers.values().any(PeerQueue::has_arrivals)))
    }
}
