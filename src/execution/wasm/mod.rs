//! Stored procedures in WebAssembly. The code, the runtime's version and the limits are all state,
//! so an auditor needs only a checkpoint and the ledger.

mod compile;
mod host;
mod invoke;
mod runtime;
mod trial;

pub use compile::{ModuleError, ModuleInfo};
pub use runtime::Runtime;
pub(crate) use trial::Trial;

use super::governance::{CODE, MODULE, key};
use super::{Context, Failure};
use crate::crypto::Digest;
use crate::kv::StoreError;
use compile::Compiled;
use std::collections::BTreeMap;

/// Modules installed at once.
pub const MAX_MODULES: usize = 64;
/// Bytes in one module.
pub const MAX_MODULE_BYTES: usize = 640 << 10;

/// Compiled code, by module name. No outcome depends on what is in here.
#[derive(Default)]
pub(super) struct Modules(BTreeMap<String, (Digest, Runtime, Result<Compiled, ModuleError>)>);

impl Modules {
    /// Calls `export` of the module that `context` is for. Returns the fuel burnt too.
    pub fn call(
        &mut self,
        export: &str,
        arguments: &str,
        runtime: &Runtime,
        context: &mut Context,
    ) -> (Result<String, Failure>, u64) {
        match self.load(runtime, context) {
            Ok(compiled) => invoke::invoke(compiled, export, arguments, runtime, context),
            Err(failure) => (Err(failure), 0),
        }
    }

    fn load(&mut self, runtime: &Runtime, context: &Context) -> Result<&Compiled, Failure> {
        let (name, damaged) = (context.space, || StoreError::Damaged("a module's code".into()));
        // A record starts with the code's hash, which is all that the common case needs.
        let record = context
            .draft
            .get(&key(MODULE, name.as_bytes()))?
            .ok_or_else(Failure::unknown_procedure)?;
        let hash = Digest(*record.first_chunk().ok_or_else(damaged)?);
        if self.0.get(name).is_none_or(|(held, limits, _)| (held, limits) != (&hash, runtime)) {
            if runtime.version != Runtime::WIDEST.version {
                return Err(StoreError::Io(std::io::Error::other(format!(
                    "the service uses version {} of the module runtime, which needs a newer iaccf",
                    runtime.version
                )))
                .into());
            }
            let code = context.draft.get(&key(CODE, name.as_bytes()))?.ok_or_else(damaged)?;
            runtime.check().map_err(|_| damaged())?;
            // It compiled when it was proposed, but the limits may have been lowered since.
            let compiled = Compiled::new(code, runtime);
            if self.0.len() >= 2 * MAX_MODULES {
                self.0.clear();
            }
            self.0.insert(name.into(), (hash, *runtime, compiled));
        }
        self.0[name]
            .2
            .as_ref()
            .map_err(|reason| Failure::new(format!("module {name} cannot run: {reason}")))
    }
}
