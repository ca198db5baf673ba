//! Reading a file, a pipe or standard input.

use super::FileError;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use std::fs::File;
use std::io::{self, BufRead as _, IsTerminal as _, Read as _};
use std::os::fd::AsFd as _;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use zeroize::Zeroizing;

/// The largest text file that is read.
pub(crate) const MAX_FILE_BYTES: u64 = 64 << 20;

static STDIN_TAKEN: AtomicBool = AtomicBool::new(false);

/// What standard input holds that nobody has asked for.
pub(crate) enum UnreadInput {
    Nothing,
    Waiting,
    /// A pipe that is open, with nothing in it yet. It may be inherited, and stay so for ever.
    Silent,
}

/// Looks at standard input, for up to `patience`, without taking anything from it.
pub(crate) fn unread_input(patience: Duration) -> UnreadInput {
    let stdin = io::stdin();
    if STDIN_TAKEN.load(Ordering::Relaxed) || stdin.is_terminal() {
        return UnreadInput::Nothing;
    }
    let patience = Timespec::try_from(patience).unwrap_or_default();
    if poll(&mut [PollFd::new(&stdin, PollFlags::IN)], Some(&patience)) == Ok(0) {
        return UnreadInput::Silent;
    }
    match rustix::io::ioctl_fionread(&stdin) {
        Ok(1..) => UnreadInput::Waiting,
        _ => UnreadInput::Nothing,
    }
}

/// Whether `path` names a file that can be read again later, as a pipe cannot.
pub(crate) fn is_lasting(path: &Path) -> bool {
    !names_stdin(path) && path.is_file()
}

/// What to call `path` in a message.
pub(super) fn name_of(path: &Path) -> std::borrow::Cow<'_, str> {
    if path.as_os_str() == "-" { "stdin".into() } else { path.to_string_lossy() }
}

fn names_stdin(path: &Path) -> bool {
    path.as_os_str() == "-" || path.as_os_str() == "/dev/stdin"
}

/// Opens a file that may be too large to read at once. The path `-` is standard input.
pub fn open(path: &Path) -> Result<io::BufReader<File>, FileError> {
    let taken_before = names_stdin(path) && STDIN_TAKEN.swap(true, Ordering::Relaxed);
    let file = if path.as_os_str() != "-" {
        File::open(path)
    } else if taken_before {
        return Err(FileError::StdinTaken);
    } else {
        // Not by way of /dev/stdin, which cannot be opened if it is a socket.
        io::stdin().as_fd().try_clone_to_owned().map(File::from)
    };
    file.map(io::BufReader::new).map_err(|error| FileError::Read(path.to_owned(), error))
}

/// Opens a proof or a package. These are streamed, so they must be UTF-8; one that was saved as
/// UTF-16 is refused here, before it is judged to be false.
pub(crate) fn open_records(path: &Path) -> Result<io::BufReader<File>, FileError> {
    let mut file = open(path)?;
    match file.fill_buf().map_err(|error| FileError::Read(path.to_owned(), error))? {
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [b'{', 0, ..] | [0, b'{', ..] => {
            Err(FileError::content(path, "it is UTF-16 text; save it as UTF-8"))
        }
        _ => Ok(file),
    }
}

/// Reads a whole file, opening it only once.
pub(crate) fn read_bytes(path: &Path) -> Result<Vec<u8>, FileError> {
    let mut bytes = Vec::new();
    read_into(path, &mut bytes).map(|()| bytes)
}

/// The same for a secret, into memory that is wiped, and large enough not to be copied as it fills.
pub(super) fn read_secret_bytes(path: &Path) -> Result<Zeroizing<Vec<u8>>, FileError> {
    let mut bytes = Zeroizing::new(Vec::with_capacity(16 << 10));
    read_into(path, &mut bytes).map(|()| bytes)
}

fn read_into(path: &Path, bytes: &mut Vec<u8>) -> Result<(), FileError> {
    let file = open(path)?.into_inner();
    (&file)
        .take(MAX_FILE_BYTES + 1)
        .read_to_end(bytes)
        .map_err(|error| FileError::Read(path.to_owned(), error))?;
    if bytes.len() as u64 <= MAX_FILE_BYTES {
        return Ok(());
    }
    let size = match file.metadata() {
        Ok(found) if found.is_file() => format!("its {} bytes are", found.len()),
        _ => "it is".into(),
    };
    Err(FileError::content(path, format!("{size} over the limit of {MAX_FILE_BYTES} bytes")))
}

/// Reads UTF-8 or UTF-16 text, with or without a byte-order mark.
pub(crate) fn read_text(path: &Path) -> Result<String, FileError> {
    decode_text(read_bytes(path)?).map_err(|problem| FileError::content(path, problem))
}

pub(crate) fn decode_text(bytes: Vec<u8>) -> Result<String, String> {
    let mut text = Encoding::of(&bytes).decode(bytes)?;
    if text.starts_with('\u{feff}') {
        text.remove(0);
    }
    Ok(text)
}

#[derive(Clone, Copy)]
pub(super) enum Encoding {
    Utf8,
    Utf16(fn([u8; 2]) -> u16),
}

impl Encoding {
    /// The first two bytes tell.
    pub fn of(start: &[u8]) -> Encoding {
        match start {
            [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => Encoding::Utf16(u16::from_le_bytes),
            [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => Encoding::Utf16(u16::from_be_bytes),
            _ => Encoding::Utf8,
        }
    }

    /// The bytes in a code unit.
    pub fn width(self) -> usize {
        if matches!(self, Encoding::Utf8) { 1 } else { 2 }
    }

    /// The code unit that `bytes` start with.
    pub fn unit(self, bytes: &[u8]) -> u16 {
        match self {
            Encoding::Utf8 => bytes[0].into(),
            Encoding::Utf16(unit) => unit([bytes[0], bytes[1]]),
        }
    }

    pub fn decode(self, bytes: Vec<u8>) -> Result<String, String> {
        let text = match (self, bytes.as_chunks::<2>()) {
            (Encoding::Utf8, _) => String::from_utf8(bytes).ok(),
            (Encoding::Utf16(unit), (pairs, [])) => {
                char::decode_utf16(pairs.iter().map(|pair| unit(*pair)))
                    .collect::<Result<String, _>>()
                    .ok()
            }
            _ => None,
        };
        text.ok_or_else(|| "not UTF-8 or UTF-16 text; save it as UTF-8".into())
    }
}
