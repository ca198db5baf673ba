//! Stored procedures in WebAssembly. The code, the runtime's version and the limits are all state,
//! so an auditor needs only a checkpoint and the ledger.

mod compile;
mod host;
mod installation;
mod invoke;
mod limiter;
mod marking;
mod probe;
mod refusal;
mod roster;
mod runtime;
mod shape;
mod trial;

pub(crate) use compile::INITIALIZE;
pub use installation::ModuleInfo;
pub(crate) use marking::sections;
pub(crate) use refusal::Fault;
pub use refusal::ModuleError;
pub use runtime::Runtime;
pub(crate) use trial::{Trial, TrialCall};

use super::founding::check_space_name;
use super::governance::{CODE, Charter, MODULE, key};
use super::{Context, Failure};
use crate::kv::StoreError;
use crate::protocol::Rules;
use compile::Compiled;
use invoke::{Call, invoke};
use std::collections::BTreeMap;

/// Modules installed at once.
pub const MAX_MODULES: usize = 64;
/// Bytes in one module.
pub const MAX_MODULE_BYTES: usize = 640 << 10;

fn out_of_memory() -> StoreError {
    StoreError::Io(std::io::ErrorKind::OutOfMemory.into())
}

/// Compiled code, by module name. No outcome depends on what is in here: an entry is used only if
/// the state holds the very bytes that it was made from. A false checkpoint can hold any hash.
pub(super) struct Modules {
    cached: BTreeMap<String, Cached>,
    /// Those that all of it was compiled under.
    rules: Rules,
    /// Counts the batches started, including those that were undone.
    batch: u64,
}

struct Cached {
    code: Box<[u8]>,
    runtime: Runtime,
    compiled: Result<Compiled, ModuleError>,
    /// The batch in which it last matched the state.
    checked_in: u64,
}

impl Default for Modules {
    fn default() -> Modules {
        Modules { cached: BTreeMap::new(), rules: Rules::FIRST, batch: 0 }
    }
}

impl Modules {
    /// Only a batch's last transaction can change code or limits, so one check serves a whole batch.
    pub fn start_batch(&mut self) {
        self.batch += 1;
    }

    /// Calls `export` of the module that `context` is for. Returns the fuel burnt too.
    pub fn call(
        &mut self,
        export: &str,
        arguments: &str,
        charter: &Charter,
        context: &mut Context,
    ) -> (Result<String, Failure>, u64) {
        if std::mem::replace(&mut self.rules, charter.rules()) != charter.rules() {
            self.cached.clear();
        }
        let runtime = &charter.runtime;
        let call = Call { export, arguments, runtime, roster: charter };
        match self.load(runtime, context) {
            Ok(compiled) => invoke(compiled, call, context, None),
            Err(failure) => (Err(failure), 0),
        }
    }

    fn load(&mut self, runtime: &Runtime, context: &Context) -> Result<&Compiled, Failure> {
        let name = context.space;
        if self.cached.get(name).is_none_or(|cached| cached.checked_in != self.batch) {
            self.refresh(name, installed_code(runtime, context)?, runtime)?;
        }
        // It compiled when it was proposed, but the limits may have been lowered since.
        let compiled = self.cached[name].compiled.as_ref();
        compiled.map_err(|reason| Failure::new(format!("module {name} cannot run: {reason}")))
    }

    fn refresh(&mut self, name: &str, code: &[u8], runtime: &Runtime) -> Result<(), StoreError> {
        if let Some(cached) = self.cached.get_mut(name)
            && cached.runtime == *runtime
            && *cached.code == *code
        {
            cached.checked_in = self.batch;
            return Ok(());
        }
        let compiled = ModuleError::unless_local(Compiled::new(code, runtime, self.rules))?;
        if self.cached.len() >= 2 * MAX_MODULES {
            self.cached.clear();
        }
        let (code, runtime) = (code.into(), *runtime);
        self.cached.insert(name.into(), Cached { code, runtime, compiled, checked_in: self.batch });
        Ok(())
    }
}

/// The code of the module that `context` is for, or enough of it to show that it is too long.
fn installed_code<'a>(runtime: &Runtime, context: &'a Context) -> Result<&'a [u8], Failure> {
    let (name, damaged) = (context.space, || StoreError::Damaged("a module's code".into()));
    if context.draft.get(&key(MODULE, name.as_bytes()))?.is_none() {
        return Err(Failure::unknown_procedure());
    }
    if runtime.version != Runtime::WIDEST.version {
        return Err(StoreError::Io(std::io::Error::other(format!(
            "the service uses version {} of the module runtime, which needs a newer iaccf",
            runtime.version
        )))
        .into());
    }
    // Under another name, a module's keys could be governance's, and it could write code in mid-batch.
    check_space_name(name).and_then(|()| runtime.check()).map_err(|_| damaged())?;
    let code = context.draft.get(&key(CODE, name.as_bytes()))?.ok_or_else(damaged)?;
    Ok(&code[..code.len().min(MAX_MODULE_BYTES + 1)])
}
