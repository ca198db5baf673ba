//! Why a mirror stops, short of misbehaviour.

use crate::audit::AuditError;
use rusqlite::ErrorCode;
use std::path::{Path, PathBuf};

#[derive(Debug, thiserror::Error)]
pub(crate) enum MirrorError {
    /// The database at this path is not ours to write, and is left as it is.
    #[error("{0} {1}")]
    Refused(PathBuf, String),
    #[error("cannot use {0}: {1}; {advice}", advice = advice(.1))]
    Sql(PathBuf, rusqlite::Error),
    #[error(transparent)]
    Audit(#[from] AuditError),
}

impl MirrorError {
    pub(super) fn refused(path: &Path, reason: impl Into<String>) -> MirrorError {
        MirrorError::Refused(path.to_owned(), reason.into())
    }
}

fn advice(error: &rusqlite::Error) -> &'static str {
    match error.sqlite_error_code() {
        Some(ErrorCode::NotADatabase) => "it is left as it is, so choose another path",
        Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked) => {
            "end the other program's write to it, and start again"
        }
        Some(ErrorCode::CannotOpen | ErrorCode::ReadOnly | ErrorCode::PermissionDenied) => {
            "check the path, and the permissions of the file and its folder"
        }
        Some(ErrorCode::DiskFull | ErrorCode::SystemIoFailure) => {
            "check the disk and its free space, and start again"
        }
        _ => "if it is damaged or was changed, delete it, and the mirror fills it again",
    }
}
