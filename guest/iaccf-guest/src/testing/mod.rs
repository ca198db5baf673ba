//! An in-memory host, so that `cargo test` runs procedures natively.
//!
//! It applies a replica's [limits](crate::limits), in the words of rules 2. It counts only the fuel of
//! host functions, and no memory, so try the largest calls with `iaccf module run` too.

mod checks;
pub(crate) mod functions;
mod state;

use crate::limits::ERROR_CHARACTERS;
use crate::{Error, PublicKey, Result, entry, error, host};
use alloc::string::{String, ToString as _};
use alloc::vec::Vec;
use core::fmt::Display;
use core::marker::PhantomData;
use serde::Serialize;
use serde_json::Value;
use state::{State, Stop, with_state};
use std::panic::{AssertUnwindSafe, catch_unwind};

/// An empty store for this thread, for as long as this value lives.
///
/// Outside a call, a test may read and write maps and items directly.
pub struct TestHost {
    /// The state belongs to the thread.
    unsendable: PhantomData<*const ()>,
}

impl TestHost {
    /// A host with no members. The caller is the key of all zeros, and the time is 0.
    #[allow(clippy::new_without_default, reason = "it claims the thread")]
    pub fn new() -> TestHost {
        State::open();
        TestHost { unsendable: PhantomData }
    }

    /// Makes the calls that follow as `key`.
    pub fn set_caller(&self, key: PublicKey) -> &TestHost {
        self.change(|state| state.caller = key)
    }

    /// Sets the agreed time, in milliseconds since 1970.
    pub fn set_time(&self, time: u64) -> &TestHost {
        self.change(|state| state.time = time)
    }

    /// Sets the fuel for each call.
    pub fn set_fuel(&self, fuel: u64) -> &TestHost {
        self.change(|state| state.fuel = fuel)
    }

    /// Names the module, which counts towards a call's writes. Until then it has the longest name.
    pub fn set_name(&self, name: &str) -> &TestHost {
        self.change(|state| state.name_bytes = name.len())
    }

    /// Makes `key` that of the member `name`.
    pub fn add_member(&self, name: &str, key: PublicKey) -> &TestHost {
        self.change(|state| drop(state.members.insert(key, name.into())))
    }

    /// Has the member `name` enrol `key`.
    pub fn enrol(&self, name: &str, key: PublicKey) -> &TestHost {
        self.change(|state| drop(state.enrollers.insert(key, name.into())))
    }

    /// The lines that the last call logged.
    pub fn logs(&self) -> Vec<String> {
        with_state(|state| state.logs.clone())
    }

    /// Runs `procedure` as one transaction, at the next index. If it fails, panics or passes a limit,
    /// its writes are undone.
    pub fn call<T: Serialize, E: Display>(
        &self,
        procedure: impl FnOnce() -> Result<T, E>,
    ) -> Result<T> {
        transact(String::new(), || {
            let value = procedure().map_err(Error::new)?;
            host::result(&entry::reply(Ok::<_, Error>(&value))?);
            Ok(value)
        })
    }

    /// The same from a client's side, with JSON: `host.call_json(claim_json, json!({"name": "ada"}))`.
    pub fn call_json(
        &self,
        procedure: fn(&str) -> Result<String>,
        arguments: impl Display,
    ) -> Result<Value> {
        let arguments = arguments.to_string();
        let checked = checks::arguments(&arguments);
        transact(arguments, || {
            checked?;
            entry::serve(procedure);
            Ok(serde_json::from_str(&with_state(|state| state.result.clone()))?)
        })
    }

    fn change(&self, change: impl FnOnce(&mut State)) -> &TestHost {
        with_state(change);
        self
    }
}

impl Drop for TestHost {
    fn drop(&mut self) {
        State::close();
    }
}

fn transact<T>(arguments: String, work: impl FnOnce() -> Result<T>) -> Result<T> {
    with_state(|state| state.begin(arguments));
    let returned = catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|payload| {
        Err(match payload.downcast::<Stop>() {
            Ok(stop) => stop.0,
            Err(payload) => Error::new(entry::panicked(None, &entry::text_of(&*payload))),
        })
    });
    with_state(|state| state.end(returned.is_ok()));
    returned.map_err(|failure| error!("{:.ERROR_CHARACTERS$}", failure.message()))
}
