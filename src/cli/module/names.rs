//! The names of a module's functions, which an installed module does without.

use crate::execution::wasm::sections;
use crate::files;
use std::path::{Path, PathBuf};
use wasmparser::{ExternalKind, KnownCustom, Name, Parser, Payload};

const CUSTOM_SECTION: u8 = 0;

/// `code` without its names, debug information and other custom sections.
pub(super) fn stripped(code: &[u8]) -> Option<Vec<u8>> {
    let (header, sections) = sections(code)?;
    let kept = sections.iter().filter(|section| section.id != CUSTOM_SECTION);
    Some(header.iter().chain(kept.flat_map(|section| section.whole)).copied().collect())
}

/// Where `iaccf module build` leaves the copy of `module` that has its names.
pub(super) fn file_beside(module: &Path) -> PathBuf {
    module.with_extension("debug.wasm")
}

/// The name of function `index` in the `code` that was read from `path`.
pub(super) fn of_function(index: u32, code: &[u8], path: &Path) -> Option<String> {
    let beside = || {
        let named = files::read_bytes(&file_beside(path)).ok()?;
        recorded(index, &named).filter(|_| stripped(&named) == stripped(code))
    };
    recorded(index, code).or_else(beside).or_else(|| exported(index, code))
}

fn payloads(code: &[u8]) -> impl Iterator<Item = Payload<'_>> {
    Parser::new(0).parse_all(code).map_while(Result::ok)
}

fn recorded(index: u32, code: &[u8]) -> Option<String> {
    let names = payloads(code).find_map(|payload| match payload {
        Payload::CustomSection(section) => match section.as_known() {
            KnownCustom::Name(names) => Some(names),
            _ => None,
        },
        _ => None,
    });
    let functions = names?.map_while(Result::ok).find_map(|names| match names {
        Name::Function(functions) => Some(functions),
        _ => None,
    });
    let found = functions?.into_iter().map_while(Result::ok).find(|name| name.index == index)?;
    Some(format!("{:#}", rustc_demangle::demangle(found.name)))
}

fn exported(index: u32, code: &[u8]) -> Option<String> {
    let exports = payloads(code).find_map(|payload| match payload {
        Payload::ExportSection(exports) => Some(exports),
        _ => None,
    });
    let mut exports = exports?.into_iter().map_while(Result::ok);
    let found = exports.find(|export| export.kind == ExternalKind::Func && export.index == index);
    found.map(|export| export.name.into())
}
