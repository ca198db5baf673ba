//! The replicated state: LMDB, the overlay of writes that have not reached it, and checkpoints.

mod checkpoint;
mod environment;
mod gaps;
mod lmdb;
mod lmdb_file;
mod overlay;
mod positions;
mod resident;
mod salvage;
mod snapshots;
mod store;
mod timeline;
mod write_map;

pub use crate::protocol::{CheckpointId, ChunkRef, Manifest};
pub(crate) use checkpoint::chunk_entries;
pub use lmdb::LmdbStore;
pub(crate) use overlay::Layers;
#[doc(hidden)]
pub use overlay::{Draft, Overlay};
pub use snapshots::{Download, Snapshot, Snapshots};
pub use store::{Entries, Key, OwnedEntries, Store, StoreError, StorePosition, StoreReader, Value};
pub(crate) use timeline::Timeline;
pub use write_map::WriteMap;

/// A large table misses the processor's cache for each key. So keys are first read in a loop so short
/// that the processor waits for many at once, and only then worked on.
const FETCHED_TOGETHER: usize = 64;
