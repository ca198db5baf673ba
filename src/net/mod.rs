//! The wire: messages, framing, and TLS with pinned keys.

mod client_messages;
mod connection;
mod dial;
mod peer_messages;
mod query;
mod tls;

pub use client_messages::{
    ClientMessage, Interest, ReplicaState, ReplicaStatus, ResultEntry, ServerMessage,
};
pub use connection::{
    Connection, ConnectionError, Contact, Endpoint, Frame, FrameReader, FrameWriter,
    MAX_CLIENT_FRAME_BYTES, MAX_FRAME_BYTES,
};
pub use peer_messages::{
    ChainPiece, CheckpointMessage, Heartbeat, MAX_FORWARDED_REQUESTS, MAX_PIECE_BATCHES,
    PeerMessage, PrePrepare, Release, Reminder,
};
pub use query::{Query, QueryAnswer};
pub(crate) use tls::provider;
