//! The SQLite file: whose it is, how far it goes, and adding to it.

use super::MirrorError;
use crate::audit::{AuditError, Landmark, Replayed};
use crate::crypto::{Digest, decode, encode};
use crate::execution::Change;
use crate::kv::OwnedEntries;
use crate::protocol::{Header, Index, Lineage, Reply};
use rusqlite::types::Assign;
use rusqlite::{Connection, OpenFlags, ToSql, params};
use std::path::{Path, PathBuf};
use std::time::Duration;

/// "iacf", in SQLite's header.
const APPLICATION_ID: i32 = 0x6961_6366;
const SCHEMA_VERSION: i32 = 1;
/// How long another program may hold the write lock, say to make an index of its own.
const LOCK_PATIENCE: Duration = Duration::from_secs(60);
/// Each commit is atomic. A power cut may undo the last few, which the next run then makes again.
const SETTINGS: &str = "
    PRAGMA synchronous = NORMAL;
    PRAGMA cache_size = -65536;
    PRAGMA journal_size_limit = 268435456;
    PRAGMA wal_autocheckpoint = 16384;";

pub(super) struct Database {
    path: PathBuf,
    connection: Connection,
}

/// How far a database goes.
pub(super) enum Extent {
    /// It lacks even the first state.
    Nothing,
    Genesis,
    Batch(Box<Landmark>),
}

impl Extent {
    /// The last batch of `lineage`'s service that it has.
    pub fn last(&self, lineage: &Lineage) -> Header {
        if let Extent::Batch(last) = self { &last.header } else { lineage.origin() }.clone()
    }
}

/// Goes in as text if it is UTF-8.
struct Bytes<'a>(&'a [u8]);

impl ToSql for Bytes<'_> {
    fn to_sql(&self, target: Assign) -> rusqlite::Result<()> {
        match str::from_utf8(self.0) {
            Ok(text) => text.to_sql(target),
            Err(_) => self.0.to_sql(target),
        }
    }
}

/// The space and the key in a stored key. No application or module may be named `gov`.
fn split(stored: &[u8]) -> (Bytes<'_>, Bytes<'_>) {
    if let Some(key) = stored.strip_prefix(b"\0") {
        return (Bytes(b"gov"), Bytes(key));
    }
    let mut parts = stored.splitn(2, |byte| *byte == b'/');
    (Bytes(parts.next().unwrap_or_default()), Bytes(parts.next().unwrap_or_default()))
}

/// SQLite's integers are signed.
fn integer(number: u64) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

impl Database {
    /// Opens the mirror at `path` of `lineage`'s service or an earlier one, or starts one. Any other file is
    /// left untouched.
    pub fn open(path: &Path, lineage: &Lineage) -> Result<Database, MirrorError> {
        // SQLite takes a file of one byte for an empty one.
        if std::fs::metadata(path).is_ok_and(|found| !found.is_file() || found.len() == 1) {
            return Err(MirrorError::refused(path, "is not a database; choose another path"));
        }
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE
            | OpenFlags::SQLITE_OPEN_CREATE
            | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        // To SQLite, a name such as `:memory:` or `file:x` is not a path.
        let connection = Connection::open_with_flags(Path::new(".").join(path), flags)
            .map_err(|error| MirrorError::Sql(path.to_owned(), error))?;
        let database = Database { path: path.to_owned(), connection };
        database.sql(|sql| sql.busy_timeout(LOCK_PATIENCE))?;
        let is_new = database.is_new(lineage)?;
        let mode: String =
            database.sql(|sql| sql.query_row("PRAGMA journal_mode = WAL", [], |row| row.get(0)))?;
        if mode != "wal" {
            return Err(MirrorError::refused(
                path,
                "cannot be in WAL mode; put it on a local disk",
            ));
        }
        database.sql(|sql| sql.execute_batch(SETTINGS))?;
        if is_new {
            database.create(lineage)?;
        }
        Ok(database)
    }

