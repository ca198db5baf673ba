//! What a replica pushes to a client that watches its chain.

use super::ChainPiece;
use crate::crypto::Digest;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// The pieces that a replica pushes before it waits for the client to take one.
pub const FEED_WINDOW: usize = 4;

/// The next committed batches.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PushedPiece {
    /// The batches, and the proof that they are committed.
    pub piece: Arc<ChainPiece>,
    /// If their configuration has ended, the path from the last to its handover's history root.
    pub anchor: Option<Vec<Digest>>,
}
