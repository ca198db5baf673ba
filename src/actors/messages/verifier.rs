//! The mailbox of the verifier actor.

use super::{Letter, Origin};
use crate::crypto::{Claim, PublicKey};
use crate::net::PeerMessage;
use crate::protocol::{Batch, HandoverNotice, Request};
use std::sync::Arc;

/// A message for the verifier.
///
/// # Contract
///
/// | Receives | Must send |
/// |---|---|
/// | `Peer` | If its form and signatures hold, `Peer` to consensus. A view-change also goes to view change, and forwarded requests go to execution instead. |
/// | `Requests` | `Screen` to execution for the good ones, and `Refuse` to the network for the rest |
/// | `CheckSignatures` | `SignaturesChecked` to consensus, always |
/// | `Handover` | Nothing; it learns the new configuration |
/// | `ChoreDone` | Nothing. Its own chores send this, so that it can start the next. |
/// | `OwnVote` | Nothing; it may count that signature as checked |
///
/// Only the holder of `builder.verifier_token()` can make the `Verified` values that these messages carry. It must never vouch
/// for what it has not checked, use another signature rule (`docs/wire.md`), or let one bad signature cost another request.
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
    /// From its own chore: a message from this peer has been dealt with, or a round of requests.
    ChoreDone(Option<PublicKey>),
    /// From consensus: a vote that it has just signed, and that will come back in certificates.
    OwnVote(Claim),
}

impl Letter for ToVerifier {
    fn droppable_size(&self) -> Option<usize> {
        match self {
            ToVerifier::Peer(_, message) => Some(message.size()),
            ToVerifier::Requests(_, requests) => Some(requests.iter().map(Request::size).sum()),
            _ => None,
        }
    }
}
