//! Files that are a run of JSON documents, too large to read at once.

use super::{AuditError, require};
use crate::disk::DiskFile;
use crate::protocol::{Charge, Lineage, read_document};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::io::{self, BufRead, Read, Write};

/// The largest document in a proof or a package, handovers aside. It has room for a batch that fills
/// a frame, of which JSON can spell each byte with six. The whole file has no limit.
const MAX_RECORD_BYTES: u64 = 8 * crate::net::MAX_FRAME_BYTES as u64;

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
            Err(_) | Ok(None) if limited.limit() == 0 => Err(too_large()),
            other => other.map_err(unreadable),
        }
    }

    /// The next document, which is a charge about the service of `lineage`.
    pub fn charge(&mut self, lineage: &Lineage) -> Result<Charge, AuditError> {
        require(!self.0.fill_buf()?.is_empty(), "it is empty")?;
        read_document(&mut self.0, MAX_RECORD_BYTES, lineage).map_err(unreadable)
    }
}

fn too_large() -> AuditError {
    AuditError::Unsound(format!("a record is over the limit of {MAX_RECORD_BYTES} bytes"))
}

fn unreadable(error: serde_json::Error) -> AuditError {
    match error.io_error_kind() {
        Some(io::ErrorKind::FileTooLarge) => too_large(),
        Some(_) => io::Error::from(error).into(),
        None => AuditError::Unsound(format!("a record cannot be read: {error}")),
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

/// Reads or writes a scratch file, from an offset onwards.
pub(super) struct Cursor<'a>(pub &'a dyn DiskFile, pub u64);

impl Read for Cursor<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let bytes =
            self.0.read(self.1, (self.0.size()? - self.1).min(buffer.len() as u64) as usize)?;
        buffer[..bytes.len()].copy_from_slice(&bytes);
        self.1 += bytes.len() as u64;
        Ok(bytes.len())
    }
}

impl Write for Cursor<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(self.1, bytes)?;
        self.1 += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
