//! Refuses what would be slow to compile or to call out of all proportion to its size. These checks
//! come before validation, which such code would slow down too.

use super::MAX_MODULE_BYTES;
use super::limiter::MAX_TABLE_ELEMENTS;
use super::refusal::{Fault, ModuleError, invalid};
use wasmparser::{
    BlockType, Encoding, FunctionBody, Operator, OperatorsReader, Parser, Payload, TableInit,
    TableSectionReader,
};

const MAX_FUNCTIONS: u32 = 10_000;
const MAX_LOCALS: u64 = 1024;
/// A function's or a block's results, and a block's parameters. One short instruction moves them all.
const MAX_VALUES: usize = 16;
/// The first byte of every SIMD instruction.
const SIMD_PREFIX: u8 = 0xfd;

pub(super) fn check_shape(code: &[u8]) -> Result<(), ModuleError> {
    if code.len() > MAX_MODULE_BYTES {
        let limit = format!("a module may have {MAX_MODULE_BYTES} bytes at most");
        return Err(ModuleError::over(Fault::Size, limit, format!("this one has {}", code.len())));
    }
    for payload in Parser::new(0).parse_all(code) {
        match payload.map_err(invalid)? {
            // Whether the parser looks inside one depends on a Cargo feature.
            Payload::Version { encoding: Encoding::Component, .. } => {
                return Err(invalid("it is a component, not a module"));
            }
            Payload::TableSection(tables) => check_tables(tables, code)?,
            Payload::CodeSectionStart { count, .. } if count > MAX_FUNCTIONS => {
                let limit = format!("it may have {MAX_FUNCTIONS} functions at most");
                return Err(ModuleError::over(Fault::Functions, limit, format!("it has {count}")));
            }
            Payload::CodeSectionEntry(body) => check_locals(&body)?,
            _ => {}
        }
    }
    Ok(())
}

/// Whether the parser can read SIMD depends on a Cargo feature, so it ends the reading either way.
fn operators<'a>(
    reader: OperatorsReader<'a>,
    code: &[u8],
) -> impl Iterator<Item = Result<Operator<'a>, ModuleError>> {
    reader.into_iter_with_offsets().map(|operator| match operator.map_err(invalid)? {
        (_, at) if code.get(at) == Some(&SIMD_PREFIX) => Err(invalid("SIMD is off")),
        (operator, _) => Ok(operator),
    })
}

fn check_tables(tables: TableSectionReader, code: &[u8]) -> Result<(), ModuleError> {
    let mut sizes = Vec::new();
    for table in tables {
        let table = table.map_err(invalid)?;
        if let TableInit::Expr(expression) = table.init {
            operators(expression.get_operators_reader(), code).try_for_each(|it| it.map(drop))?;
        }
        sizes.push(table.ty.initial);
    }
    let figure = match sizes[..] {
        [size] if size > MAX_TABLE_ELEMENTS as u64 => format!("its table has {size}"),
        [] | [_] => return Ok(()),
        _ => format!("it has {} tables", sizes.len()),
    };
    let limit = format!("it may have one table, of {MAX_TABLE_ELEMENTS} elements at most");
    Err(ModuleError::over(Fault::Table, limit, figure))
}

fn check_locals(body: &FunctionBody) -> Result<(), ModuleError> {
    let groups = body.get_locals_reader().map_err(invalid)?.into_iter();
    let counts = groups.map(|group| group.map(|(count, _)| u64::from(count)));
    let locals = counts.sum::<Result<u64, _>>().map_err(invalid)?;
    if locals <= MAX_LOCALS {
        return Ok(());
    }
    let limit = format!("a function may have {MAX_LOCALS} locals at most");
    Err(ModuleError::over(Fault::Locals, limit, format!("one has {locals}")))
}

/// Bounds the use of multiple values. Any module that is valid without them passes.
pub(super) fn check_values(code: &[u8]) -> Result<(), ModuleError> {
    let check = |count: usize, whose: &str, what: &str| {
        if count <= MAX_VALUES {
            return Ok(());
        }
        let limit = format!("{whose} may have {MAX_VALUES} {what} at most");
        Err(ModuleError::over(Fault::Values, limit, format!("one has {count}")))
    };
    let mut parameters = Vec::new();
    for payload in Parser::new(0).parse_all(code) {
        match payload.map_err(invalid)? {
            Payload::TypeSection(types) => {
                for signature in types.into_iter_err_on_gc_types() {
                    let signature = signature.map_err(invalid)?;
                    check(signature.results().len(), "a function or a block", "results")?;
                    parameters.push(signature.params().len());
                }
            }
            Payload::CodeSectionEntry(body) => {
                for operator in operators(body.get_operators_reader().map_err(invalid)?, code) {
                    if let Operator::Block { blockty }
                    | Operator::Loop { blockty }
                    | Operator::If { blockty } = operator?
                        && let BlockType::FuncType(index) = blockty
                    {
                        let count = parameters.get(index as usize).copied().unwrap_or(0);
                        check(count, "a block", "parameters")?;
                    }
                }
            }
            _ => {}
        }
    }
    Ok(())
}
