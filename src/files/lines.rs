//! Reading a text file of any length, a line at a time.

use super::input::Encoding;
use super::{FileError, open};
use std::fs::File;
use std::io::{self, BufReader, Cursor, Read as _};
use std::path::{Path, PathBuf};

/// Room for spaces and a byte-order mark around a line of the greatest length.
const MARGIN: usize = 4096;

/// The bytes that told the encoding, and then the rest.
type Rejoined = io::Chain<Cursor<Vec<u8>>, BufReader<File>>;

/// The lines of UTF-8 or UTF-16 text, which end with LF, CRLF, CR or the file.
pub(crate) struct Lines {
    path: PathBuf,
    bytes: io::Bytes<BufReader<Rejoined>>,
    encoding: Encoding,
    max_bytes: usize,
    number: u64,
    is_after_return: bool,
}

impl Lines {
    /// A line of over `max_bytes`, as UTF-8, will be an error.
    pub fn open(path: &Path, max_bytes: usize) -> Result<Lines, FileError> {
        let (mut file, mut start) = (open(path)?, Vec::new());
        let read = (&mut file).take(2).read_to_end(&mut start);
        read.map_err(|error| FileError::Read(path.to_owned(), error))?;
        let encoding = Encoding::of(&start);
        let bytes = BufReader::new(Cursor::new(start).chain(file)).bytes();
        let path = path.to_owned();
        Ok(Lines { path, bytes, encoding, max_bytes, number: 0, is_after_return: false })
    }

    /// The next line, with no space or byte-order mark around it. Joined files have a mark for each.
    pub fn next_line(&mut self) -> Result<Option<String>, FileError> {
        let (width, max_bytes, mut line) = (self.encoding.width(), self.max_bytes, Vec::new());
        let too_long = || format!("over the limit of {max_bytes} bytes for one line");
        self.number += 1;
        loop {
            let Some(byte) = self.bytes.next() else {
                if line.is_empty() {
                    return Ok(None);
                }
                break;
            };
            line.push(byte.map_err(|error| FileError::Read(self.path.clone(), error))?);
            if line.len() % width != 0 {
                continue;
            }
            let start = line.len() - width;
            let unit = self.encoding.unit(&line[start..]);
            let is_after_return = std::mem::replace(&mut self.is_after_return, unit == 0x0d);
            if matches!(unit, 0x0a | 0x0d) {
                line.truncate(start);
                if unit == 0x0d || !is_after_return {
                    break;
                }
            } else if line.len() > width * (max_bytes + MARGIN) {
                return Err(self.blame(too_long()));
            }
        }
        let text = self.encoding.decode(line).map_err(|problem| self.blame(problem))?;
        let text = text.trim_matches(|edge: char| edge.is_whitespace() || edge == '\u{feff}');
        if text.len() > max_bytes { Err(self.blame(too_long())) } else { Ok(Some(text.into())) }
    }

    /// An error that names the file and its latest line.
    pub fn blame(&self, problem: String) -> FileError {
        FileError::content(&self.path, format!("line {}: {problem}", self.number))
    }
}
