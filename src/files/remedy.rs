//! Advice for a failed file operation.

use rustix::io::Errno;
use std::io;

pub(crate) const MORE_DESCRIPTORS: &str = "raise `ulimit -n` (`LimitNOFILE` under systemd)";

/// What an operator can do about a file operation that failed with `error`.
pub(crate) fn remedy(error: &io::Error) -> String {
    // An error that has been given a file's name keeps its number only as text.
    let is = |errno: Errno| error.to_string().contains(&io::Error::from(errno).to_string());
    match error.kind() {
        _ if is(Errno::MFILE) => format!("file descriptors have run out, so {MORE_DESCRIPTORS}"),
        _ if is(Errno::NFILE) => {
            "the system is out of file descriptors, so raise `fs.file-max`".into()
        }
        io::ErrorKind::OutOfMemory => {
            "allow more memory or address space (`ulimit -v`), or lower `store_map_mb`".into()
        }
        io::ErrorKind::PermissionDenied => {
            "give the data folder to the user that runs the replica".into()
        }
        io::ErrorKind::ReadOnlyFilesystem => "mount the disk for writing".into(),
        _ => "free some space or mend the disk".into(),
    }
}
