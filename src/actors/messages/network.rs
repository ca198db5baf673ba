//! The mailbox of the network actor.

use super::{Letter, Loan, Queried};
use crate::crypto::PublicKey;
use crate::net::{ClientMessage, Contact, PeerMessage, PushedPiece, ReplicaStatus, ServerMessage};
use crate::protocol::{
    Access, Batch, BatchId, CommitProof, Index, Lineage, Opening, Rank, Refusal, Request,
    RequestId, Rules, SeqNo,
};
use std::sync::Arc;

/// Names one client connection. Numbers are never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ConnectionId(pub u64);

/// A message for the network actor.
///
/// # Contract
///
/// | Receives | Must send |
/// |---|---|
/// | `PeerConnected` | `Connected` to consensus |
/// | `FromPeer` | The message to the verifier; but `ServeChain` to the ledger writer, and state transfer to checkpoint |
/// | `FromClient`, `ClientGone` | Requests to the verifier, and reads to the ledger writer or checkpoint. It answers status and handovers itself. |
/// | `Opened`, `Committed`, `Refuse` | The replies to the clients that wait. A bundle's results go together, as `BundleResults`. |
/// | `Ran`; `Committed` with no proof | `Announce` to the ledger writer, for the results that are wanted |
/// | `FromClient` with `Watch`; `Feed` | `ReadFeed` to the ledger writer as batches commit; the piece to the clients that watch |
/// | `ToPeers`, `ToClient` | A `Transmit` to the sockets |
/// | `Membership`, `Readers`, `ReadersChanged`, `Rules`, `Status` | `Transmit::Dial` for the first; it remembers them all |
/// | A client's `Query`; `Lock`, `Loan`, `Queried` | `TellLock` to consensus and `Lend` to execution; then the answer, from a chore |
///
/// It must never serve ledger data to a key without the right to read, pass on a stranger's consensus messages or one call of a
/// bundle as a request, or answer a query from a state that is uncommitted or below the lock (`docs/protocol.md`).
#[derive(Debug)]
#[non_exhaustive]
pub enum ToNetwork {
    /// From the sockets: the holder of this key is now linked to us as a peer.
    PeerConnected(PublicKey),
    /// From the sockets.
    FromPeer(PublicKey, PeerMessage),
    /// From the sockets: a message on a connection that proved this key.
    FromClient(ConnectionId, PublicKey, ClientMessage),
    /// From the sockets.
    ClientGone(ConnectionId),
    /// From any actor: send this to other replicas.
    ToPeers(Audience, PeerMessage),
    /// From any actor: send this on a client's connection.
    ToClient(ConnectionId, ServerMessage),
    /// From consensus: our nonce for this batch may be shown to its clients.
    Opened(Arc<Batch>, Opening),
    /// From consensus or the ledger writer: this batch is committed.
    Committed(Arc<Batch>, Option<Box<CommitProof>>),
    /// These requests ran at these indices. A bundle's is that of its first call.
    Ran(Vec<(RequestId, Index)>),
    /// These requests, with these very signatures, will not be ordered.
    Refuse(Refusal, Vec<Request>),
    /// From consensus: the configurations, and the peers to connect to.
    Membership(Lineage, Vec<Contact>),
    /// From execution: who may read, replicas aside.
    Readers(Access),
    /// From execution: these keys were enrolled or revoked, and now may or may not read.
    ReadersChanged(Vec<(PublicKey, bool)>),
    /// From execution: the rules in force.
    Rules(Rules),
    /// From consensus.
    Status(ReplicaStatus),
    /// From the ledger writer: the committed batches after this one, if it can give any now.
    Feed(SeqNo, Option<PushedPiece>),
    /// From consensus: the answer to `TellLock`, with the configuration that the lock is in. `None`
    /// while the replica may not sign, since it may then have forgotten an opening.
    Lock(Option<(BatchId, Option<Rank>)>),
    /// From execution.
    Loan(Loan),
    /// From its own chore: one round of queries has ended.
    Queried(Vec<Queried>),
}

/// Whom a peer message is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Audience {
    /// The holder of this key.
    One(PublicKey),
    /// The other replicas of the current configuration.
    Configuration,
    /// Every linked peer, which includes joining and retiring ones.
    Connected,
}

/// A command to the sockets. A message for someone who is not connected is dropped.
#[derive(Debug)]
#[non_exhaustive]
pub enum Transmit {
    /// To these peers or, with `None`, to every linked one.
    Peers(Option<Vec<PublicKey>>, PeerMessage),
    /// To one client's connection.
    Client(ConnectionId, ServerMessage),
    /// Keep connections to exactly these peers. Those with the `known` keys are replicas, whose
    /// own connections are never turned away.
    Dial {
        /// Whom to dial.
        contacts: Vec<Contact>,
        /// Every replica, present or retired.
        known: Vec<PublicKey>,
    },
    /// To several clients' connections, encoded once.
    Clients(Vec<ConnectionId>, ServerMessage),
}

impl Letter for ToNetwork {
    fn droppable_size(&self) -> Option<usize> {
        match self {
            ToNetwork::FromPeer(_, message) => Some(message.size()),
            ToNetwork::FromClient(_, _, ClientMessage::Submit(_, requests))
            | ToNetwork::Refuse(_, requests) => Some(requests.iter().map(Request::size).sum()),
            ToNetwork::FromClient(_, _, ClientMessage::Query(query)) => Some(query.size()),
            ToNetwork::FromClient(..) => Some(0),
            _ => None,
        }
    }
}
