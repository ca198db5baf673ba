//! One LMDB environment, whose map grows when it is full.

use super::StoreError;
use heed::types::Bytes;
use heed::{CommitOrAbort, Database, Env, EnvOpenOptions, MdbError, RoTxn, RwTxn, WithoutTls};
use parking_lot::RwLock;
use std::io::{self, Write as _};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

pub(super) type Table = Database<'static, Bytes, Bytes>;
/// While one is held, the map stays where it is.
type Pin = parking_lot::ArcRwLockReadGuard<parking_lot::RawRwLock, bool>;

pub(super) const STATE: &str = "state";
pub(super) const META: &str = "meta";
pub(super) const DATA_FILE: &str = "data.mdb";
pub(super) const LOCK_FILE: &str = "lock.mdb";
/// More than LMDB's table of readers takes.
const LOCK_FILE_BYTES: usize = 16 << 10;
/// How long growing waits for readers. One that the writer itself holds would never end.
const READER_PATIENCE: Duration = Duration::from_secs(120);

pub(super) struct Environment {
    env: Env<WithoutTls>,
    pub state: Table,
    pub meta: Table,
    /// Shared by transactions, and taken alone to grow. A failure to grow leaves no map at all.
    is_mapped: Arc<RwLock<bool>>,
}

/// A read transaction, which keeps its environment open.
pub(super) struct Reading {
    pub txn: RoTxn<'static, WithoutTls>,
    _pin: Pin,
}

impl From<heed::Error> for StoreError {
    fn from(error: heed::Error) -> StoreError {
        match error {
            heed::Error::Mdb(MdbError::MapFull) => StoreError::MapFull,
            heed::Error::Io(error) => in_store(error),
            other => StoreError::Damaged(format!("the store ({other})")),
        }
    }
}

pub(super) fn in_store(error: io::Error) -> StoreError {
    io::Error::new(error.kind(), format!("the store: {error}")).into()
}

/// LMDB would map a sparse file, and a full disk would then kill the process with SIGBUS.
fn allocate_lock_file(path: &Path) -> io::Result<()> {
    match std::fs::File::create_new(path) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        file => {
            file?.write_all(&[0; LOCK_FILE_BYTES]).inspect_err(|_| drop(std::fs::remove_file(path)))
        }
    }
}

impl Environment {
    pub fn open(folder: &Path, map_bytes: usize) -> Result<Environment, StoreError> {
        allocate_lock_file(&folder.join(LOCK_FILE)).map_err(in_store)?;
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
        Ok(Environment { env, state, meta, is_mapped: Arc::new(RwLock::new(true)) })
    }

    pub fn read(&self) -> Result<Reading, StoreError> {
        let _pin = self.pin()?;
        Ok(Reading { txn: self.env.clone().static_read_txn()?, _pin })
    }

    /// Commits what `change` does. If the map is too small, `change` runs again on a larger one.
    pub fn write(
        &self,
        change: impl Fn(&mut RwTxn) -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        loop {
            let pin = self.pin()?;
            let attempt = || {
                let mut txn = self.env.write_txn()?;
                change(&mut txn)?;
                Ok(txn.commit()?)
            };
            match attempt() {
                Err(StoreError::MapFull) => drop(pin),
                outcome => return outcome,
            }
            self.grow()?;
        }
    }

    fn pin(&self) -> Result<Pin, StoreError> {
        Some(self.is_mapped.read_arc_recursive()).filter(|pin| **pin).ok_or(StoreError::MapFull)
    }

    fn grow(&self) -> Result<(), StoreError> {
        let alone = self.is_mapped.try_write_for(READER_PATIENCE);
        let mut is_mapped = alone.filter(|is_mapped| **is_mapped).ok_or(StoreError::MapFull)?;
        let size = self.env.info().map_size.checked_mul(2).ok_or(StoreError::MapFull)?;
        // SAFETY: every transaction holds a pin, so there is none now.
        *is_mapped = unsafe { self.env.resize(size) }.is_ok();
        if *is_mapped { Ok(()) } else { Err(StoreError::MapFull) }
    }
}
