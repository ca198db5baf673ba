//! Disks and stores in memory. The disks can crash, tear writes, flip bits and fill up.

use iaccf::actors::verifier::SignatureCheck;
use iaccf::audit::{Scratch, Workbench};
use iaccf::crypto::Claim;
use iaccf::disk::{Disk, DiskFile};
use iaccf::execution::Application;
use iaccf::kv::{
    Entries, Key, OwnedEntries, Store, StoreError, StorePosition, StoreReader, Value, WriteMap,
};
use iaccf::protocol::Lineage;
use std::collections::{BTreeMap, HashMap};
use std::io;
use std::sync::{Arc, Mutex};

/// Power for all of one machine's disks: it fails just before the sync that uses up the count.
#[derive(Clone, Default)]
pub struct Power(Arc<Mutex<Option<u32>>>);

impl Power {
    pub fn fail_after(&self, syncs: Option<u32>) {
        *self.0.lock().unwrap() = syncs;
    }

    pub fn has_failed(&self) -> bool {
        *self.0.lock().unwrap() == Some(0)
    }

    fn sync(&self) -> io::Result<()> {
        let mut left = self.0.lock().unwrap();
        *left = left.map(|left| left.saturating_sub(1));
        if *left == Some(0) { Err(io::Error::other("the power failed")) } else { Ok(()) }
    }
}

#[derive(Clone, Default)]
struct Content {
    bytes: Vec<u8>,
    /// Each unsynced write: where it went, and the bytes that it covered.
    unsynced: Vec<(std::ops::Range<usize>, Vec<u8>)>,
    synced_length: usize,
    /// The offsets of bytes that pass for synced, but are not on the disk.
    doomed: Vec<usize>,
}

#[derive(Default)]
pub struct MemoryDisk {
    files: Mutex<BTreeMap<String, Arc<Mutex<Content>>>>,
    power: Power,
}

struct MemoryFile(Arc<Mutex<Content>>, Power);

impl MemoryDisk {
    pub fn on(power: &Power) -> Arc<MemoryDisk> {
        Arc::new(MemoryDisk { files: Mutex::default(), power: power.clone() })
    }

    /// A copy, as a backup would make it.
    pub fn copy(&self, power: &Power) -> Arc<MemoryDisk> {
        let files = self.files.lock().unwrap();
        let copies = files.iter().map(|(name, content)| {
            (name.clone(), Arc::new(Mutex::new(content.lock().unwrap().clone())))
        });
        Arc::new(MemoryDisk { files: Mutex::new(copies.collect()), power: power.clone() })
    }

    /// Loses unsynced writes: all of them, those past some byte, or some 512-byte sectors.
    pub fn crash(&self, random: &mut fastrand::Rng) {
        for content in self.files.lock().unwrap().values() {
            let content = &mut *content.lock().unwrap();
            let (manner, lost_sectors) = (random.u8(..4), random.u64(..));
            for (range, old) in std::mem::take(&mut content.unsynced).into_iter().rev() {
                for at in range.clone().filter(|at| {
                    manner == 0 || (manner == 1 && lost_sectors >> (at / 512 % 64) & 1 == 1)
                }) {
                    content
                        .bytes
                        .get_mut(at)
                        .into_iter()
                        .for_each(|byte| *byte = old.get(at - range.start).copied().unwrap_or(0));
                }
            }
            let floor = content.synced_length.min(content.bytes.len());
            let length = match manner {
                0 => floor,
                2 => random.usize(floor..=content.bytes.len()),
                _ => content.bytes.len(),
            };
            content.bytes.truncate(length);
            content.synced_length = length;
        }
    }

    /// Does as Linux does after a failed sync: while `meanwhile` runs, the unsynced writes can be
    /// read, but no sync saves them. Then they are lost, unless they were written again.
    pub fn crash_after_failed_sync(&self, meanwhile: impl FnOnce()) {
        let files: Vec<_> = self.files.lock().unwrap().values().cloned().collect();
        for content in &files {
            let content = &mut *content.lock().unwrap();
            content.doomed = content.unsynced.drain(..).flat_map(|(range, _)| range).collect();
        }
        meanwhile();
        for content in &files {
            let content = &mut *content.lock().unwrap();
            std::mem::take(&mut content.doomed).into_iter().for_each(|at| content.bytes[at] = 0);
        }
    }

    /// Changes one file's durable bytes.
    pub fn edit(&self, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let content = self.files.lock().unwrap()[name].clone();
        let content = &mut *content.lock().unwrap();
        change(&mut content.bytes);
        (content.synced_length, content.unsynced) = (content.bytes.len(), Vec::new());
    }

    pub fn bytes(&self, name: &str) -> Vec<u8> {
        self.files.lock().unwrap()[name].lock().unwrap().bytes.clone()
    }

    pub fn flip_a_bit(&self, random: &mut fastrand::Rng) {
        if let Some(name) = random.choice(self.list().unwrap()) {
            self.edit(&name, |bytes| {
                // Not in the room that a log makes ahead, where most flips would fall.
                let used = bytes.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1);
                random
                    .choice(bytes[..used].iter_mut())
                    .into_iter()
                    .for_each(|byte| *byte ^= 1 << (*byte % 8))
            });
        }
    }
}

impl Disk for MemoryDisk {
    fn open(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        let content =
            self.files.lock().unwrap().get(name).cloned().ok_or(io::ErrorKind::NotFound)?;
        Ok(Box::new(MemoryFile(content, self.power.clone())))
    }

