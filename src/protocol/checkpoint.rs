//! How a checkpoint is named and described.

use super::SeqNo;
use crate::crypto::{Digest, Tag};
use serde::{Deserialize, Serialize};
use serde_bytes::Bytes;

/// Names a checkpoint. Branches can differ at one sequence number, so the digest is part of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CheckpointId {
    /// The batch that it follows.
    pub seq: SeqNo,
    /// The hash of its manifest.
    pub digest: Digest,
}

/// The length and hash of one chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChunkRef {
    /// In bytes.
    pub length: u32,
    /// The chunk's tagged hash.
    pub hash: Digest,
}

/// Lists a checkpoint's chunks. Its hash is the checkpoint's digest, so each chunk can be checked
/// as it arrives.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest(pub Vec<ChunkRef>);

impl ChunkRef {
    /// Describes `chunk`.
    pub fn of(chunk: &[u8]) -> ChunkRef {
        ChunkRef { length: chunk.len() as u32, hash: Digest::of(Tag::Chunk, Bytes::new(chunk)) }
    }
}

impl Manifest {
    /// The checkpoint's digest.
    pub fn digest(&self) -> Digest {
        Digest::of(Tag::Checkpoint, self)
    }
}
