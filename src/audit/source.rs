//! Where an audit gets chains from. No source is trusted.

use super::{AuditError, Fact, Workbench};
use crate::data::DataFolder;
use crate::disk::{Disk, Folder};
use crate::files::read_with_handovers;
use crate::kv::{CheckpointId, Snapshot, Snapshots};
use crate::ledger::{Inspection, Ledger, LedgerError};
use crate::protocol::{BatchRef, Charge, Lineage, Tail};
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// A data folder, a live replica or a package.
pub trait Source: Send {
    /// For the report.
    fn name(&self) -> &str;

    /// The commit certificates that it can show, checked against the genesis of `lineage`.
    fn facts(&mut self, lineage: &Lineage) -> Result<Vec<Fact>, AuditError>;

    /// Its batches, as far as they have been fetched.
    fn ledger(&self) -> &Ledger;

    /// Gets the chain of `batch` into [`ledger`](Self::ledger), if it can.
    fn fetch(&mut self, _batch: &BatchRef) -> Result<(), AuditError> {
        Ok(())
    }

    /// The tail of `batch`, if it has one.
    fn tail(&self, batch: &BatchRef) -> Result<Option<Tail>, AuditError> {
        Ok(self.ledger().opened_tail(batch.seq, &batch.id)?)
    }

    /// A checkpoint, if it has it.
    fn checkpoint(&self, _id: &CheckpointId) -> Result<Option<Snapshot>, AuditError> {
        Ok(None)
    }

    /// The proofs of misbehaviour that its replica saved, unchecked.
    fn charges(&self) -> Box<dyn Iterator<Item = Charge> + '_> {
        Box::new(std::iter::empty())
    }

    /// What is wrong with it, short of being useless.
    fn complaint(&self) -> Option<String> {
        None
    }
}

/// A replica's ledger as it was when opened. Its replica may be running.
pub struct OfflineLedger {
    name: String,
    ledger: Ledger,
    inspection: Inspection,
    snapshots: Snapshots,
    proofs: Option<PathBuf>,
    /// Why it is incomplete, if it is an export. What is left of it can still be read.
    pub(crate) export_flaw: Option<String>,
}

impl OfflineLedger {
    /// Opens the data folder at `path`, which may be of a service before that of `lineage`. Without a
    /// `lineage`, the genesis stored in it is used.
    pub fn open(path: &Path, lineage: Option<&Lineage>) -> Result<OfflineLedger, AuditError> {
        let folder = DataFolder::at(path);
        let export_flaw = folder.check_export().err();
        let explain = |error| export_flaw.clone().map_or(error, AuditError::Unsound);
        if !folder.ledger().is_dir() {
            return Err(explain(AuditError::Other(format!(
                "{} is not a replica's data folder: it has no `ledger` folder",
                path.display()
            ))));
        }
        let inspect = |lineage| {
            let log = Arc::new(Folder::read_only(&folder.ledger()));
            let cold = Arc::new(Folder::read_only(&folder.cold()));
            Ledger::inspect_with(log, Some(cold), &Folder::temporary()?, lineage)
        };
        let is_own = |found: &Result<_, _>| !matches!(found, Err(LedgerError::Foreign(_)));
        let generations = lineage.iter().flat_map(|lineage| lineage.generations());
        let found = generations.map(|generation| inspect(Some(generation))).find(is_own);
        let (ledger, inspection) =
            found.unwrap_or_else(|| inspect(lineage)).map_err(|error| explain(error.into()))?;
        let snapshots = Snapshots::new(Arc::new(Folder::read_only(&folder.checkpoints())));
        let (name, proofs) = (path.display().to_string(), Some(folder.proofs()));
        Ok(OfflineLedger { name, ledger, inspection, snapshots, proofs, export_flaw })
    }

    /// Opens a ledger and its checkpoints on any disks.
    pub fn on_disks(
        name: String,
        ledger: Arc<dyn Disk>,
        checkpoints: Arc<dyn Disk>,
        bench: &Workbench,
    ) -> Result<OfflineLedger, AuditError> {
        OfflineLedger::on_disks_with(name, ledger, None, checkpoints, bench)
    }

