//! One call, in a fresh instance. Whatever the module does ends in a result or an error outcome;
//! only this machine's own lack of memory does not.

use super::Runtime;
use super::compile::{Compiled, MAX_TABLE_ELEMENTS};
use super::host::Host;
use crate::execution::arguments::check_nesting;
use crate::execution::{Arguments, Context, Failure};
use wasmi::errors::{LimiterError, MemoryError, TableError};
use wasmi::{Error, Extern, Instance, ResourceLimiter, Store, TrapCode};

const PAGE_BYTES: usize = 64 << 10;
/// Making an instance costs one fuel for this many bytes of code, and of memory that it starts with.
const CODE_BYTES_PER_FUEL: usize = 4;
const MEMORY_BYTES_PER_FUEL: usize = 64;

pub(super) struct Limiter {
    memory_bytes: usize,
    /// The memory granted so far.
    granted: usize,
    /// The limit that the module ran into.
    exceeded: Option<String>,
    system_is_out: bool,
}

impl Limiter {
    fn grant(
        &mut self,
        wanted: usize,
        most: usize,
        what: impl FnOnce() -> String,
    ) -> Result<bool, LimiterError> {
        if wanted <= most {
            return Ok(true);
        }
        self.exceeded = Some(what());
        Err(LimiterError::ResourceLimiterDeniedAllocation)
    }

    /// A module that saw its growth fail here, and not on other replicas, could fork the state.
    fn note_failure(&mut self, system_is_out: bool) -> Result<(), LimiterError> {
        self.system_is_out |= system_is_out;
        if system_is_out { Err(LimiterError::ResourceLimiterDeniedAllocation) } else { Ok(()) }
    }
}

impl ResourceLimiter for Limiter {
    fn memory_growing(
        &mut self,
        _: usize,
        desired: usize,
        _: Option<usize>,
    ) -> Result<bool, LimiterError> {
        let most = self.memory_bytes;
        self.grant(desired, most, || format!("{} pages of memory", most / PAGE_BYTES))
            .inspect(|_| self.granted = desired)
    }

    fn table_growing(
        &mut self,
        _: usize,
        desired: usize,
        _: Option<usize>,
    ) -> Result<bool, LimiterError> {
        self.grant(desired, MAX_TABLE_ELEMENTS, || format!("{MAX_TABLE_ELEMENTS} table elements"))
    }

    fn memory_grow_failed(&mut self, error: &MemoryError) -> Result<(), LimiterError> {
        self.note_failure(matches!(error, MemoryError::OutOfSystemMemory))
    }

    fn table_grow_failed(&mut self, error: &TableError) -> Result<(), LimiterError> {
        self.note_failure(matches!(error, TableError::OutOfSystemMemory))
    }

    fn instances(&self) -> usize {
        1
    }

    fn tables(&self) -> usize {
        1
    }

    fn memories(&self) -> usize {
        1
    }
}

/// Runs `export`, and returns its JSON result and the fuel burnt.
pub(super) fn invoke(
    compiled: &Compiled,
    export: &str,
    arguments: &str,
    runtime: &Runtime,
    context: &mut Context,
) -> (Result<String, Failure>, u64) {
    let known = compiled
        .exports
        .iter()
        .any(|name| name == export)
        .then_some(())
        .ok_or_else(Failure::unknown_procedure);
    if let Err(failure) = known.and_then(|()| Arguments::parse(arguments).map(drop)) {
        return (Err(failure), 0);
    }
    let limiter = Limiter {
        memory_bytes: runtime.memory_pages as usize * PAGE_BYTES,
        granted: 0,
        exceeded: None,
        system_is_out: false,
    };
    let mut store = Store::new(
        &compiled.engine,
        Host { context, arguments, result: None, failure: None, memory: None, limiter },
    );
    store.limiter(|host| &mut host.limiter);
    let ended = run(compiled, export, runtime.fuel, &mut store);
    let burnt = runtime.fuel - store.get_fuel().unwrap_or(0);
    let Host { result, failure, limiter, .. } = store.into_data();
    let out_of_memory = limiter.system_is_out
        || ended
            .as_ref()
            .is_err_and(|error| error.as_trap_code() == Some(TrapCode::OutOfSystemMemory));
    let reply = match (ended, failure) {
        _ if out_of_memory => Err(super::out_of_memory().into()),
        (_, Some(failure)) => Err(failure),
        (Ok(()), None) => checked_result(result),
        (Err(error), None) => {
            let cause = limiter.exceeded.map_or_else(
                || cause_of(&error).into(),
                |limit| format!("it wanted more than {limit}"),
            );
            Err(Failure::new(format!("the module stopped after {burnt} fuel: {cause}")))
        }
    };
    (reply, burnt)
}

fn run(compiled: &Compiled, export: &str, fuel: u64, store: &mut Store<Host>) -> Result<(), Error> {
    let charge = |store: &mut Store<Host>, cost: usize| {
        let left = store.get_fuel()?.checked_sub(cost as u64);
        store.set_fuel(left.unwrap_or(0))?;
        left.map(drop).ok_or(Error::from(TrapCode::OutOfFuel))
    };
    store.set_fuel(fuel)?;
    charge(store, compiled.size / CODE_BYTES_PER_FUEL)?;
    let imports: Vec<Extern> =
        compiled.imports.iter().map(|function| function.instantiate(store).into()).collect();
    let instance = Instance::new(&mut *store, &compiled.module, &imports);
    charge(store, store.data().limiter.granted / MEMORY_BYTES_PER_FUEL)?;
    instance?.get_typed_func::<(), ()>(&*store, export)?.call(store, ())
}

fn checked_result(result: Option<Vec<u8>>) -> Result<String, Failure> {
    let text = result
        .map_or(Ok("{}".into()), String::from_utf8)
        .ok()
        .filter(|text| serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok());
    let text = text.ok_or_else(|| Failure::new("the module's result is not JSON"))?;
    check_nesting(&text).map(|()| text)
}

/// Our own words, since these go into the ledger.
fn cause_of(error: &Error) -> &'static str {
    match error.as_trap_code() {
        Some(TrapCode::OutOfFuel) => "it ran out of fuel",
        Some(TrapCode::StackOverflow) => "its calls went too deep",
        Some(TrapCode::UnreachableCodeReached) => {
            "it reached an unreachable instruction, as a panic does"
        }
        Some(TrapCode::MemoryOutOfBounds) => "it reached outside its memory",
        Some(
            TrapCode::IntegerDivisionByZero
            | TrapCode::IntegerOverflow
            | TrapCode::BadConversionToInteger,
        ) => "its arithmetic failed",
        Some(_) => "it trapped",
        None => "it could not be started",
    }
}
