//! The store on LMDB. LMDB has no checksums, so a running sum over all entries is kept beside them.

use super::environment::{
    DATA_FILE, Environment, LOCK_FILE, META, Reading, STATE, Table, in_store,
};
use super::lmdb_file::LmdbFile;
use super::store::refuse_newer;
use super::{
    Entries, FETCHED_TOGETHER, OwnedEntries, Store, StoreError, StorePosition, StoreReader,
    WriteMap,
};
use crate::crypto::{Digest, decode, encode};
use crate::protocol::Version;
use heed::{PutFlags, RoTxn, RwTxn};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use tempfile::TempDir;

const SEAL_KEY: &[u8] = b"seal";
/// LMDB holds a transaction's pages in memory and never frees them, so a store is filled in pieces.
const PIECE_BYTES: usize = 4 << 20;
/// Entries that a flush steps over before it searches instead.
const MAX_STEPS: usize = 12;

/// The replicated state in an LMDB environment.
pub struct LmdbStore {
    current: Mutex<Arc<Environment>>,
    /// Locked for each change, so that none goes to an environment that is being replaced.
    home: Mutex<Home>,
}

/// Where a store's environments are made.
pub(super) struct Home {
    /// `None` for a temporary store.
    pub folder: Option<PathBuf>,
    pub map_bytes: usize,
}

/// A fresh environment, which is filled out of sight and then takes the store's place all at once.
pub(super) struct Successor {
    environment: Environment,
    folder: Option<TempDir>,
}

/// Written in the same LMDB transaction as every change.
#[derive(Serialize, Deserialize)]
pub(super) struct Seal {
    version: Version,
    position: StorePosition,
    /// The wrapping sum of the checksums of all entries and of the position.
    sum: u64,
}

fn checksum(key: &[u8], value: &[u8]) -> u64 {
    Digest::of_parts(&[&(key.len() as u16).to_le_bytes(), key, value]).prefix()
}

impl Seal {
    fn decode(bytes: &[u8]) -> Result<Seal, StoreError> {
        refuse_newer(bytes, "the store")?;
        decode(bytes).map_err(|_| StoreError::Damaged("the store's seal".into()))
    }

    pub fn in_file(file: &LmdbFile) -> Result<Option<Seal>, StoreError> {
        file.entries(META)?.next().map(|entry| Seal::decode(&entry?.1)).transpose()
    }

    fn read(environment: &Environment, txn: &RoTxn) -> Result<Option<Seal>, StoreError> {
        environment.meta.get(txn, SEAL_KEY)?.map(Seal::decode).transpose()
    }

    fn new(position: StorePosition, sum_of_entries: u64) -> Seal {
        let sum = sum_of_entries.wrapping_add(checksum(SEAL_KEY, &encode(&position)));
        Seal { version: Version, position, sum }
    }

    fn write(&self, environment: &Environment, txn: &mut RwTxn) -> Result<(), StoreError> {
        Ok(environment.meta.put(txn, SEAL_KEY, &encode(self))?)
    }

    fn sum_of_entries(&self) -> u64 {
        self.sum.wrapping_sub(checksum(SEAL_KEY, &encode(&self.position)))
    }
}

impl Home {
    pub fn successor(&self) -> Result<Successor, StoreError> {
        let parent = self.folder.clone().unwrap_or_else(std::env::temp_dir);
        let folder = TempDir::with_prefix_in(Successor::PREFIX, parent).map_err(in_store)?;
        let environment = Environment::open(folder.path(), self.map_bytes)?;
        // A temporary store's folder is removed here; LMDB keeps the files open.
        Ok(Successor { environment, folder: self.folder.is_some().then_some(folder) })
    }

    pub fn install(&self, successor: Successor) -> Result<Environment, StoreError> {
        if let (Some(from), Some(to)) = (&successor.folder, &self.folder) {
            [LOCK_FILE, DATA_FILE]
                .iter()
                .try_for_each(|name| std::fs::rename(from.path().join(name), to.join(name)))
                .and_then(|()| std::fs::File::open(to)?.sync_all())
                .map_err(in_store)?;
        }
        Ok(successor.environment)
    }
}

impl Successor {
    pub const PREFIX: &str = "iaccf-";

    /// Takes over every entry of `old`, which must add up to the sum recorded there.
    pub fn fill_from(&self, old: &LmdbFile) -> Result<(), StoreError> {
        let (seal, mut entries) = (Seal::in_file(old)?, old.entries(STATE)?);
        let intact = match seal {
            None => entries.next().is_none(),
            Some(seal) => self.fill(Box::new(entries), seal.position)?.sum == seal.sum,
        };
        if intact { Ok(()) } else { Err(StoreError::Damaged("the store".into())) }
    }

    fn fill(&self, entries: OwnedEntries, position: StorePosition) -> Result<Seal, StoreError> {
        let (environment, mut entries, mut sum) = (&self.environment, entries.peekable(), 0u64);
        loop {
            let (mut piece, mut bytes) = (Vec::new(), 0);
            while let Some(entry) = entries.next_if(|_| bytes < PIECE_BYTES).transpose()? {
                bytes += size_of_val(&entry) + entry.0.len() + entry.1.len();
                sum = sum.wrapping_add(checksum(&entry.0, &entry.1));
                piece.push(entry);
            }
            let seal = entries.peek().is_none().then(|| Seal::new(position, sum));
            environment.write(|txn| {
                for (key, value) in &piece {
                    environment.state.put_with_flags(txn, PutFlags::APPEND, key, value)?;
                }
                seal.iter().try_for_each(|seal| seal.write(environment, txn))
            })?;
            if let Some(seal) = seal {
                return Ok(seal);
            }
        }
    }
}

