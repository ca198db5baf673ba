//! The compiler flag or the step that mends a refused module.

use super::names;
use crate::execution::wasm::{Fault, MAX_MODULE_BYTES, ModuleError, ModuleInfo, Runtime};
use crate::protocol::Rules;

const SHRINK: &str = "in Rust, set `opt-level = \"z\"` and `lto = true` under `[profile.release]`, drop dependencies, or split it in two";

/// Words of the interpreter's, and what to do about them.
const FEATURES: [(&str, &str); 7] = [
    (
        "simd",
        "build without SIMD: `-C target-feature=-simd128` for rustc, `-mno-simd128` for clang",
    ),
    (
        "thread",
        "build without threads: `-C target-feature=-atomics` for rustc, `-mno-atomics` for clang",
    ),
    (
        "exception",
        "build without exceptions: `-C panic=abort` for rustc, `-fno-exceptions` for clang",
    ),
    ("memory64", "build for wasm32, not wasm64"),
    ("multiple memories", "build with one memory: `-mno-multimemory` for clang"),
    ("component", "build for wasm32-unknown-unknown, which makes a plain module"),
    ("end-of-file", "the file is cut short; build or copy it again"),
];

/// Why `rules` refuse `code`, with the actual figure and the remedy.
pub(super) fn explain(refusal: &ModuleError, code: &[u8], rules: Rules) -> String {
    let detail = refusal.detail().map(|detail| format!(" ({detail})")).unwrap_or_default();
    let is_new =
        |refusal: &ModuleError| match ModuleInfo::under(Rules::NEWEST, code, &Runtime::WIDEST) {
            Ok(_) => matches!(refusal.fault(), Fault::Invalid | Fault::Import(..)),
            Err(_) => false,
        };
    let remedy = if rules < Rules::NEWEST && is_new(refusal) {
        let otherwise = match refusal.fault() {
            Fault::Import(_, name) => format!("do without `{name}`"),
            _ => "build with `-C target-feature=-multivalue` (rustc) or `-mno-multivalue` (clang)"
                .into(),
        };
        format!(
            "it needs rules {}, so have the members pass `set_rules`, or {otherwise}",
            Rules::NEWEST
        )
    } else {
        remedy(refusal, code)
    };
    format!("{}{detail}. To mend it: {remedy}", refusal.with_figure())
}

fn remedy(refusal: &ModuleError, code: &[u8]) -> String {
    let fixed = match refusal.fault() {
        Fault::Size => match names::stripped(code).map(|stripped| stripped.len()) {
            Some(size @ ..=MAX_MODULE_BYTES) => {
                return format!(
                    "strip it, which leaves {size} bytes: `iaccf module build` does, as do `-C strip=symbols` for rustc and `-Wl,--strip-all` for clang"
                );
            }
            _ => SHRINK,
        },
        Fault::Invalid => {
            let detail = refusal.detail().unwrap_or_default().to_lowercase();
            let known = FEATURES.iter().find(|(word, _)| detail.contains(word));
            known.map_or(
                "build it again for wasm32-unknown-unknown, with the compiler's default features",
                |(_, remedy)| remedy,
            )
        }
        Fault::Functions => SHRINK,
        Fault::Locals => "build with optimisation (`--release`, `-O2`), or split that function",
        Fault::Table => {
            "link with one table and only the code that is used: `--release`, or `-Wl,--gc-sections`"
        }
        Fault::Values => {
            "return large values through memory: build with `-C target-feature=-multivalue` (rustc) or `-mno-multivalue` (clang)"
        }
        Fault::Import(module, name) => for_import(module, name),
        Fault::Export => {
            "export only procedures: drop `#[no_mangle]` or `-Wl,--export-all`, or start that name with `_`"
        }
        Fault::ExportCount => {
            "mark each procedure, and nothing else: `#[procedure]` in Rust, `export function` in AssemblyScript, `__attribute__((export_name(…)))` in C"
        }
        Fault::HiddenMemory => {
            "link without `--import-memory` or `--noExportMemory`, or add `(export \"memory\" (memory 0))`"
        }
        Fault::Memory => {
            "shrink its stack (`-C link-arg=-zstack-size=65536`) or its static data, or have the members raise `memory_pages` with `set_module_limits`"
        }
        Fault::Segment => {
            "give it a larger memory or table to start with, as `-Wl,--initial-memory=BYTES` does"
        }
        Fault::Initialize => {
            "let the linker make it (`-mexec-model=reactor` for clang), or rename that export"
        }
        Fault::Local => "free some memory, and try again",
    };
    fixed.into()
}

fn for_import(module: &str, name: &str) -> &'static str {
    match (module, name) {
        ("iaccf_v1", _) => "declare it with the name and the type that the host interface lists",
        ("env", "abort") => "build with `--use abort=iaccf/abort`, as build.sh does",
        ("env", "trace") => "build with `--use trace=iaccf/trace`, as build.sh does",
        ("env", "memory") => "link without `--import-memory` or `--importMemory`",
        ("env", "seed") => "do without random numbers, on which replicas could not agree",
        ("env", _) if name.starts_with("console.") => "use `trace` in place of `console`",
        _ if module.starts_with("wasi") => {
            "build for wasm32-unknown-unknown (`--target`), since a module has no files, clock or randomness"
        }
        _ if module.contains("wbindgen") || module.contains("wbg") => {
            "turn off the feature that brings in wasm-bindgen; `cargo tree --target wasm32-unknown-unknown -i wasm-bindgen` shows whose it is"
        }
        _ => {
            "link in the code that defines it; without `--allow-undefined` the linker says what uses it"
        }
    }
}
