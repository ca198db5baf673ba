//! Files that are a run of JSON documents, too large to read at once.

use super::AuditError;
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::io::{BufRead, Read as _, Write};

/// The largest document in a proof or a package. The whole file has no limit.
pub const MAX_RECORD_BYTES: u64 = 64 << 20;

/// Reads one document after another.
pub(super) struct Records<R>(R);

impl<R: BufRead> Records<R> {
    pub fn new(mut reader: R) -> Result<Records<R>, AuditError> {
        let byte_order_mark = "\u{feff}".as_bytes();
        if reader.fill_buf()?.starts_with(byte_order_mark) {
            reader.consume(byte_order_mark.len());
        }
        Ok(Records(reader))
    }

    /// The next document, or `None` at the end. It must be an object, whose end needs no look ahead.
    pub fn next<T: DeserializeOwned>(&mut self) -> Result<Option<T>, AuditError> {
        let mut limited = (&mut self.0).take(MAX_RECORD_BYTES);
        let record =
            serde_json::Deserializer::from_reader(&mut limited).into_iter().next().transpose();
        match record {
            Err(error) if error.is_io() => Err(std::io::Error::from(error).into()),
            Err(_) | Ok(None) if limited.limit() == 0 => Err(AuditError::Unsound(format!(
                "a record is over the limit of {MAX_RECORD_BYTES} bytes"
            ))),
            other => other
                .map_err(|error| AuditError::Unsound(format!("a record cannot be read: {error}"))),
        }
    }
}

/// Writes one document on a line of its own.
pub(super) fn write_record(
    writer: &mut dyn Write,
    record: &impl Serialize,
) -> Result<(), AuditError> {
    serde_json::to_writer(&mut *writer, record).map_err(std::io::Error::from)?;
    Ok(writer.write_all(b"\n")?)
}
