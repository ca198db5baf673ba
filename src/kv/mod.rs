//! The replicated state: LMDB, the overlay of writes that have not reached it, and checkpoints.

mod checkpoint;
mod lmdb;
mod overlay;
mod salvage;
mod snapshots;
mod store;
mod write_map;

pub use checkpoint::{ChunkRef, Manifest, chunk_entries};
pub use lmdb::LmdbStore;
pub use overlay::{Draft, Layers, Overlay};
pub use snapshots::{CheckpointId, Download, Snapshot, Snapshots};
pub use store::{Entries, Key, OwnedEntries, Store, StoreError, StorePosition, StoreReader, Value};
pub use write_map::WriteMap;
