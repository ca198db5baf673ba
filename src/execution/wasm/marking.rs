//! Finds out which function trapped, which the interpreter does not tell. No replica uses this.
//!
//! A marked copy of the module imports one more global, and each function writes its own index there
//! when it is entered or returned to. The two instructions that do so are free, and a `nop` pays for
//! their other uses, so the copy runs out of fuel just where the original does.

use super::Runtime;
use super::compile::{Compiled, configuration};
use wasmi::{Engine, Module, OperatorCost};
use wasmparser::{BinaryReader, CodeSectionReader, FunctionBody, Operator};

const HEADER_BYTES: usize = 8;
const TYPE_SECTION: u8 = 1;
const IMPORT_SECTION: u8 = 2;
const CODE_SECTION: u8 = 10;
const NOP: u8 = 0x01;
const GLOBAL_GET: u8 = 0x23;
const GLOBAL_SET: u8 = 0x24;
const F32_CONST: u8 = 0x43;
/// The import of a mutable `f32`, with empty names. It becomes global 0.
const MARK_IMPORT: [u8; 5] = [0, 0, 0x03, 0x7d, 0x01];

/// One section of a module.
pub(crate) struct Section<'a> {
    pub id: u8,
    pub content: &'a [u8],
    /// With its id and its length.
    pub whole: &'a [u8],
}

/// The header and the sections of binary `code`, if it is framed as a module is.
pub(crate) fn sections(code: &[u8]) -> Option<(&[u8], Vec<Section<'_>>)> {
    let (mut reader, mut sections) = (BinaryReader::new(code, 0), Vec::new());
    let header = reader.read_bytes(HEADER_BYTES).ok()?;
    while !reader.eof() {
        let (start, id) = (reader.original_position(), reader.read_u8().ok()?);
        let length = reader.read_var_u32().ok()?;
        let content = reader.read_bytes(length as usize).ok()?;
        sections.push(Section { id, content, whole: &code[start..reader.original_position()] });
    }
    Some((header, sections))
}

/// A marked copy of `compiled`, which was made from `code`.
pub(super) fn marked(compiled: &Compiled, code: &[u8], runtime: &Runtime) -> Option<Compiled> {
    let mut config = configuration(runtime, compiled.extended);
    config.operator_cost(OperatorCost {
        nop: 1,
        f32_const: 0,
        global_set: 0,
        ..Default::default()
    });
    let code = mark_module(code, compiled.imports.len() as u32)?;
    Some(Compiled { module: Module::new(&Engine::new(&config), code).ok()?, ..compiled.clone() })
}

fn mark_module(code: &[u8], imports: u32) -> Option<Vec<u8>> {
    let (header, sections) = sections(code)?;
    let mut marked = header.to_vec();
    for section in &sections {
        match section.id {
            IMPORT_SECTION => {}
            CODE_SECTION => {
                let bodies = CodeSectionReader::new(BinaryReader::new(section.content, 0)).ok()?;
                let mut content = number(bodies.count());
                for (function, body) in (imports..).zip(bodies) {
                    content.extend(sized(mark_body(&body.ok()?, function, section.content)?));
                }
                marked.push(CODE_SECTION);
                marked.extend(sized(content));
            }
            _ => marked.extend(section.whole),
        }
        if section.id == TYPE_SECTION {
            let mut content = number(imports + 1);
            if let Some(own) = sections.iter().find(|section| section.id == IMPORT_SECTION) {
                let mut reader = BinaryReader::new(own.content, 0);
                reader.read_var_u32().ok()?;
                content.extend(&own.content[reader.original_position()..]);
            }
            content.extend(MARK_IMPORT);
            marked.push(IMPORT_SECTION);
            marked.extend(sized(content));
        }
    }
    Some(marked)
}

fn mark_body(body: &FunctionBody, function: u32, section: &[u8]) -> Option<Vec<u8>> {
    let mark = [&[F32_CONST][..], &(function as f32).to_le_bytes(), &[GLOBAL_SET, 0]].concat();
    let mut reader = body.get_operators_reader().ok()?;
    let mut marked = [&section[body.range().start..reader.original_position()], &mark].concat();
    while !reader.eof() {
        let (operator, start) = reader.read_with_offset().ok()?;
        let bytes = &section[start..reader.original_position()];
        match operator {
            Operator::Nop => {}
            Operator::F32Const { .. } => marked.extend([NOP].iter().chain(bytes)),
            Operator::GlobalGet { global_index } => {
                marked.extend([GLOBAL_GET].into_iter().chain(number(global_index + 1)));
            }
            Operator::GlobalSet { global_index } => {
                marked.extend([NOP, GLOBAL_SET].into_iter().chain(number(global_index + 1)));
            }
            Operator::Call { .. } | Operator::CallIndirect { .. } => {
                marked.extend(bytes.iter().chain(&mark));
            }
            _ => marked.extend(bytes),
        }
    }
    Some(marked)
}

/// In LEB128.
fn number(mut value: u32) -> Vec<u8> {
    let mut bytes = Vec::new();
    while value >= 0x80 {
        bytes.push(value as u8 | 0x80);
        value >>= 7;
    }
    bytes.push(value as u8);
    bytes
}

fn sized(content: Vec<u8>) -> Vec<u8> {
    [number(content.len() as u32), content].concat()
}
