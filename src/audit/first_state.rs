//! The state that a replay starts from.

use super::{AuditError, Source};
use crate::execution::{Application, genesis_state};
use crate::files::first_state_name;
use crate::kv::{CheckpointId, OwnedEntries, Snapshot};
use crate::protocol::{Genesis, Lineage};

/// Checkpoint 0.
pub(crate) enum FirstState {
    /// The application makes it from the genesis.
    Founded,
    /// A successor's, which nothing can make again.
    Inherited(Snapshot),
}

impl FirstState {
    /// A successor's is sought beside its genesis, and then in `sources`.
    pub fn find(lineage: &Lineage, sources: &[&dyn Source]) -> Result<FirstState, AuditError> {
        if lineage.descent().is_none() {
            return Ok(FirstState::Founded);
        }
        let id = CheckpointId::first(lineage);
        let supplied = || {
            let mut copies = sources.iter().filter_map(|source| source.checkpoint(&id).ok()?);
            copies.find(Snapshot::is_whole)
        };
        Snapshot::beside_genesis(lineage).or_else(supplied).map(FirstState::Inherited).ok_or_else(|| {
            AuditError::Other(format!(
                "no source has the first state of service {}, so nothing can be replayed; get {} from any member, and put it beside the genesis",
                lineage.service(),
                first_state_name(lineage.service())
            ))
        })
    }

    pub fn entries(
        &self,
        genesis: &Genesis,
        application: &dyn Application,
    ) -> Result<OwnedEntries<'_>, AuditError> {
        Ok(match self {
            FirstState::Founded => genesis_state(genesis, application)?,
            FirstState::Inherited(snapshot) => snapshot.entries(),
        })
    }

    /// What a proof must carry of it.
    pub fn snapshot(&self) -> Option<&Snapshot> {
        if let FirstState::Inherited(snapshot) = self { Some(snapshot) } else { None }
    }
}