    fn open_or_create(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        self.files.lock().unwrap().entry(name.into()).or_default();
        self.open(name)
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.files.lock().unwrap().keys().cloned().collect())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.power.sync()?;
        let mut files = self.files.lock().unwrap();
        let content = files.remove(from).ok_or(io::ErrorKind::NotFound)?;
        files.insert(to.into(), content);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.power.sync()?;
        self.files.lock().unwrap().remove(name).map(drop).ok_or(io::ErrorKind::NotFound.into())
    }
}

impl DiskFile for MemoryFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.lock().unwrap().bytes.len() as u64)
    }

    fn read(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let content = self.0.lock().unwrap();
        // As with a real file, reading nothing succeeds anywhere.
        let bytes = content.bytes.get(offset as usize..).unwrap_or_default().get(..length);
        bytes.map(<[u8]>::to_vec).ok_or(io::ErrorKind::UnexpectedEof.into())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (content, range) =
            (&mut *self.0.lock().unwrap(), offset as usize..offset as usize + bytes.len());
        let old = content.bytes.iter().skip(range.start).take(range.len()).copied().collect();
        content.unsynced.push((range.clone(), old));
        content.doomed.retain(|at| !range.contains(at));
        content.bytes.resize(content.bytes.len().max(range.end), 0);
        content.bytes[range].copy_from_slice(bytes);
        Ok(())
    }

    fn truncate(&self, length: u64) -> io::Result<()> {
        let content = &mut *self.0.lock().unwrap();
        content.bytes.resize(length as usize, 0);
        content.synced_length = content.synced_length.min(length as usize);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.1.sync()?;
        let content = &mut *self.0.lock().unwrap();
        (content.synced_length, content.unsynced) = (content.bytes.len(), Vec::new());
        Ok(())
    }
}

type Map = Arc<BTreeMap<Key, Value>>;

#[derive(Default)]
pub struct MemoryStore(Mutex<(Map, Option<StorePosition>)>, Power);

struct MemoryReader(Map);

impl MemoryStore {
    pub fn on(power: &Power) -> Arc<MemoryStore> {
        Arc::new(MemoryStore(Mutex::default(), power.clone()))
    }
}

impl Store for MemoryStore {
    fn reader(&self) -> Result<Box<dyn StoreReader + '_>, StoreError> {
        Ok(Box::new(MemoryReader(self.0.lock().unwrap().0.clone())))
    }

    fn position(&self) -> Result<Option<StorePosition>, StoreError> {
        Ok(self.0.lock().unwrap().1)
    }

    fn apply(&self, layers: &[Arc<WriteMap>], position: StorePosition) -> Result<(), StoreError> {
        self.1.sync()?;
        let state = &mut *self.0.lock().unwrap();
        let map = Arc::make_mut(&mut state.0);
        for (key, value) in layers.iter().flat_map(|layer| layer.sorted()) {
            match value {
                Some(value) => map.insert(key.into(), value.into()),
                None => map.remove(key),
            };
        }
        state.1 = Some(position);
        Ok(())
    }

    fn replace(&self, entries: OwnedEntries, position: StorePosition) -> Result<(), StoreError> {
        let map = entries.collect::<Result<_, _>>()?;
        self.1.sync()?;
        *self.0.lock().unwrap() = (Arc::new(map), Some(position));
        Ok(())
    }
}

impl StoreReader for MemoryReader {
    fn get(&self, key: &[u8]) -> Result<Option<&[u8]>, StoreError> {
        Ok(self.0.get(key).map(|value| &value[..]))
    }

    fn scan(&self, start: &[u8]) -> Result<Entries<'_>, StoreError> {
        Ok(Box::new(
            self.0.range(Key::from(start)..).map(|(key, value)| Ok((&key[..], &value[..]))),
        ))
    }
}

struct MemoryScratch;

impl Scratch for MemoryScratch {
    fn store(&self) -> Result<Arc<dyn Store>, StoreError> {
        Ok(Arc::new(MemoryStore::default()))
    }

    fn disk(&self) -> io::Result<Arc<dyn Disk>> {
        Ok(Arc::new(MemoryDisk::default()))
    }
}

/// Really checks each signature, but only once, however many replicas ask.
#[derive(Default)]
pub struct CheckedOnce(Mutex<HashMap<Claim, bool>>);

impl CheckedOnce {
    pub fn distinct(&self) -> usize {
        self.0.lock().unwrap().len()
    }
}

impl SignatureCheck for CheckedOnce {
    fn verify(&self, claims: &[Claim]) -> Vec<bool> {
        let mut known = self.0.lock().unwrap();
        // Signing again is quicker than verifying, and settles every signature that we made.
        let holds = |claim: &Claim| {
            super::founders::secret_of(&claim.key)
                .is_some_and(|key| key.sign(&claim.message) == claim.signature)
                || claim.holds()
        };
        claims.iter().map(|claim| *known.entry(*claim).or_insert_with_key(holds)).collect()
    }
}

pub fn workbench(
    lineage: &Lineage,
    application: Arc<dyn Application>,
    signatures: Arc<CheckedOnce>,
) -> Workbench {
    Workbench {
        lineage: lineage.founding(),
        application,
        signatures,
        scratch: Arc::new(MemoryScratch),
    }
}
