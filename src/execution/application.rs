//! The trait that a service's own logic implements, and what that logic can see.

use super::Arguments;
use crate::crypto::PublicKey;
use crate::kv::{Draft, Key, StoreError};
use crate::protocol::limits::{
    MAX_KEY_BYTES, MAX_REPLY_BYTES, MAX_VALUE_BYTES, MAX_WRITE_SET_BYTES,
};
use crate::protocol::{Index, Reply};

/// An application's first keys and values, in ascending key order.
pub type InitialState = Box<dyn Iterator<Item = (Vec<u8>, Vec<u8>)>>;

/// Stored procedures written in Rust.
///
/// Every replica and every auditor must get the same answer from the same call, for ever. So a
/// procedure may depend only on its arguments and its [`Context`], and even its error messages
/// must not change between releases. A panic stops the replica.
pub trait Application: Send + Sync {
    /// What comes before the dot in its procedures' names: lower-case letters, digits and `_`.
    fn name(&self) -> &str;

    /// The state at genesis.
    fn initial_state(&self, _arguments: &Arguments) -> Result<InitialState, Failure> {
        Ok(Box::new(std::iter::empty()))
    }

    /// Runs `procedure`, named without the prefix, and returns JSON text.
    fn call(
        &self,
        procedure: &str,
        arguments: &Arguments,
        context: &mut Context,
    ) -> Result<String, Failure>;
}

/// Why a procedure gave no result. Pass it on with `?`.
#[derive(Debug)]
pub struct Failure(pub(super) Cause);

#[derive(Debug)]
pub(super) enum Cause {
    /// Becomes the transaction's error outcome.
    Outcome(String),
    /// This replica's own trouble, which stops it.
    Local(StoreError),
}

impl Failure {
    /// An error outcome: the transaction gets a receipt and writes nothing.
    pub fn new(message: impl Into<String>) -> Failure {
        Failure(Cause::Outcome(message.into()))
    }

    /// The failure for a name that is no procedure.
    pub fn unknown_procedure() -> Failure {
        Failure::new("unknown procedure")
    }
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Failure {
        Failure(Cause::Local(error))
    }
}

impl std::fmt::Display for Failure {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        match &self.0 {
            Cause::Outcome(message) => message.fmt(formatter),
            Cause::Local(error) => error.fmt(formatter),
        }
    }
}

type KeyAndValue<'a> = (&'a [u8], &'a [u8]);

/// One transaction's view of its application's keys, and of who called when.
pub struct Context<'a, 'store> {
    pub(super) draft: &'a mut Draft<'store>,
    pub(super) space: &'a str,
    pub(super) caller: PublicKey,
    pub(super) index: Index,
    pub(super) time: u64,
    pub(super) written: usize,
}

/// Where `key` of the application `space` lies in the store.
#[inline]
pub(super) fn stored_key(space: &str, key: &[u8]) -> Result<Key, Failure> {
    if key.len() > MAX_KEY_BYTES {
        return Err(Failure::new(format!("a key may have {MAX_KEY_BYTES} bytes at most")));
    }
    let mut stored = Key::from_elem(b'/', space.len() + 1 + key.len());
    stored[..space.len()].copy_from_slice(space.as_bytes());
    stored[space.len() + 1..].copy_from_slice(key);
    Ok(stored)
}

impl Context<'_, '_> {
    /// The key that signed the request.
    pub fn caller(&self) -> PublicKey {
        self.caller
    }

    /// The transaction's index.
    pub fn index(&self) -> Index {
        self.index
    }

    /// The batch's agreed time, in milliseconds since 1970. It never decreases, and may lag.
    pub fn time(&self) -> u64 {
        self.time
    }

    /// The value under `key`.
    pub fn get(&self, key: &[u8]) -> Result<Option<&[u8]>, Failure> {
        Ok(self.draft.get(&stored_key(self.space, key)?)?)
    }

    /// Stores `value` under `key`.
    pub fn put(&mut self, key: &[u8], value: &[u8]) -> Result<(), Failure> {
        if value.len() > MAX_VALUE_BYTES {
            return Err(Failure::new(format!("a value may have {MAX_VALUE_BYTES} bytes at most")));
        }
        self.write(key, Some(value))
    }

    /// Removes `key`.
    pub fn delete(&mut self, key: &[u8]) -> Result<(), Failure> {
        self.write(key, None)
    }

    /// The keys and values from `start` onwards, in byte order.
    pub fn scan<'s>(
        &'s self,
        start: &[u8],
    ) -> Result<impl Iterator<Item = Result<KeyAndValue<'s>, Failure>> + use<'s>, Failure> {
        let prefix = stored_key(self.space, b"")?;
        let entries = self.draft.scan(&stored_key(self.space, start)?)?;
        Ok(entries.map_while(move |entry| match entry {
            Ok((key, value)) => key.strip_prefix(&prefix[..]).map(|key| Ok((key, value))),
            Err(error) => Some(Err(error.into())),
        }))
    }

    /// The first key at or after `start`. That may be a byte longer than any key, so that appending
    /// a zero to a key always finds the next.
    pub(super) fn seek(&self, start: &[u8]) -> Result<Option<&[u8]>, Failure> {
        for entry in self.scan(&start[..start.len().min(MAX_KEY_BYTES)])? {
            let (key, _) = entry?;
            if key >= start {
                return Ok(Some(key));
            }
            // A false checkpoint could hold any number of these, for each seek to walk over.
            if key.len() > MAX_KEY_BYTES {
                return Err(StoreError::Damaged("a module's data".into()).into());
            }
        }
        Ok(None)
    }

    fn write(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<(), Failure> {
        let key = stored_key(self.space, key)?;
        self.written += key.len() + value.map_or(0, <[u8]>::len);
        if self.written > MAX_WRITE_SET_BYTES {
            return Err(Failure::new(format!(
                "a transaction may write {MAX_WRITE_SET_BYTES} bytes at most"
            )));
        }
        self.draft.write(key, value.map(Into::into));
        Ok(())
    }
}

/// What the ledger records for what a procedure returned.
pub(super) fn into_reply(returned: Result<String, Failure>) -> Result<Reply, StoreError> {
    match returned {
        Ok(result) if result.len() <= MAX_REPLY_BYTES => Ok(Reply::Result(result)),
        Ok(_) => Ok(Reply::Error(format!("a result may have {MAX_REPLY_BYTES} bytes at most"))),
        Err(Failure(Cause::Outcome(message))) => Ok(Reply::Error(format!("{message:.1024}"))),
        Err(Failure(Cause::Local(error))) => Err(error),
    }
}
