//! The canonical form of a checkpoint: the state in key order, cut into hashed chunks.

use super::{Key, StoreError, Value};
use crate::protocol::{ChunkRef, Manifest};

impl Manifest {
    /// Cuts `entries` into chunks, and hands each to `sink`.
    pub fn build<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        entries: impl Iterator<Item = Result<(K, V), StoreError>>,
        chunk_bytes: u64,
        mut sink: impl FnMut(&[u8]) -> Result<(), StoreError>,
    ) -> Result<Manifest, StoreError> {
        let (mut chunks, mut chunk) = (Vec::new(), Vec::new());
        let mut entries = entries.peekable();
        while let Some(entry) = entries.next() {
            let (key, value) = entry?;
            for field in [key.as_ref(), value.as_ref()] {
                chunk.extend((field.len() as u32).to_le_bytes());
                chunk.extend(field);
            }
            if chunk.len() as u64 >= chunk_bytes || entries.peek().is_none() {
                chunks.push(ChunkRef::of(&chunk));
                sink(&chunk)?;
                chunk.clear();
            }
        }
        Ok(Manifest(chunks))
    }
}

/// The entries in `chunk`.
pub fn chunk_entries(mut chunk: &[u8]) -> Result<Vec<(Key, Value)>, StoreError> {
    fn field<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
        let length = u32::from_le_bytes(*rest.split_off(..4)?.first_chunk()?);
        rest.split_off(..length as usize)
    }
    let mut entries = Vec::new();
    while !chunk.is_empty() {
        let entry = field(&mut chunk).zip(field(&mut chunk));
        let (key, value) =
            entry.ok_or_else(|| StoreError::Damaged("a checkpoint's chunk".into()))?;
        entries.push((key.into(), value.into()));
    }
    Ok(entries)
}
