//! Checking and compiling a module.

use super::host::{HOST_MODULE, HostFunction};
use super::limiter::MAX_TABLE_ELEMENTS;
use super::{MAX_MODULE_BYTES, Runtime};
use crate::crypto::Digest;
use crate::kv::StoreError;
use serde::{Deserialize, Serialize};
use wasmi::errors::ErrorKind;
use wasmi::{CompilationMode, Config, Engine, ExternType, Module};
use wasmparser::{Encoding, Payload, Table, TableInit, Validator, WasmFeatures};

/// Bytes of values on the interpreter's stack.
const MAX_STACK_BYTES: usize = 1 << 20;
const MAX_FUNCTIONS: u32 = 10_000;
const MAX_LOCALS: u64 = 1024;
const MAX_EXPORTS: usize = 256;
const MAX_EXPORT_NAME_BYTES: usize = 64;

/// All that a module may use. What the interpreter accepts depends on its Cargo features, which any
/// crate in a program can turn on, so it does not get to decide.
const FEATURES: WasmFeatures = WasmFeatures::FLOATS
    .union(WasmFeatures::MUTABLE_GLOBAL)
    .union(WasmFeatures::SATURATING_FLOAT_TO_INT)
    .union(WasmFeatures::SIGN_EXTENSION)
    .union(WasmFeatures::BULK_MEMORY)
    .union(WasmFeatures::REFERENCE_TYPES)
    .union(WasmFeatures::GC_TYPES) // For `externref`; garbage collection itself is off.
    .union(WasmFeatures::TAIL_CALL)
    .union(WasmFeatures::EXTENDED_CONST);
/// The first byte of every SIMD instruction.
const SIMD_PREFIX: u8 = 0xfd;

/// Why code is not a module that can be installed. The message may end up in the ledger, so it
/// never quotes the interpreter; [`detail`](Self::detail) does.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct ModuleError {
    message: String,
    detail: Option<String>,
    /// This machine ran out of memory, which says nothing about the code.
    local: bool,
}

/// What is known about a valid module.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ModuleInfo {
    /// The SHA-256 of the binary code.
    pub hash: Digest,
    /// Bytes of binary code.
    pub size: u32,
    /// Its procedures, in order of name.
    pub exports: Vec<String>,
}

pub(super) struct Compiled {
    /// One for each module, since an engine never frees code.
    pub engine: Engine,
    pub module: Module,
    pub imports: Vec<HostFunction>,
    pub exports: Vec<String>,
    pub size: usize,
}

impl ModuleError {
    /// What the interpreter had to say, if it refused the code.
    pub fn detail(&self) -> Option<&str> {
        self.detail.as_deref()
    }

    /// Takes out the failure that other replicas would not share, so that it is never an outcome.
    pub(in crate::execution) fn unless_local<T>(
        verdict: Result<T, ModuleError>,
    ) -> Result<Result<T, ModuleError>, StoreError> {
        match verdict {
            Err(ModuleError { local: true, .. }) => Err(super::out_of_memory()),
            verdict => Ok(verdict),
        }
    }
}

fn require(rule: bool, otherwise: impl FnOnce() -> String) -> Result<(), ModuleError> {
    if rule {
        Ok(())
    } else {
        Err(ModuleError { message: otherwise(), detail: None, local: false })
    }
}

fn invalid(error: impl ToString) -> ModuleError {
    ModuleError {
        message: "it is not valid WebAssembly, or needs a feature that is off".into(),
        detail: Some(error.to_string()),
        local: false,
    }
}

fn untranslated(error: wasmi::Error) -> ModuleError {
    // The interpreter does not export this error's type, so only its words tell.
    match error.kind() {
        ErrorKind::Translation(cause) if cause.to_string().contains("out of system memory") => {
            let message = "this machine ran out of memory while compiling it".into();
            ModuleError { message, detail: None, local: true }
        }
        _ => invalid(error),
    }
}

/// Whether the parser can read a table that starts out with SIMD depends on a Cargo feature.
fn initial_size(table: wasmparser::Result<Table>, code: &[u8]) -> Result<u64, ModuleError> {
    let table = table.map_err(invalid)?;
    if let TableInit::Expr(expression) = table.init {
        for operator in expression.get_operators_reader().into_iter_with_offsets() {
            if code.get(operator.map_err(invalid)?.1) == Some(&SIMD_PREFIX) {
                return Err(invalid("SIMD is off"));
            }
        }
    }
    Ok(table.ty.initial)
}