    pub fn extent(&self) -> Result<Extent, MirrorError> {
        let read = |row: &rusqlite::Row| Ok((row.get(0)?, row.get(1)?));
        let (batch, proof): (Option<i64>, Option<Vec<u8>>) =
            self.sql(|sql| sql.query_row("SELECT batch, proof FROM mirror", [], read))?;
        match (batch, proof.and_then(|proof| decode::<Landmark>(&proof).ok())) {
            (None, _) => Ok(Extent::Nothing),
            (Some(0), _) => Ok(Extent::Genesis),
            (Some(batch), Some(last)) if integer(last.header.seq.0) == batch => {
                Ok(Extent::Batch(Box::new(last)))
            }
            _ => Err(self.damaged()),
        }
    }

    pub fn damaged(&self) -> MirrorError {
        let reason = "has a damaged table `mirror`; delete the file, and the mirror fills it again";
        MirrorError::refused(&self.path, reason)
    }

    pub fn refusal(&self, reason: String) -> MirrorError {
        MirrorError::refused(&self.path, reason)
    }

    /// The name of the service that it mirrors now.
    pub fn service(&self) -> Result<String, MirrorError> {
        self.sql(|sql| sql.query_row("SELECT service FROM mirror", [], |row| row.get(0)))
    }

    /// Whether it has no transaction of any service.
    pub fn is_blank(&self) -> Result<bool, MirrorError> {
        self.sql(|sql| {
            sql.query_row("SELECT NOT EXISTS (SELECT 1 FROM transactions)", [], |row| row.get(0))
        })
    }

    /// Whether it has the transaction at `index`.
    pub fn has(&self, index: Index) -> Result<bool, MirrorError> {
        let query = "SELECT EXISTS (SELECT 1 FROM transactions WHERE idx = ?)";
        self.sql(|sql| sql.query_row(query, [integer(index.0)], |row| row.get(0)))
    }

    /// Makes it the mirror of a successor, whose first state is still to come.
    pub fn pass_to(&self, service: &Digest) -> Result<(), MirrorError> {
        let update = "UPDATE mirror SET service = ?, batch = NULL, proof = NULL";
        self.sql(|sql| sql.execute(update, [service.to_string()]).map(drop))
    }

    /// Fills in the state at the genesis of `lineage`, in place of any predecessor's.
    pub fn found(&self, lineage: &Lineage, state: OwnedEntries) -> Result<(), MirrorError> {
        self.begin()?;
        self.sql(|sql| sql.execute("DELETE FROM state", []))?;
        let mut insert = self.sql(|sql| sql.prepare("INSERT INTO state VALUES (?, ?, ?)"))?;
        for entry in state {
            let (stored, value) = entry.map_err(AuditError::from)?;
            let (space, key) = split(&stored);
            self.sql(|_| insert.execute((space, key, Bytes(&value))))?;
        }
        let place = (lineage.service().to_string(), integer(lineage.origin().first_index.0));
        self.sql(|sql| sql.execute("UPDATE mirror SET service = ?, idx = ?, batch = 0", place))?;
        self.commit()
    }

    /// Adds the next batches, which end with `last`. Nobody sees them before the next commit.
    pub fn add(&self, batches: &[Replayed], last: &Landmark) -> Result<(), MirrorError> {
        self.begin()?;
        let changes = || batches.iter().flat_map(|replayed| &replayed.changes);
        self.sql(|sql| {
            add_transactions(sql, batches)?;
            add_changes(sql, changes())?;
            update_state(sql, changes().collect())
        })?;
        let (header, update) = (&last.header, "UPDATE mirror SET idx = ?, batch = ?, proof = ?");
        let place = (integer(header.next_index().0 - 1), integer(header.seq.0), encode(last));
        self.sql(|sql| sql.prepare_cached(update)?.execute(place).map(drop))
    }

    pub fn commit(&self) -> Result<(), MirrorError> {
        self.sql(|sql| sql.execute_batch("COMMIT"))
    }

    fn begin(&self) -> Result<(), MirrorError> {
        self.sql(
            |sql| if sql.is_autocommit() { sql.execute_batch("BEGIN IMMEDIATE") } else { Ok(()) },
        )
    }

