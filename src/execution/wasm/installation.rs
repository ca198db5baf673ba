//! What governance checks of a module. Rules 2 refuse more here than they do when a module runs, so that
//! one that was installed earlier lives on.

use super::Runtime;
use super::compile::{Compiled, INITIALIZE, check_pages};
use super::limiter::PAGE_BYTES;
use super::refusal::{Fault, ModuleError, invalid};
use crate::crypto::Digest;
use crate::protocol::{Feature, Rules};
use serde::{Deserialize, Serialize};
use wasmparser::{ConstExpr, DataKind, ElementItems, ElementKind, Operator, Parser, Payload};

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

impl ModuleInfo {
    /// Checks binary `code` as governance does under the first rules.
    pub fn of(code: &[u8], runtime: &Runtime) -> Result<ModuleInfo, ModuleError> {
        ModuleInfo::under(Rules::FIRST, code, runtime)
    }

    /// Checks binary `code` as governance does under `rules`.
    pub fn under(rules: Rules, code: &[u8], runtime: &Runtime) -> Result<ModuleInfo, ModuleError> {
        Ok(ModuleInfo {
            exports: installable(code, runtime, rules)?.exports,
            hash: Digest::of_parts(&[code]),
            size: code.len() as u32,
        })
    }

    /// Checks that some rules accept `code`, with some limits.
    pub(crate) fn at_best(code: &[u8]) -> Result<ModuleInfo, ModuleError> {
        ModuleInfo::under(Rules::NEWEST, code, &Runtime::WIDEST)
            .or_else(|refusal| ModuleInfo::of(code, &Runtime::WIDEST).map_err(|_| refusal))
    }
}

pub(super) fn installable(
    code: &[u8],
    runtime: &Runtime,
    rules: Rules,
) -> Result<Compiled, ModuleError> {
    let compiled = Compiled::new(code, runtime, rules)?;
    if rules.have(Feature::ModuleExtensions) {
        if compiled.module.get_export(INITIALIZE).is_some() && !compiled.initializes {
            let rule = format!("{INITIALIZE} must be a function with no parameters or results");
            return Err(ModuleError::new(Fault::Initialize, rule));
        }
        check_start(code, runtime).map_err(|refusal| refusal.under(rules))?;
    }
    Ok(compiled)
}

/// Refuses valid code of which no instance could ever be made.
fn check_start(code: &[u8], runtime: &Runtime) -> Result<(), ModuleError> {
    let (mut bytes, mut elements) = (0, 0);
    for payload in Parser::new(0).parse_all(code) {
        match payload.map_err(invalid)? {
            Payload::MemorySection(memories) => {
                for memory in memories {
                    let pages = memory.map_err(invalid)?.initial;
                    check_pages(pages, runtime)?;
                    bytes = pages * PAGE_BYTES as u64;
                }
            }
            Payload::TableSection(tables) => {
                for table in tables {
                    elements = table.map_err(invalid)?.ty.initial;
                }
            }
            Payload::DataSection(segments) => {
                for segment in segments {
                    let segment = segment.map_err(invalid)?;
                    if let DataKind::Active { offset_expr, .. } = segment.kind {
                        let end = offset(&offset_expr)? + segment.data.len() as u64;
                        check_fit(end, bytes, ["a data", "memory", "bytes"])?;
                    }
                }
            }
            Payload::ElementSection(segments) => {
                for segment in segments {
                    let segment = segment.map_err(invalid)?;
                    let count = match segment.items {
                        ElementItems::Functions(items) => items.count(),
                        ElementItems::Expressions(_, items) => items.count(),
                    };
                    if let ElementKind::Active { offset_expr, .. } = segment.kind {
                        let end = offset(&offset_expr)? + u64::from(count);
                        check_fit(end, elements, ["an element", "table", "elements"])?;
                    }
                }
            }
            _ => {}
        }
    }
    Ok(())
}

fn check_fit(end: u64, room: u64, [kind, place, unit]: [&str; 3]) -> Result<(), ModuleError> {
    if end <= room {
        return Ok(());
    }
    let message = format!(
        "{kind} segment is out of range: it ends at {end}, and its {place} starts with {room} {unit}"
    );
    Err(ModuleError::new(Fault::Segment, message))
}

/// A valid offset has only these operators, since a module imports no global.
fn offset(expression: &ConstExpr) -> Result<u64, ModuleError> {
    let (mut stack, unknown) = (Vec::new(), || invalid("a segment's offset is not constant"));
    for operator in expression.get_operators_reader() {
        let combine = match operator.map_err(invalid)? {
            Operator::I32Const { value } => {
                stack.push(value.cast_unsigned());
                continue;
            }
            Operator::I32Add => u32::wrapping_add,
            Operator::I32Sub => u32::wrapping_sub,
            Operator::I32Mul => u32::wrapping_mul,
            Operator::End => break,
            _ => return Err(unknown()),
        };
        let (right, left) = stack.pop().zip(stack.pop()).ok_or_else(unknown)?;
        stack.push(combine(left, right));
    }
    stack.pop().map(u64::from).ok_or_else(unknown)
}
