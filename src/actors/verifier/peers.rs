//! Checking peers' messages. Votes and proposals are checked at once; a message full of requests or
//! batches is a chore, so that no vote waits for it.

use super::{Verifier, claims};
use crate::actors::messages::{
    Observation, Origin, ToConsensus, ToExecution, ToVerifier, ToViewChange,
};
use crate::actors::runtime::{Chore, Outbox};
use crate::crypto::{Claim, PublicKey};
use crate::net::PeerMessage;
use crate::protocol::Malformed;
use std::collections::VecDeque;

/// Bytes that may wait from one peer. Further messages are dropped; the protocol resends.
const MAX_PEER_BYTES: usize = 16 << 20;
/// A peer's part in a round ends with the message that takes it to this size, so that a flood from
/// one delays no other for long.
const BYTES_PER_PEER_PER_ROUND: usize = 8 << 10;

/// One peer's messages, each with its size.
#[derive(Default)]
pub(super) struct PeerQueue {
    arrived: VecDeque<(PeerMessage, usize)>,
    /// These move here in their turn, so that a handover sent before them is known by then.
    bulky: VecDeque<(PeerMessage, usize)>,
    bytes: usize,
    pub has_chore: bool,
}

fn is_bulky(message: &PeerMessage) -> bool {
    use PeerMessage::{Batch, Chain, Forward, Requests};
    matches!(message, Forward(_) | Requests(_) | Batch(_) | Chain(_))
}

impl PeerQueue {
    pub fn push(&mut self, message: PeerMessage) {
        if self.bytes < MAX_PEER_BYTES {
            let size = message.size();
            self.bytes += size;
            self.arrived.push_back((message, size));
        }
    }

    pub fn has_arrivals(&self) -> bool {
        !self.arrived.is_empty()
    }
}

impl Verifier {
    /// Checks one round of peers' messages as a single batch, and one by one only if that fails.
    pub(super) fn check_peers(&mut self, out: &mut Outbox) {
        let (mut round, mut bulky) = (Vec::new(), Vec::new());
        self.peers.retain(|from, queue| {
            let mut spent = 0;
            while spent < BYTES_PER_PEER_PER_ROUND
                && let Some((message, size)) = queue.arrived.pop_front()
            {
                if is_bulky(&message) {
                    queue.bulky.push_back((message, size));
                    continue;
                }
                (queue.bytes, spent) = (queue.bytes - size, spent + size);
                match claims::collect(from, message, &mut self.lineage) {
                    Ok((message, claims)) => round.push((*from, message, claims)),
                    Err(reason) => refuse(from, &reason, out),
                }
            }
            if let Some((message, size)) = queue.bulky.pop_front_if(|_| !queue.has_chore) {
                (queue.bytes, queue.has_chore) = (queue.bytes - size, true);
                bulky.push((*from, message));
            }
            queue.has_chore || queue.has_arrivals()
        });
        let all_good = self.all_hold(round.iter().flat_map(|(_, _, claims)| claims));
        for (from, message, claims) in round {
            if all_good || self.all_hold(claims.iter()) {
                self.pass_on(from, message, out)
            } else {
                refuse(&from, &Malformed::Signature, out)
            }
        }
        bulky.into_iter().for_each(|(from, message)| out.send(self.check_bulky(from, message)));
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

    fn pass_on(&self, from: PublicKey, message: PeerMessage, out: &mut Outbox) {
        // Consensus gets these too, since it holds the openings that a view-change may contradict.
        if let PeerMessage::ViewChange(configuration, change, tail) = &message {
            out.send(ToViewChange::Peer(self.token.vouch((*configuration, *change, tail.clone()))));
        }
        out.send(ToConsensus::Peer(from, self.token.vouch(message)));
    }

    fn check_bulky(&self, from: PublicKey, message: PeerMessage) -> Chore {
        let (check, judge, token) = (self.check.clone(), self.judge.clone(), self.token.clone());
        let mut lineage = self.lineage.clone();
        // A correct peer has verified the requests itself, so one bad one condemns the message.
        let holds = move |message: &PeerMessage, claims: &[Claim]| match message {
            PeerMessage::Forward(requests) | PeerMessage::Requests(requests) => judge.all(requests),
            _ => check.all_hold(claims),
        };
        Chore::new(move |out| {
            match claims::collect(&from, message, &mut lineage) {
                Err(reason) => refuse(&from, &reason, out),
                Ok((message, claims)) if !holds(&message, &claims) => {
                    refuse(&from, &Malformed::Signature, out)
                }
                Ok((PeerMessage::Forward(requests), _)) => {
                    out.send(ToExecution::Screen(Origin::Forwarded(from), token.vouch(requests)))
                }
                Ok((message, _)) => out.send(ToConsensus::Peer(from, token.vouch(message))),
            }
            out.send(ToVerifier::ChoreDone(Some(from)));
        })
    }
}

fn refuse(from: &PublicKey, reason: &Malformed, out: &mut Outbox) {
    tracing::debug!("refused a message from {from:?}: {reason}");
    // Correct peers cause these two, around a handover.
    if !matches!(reason, Malformed::UnknownConfiguration | Malformed::Handover(_)) {
        out.send(Observation::BadMessage);
    }
}
