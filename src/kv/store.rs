//! What execution and checkpoints need from a durable ordered map.

use super::WriteMap;
use crate::crypto::Digest;
use crate::protocol::{BatchId, SeqNo, Version};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use std::sync::Arc;

/// A key. Short ones need no allocation.
pub type Key = SmallVec<[u8; 24]>;
/// A value. Short ones need no allocation.
pub type Value = SmallVec<[u8; 16]>;
/// Borrowed entries in ascending key order.
pub type Entries<'a> = Box<dyn Iterator<Item = Result<(&'a [u8], &'a [u8]), StoreError>> + 'a>;
/// Owned entries in ascending key order.
pub type OwnedEntries<'a> = Box<dyn Iterator<Item = Result<(Key, Value), StoreError>> + 'a>;

/// A local failure. It is never a transaction's outcome: it stops the replica.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    /// The map is full, and could not grow.
    #[error(
        "the store's LMDB map is full and cannot grow; allow more address space (`ulimit -v`), raise `store_map_mb` and start the replica again"
    )]
    MapFull,
    /// The disk failed or is full, or the system refused.
    #[error("{0}; {remedy}, then start the replica again", remedy = crate::files::remedy(.0))]
    Io(#[from] std::io::Error),
    /// This part fails its checks.
    #[error("{0} is damaged")]
    Damaged(String),
    /// The state needs a newer release.
    #[error(transparent)]
    Rules(#[from] crate::protocol::UnknownRules),
    /// This part has this later format, and so is neither read nor rebuilt.
    #[error(
        "{0}: format version {1} is not supported: this iaccf reads version {supported}; use a release that knows it or, if no newer release has run here, delete it to have it rebuilt",
        supported = u32::from(Version)
    )]
    Newer(String, u32),
}

/// Fails if `version`, which is how `part` names its format, is a newer release's.
///
/// No checksum covers those four bytes, so damage must be told from a true number by its look: large
/// numbers, and those that one flipped bit would give, count as damage. Later formats must skip them.
pub(super) fn refuse_newer(version: &[u8], part: &str) -> Result<(), StoreError> {
    let own = u32::from(Version);
    match version.first_chunk().map(|bytes| u32::from_le_bytes(*bytes)) {
        Some(found @ ..=255) if found > own && (found ^ own).count_ones() > 1 => {
            Err(StoreError::Newer(part.into(), found))
        }
        _ => Ok(()),
    }
}

/// Which state a store holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StorePosition {
    /// The last batch applied.
    pub seq: SeqNo,
    /// Its id, unless the state came from a checkpoint.
    pub batch: Option<BatchId>,
    /// The digest of the newest checkpoint at or before `seq`.
    pub checkpoint: Digest,
}

/// A durable ordered map. Each change is atomic, together with its position.
pub trait Store: Send + Sync {
    /// A view that later changes do not affect.
    fn reader(&self) -> Result<Box<dyn StoreReader + '_>, StoreError>;
    /// `None` until the store is first filled.
    fn position(&self) -> Result<Option<StorePosition>, StoreError>;
    /// Applies `layers`, oldest first.
    fn apply(&self, layers: &[Arc<WriteMap>], position: StorePosition) -> Result<(), StoreError>;
    /// Replaces everything.
    fn replace(&self, entries: OwnedEntries, position: StorePosition) -> Result<(), StoreError>;
}

/// A consistent view of a store.
pub trait StoreReader {
    /// The value under `key`.
    fn get(&self, key: &[u8]) -> Result<Option<&[u8]>, StoreError>;
    /// The entries from `start` onwards.
    fn scan(&self, start: &[u8]) -> Result<Entries<'_>, StoreError>;
}