    /// Fails unless it is empty, or a mirror in this release's schema of `lineage`'s service or an earlier one.
    fn is_new(&self, lineage: &Lineage) -> Result<bool, MirrorError> {
        let marks = "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema)
            FROM pragma_application_id, pragma_user_version";
        let read = |row: &rusqlite::Row| Ok((row.get(0)?, row.get(1)?, row.get(2)?));
        let reason = match self.sql(|sql| sql.query_row(marks, [], read))? {
            (0, 0, 0i64) => return Ok(true),
            (APPLICATION_ID, SCHEMA_VERSION, _) => {
                let (owner, service) = (self.service()?, lineage.service());
                if lineage.generations().any(|it| it.service().to_string() == owner) {
                    return Ok(false);
                }
                format!(
                    "mirrors another service, {owner:.64}, and the profile is for {service}; choose another path or profile"
                )
            }
            (APPLICATION_ID, version, _) => format!(
                "has schema version {version}, and this iaccf writes version {SCHEMA_VERSION}; use a release that knows it, or choose another path"
            ),
            _ => "is a database, but not a mirror; choose another path".into(),
        };
        Err(MirrorError::refused(&self.path, reason))
    }

    fn create(&self, lineage: &Lineage) -> Result<(), MirrorError> {
        self.begin()?;
        // Another process may have come first.
        if self.is_new(lineage)? {
            self.sql(|sql| {
                sql.execute_batch(include_str!("schema.sql"))?;
                sql.pragma_update(None, "application_id", APPLICATION_ID)?;
                sql.pragma_update(None, "user_version", SCHEMA_VERSION)?;
                sql.execute(
                    "INSERT INTO mirror (service) VALUES (?)",
                    [lineage.service().to_string()],
                )
            })?;
        }
        self.commit()
    }

    fn sql<'a, T>(
        &'a self,
        run: impl FnOnce(&'a Connection) -> rusqlite::Result<T>,
    ) -> Result<T, MirrorError> {
        run(&self.connection).map_err(|error| MirrorError::Sql(self.path.clone(), error))
    }
}

fn add_transactions(sql: &Connection, batches: &[Replayed]) -> rusqlite::Result<()> {
    let mut insert = sql.prepare_cached("INSERT INTO transactions VALUES (?, ?, ?, ?, ?, ?, ?)")?;
    for Replayed { batch, .. } in batches {
        let time = integer(batch.header().time);
        for (index, transaction) in batch.indexed() {
            let (request, mut client) = (&transaction.request, [0; 64]);
            hex::encode_to_slice(request.head().client.0, &mut client)
                .expect("two digits for each byte");
            let (result, error) = match &transaction.outcome.reply {
                Reply::Result(result) => (Some(result), None),
                Reply::Error(error) => (None, Some(error)),
            };
            let (index, client) = (integer(index.0), Bytes(&client));
            insert.execute(params![
                index,
                time,
                client,
                request.procedure(),
                request.arguments(),
                result,
                error
            ])?;
        }
    }
    Ok(())
}

fn add_changes<'a>(
    sql: &Connection,
    changes: impl Iterator<Item = &'a Change>,
) -> rusqlite::Result<()> {
    let mut insert = sql.prepare_cached("INSERT INTO changes VALUES (?, ?, ?, ?)")?;
    for change in changes {
        let (space, key) = split(&change.key);
        insert.execute((
            integer(change.index.0),
            space,
            key,
            change.value.as_deref().map(Bytes),
        ))?;
    }
    Ok(())
}

/// Writes only each key's last value, and in order, which touches the fewest pages.
fn update_state(sql: &Connection, mut changes: Vec<&Change>) -> rusqlite::Result<()> {
    let mut put = sql.prepare_cached(
        "INSERT INTO state VALUES (?, ?, ?) ON CONFLICT (key, space) DO UPDATE SET value = excluded.value",
    )?;
    let mut delete = sql.prepare_cached("DELETE FROM state WHERE space = ? AND key = ?")?;
    changes
        .sort_unstable_by(|one, other| one.key.cmp(&other.key).then(other.index.cmp(&one.index)));
    changes.dedup_by(|later, first| later.key == first.key);
    for change in changes {
        let (space, key) = split(&change.key);
        match &change.value {
            Some(value) => put.execute((space, key, Bytes(value)))?,
            None => delete.execute((space, key))?,
        };
    }
    Ok(())
}
