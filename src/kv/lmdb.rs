//! The store on LMDB. LMDB has no checksums, so a running sum over all entries is kept beside them.

use super::lmdb_file::LmdbFile;
use super::{Entries, OwnedEntries, Store, StoreError, StorePosition, StoreReader, WriteMap};
use crate::crypto::{Digest, decode, encode};
use crate::protocol::Version;
use heed::types::Bytes;
use heed::{
    CommitOrAbort, Database, Env, EnvOpenOptions, MdbError, PutFlags, RoTxn, RwTxn, WithoutTls,
};
use serde::{Deserialize, Serialize};
use std::ops::Bound;
use std::path::Path;
use std::sync::Arc;

type Table = Database<'static, Bytes, Bytes>;

const STATE: &str = "state";
const META: &str = "meta";
const SEAL_KEY: &[u8] = b"seal";

/// The replicated state in an LMDB environment.
pub struct LmdbStore {
    env: Env<WithoutTls>,
    state: Table,
    meta: Table,
}

/// Written in the same LMDB transaction as every change.
#[derive(Serialize, Deserialize)]
struct Seal {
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
        decode(bytes).map_err(|_| StoreError::Damaged("the store's seal".into()))
    }

    fn sum_of_entries(&self) -> u64 {
        self.sum.wrapping_sub(checksum(SEAL_KEY, &encode(&self.position)))
    }
}

impl From<heed::Error> for StoreError {
    fn from(error: heed::Error) -> StoreError {
        match error {
            heed::Error::Mdb(MdbError::MapFull) => StoreError::MapFull,
            heed::Error::Io(error) => {
                std::io::Error::new(error.kind(), format!("the store: {error}")).into()
            }
            other => StoreError::Damaged(format!("the store ({other})")),
        }
    }
}

impl LmdbStore {
    /// Opens a store that this process made, or a new one. For files that have lain on disk, use
    /// [`open_checked`](Self::open_checked).
    pub fn open(folder: &Path, map_bytes: usize) -> Result<LmdbStore, StoreError> {
        std::fs::create_dir_all(folder)?;
        let mut options = EnvOpenOptions::new().read_txn_without_tls();
        options.map_size(map_bytes).max_dbs(2);
        // SAFETY: nothing else may change the mapped file. The folder is either a temporary one of
        // ours or lies in a data folder whose lock this process holds.
        let env = unsafe { options.open(folder)? };
        let create = |name: &str| {
            let created = env.create_databases_and_commit(env.write_txn()?, |opener, txn| {
                opener.create_database(txn, Some(name)).map(CommitOrAbort::<_, ()>::Commit)
            });
            created.map(CommitOrAbort::unwrap_commit)
        };
        let (state, meta) = (create(STATE)?, create(META)?);
        Ok(LmdbStore { env, state, meta })
    }

    /// An empty store whose files go when it is dropped, or when the process ends in any way.
    pub fn temporary(map_bytes: usize) -> Result<LmdbStore, StoreError> {
        // The folder is removed on return; LMDB keeps the files open.
        LmdbStore::open(tempfile::Builder::new().prefix("iaccf-").tempdir()?.path(), map_bytes)
    }

    /// Bytes of the map in use, and its size.
    fn usage(&self) -> (u64, u64) {
        (self.env.real_disk_size().unwrap_or(0), self.env.info().map_size as u64)
    }

    /// Takes over every entry of `old`, which must add up to the sum recorded there.
    pub(super) fn fill_from(&self, old: &LmdbFile) -> Result<(), StoreError> {
        let mut entries = old.entries(STATE)?;
        let intact = match old.entries(META)?.next().transpose()? {
            None => entries.next().is_none(),
            Some((_, seal)) => {
                let seal = Seal::decode(&seal)?;
                self.replace(Box::new(entries), seal.position)?;
                self.current_seal()?.is_some_and(|copy| copy.sum == seal.sum)
            }
        };
        if intact { Ok(()) } else { Err(StoreError::Damaged("the store".into())) }
    }

    fn current_seal(&self) -> Result<Option<Seal>, StoreError> {
        let txn = self.env.read_txn()?;
        self.seal(&txn)
    }

    fn seal(&self, txn: &RoTxn) -> Result<Option<Seal>, StoreError> {
        self.meta.get(txn, SEAL_KEY)?.map(Seal::decode).transpose()
    }

    fn commit(
        &self,
        mut txn: RwTxn,
        position: StorePosition,
        entries: u64,
    ) -> Result<(), StoreError> {
        let sum = entries.wrapping_add(checksum(SEAL_KEY, &encode(&position)));
        self.meta.put(&mut txn, SEAL_KEY, &encode(&Seal { version: Version, position, sum }))?;
        txn.commit()?;
        let (used, size) = self.usage();
        if used > size / 4 * 3 {
            tracing::warn!(
                used,
                size,
                "the store's map is over three quarters full; raise `store_map_mb` on every replica"
            );
        }
        Ok(())
    }
}

impl Store for LmdbStore {
    fn reader(&self) -> Result<Box<dyn StoreReader + '_>, StoreError> {
        Ok(Box::new(Reader { txn: self.env.read_txn()?, state: self.state }))
    }

    fn position(&self) -> Result<Option<StorePosition>, StoreError> {
        Ok(self.current_seal()?.map(|seal| seal.position))
    }

    fn apply(&self, layers: &[Arc<WriteMap>], position: StorePosition) -> Result<(), StoreError> {
        let mut txn = self.env.write_txn()?;
        let mut sum = self.seal(&txn)?.map_or(0, |seal| seal.sum_of_entries());
        for (key, value) in layers.iter().flat_map(|layer| layer.sorted()) {
            if let Some(old) = self.state.get(&txn, key)? {
                sum = sum.wrapping_sub(checksum(key, old));
            }
            match value {
                Some(value) => {
                    sum = sum.wrapping_add(checksum(key, value));
                    self.state.put(&mut txn, key, value)?;
                }
                None => drop(self.state.delete(&mut txn, key)?),
            }
        }
        self.commit(txn, position, sum)
    }

    fn replace(&self, entries: OwnedEntries, position: StorePosition) -> Result<(), StoreError> {
        let mut txn = self.env.write_txn()?;
        self.state.clear(&mut txn)?;
        let mut sum = 0u64;
        for entry in entries {
            let (key, value) = entry?;
            sum = sum.wrapping_add(checksum(&key, &value));
            self.state.put_with_flags(&mut txn, PutFlags::APPEND, &key, &value)?;
        }
        self.commit(txn, position, sum)
    }
}

struct Reader<'a> {
    txn: RoTxn<'a, WithoutTls>,
    state: Table,
}

impl StoreReader for Reader<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<&[u8]>, StoreError> {
        Ok(self.state.get(&self.txn, key)?)
    }

    fn scan(&self, start: &[u8]) -> Result<Entries<'_>, StoreError> {
        // LMDB refuses an empty key, even as a bound.
        let lower = if start.is_empty() { Bound::Unbounded } else { Bound::Included(start) };
        Ok(Box::new(
            self.state.range(&self.txn, &(lower, Bound::Unbounded))?.map(|entry| Ok(entry?)),
        ))
    }
}
