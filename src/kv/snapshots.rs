//! Checkpoints as files: a preamble, the chunks, the manifest, and the manifest's length.

use super::store::refuse_newer;
use super::{CheckpointId, ChunkRef, Entries, Manifest, OwnedEntries, StoreError, chunk_entries};
use crate::crypto::{decode, encode};
use crate::disk::{Disk, DiskFile, Folder, read_if_present};
use crate::files;
use crate::protocol::{Lineage, SeqNo};
use std::sync::Arc;

/// The file type, then the format version.
const PREAMBLE: &[u8; 12] = b"iaccfsnp\x01\0\0\0";
const TYPE_BYTES: usize = 8;
const BEING_WRITTEN: &str = "writing.tmp";
const PARTIAL: &str = ".part";
const MAX_MANIFEST_BYTES: u32 = 8 << 20;

/// A folder of checkpoints.
pub struct Snapshots {
    disk: Arc<dyn Disk>,
}

/// One checkpoint's file, whose manifest matches its digest.
pub struct Snapshot {
    id: CheckpointId,
    file: Box<dyn DiskFile>,
    manifest: Manifest,
}

/// A checkpoint that is arriving chunk by chunk.
pub struct Download {
    snapshot: Snapshot,
    received: usize,
}

impl CheckpointId {
    /// Checkpoint 0.
    pub(crate) fn first(lineage: &Lineage) -> CheckpointId {
        CheckpointId { seq: SeqNo(0), digest: lineage.genesis().state_digest }
    }

    pub(crate) fn file_name(&self) -> String {
        format!("{:020}-{}", self.seq.0, self.digest)
    }

    fn parse(name: &str) -> Option<CheckpointId> {
        let (seq, digest) = name.split_once('-')?;
        Some(CheckpointId { seq: SeqNo(seq.parse().ok()?), digest: digest.parse().ok()? })
    }

    fn in_words(&self) -> String {
        format!("checkpoint file {}", self.file_name())
    }

    fn damaged(&self) -> StoreError {
        StoreError::Damaged(self.in_words())
    }
}

impl Snapshots {
    /// The checkpoints on `disk`.
    pub fn new(disk: Arc<dyn Disk>) -> Snapshots {
        Snapshots { disk }
    }

    /// The complete checkpoints, oldest first.
    pub fn list(&self) -> Result<Vec<CheckpointId>, StoreError> {
        Ok(self.disk.list()?.iter().filter_map(|name| CheckpointId::parse(name)).collect())
    }

    /// Fails only if a checkpoint is from a newer release.
    pub(crate) fn check_format(&self) -> Result<(), StoreError> {
        self.list().iter().flatten().try_for_each(|id| match self.open(id) {
            Err(newer @ StoreError::Newer(..)) => Err(newer),
            _ => Ok(()),
        })
    }

    /// Saves `entries` as the checkpoint after batch `seq`.
    pub fn write(
        &self,
        seq: SeqNo,
        entries: Entries,
        chunk_bytes: u64,
    ) -> Result<CheckpointId, StoreError> {
        let file = self.disk.open_or_create(BEING_WRITTEN)?;
        let mut offset = PREAMBLE.len() as u64;
        let manifest = Manifest::build(entries, chunk_bytes, |chunk| {
            file.write(offset, chunk)?;
            offset += chunk.len() as u64;
            Ok(())
        })?;
        let id = CheckpointId { seq, digest: manifest.digest() };
        self.complete(&Snapshot { id, file, manifest }, BEING_WRITTEN)?;
        Ok(id)
    }

    /// Opens a checkpoint, if it is here.
    pub fn open(&self, id: &CheckpointId) -> Result<Option<Snapshot>, StoreError> {
        self.open_as(id, &id.file_name())
    }