/// Refuses what would be slow to compile or to call out of all proportion to its size, and what
/// could never be instantiated.
fn check_shape(code: &[u8]) -> Result<(), ModuleError> {
    for payload in wasmparser::Parser::new(0).parse_all(code) {
        match payload.map_err(invalid)? {
            // Whether the parser looks inside one depends on a Cargo feature.
            Payload::Version { encoding: Encoding::Component, .. } => {
                return Err(invalid("it is a component, not a module"));
            }
            Payload::TableSection(tables) => {
                let sizes = tables
                    .into_iter()
                    .map(|table| initial_size(table, code))
                    .collect::<Result<Vec<_>, _>>()?;
                require(
                    sizes.len() <= 1 && sizes.iter().all(|size| *size <= MAX_TABLE_ELEMENTS as u64),
                    || format!("it may have one table, of {MAX_TABLE_ELEMENTS} elements at most"),
                )?;
            }
            Payload::CodeSectionStart { count, .. } => require(count <= MAX_FUNCTIONS, || {
                format!("it may have {MAX_FUNCTIONS} functions at most")
            })?,
            Payload::CodeSectionEntry(body) => {
                let groups = body
                    .get_locals_reader()
                    .map_err(invalid)?
                    .into_iter()
                    .map(|group| group.map(|(count, _)| u64::from(count)));
                require(groups.sum::<Result<u64, _>>().map_err(invalid)? <= MAX_LOCALS, || {
                    format!("a function may have {MAX_LOCALS} locals at most")
                })?;
            }
            _ => {}
        }
    }
    Ok(())
}

impl ModuleInfo {
    /// Checks binary `code` as governance does.
    pub fn of(code: &[u8], runtime: &Runtime) -> Result<ModuleInfo, ModuleError> {
        Ok(ModuleInfo {
            exports: Compiled::new(code, runtime)?.exports,
            hash: Digest::of_parts(&[code]),
            size: code.len() as u32,
        })
    }
}

impl Compiled {
    pub fn new(code: &[u8], runtime: &Runtime) -> Result<Compiled, ModuleError> {
        require(code.len() <= MAX_MODULE_BYTES, || {
            format!("a module may have {MAX_MODULE_BYTES} bytes at most")
        })?;
        check_shape(code)?;
        Validator::new_with_features(FEATURES).validate_all(code).map_err(invalid)?;
        let mut config = Config::default();
        // Lazy translation charges its fuel to the first caller, so a restarted replica would disagree.
        config
            .consume_fuel(true)
            .compilation_mode(CompilationMode::Eager)
            .ignore_custom_sections(true);
        config
            .wasm_multi_memory(false)
            .wasm_multi_value(false)
            .wasm_custom_page_sizes(false)
            .set_max_recursion_depth(runtime.call_depth as usize)
            .set_max_stack_height(MAX_STACK_BYTES);
        let engine = Engine::new(&config);
        let module = Module::new(&engine, code).map_err(untranslated)?;

        let mut imports = Vec::new();
        for import in module.imports() {
            let function = HostFunction::named(import.name()).filter(|function| {
                import.module() == HOST_MODULE && import.ty().func() == Some(&function.signature())
            });
            require(function.is_some(), || {
                format!(
                    "it imports {:.64}.{:.64}, which {HOST_MODULE} does not offer with that type",
                    import.module(),
                    import.name()
                )
            })?;
            imports.extend(function);
        }
        let mut exports = Vec::new();
        for export in module.exports().filter(|export| !export.name().starts_with('_')) {
            let (name, ExternType::Func(signature)) = (export.name(), export.ty()) else {
                continue;
            };
            let plain = (1..=MAX_EXPORT_NAME_BYTES).contains(&name.len())
                && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
            exports.push((
                name.to_owned(),
                plain && signature.params().is_empty() && signature.results().is_empty(),
            ));
        }
        // Sorted first, so that the same export is named on every replica.
        exports.sort();
        if let Some((name, _)) = exports.iter().find(|(_, usable)| !usable) {
            require(false, || {
                format!(
                    "export {name:.64} needs a name of letters, digits and underscores, and no parameters or results"
                )
            })?;
        }
        require((1..=MAX_EXPORTS).contains(&exports.len()), || {
            format!("it must export 1 to {MAX_EXPORTS} procedures")
        })?;
        let pages = module
            .get_export("memory")
            .and_then(|export| export.memory().map(|memory| memory.minimum()));
        require(pages.is_some() || imports.is_empty(), || {
            "it must export its memory as \"memory\"".into()
        })?;
        require(pages.unwrap_or(0) <= runtime.memory_pages.into(), || {
            format!("it starts with more than {} pages of memory", runtime.memory_pages)
        })?;
        Ok(Compiled {
            engine,
            module,
            imports,
            exports: exports.into_iter().map(|(name, _)| name).collect(),
            size: code.len(),
        })
    }
}
