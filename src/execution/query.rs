//! Running a procedure outside any batch, and counting what that costs.
//!
//! The prices here only ration a replica's time. No outcome depends on them.

use super::application::into_reply;
use super::dispatch::{Call, Procedures};
use super::governance::{self, Charter};
use super::wasm::Modules;
use super::{Application, Arguments, Failure};
use crate::kv::{Draft, Entries, Layers, StoreError, StoreReader};
use crate::protocol::{Header, Reply};
use std::cell::Cell;
use std::collections::BTreeMap;

/// Lists the installed modules. To a transaction it is unknown, as it was in format 1.
pub(crate) const MODULES_QUERY: &str = "gov.modules";

const QUERY_FUEL: u64 = 2000;
/// For each byte of the arguments and the reply, which cross the thread that votes.
const BYTE_FUEL: u64 = 4;
/// For each entry that is read or stepped over, and one more for so many of its bytes.
const ENTRY_FUEL: u64 = 50;
const ENTRY_BYTES_PER_FUEL: u64 = 4;
/// Checking a proposal can compile modules and verify signatures, which nothing meters.
const PROPOSAL_FUEL: u64 = 10_000_000;

/// What a query took, in a module's fuel or its equivalent.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Cost {
    pub fuel: u64,
    /// What the service lets one call of a module burn.
    pub call_limit: u64,
}

/// Runs queries. It keeps compiled modules apart from the executor's, so that neither waits.
#[derive(Default)]
pub(crate) struct QueryRunner(Modules);

/// Counts reads, since built-in procedures burn no fuel.
struct Metered<'a> {
    state: Draft<'a>,
    fuel: Cell<u64>,
}

impl Cost {
    /// Adds the price of moving over so many entries.
    pub fn add_entries(&mut self, count: u64) {
        self.fuel += count * ENTRY_FUEL;
    }
}

impl QueryRunner {
    /// What `call` would answer as the next transaction after `header`, whose state is `state`.
    pub fn run(
        &mut self,
        application: &dyn Application,
        (header, state): (&Header, Layers),
        call: Call,
        cost: &mut Cost,
    ) -> Result<Reply, StoreError> {
        let state = Metered { state: state.draft(), fuel: Cell::new(0) };
        cost.fuel += QUERY_FUEL + BYTE_FUEL * call.arguments.len() as u64;
        let charter = Charter::load(&state.state)?;
        cost.call_limit = charter.runtime.fuel;
        if matches!(call.procedure, "gov.propose" | "gov.vote")
            && charter.configuration.member(&call.caller).is_some()
        {
            cost.fuel += PROPOSAL_FUEL;
        }
        let mut draft = Layers::new(&state, std::iter::empty()).draft();
        let returned = if call.procedure == MODULES_QUERY {
            list_modules(call.arguments, &draft)
        } else {
            // The last query may have run on another state.
            self.0.start_batch();
            let procedures = Procedures { application, modules: &mut self.0, charter: &charter };
            procedures.call(call, (header, header.next_index()), &mut draft, &mut cost.fuel)
        };
        cost.fuel += state.fuel.get();
        cost.add_entries(state.state.skipped() + draft.transaction_writes().len() as u64);
        into_reply(returned).inspect(|reply| cost.fuel += BYTE_FUEL * reply.text().len() as u64)
    }
}

fn list_modules(arguments: &str, draft: &Draft) -> Result<String, Failure> {
    Arguments::parse(arguments)?.only(&[])?;
    let modules: BTreeMap<_, _> = governance::modules(draft)?.into_iter().collect();
    Ok(serde_json::to_string(&modules).expect("names are strings"))
}

impl Metered<'_> {
    fn count(&self, value: &[u8]) {
        self.fuel.update(|fuel| fuel + ENTRY_FUEL + value.len() as u64 / ENTRY_BYTES_PER_FUEL);
    }
}

impl StoreReader for Metered<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<&[u8]>, StoreError> {
        self.state.get(key).inspect(|value| self.count(value.unwrap_or_default()))
    }

    fn scan(&self, start: &[u8]) -> Result<Entries<'_>, StoreError> {
        let entries = self.state.scan(start)?;
        Ok(Box::new(entries.map(|entry| entry.inspect(|(_, value)| self.count(value)))))
    }
}