    fn open_as(&self, id: &CheckpointId, name: &str) -> Result<Option<Snapshot>, StoreError> {
        let file = match self.disk.open(name) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(None),
            other => other?,
        };
        let read = |offset: Option<u64>, length: usize| {
            let bytes = read_if_present(&*file, offset.ok_or_else(|| id.damaged())?, length)?;
            bytes.ok_or_else(|| id.damaged())
        };
        let preamble = read(Some(0), PREAMBLE.len())?;
        if let Some(version) = preamble.strip_prefix(&PREAMBLE[..TYPE_BYTES]) {
            refuse_newer(version, &id.in_words())?;
        }
        let end = file.size()?.checked_sub(4);
        let length = decode::<u32>(&read(end, 4)?)
            .ok()
            .filter(|length| *length <= MAX_MANIFEST_BYTES)
            .ok_or_else(|| id.damaged())?;
        let manifest = read(end.and_then(|end| end.checked_sub(length.into())), length as usize)?;
        match decode::<Manifest>(&manifest) {
            Ok(manifest) if manifest.digest() == id.digest && preamble == PREAMBLE => {
                Ok(Some(Snapshot { id: *id, file, manifest }))
            }
            _ => Err(id.damaged()),
        }
    }

    /// Starts or resumes a download. `manifest` must match the digest in `id`.
    pub fn download(&self, id: CheckpointId, manifest: Manifest) -> Result<Download, StoreError> {
        let file = self.disk.open_or_create(&(id.file_name() + PARTIAL))?;
        let snapshot = Snapshot { id, file, manifest };
        let received = snapshot.chunks().take_while(Result::is_ok).count();
        Ok(Download { snapshot, received })
    }

    /// Keeps a download that has all its chunks.
    pub fn finish(&self, download: Download) -> Result<(), StoreError> {
        self.complete(&download.snapshot, &(download.snapshot.id.file_name() + PARTIAL))
    }

    /// Keeps a copy of `snapshot`.
    pub(crate) fn import(&self, snapshot: &Snapshot) -> Result<(), StoreError> {
        let mut download = self.download(snapshot.id, snapshot.manifest.clone())?;
        while let Some(chunk) =
            download.wanted().map(|at| snapshot.chunk(at)).transpose()?.flatten()
        {
            download.accept(&chunk)?;
        }
        self.finish(download)
    }

    /// Removes one checkpoint.
    pub fn remove(&self, id: &CheckpointId) -> Result<(), StoreError> {
        Ok(self.disk.remove(&id.file_name())?)
    }

    /// Removes the checkpoints and downloads from before `seq`. A successor's first state stays, since
    /// nothing can make it again.
    pub fn prune(&self, seq: SeqNo) -> Result<(), StoreError> {
        for name in self.disk.list()? {
            if CheckpointId::parse(name.trim_end_matches(PARTIAL))
                .is_some_and(|id| (SeqNo(1)..seq).contains(&id.seq))
            {
                self.disk.remove(&name)?;
            }
        }
        Ok(())
    }

    fn complete(&self, snapshot: &Snapshot, temporary_name: &str) -> Result<(), StoreError> {
        let mut footer = encode(&snapshot.manifest);
        footer.extend((footer.len() as u32).to_le_bytes());
        let end = snapshot.offset(snapshot.manifest.0.len());
        snapshot.file.write(0, PREAMBLE)?;
        snapshot.file.truncate(end)?;
        snapshot.file.write(end, &footer)?;
        snapshot.file.sync()?;
        Ok(self.disk.rename(temporary_name, &snapshot.id.file_name())?)
    }
}

impl Snapshot {
    /// A successor's first state, if it lies whole beside the genesis.
    pub(crate) fn beside_genesis(lineage: &Lineage) -> Option<Snapshot> {
        let path = files::first_state_beside(lineage)?;
        let opened = Snapshots::new(Arc::new(Folder::read_only(lineage.folder()?)))
            .open_as(&CheckpointId::first(lineage), &files::first_state_name(lineage.service()));
        let whole = opened.ok().flatten().filter(Snapshot::is_whole);
        if whole.is_none() {
            tracing::warn!(
                "{} cannot be read, or does not match the genesis; copy it again",
                path.display()
            );
        }
        whole
    }

    /// Whether every chunk matches its hash.
    pub(crate) fn is_whole(&self) -> bool {
        self.chunks().all(|chunk| chunk.is_ok())
    }

    /// The list of chunks.
    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    /// Reads and checks the chunk at `position`, if there is one.
    pub fn chunk(&self, position: usize) -> Result<Option<Vec<u8>>, StoreError> {
        let Some(expected) = self.manifest.0.get(position) else { return Ok(None) };
        let chunk = read_if_present(&*self.file, self.offset(position), expected.length as usize)?;
        chunk
            .filter(|chunk| ChunkRef::of(chunk) == *expected)
            .map(Some)
            .ok_or_else(|| self.id.damaged())
    }

    /// Reads and checks every chunk in turn.
    pub fn chunks(&self) -> impl Iterator<Item = Result<Vec<u8>, StoreError>> {
        (0..).map_while(|position| self.chunk(position).transpose())
    }

    /// The whole state.
    pub fn entries(&self) -> OwnedEntries<'_> {
        Box::new(self.chunks().flat_map(
            |chunk| match chunk.and_then(|chunk| chunk_entries(&chunk)) {
                Ok(entries) => entries.into_iter().map(Ok).collect(),
                Err(error) => vec![Err(error)],
            },
        ))
    }

    fn offset(&self, position: usize) -> u64 {
        let before = self.manifest.0[..position].iter().map(|chunk| u64::from(chunk.length));
        PREAMBLE.len() as u64 + before.sum::<u64>()
    }
}

impl Download {
    /// The position of the next chunk, or `None` once all are here.
    pub fn wanted(&self) -> Option<usize> {
        (self.received < self.snapshot.manifest.0.len()).then_some(self.received)
    }

    /// How many chunks are here, and how many there are.
    pub fn progress(&self) -> (usize, usize) {
        (self.received, self.snapshot.manifest.0.len())
    }

    /// Stores `chunk` if it is the next one, and says whether it was.
    pub fn accept(&mut self, chunk: &[u8]) -> Result<bool, StoreError> {
        if self.snapshot.manifest.0.get(self.received) != Some(&ChunkRef::of(chunk)) {
            return Ok(false);
        }
        self.snapshot.file.write(self.snapshot.offset(self.received), chunk)?;
        self.received += 1;
        Ok(true)
    }
}