impl LmdbStore {
    /// Opens a store that this process made, or a new one. For files that have lain on disk, use
    /// [`open_checked`](Self::open_checked). The map starts at `map_bytes`, and grows as needed.
    pub fn open(folder: &Path, map_bytes: usize) -> Result<LmdbStore, StoreError> {
        std::fs::create_dir_all(folder)?;
        let home = Home { folder: Some(folder.to_owned()), map_bytes };
        Ok(LmdbStore::new(Environment::open(folder, map_bytes)?, home))
    }

    /// An empty store whose files go when it is dropped, or when the process ends in any way.
    pub fn temporary(map_bytes: usize) -> Result<LmdbStore, StoreError> {
        let home = Home { folder: None, map_bytes };
        Ok(LmdbStore::new(home.successor()?.environment, home))
    }

    pub(super) fn new(environment: Environment, home: Home) -> LmdbStore {
        LmdbStore { current: Mutex::new(Arc::new(environment)), home: Mutex::new(home) }
    }

    fn current(&self) -> Arc<Environment> {
        self.current.lock().clone()
    }
}

impl Store for LmdbStore {
    fn reader(&self) -> Result<Box<dyn StoreReader + '_>, StoreError> {
        let environment = self.current();
        Ok(Box::new(Reader { reading: environment.read()?, state: environment.state }))
    }

    fn position(&self) -> Result<Option<StorePosition>, StoreError> {
        let environment = self.current();
        let reading = environment.read()?;
        Ok(Seal::read(&environment, &reading.txn)?.map(|seal| seal.position))
    }

    fn apply(&self, layers: &[Arc<WriteMap>], position: StorePosition) -> Result<(), StoreError> {
        let (_changing, environment) = (self.home.lock(), self.current());
        environment.write(|txn| {
            let mut sum = Seal::read(&environment, txn)?.map_or(0, |seal| seal.sum_of_entries());
            for layer in layers {
                for mut writes in layer.sorted().chunks(FETCHED_TOGETHER) {
                    let ends = writes
                        .iter()
                        .flat_map(|(key, value)| [key.first(), value.and_then(<[u8]>::last)]);
                    std::hint::black_box(ends.flatten().fold(0, |any, byte| any | byte));
                    while !writes.is_empty() {
                        writes = &writes[write_some(environment.state, txn, writes, &mut sum)?..];
                    }
                }
            }
            Seal::new(position, sum).write(&environment, txn)
        })
    }

    fn replace(&self, entries: OwnedEntries, position: StorePosition) -> Result<(), StoreError> {
        let home = self.home.lock();
        let successor = home.successor()?;
        successor.fill(entries, position)?;
        let installed = Arc::new(home.install(successor)?);
        // Freeing a large file takes a while, so that happens after the lock is released.
        let _replaced = std::mem::replace(&mut *self.current.lock(), installed);
        Ok(())
    }
}

/// Makes the first of the sorted `writes`, and those after it that replace entries close by, since a step
/// costs far less than a search. Keeps `sum` up to date, and says how many it made.
fn write_some(
    table: Table,
    txn: &mut RwTxn,
    writes: &[(&[u8], Option<&[u8]>)],
    sum: &mut u64,
) -> Result<usize, StoreError> {
    let (first, mut made, mut passed) = (writes[0], 0, 0);
    let mut entries = table.range_mut(txn, &(Bound::Included(first.0), Bound::Unbounded))?;
    while passed < MAX_STEPS
        && let Some(&(key, value)) = writes.get(made)
        && let Some((held, old)) = entries.next().transpose()?.filter(|(held, _)| *held <= key)
    {
        if held < key {
            passed += 1;
            continue;
        }
        *sum = sum.wrapping_sub(checksum(key, old));
        (made, passed) = (made + 1, 0);
        let Some(value) = value else {
            drop(entries);
            return Ok(table.delete(txn, key).map(|_| made)?);
        };
        *sum = sum.wrapping_add(checksum(key, value));
        // SAFETY: `held` and `old` are not used again, and neither argument lies in the map.
        unsafe { entries.put_current(key, value)? };
    }
    drop(entries);
    if let (0, (key, Some(value))) = (made, first) {
        *sum = sum.wrapping_add(checksum(key, value));
        table.put(txn, key, value)?;
    }
    Ok(made.max(1))
}

struct Reader {
    reading: Reading,
    state: Table,
}

impl StoreReader for Reader {
    fn get(&self, key: &[u8]) -> Result<Option<&[u8]>, StoreError> {
        Ok(self.state.get(&self.reading.txn, key)?)
    }

    fn scan(&self, start: &[u8]) -> Result<Entries<'_>, StoreError> {
        // LMDB refuses an empty key, even as a bound.
        let lower = if start.is_empty() { Bound::Unbounded } else { Bound::Included(start) };
        Ok(Box::new(
            self.state
                .range(&self.reading.txn, &(lower, Bound::Unbounded))?
                .map(|entry| Ok(entry?)),
        ))
    }
}
