//! Checking and compiling a module.

use super::Runtime;
use super::host::{HOST_MODULE, HostFunction};
use super::refusal::{Fault, ModuleError, invalid};
use super::shape::{check_shape, check_values};
use crate::protocol::{Feature, Rules};
use wasmi::errors::ErrorKind;
use wasmi::{CompilationMode, Config, Engine, ExternType, FuncType, Module};
use wasmparser::{Validator, WasmFeatures};

/// Bytes of values on the interpreter's stack.
pub(super) const MAX_STACK_BYTES: usize = 1 << 20;
const MAX_EXPORTS: usize = 256;
const MAX_EXPORT_NAME_BYTES: usize = 64;
/// The export in which linkers put a module's constructors.
pub(crate) const INITIALIZE: &str = "_initialize";

/// All that a module may use under the first rules. What the interpreter accepts depends on its Cargo
/// features, which any crate in a program can turn on, so it does not get to decide.
const FEATURES: WasmFeatures = WasmFeatures::FLOATS
    .union(WasmFeatures::MUTABLE_GLOBAL)
    .union(WasmFeatures::SATURATING_FLOAT_TO_INT)
    .union(WasmFeatures::SIGN_EXTENSION)
    .union(WasmFeatures::BULK_MEMORY)
    .union(WasmFeatures::REFERENCE_TYPES)
    .union(WasmFeatures::GC_TYPES) // For `externref`; garbage collection itself is off.
    .union(WasmFeatures::TAIL_CALL)
    .union(WasmFeatures::EXTENDED_CONST);

#[derive(Clone)]
pub(super) struct Compiled {
    /// It has an engine of its own, since an engine never frees code.
    pub module: Module,
    pub imports: Vec<HostFunction>,
    pub exports: Vec<String>,
    pub size: usize,
    /// Whether the rules have [`Feature::ModuleExtensions`].
    pub extended: bool,
    /// Whether [`INITIALIZE`] runs before each procedure.
    pub initializes: bool,
}

impl Compiled {
    /// Later rules accept all code that earlier ones do.
    pub fn new(code: &[u8], runtime: &Runtime, rules: Rules) -> Result<Compiled, ModuleError> {
        compile(code, runtime, rules.have(Feature::ModuleExtensions))
            .map_err(|refusal| refusal.under(rules))
    }
}

fn compile(code: &[u8], runtime: &Runtime, extended: bool) -> Result<Compiled, ModuleError> {
    check_shape(code)?;
    let mut features = FEATURES;
    if extended {
        check_values(code)?;
        features |= WasmFeatures::MULTI_VALUE;
    }
    Validator::new_with_features(features).validate_all(code).map_err(invalid)?;
    let engine = Engine::new(&configuration(runtime, extended));
    let module = Module::new(&engine, code).map_err(untranslated)?;
    let (imports, exports) = (imports(&module, extended)?, procedures(&module)?);
    match module.get_export("memory") {
        Some(ExternType::Memory(memory)) => check_pages(memory.minimum(), runtime)?,
        _ if imports.is_empty() => {}
        _ => {
            let rule = "it must export its memory as \"memory\"";
            return Err(ModuleError::new(Fault::HiddenMemory, rule));
        }
    }
    let initializes = extended
        && module.get_export(INITIALIZE).is_some_and(|export| export.func().is_some_and(is_bare));
    Ok(Compiled { module, imports, exports, size: code.len(), extended, initializes })
}

pub(super) fn configuration(runtime: &Runtime, extended: bool) -> Config {
    let mut config = Config::default();
    // Lazy translation charges its fuel to the first caller, so a restarted replica would disagree.
    config.consume_fuel(true).compilation_mode(CompilationMode::Eager).ignore_custom_sections(true);
    config
        .wasm_multi_memory(false)
        .wasm_multi_value(extended)
        .wasm_custom_page_sizes(false)
        .set_max_recursion_depth(runtime.call_depth as usize)
        .set_max_stack_height(MAX_STACK_BYTES);
    config
}

fn untranslated(error: wasmi::Error) -> ModuleError {
    // The interpreter does not export this error's type, so only its words tell.
    match error.kind() {
        ErrorKind::Translation(cause) if cause.to_string().contains("out of system memory") => {
            ModuleError::new(Fault::Local, "this machine ran out of memory while compiling it")
        }
        _ => invalid(error),
    }
}

fn is_bare(signature: &FuncType) -> bool {
    signature.params().is_empty() && signature.results().is_empty()
}

fn imports(module: &Module, extended: bool) -> Result<Vec<HostFunction>, ModuleError> {
    let offered = module.imports().map(|import| {
        let (from, name) = (import.module(), import.name());
        let function = HostFunction::named(name, extended).filter(|function| {
            from == HOST_MODULE && import.ty().func() == Some(&function.signature())
        });
        function.ok_or_else(|| {
            let message = format!(
                "it imports {from:.64}.{name:.64}, which {HOST_MODULE} does not offer with that type"
            );
            ModuleError::new(Fault::Import(from.into(), name.into()), message)
        })
    });
    offered.collect()
}

fn procedures(module: &Module) -> Result<Vec<String>, ModuleError> {
    let mut exports = Vec::new();
    for export in module.exports().filter(|export| !export.name().starts_with('_')) {
        let (name, ExternType::Func(signature)) = (export.name(), export.ty()) else {
            continue;
        };
        let plain = (1..=MAX_EXPORT_NAME_BYTES).contains(&name.len())
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        exports.push((name.to_owned(), plain && is_bare(signature)));
    }
    // Sorted first, so that the same export is named on every replica.
    exports.sort();
    if let Some((name, _)) = exports.iter().find(|(_, usable)| !usable) {
        let rule = format!(
            "export {name:.64} needs a name of letters, digits and underscores, and no parameters or results"
        );
        return Err(ModuleError::new(Fault::Export, rule));
    }
    if !(1..=MAX_EXPORTS).contains(&exports.len()) {
        let limit = format!("it must export 1 to {MAX_EXPORTS} procedures");
        let figure = format!("it exports {}", exports.len());
        return Err(ModuleError::over(Fault::ExportCount, limit, figure));
    }
    Ok(exports.into_iter().map(|(name, _)| name).collect())
}

pub(super) fn check_pages(pages: u64, runtime: &Runtime) -> Result<(), ModuleError> {
    if pages <= runtime.memory_pages.into() {
        return Ok(());
    }
    let limit = format!("it starts with more than {} pages of memory", runtime.memory_pages);
    Err(ModuleError::over(Fault::Memory, limit, format!("it asks for {pages}")))
}
