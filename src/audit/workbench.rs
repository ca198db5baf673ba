//! What auditing and judging need besides the evidence.

use super::AuditError;
use crate::disk::{Disk, Folder};
use crate::execution::{Application, apps};
use crate::kv::{LmdbStore, Store, StoreError};
use crate::protocol::{BatchId, Lineage};
use crate::signatures::{SignatureCheck, SignaturePool};
use std::sync::Arc;

/// Address space for a scratch store; only what is used takes room.
const MAP_BYTES: usize = 64 << 30;

/// Supplies empty storage, so that memory does not grow with the ledger or the state.
pub trait Scratch: Send + Sync {
    /// A new, empty store.
    fn store(&self) -> Result<Arc<dyn Store>, StoreError>;
    /// A new, empty folder.
    fn disk(&self) -> std::io::Result<Arc<dyn Disk>>;
}

/// The genesis, the application's code, and somewhere to work.
#[derive(Clone)]
pub struct Workbench {
    /// The genesis.
    pub lineage: Lineage,
    /// The code that replays transactions.
    pub application: Arc<dyn Application>,
    /// Checks signatures.
    pub signatures: Arc<dyn SignatureCheck>,
    /// Supplies temporary stores and folders.
    pub scratch: Arc<dyn Scratch>,
}

impl Workbench {
    /// For a service that runs a built-in application.
    pub fn new(lineage: &Lineage) -> Result<Workbench, AuditError> {
        let name = &lineage.genesis().application.name;
        let unknown = || {
            AuditError::Other(format!(
                "the application \"{name}\" is not built in; use the program that has it"
            ))
        };
        Workbench::with_application(lineage, apps::built_in(name).ok_or_else(unknown)?)
    }

    /// Uses every core, and temporary folders.
    pub fn with_application(
        lineage: &Lineage,
        application: Arc<dyn Application>,
    ) -> Result<Workbench, AuditError> {
        let signatures =
            Arc::new(SignaturePool::new(0).map_err(|error| AuditError::Other(error.to_string()))?);
        Ok(Workbench {
            lineage: lineage.founding(),
            application,
            signatures,
            scratch: Arc::new(Temporary),
        })
    }

    /// The same for the earlier service whose first configuration is `founders`, if there is one.
    pub(crate) fn about(&self, founders: &BatchId) -> Workbench {
        Workbench { lineage: self.lineage.generation_of(founders).founding(), ..self.clone() }
    }
}

struct Temporary;

impl Scratch for Temporary {
    fn store(&self) -> Result<Arc<dyn Store>, StoreError> {
        Ok(Arc::new(LmdbStore::temporary(MAP_BYTES)?))
    }

    fn disk(&self) -> std::io::Result<Arc<dyn Disk>> {
        Ok(Arc::new(Folder::temporary()?))
    }
}
