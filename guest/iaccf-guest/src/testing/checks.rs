//! A replica's checks of sizes, in its words.

use crate::limits::{ARGUMENT_BYTES, ARGUMENTS, NESTING};
use crate::{Result, arguments, ensure};

pub fn size(what: &str, size: usize, most: usize) -> Result<()> {
    ensure!(size <= most, "{what} may have {most} bytes at most; this one has {size}");
    Ok(())
}

pub fn arguments(text: &str) -> Result<()> {
    size("a call's JSON", text.len(), ARGUMENT_BYTES)?;
    ensure!(nesting(text) <= NESTING, "JSON may nest {NESTING} levels deep at most");
    let fields = arguments::fields(text)?;
    ensure!(fields.len() <= ARGUMENTS, "a call may have {ARGUMENTS} arguments at most");
    for (at, (name, _)) in fields.iter().enumerate() {
        let is_new = fields[..at].iter().all(|(earlier, _)| earlier != name);
        ensure!(is_new, "argument \"{name:.64}\" is given twice");
    }
    Ok(())
}

pub fn result_nesting(json: &str) -> Result<()> {
    let depth = nesting(json);
    ensure!(
        depth <= NESTING,
        "JSON may nest {NESTING} levels deep at most; the result has {depth}"
    );
    Ok(())
}

fn nesting(json: &str) -> usize {
    let (mut bytes, mut in_string, mut depth, mut deepest) = (json.bytes(), false, 0usize, 0);
    while let Some(byte) = bytes.next() {
        match (byte, in_string) {
            (b'\\', true) => _ = bytes.next(),
            (b'"', _) => in_string = !in_string,
            (b'[' | b'{', false) => depth += 1,
            (b']' | b'}', false) => depth = depth.saturating_sub(1),
            _ => {}
        }
        deepest = deepest.max(depth);
    }
    deepest
}
