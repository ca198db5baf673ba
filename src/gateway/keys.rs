//! Idempotency keys, each with what fixes the request that was signed for it.
//!
//! A key is on disk before its request is sent. Whether that ran is not recorded: the service runs a
//! request once at most, and gives a repeat the first receipt.

use super::problem::{Code, Problem};
use crate::crypto::{Digest, decode, encode};
use crate::files::{self, FileError};
use crate::protocol::{Index, RequestId, Salt};
use rusqlite::{Connection, OptionalExtension as _, Transaction, params};
use serde::{Deserialize, Serialize};
use std::error::Error;
use std::path::Path;
use std::time::{Duration, SystemTime};
use tokio::sync::{mpsc, oneshot};

const FILE: &str = "keys.db";
const SCHEMA_VERSION: i32 = 1;
/// Claims that share one sync, and that wait for the next.
const MAX_GROUP: usize = 1024;
/// How long another program, such as a backup, may hold the database.
const LOCK_PATIENCE: Duration = Duration::from_secs(1);
/// Keys are numbered in the order that they came, with no gaps.
const SCHEMA: &str = "
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = EXTRA;
    PRAGMA fullfsync = ON;
    CREATE TABLE IF NOT EXISTS keys (
        number INTEGER PRIMARY KEY,
        hash BLOB NOT NULL UNIQUE,
        time INTEGER NOT NULL,
        signing BLOB NOT NULL
    );";

type Trouble = Box<dyn Error + Send + Sync>;

/// With the procedure and the arguments, this gives the same signed bytes again.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Signing {
    pub id: RequestId,
    pub min_index: Index,
    pub salt: Salt,
}

/// A key is forgotten only to make room, and never before its `lifetime` is over.
#[derive(Clone, Copy)]
pub(crate) struct Retention {
    pub most: u32,
    pub lifetime: Duration,
}

/// The way to the thread that owns the database, and so puts concurrent repeats in order.
pub(crate) struct Keys(mpsc::Sender<Claim>);

struct Claim {
    hash: Digest,
    fresh: Signing,
    reply: oneshot::Sender<Result<Signing, Problem>>,
}

impl Keys {
    /// Holds `folder` for as long as it lives.
    pub fn open(folder: &Path, retention: Retention) -> Result<Keys, FileError> {
        let (lock, path) = (files::lock_folder(folder)?, folder.join(FILE));
        let mut database = connect(&path).map_err(|error| FileError::content(&path, error))?;
        let (claims, mut waiting) = mpsc::channel(MAX_GROUP);
        let serve = move || {
            let (_lock, mut group) = (lock, Vec::new());
            while waiting.blocking_recv_many(&mut group, MAX_GROUP) > 0 {
                answer(&mut database, std::mem::take(&mut group), retention);
            }
        };
        let thread = std::thread::Builder::new().name("keys".into()).spawn(serve);
        thread.map_err(|error| FileError::content(&path, error))?;
        Ok(Keys(claims))
    }

    /// What was first claimed under `key`. Once this returns, that is durable.
    pub(super) async fn claim(&self, key: &[u8], fresh: Signing) -> Result<Signing, Problem> {
        let (reply, answer) = oneshot::channel();
        // If the thread has gone, so has `reply`.
        let _ = self.0.send(Claim { hash: Digest::of_parts(&[key]), fresh, reply }).await;
        answer.await.unwrap_or_else(|_| {
            let problem = "the gateway cannot store the Idempotency-Key; its log says why";
            Err(Problem::new(Code::Unavailable, problem))
        })
    }
}

fn connect(path: &Path) -> Result<Connection, Trouble> {
    // To SQLite, a name such as `file:x` is not a path.
    let path = std::path::absolute(path)?;
    // SQLite would take it for a new database.
    if path.metadata().is_ok_and(|file| file.len() == 0) {
        return Err("it is empty; restore it, or delete its folder to forget all keys".into());
    }
    let database = Connection::open(&path)?;
    database.busy_timeout(LOCK_PATIENCE)?;
    let version: i32 = database.query_row("PRAGMA user_version", [], |row| row.get(0))?;
    if version > SCHEMA_VERSION {
        return Err("a later release of iaccf wrote it; use that one".into());
    }
    database.execute_batch(SCHEMA)?;
    // This write also syncs any key that a killed gateway wrote but did not sync.
    database.execute_batch(&format!("PRAGMA user_version = {SCHEMA_VERSION}"))?;
    for folder in path.ancestors().skip(1).take(2) {
        std::fs::File::open(folder)?.sync_all()?;
    }
    Ok(database)
}

/// Nobody hears of a key until the whole group has been synced.
fn answer(database: &mut Connection, group: Vec<Claim>, retention: Retention) {
    let mut store = || -> Result<Vec<Option<Signing>>, Trouble> {
        let transaction = database.transaction()?;
        let firsts = group.iter().map(|claim| first(&transaction, claim, retention));
        let firsts = firsts.collect::<Result<_, _>>()?;
        transaction.commit()?;
        Ok(firsts)
    };
    let full = || {
        let advice = "try again later, or raise --max-keys";
        Problem::new(Code::Busy, format!("the gateway holds all the keys that it may; {advice}"))
    };
    match store() {
        Ok(firsts) => group
            .into_iter()
            .zip(firsts)
            .for_each(|(claim, first)| drop(claim.reply.send(first.ok_or_else(full)))),
        Err(error) => tracing::error!("cannot store idempotency keys in {FILE}: {error}"),
    }
}

/// `None` if the key is new, and there is no room for it.
fn first(
    keys: &Transaction,
    Claim { hash, fresh, .. }: &Claim,
    Retention { most, lifetime }: Retention,
) -> Result<Option<Signing>, Trouble> {
    let mut find = keys.prepare_cached("SELECT signing FROM keys WHERE hash = ?")?;
    if let Some(held) = find.query_row([&hash.0[..]], |row| row.get::<_, Vec<u8>>(0)).optional()? {
        return Ok(Some(decode(&held)?));
    }
    let now = SystemTime::UNIX_EPOCH.elapsed()?.as_millis() as i64;
    let mut ends = keys.prepare_cached(
        "SELECT number, time, (SELECT max(number) FROM keys) FROM keys ORDER BY number LIMIT 1",
    )?;
    let ends: Option<(i64, i64, i64)> =
        ends.query_row([], |row| Ok((row.get(0)?, row.get(1)?, row.get(2)?))).optional()?;
    if let Some((oldest, time, newest)) = ends
        && newest - oldest + 1 >= most.into()
    {
        if now.saturating_sub(time) <= lifetime.as_millis() as i64 {
            return Ok(None);
        }
        keys.prepare_cached("DELETE FROM keys WHERE number = ?")?.execute([oldest])?;
    }
    keys.prepare_cached("INSERT INTO keys (hash, time, signing) VALUES (?, ?, ?)")?
        .execute(params![&hash.0[..], now, encode(fresh)])?;
    Ok(Some(*fresh))
}