    /// The same, for a ledger that may have a `cold` folder.
    #[doc(hidden)]
    pub fn on_disks_with(
        name: String,
        ledger: Arc<dyn Disk>,
        cold: Option<Arc<dyn Disk>>,
        checkpoints: Arc<dyn Disk>,
        bench: &Workbench,
    ) -> Result<OfflineLedger, AuditError> {
        let (ledger, inspection) =
            Ledger::inspect_with(ledger, cold, &*bench.scratch.disk()?, Some(&bench.lineage))?;
        Ok(OfflineLedger {
            name,
            ledger,
            inspection,
            snapshots: Snapshots::new(checkpoints),
            proofs: None,
            export_flaw: None,
        })
    }

    /// Whether damage has cut off batches that the replica had committed.
    pub fn is_cut_short(&self) -> bool {
        self.inspection.missing.is_some()
            || self.inspection.lost_segment.is_some()
            || self.export_flaw.is_some()
    }
}

/// The fact of a ledger's newest commit, after those of the handovers that lead to it.
pub(super) fn head_facts(ledger: &Ledger, lineage: &Lineage) -> Result<Vec<Fact>, AuditError> {
    let head = ledger.committed();
    if head.seq.0 == 0 {
        return Ok(Vec::new());
    }
    let proof = ledger
        .proof(&head)?
        .ok_or_else(|| AuditError::unsound("nothing proves that its last batch committed"))?;
    Fact::with_handovers(&head, &proof, &ledger.lineage().handovers_to(u64::MAX), lineage).map_err(
        |reason| {
            AuditError::Unsound(format!(
                "the proof that batch {} committed is wrong: {reason}",
                head.seq
            ))
        },
    )
}

impl Source for OfflineLedger {
    fn name(&self) -> &str {
        &self.name
    }

    fn facts(&mut self, lineage: &Lineage) -> Result<Vec<Fact>, AuditError> {
        let handovers = self.ledger.lineage().handovers_to(u64::MAX);
        let conflicts = self.inspection.conflicts.iter().filter_map(|(batch, openings)| {
            Fact::of_certificate(*batch, openings.clone(), &handovers, lineage).ok()
        });
        // A replica may hold handovers that its chain has not reached, or never will.
        let facts = [head_facts(&self.ledger, lineage)?, Fact::of_handovers(&handovers, lineage)];
        Ok(facts.into_iter().flatten().chain(conflicts).collect())
    }

    fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    fn checkpoint(&self, id: &CheckpointId) -> Result<Option<Snapshot>, AuditError> {
        self.snapshots.open(id).map_err(AuditError::unsound)
    }

    fn charges(&self) -> Box<dyn Iterator<Item = Charge> + '_> {
        let paths = self.proofs.iter().flat_map(|folder| {
            let names = Folder::read_only(folder).list().unwrap_or_default();
            names.into_iter().map(|name| folder.join(name))
        });
        let files = paths.filter(|path| path.is_file());
        Box::new(files.filter_map(|path| read_with_handovers(&path, self.ledger.lineage()).ok()))
    }

    fn complaint(&self) -> Option<String> {
        let damaged = self
            .inspection
            .damaged
            .first()
            .map(|place| format!("the ledger is damaged in {place}"));
        self.export_flaw
            .clone()
            .or(damaged)
            .or_else(|| {
                self.inspection
                    .damaged_cold
                    .first()
                    .map(|(_, name)| format!("the cold file {name} is damaged"))
            })
            .or_else(|| self.inspection.lost_segment.clone())
            .or_else(|| self.inspection.missing.map(|id| format!("the ledger lacks batch {id}")))
    }
}

impl<S: Source + ?Sized> Source for &mut S {
    fn name(&self) -> &str {
        (**self).name()
    }

    fn facts(&mut self, lineage: &Lineage) -> Result<Vec<Fact>, AuditError> {
        (**self).facts(lineage)
    }

    fn ledger(&self) -> &Ledger {
        (**self).ledger()
    }

    fn fetch(&mut self, batch: &BatchRef) -> Result<(), AuditError> {
        (**self).fetch(batch)
    }

    fn tail(&self, batch: &BatchRef) -> Result<Option<Tail>, AuditError> {
        (**self).tail(batch)
    }

    fn checkpoint(&self, id: &CheckpointId) -> Result<Option<Snapshot>, AuditError> {
        (**self).checkpoint(id)
    }

    fn charges(&self) -> Box<dyn Iterator<Item = Charge> + '_> {
        (**self).charges()
    }

    fn complaint(&self) -> Option<String> {
        (**self).complaint()
    }
}
