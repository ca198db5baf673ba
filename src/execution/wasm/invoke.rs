//! One call, in a fresh instance. Whatever the module does ends in a result or an error outcome;
//! only this machine's own lack of memory does not.

use super::Runtime;
use super::compile::Compiled;
use super::host::Host;
use super::limiter::Limiter;
use crate::execution::arguments::check_nesting;
use crate::execution::{Arguments, Context, Failure};
use wasmi::{Error, Extern, Instance, Store, TrapCode};

/// Making an instance costs one fuel for this many bytes of code, and of memory that it starts with.
const CODE_BYTES_PER_FUEL: usize = 4;
const MEMORY_BYTES_PER_FUEL: usize = 64;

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
    let limiter = Limiter::new(runtime.memory_pages);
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
