//! One call, in a fresh instance. Whatever the module does ends in a result or an error outcome;
//! only this machine's own lack of memory does not.

use super::Runtime;
use super::compile::{Compiled, INITIALIZE, MAX_STACK_BYTES};
use super::host::Host;
use super::limiter::{Excess, Figures, Limiter};
use super::probe::Probe;
use super::roster::Roster;
use crate::execution::arguments::check_nesting;
use crate::execution::{Arguments, Context, Failure};
use crate::protocol::nesting;
use wasmi::{Error, Extern, Global, Instance, Mutability, Store, TrapCode, Val};

/// Making an instance costs one fuel for this many bytes of code, and of memory that it starts with.
const CODE_BYTES_PER_FUEL: usize = 4;
const MEMORY_BYTES_PER_FUEL: usize = 64;

/// What is called, and in which service.
pub(super) struct Call<'a> {
    pub export: &'a str,
    pub arguments: &'a str,
    pub runtime: &'a Runtime,
    pub roster: &'a dyn Roster,
}

/// Runs the call, and returns its JSON result and the fuel burnt. A `probe` changes neither.
pub(super) fn invoke(
    compiled: &Compiled,
    Call { export, arguments, runtime, roster }: Call,
    context: &mut Context,
    probe: Option<&mut Probe>,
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
    let (limiter, figures) = (Limiter::new(runtime.memory_pages), Figures(compiled.extended));
    let is_marked = probe.is_some() && compiled.module.imports().len() > compiled.imports.len();
    let (result, failure, memory) = (None, None, None);
    let host =
        Host { context, arguments, roster, figures, probe, result, failure, memory, limiter };
    let mut store = Store::new(compiled.module.engine(), host);
    store.limiter(|host| &mut host.limiter);
    let mark = is_marked.then(|| Global::new(&mut store, Val::from(-1f32), Mutability::Var));
    let ended = run(compiled, export, runtime.fuel, mark, &mut store);
    let burnt = runtime.fuel - store.get_fuel().unwrap_or(0);
    let function = mark.and_then(|mark| mark.get(&store).f32()).map(f32::from);
    let Host { result, failure, limiter, probe, .. } = store.into_data();
    let trap = ended.as_ref().err().and_then(Error::as_trap_code);
    if let Some(probe) = probe {
        probe.trapped = ended.is_err() && failure.is_none();
        probe.starved = probe.trapped && trap == Some(TrapCode::OutOfFuel);
        probe.function = function.filter(|index| *index >= 0.0).map(|index| index as u32);
    }
    let stopped =
        |cause: &str| Failure::new(format!("the module stopped after {burnt} fuel: {cause}"));
    let reply = match (ended, failure, limiter.exceeded) {
        _ if limiter.system_is_out || trap == Some(TrapCode::OutOfSystemMemory) => {
            Err(super::out_of_memory().into())
        }
        (_, Some(failure), _) => Err(failure),
        (Ok(()), None, _) => checked_result(result, figures),
        (Err(_), None, Some(Excess { most, unit, wanted })) => {
            let failure = stopped(&format!("it wanted more than {most} {unit}"));
            Err(figures.add(failure, format_args!("it asked for {wanted}")))
        }
        (Err(error), None, None) if trap == Some(TrapCode::StackOverflow) => {
            let depth = runtime.call_depth;
            let room =
                format_args!("they may nest {depth} deep, in {MAX_STACK_BYTES} bytes of stack");
            Err(figures.add(stopped(cause_of(&error)), room))
        }
        (Err(error), None, None) => Err(stopped(cause_of(&error))),
    };
    (reply, burnt)
}

fn run(
    compiled: &Compiled,
    export: &str,
    fuel: u64,
    mark: Option<Global>,
    store: &mut Store<Host>,
) -> Result<(), Error> {
    let charge = |store: &mut Store<Host>, cost: usize| {
        let left = store.get_fuel()?.checked_sub(cost as u64);
        store.set_fuel(left.unwrap_or(0))?;
        left.map(drop).ok_or(Error::from(TrapCode::OutOfFuel))
    };
    store.set_fuel(fuel)?;
    charge(store, compiled.size / CODE_BYTES_PER_FUEL)?;
    let functions = compiled.imports.iter().map(|function| function.instantiate(store).into());
    let imports: Vec<Extern> = functions.chain(mark.map(Extern::from)).collect();
    let instance = Instance::new(&mut *store, &compiled.module, &imports);
    charge(store, store.data().limiter.granted / MEMORY_BYTES_PER_FUEL)?;
    let instance = instance?;
    for name in compiled.initializes.then_some(INITIALIZE).into_iter().chain([export]) {
        instance.get_typed_func::<(), ()>(&*store, name)?.call(&mut *store, ())?;
    }
    Ok(())
}

fn checked_result(result: Option<Vec<u8>>, figures: Figures) -> Result<String, Failure> {
    let text = result
        .map_or(Ok("{}".into()), String::from_utf8)
        .ok()
        .filter(|text| serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok());
    let text = text.ok_or_else(|| Failure::new("the module's result is not JSON"))?;
    match check_nesting(&text) {
        Ok(()) => Ok(text),
        Err(limit) => Err(figures.add(limit, format_args!("the result has {}", nesting(&text)))),
    }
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
