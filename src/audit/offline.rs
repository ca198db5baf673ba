//! A replica's data folder, opened for reading only.

use super::AuditError;
use crate::actors::DataFolder;
use crate::disk::Folder;
use crate::ledger::{Inspection, Ledger, LedgerError};
use crate::protocol::Lineage;
use std::path::Path;
use std::sync::Arc;
use tempfile::TempDir;

/// A ledger as it was when opened. Its replica may be running.
pub struct OfflineLedger {
    pub ledger: Ledger,
    pub inspection: Inspection,
    pub folder: DataFolder,
    _index: TempDir,
}

impl OfflineLedger {
    /// Opens the data folder at `path`. Without a `lineage`, the genesis stored in it is used.
    pub fn open(path: &Path, lineage: Option<&Lineage>) -> Result<OfflineLedger, AuditError> {
        let folder = DataFolder::at(path);
        if !folder.ledger().is_dir() {
            return Err(AuditError::Other(format!(
                "{} is not a replica's data folder: it has no `ledger` folder",
                path.display()
            )));
        }
        let index = tempfile::tempdir().map_err(LedgerError::from)?;
        let (ledger, inspection) = Ledger::inspect(
            Arc::new(Folder::read_only(&folder.ledger())),
            &Folder::existing(index.path()),
            lineage,
        )?;
        Ok(OfflineLedger { ledger, inspection, folder, _index: index })
    }
}
