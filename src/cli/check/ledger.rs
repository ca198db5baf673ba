//! Whether a replica could start from its ledger and sign. Nothing in the ledger is changed.

use crate::actors::DataFolder;
use crate::crypto::PublicKey;
use crate::disk::{Disk, DiskFile, Folder, copy_settled};
use crate::ledger::{Inspection, Ledger, LedgerError, SEGMENT_BYTES};
use crate::protocol::Lineage;
use std::error::Error;
use std::io;
use std::path::Path;
use std::sync::Arc;
use tracing::subscriber::{NoSubscriber, with_default};

const REPAIR: &str = "check the disk, then start the replica, which fetches what is damaged from its peers and signs nothing until then";

/// Reads the whole log, and rehearses a start. Returns the configurations that the log knows, and
/// why not all of it was read, if the `cold` folder kept it from that.
pub(super) fn check(
    data: &DataFolder,
    cold: &Path,
    lineage: &Lineage,
    replica: PublicKey,
) -> Result<(Lineage, Option<LedgerError>), Box<dyn Error>> {
    let log = Arc::new(Folder::read_only(&data.ledger()));
    let known = Ledger::peek(log.clone(), lineage, replica)?;
    let cold: Option<Arc<dyn Disk>> = Some(Arc::new(Folder::read_only(cold)));
    let unread = match Ledger::inspect_with(log, cold.clone(), &Folder::temporary()?, Some(lineage))
    {
        Err(away @ LedgerError::Unavailable { .. }) => Some(away),
        inspected => {
            let (ledger, found) = inspected?;
            check_memory(&ledger)?;
            check_findings(&found).map(|()| None)?
        }
    };
    let copy = Arc::new(Rehearsal::of(&data.ledger())?);
    // What a start logs about its repairs would be untrue of the real files.
    let start = || Ledger::open_with(copy, cold, lineage, replica, SEGMENT_BYTES);
    check_memory(&with_default(NoSubscriber::new(), start)?.0)?;
    Ok((known, unread))
}

fn check_memory(ledger: &Ledger) -> Result<(), Box<dyn Error>> {
    if ledger.promises().amnesia {
        let how = "it was shown a signature of its own that it does not remember";
        return Err(format!("data_lost: {}", LedgerError::DataGone(how.into())).into());
    }
    Ok(())
}

fn check_findings(found: &Inspection) -> Result<(), Box<dyn Error>> {
    if let Some((batch, _)) = found.conflicts.first() {
        let seq = batch.seq;
        return Err(format!("a certificate contradicts batch {seq}; run `iaccf audit` on this data folder and the other replicas'").into());
    }
    if let Some(place) = found.damaged.first() {
        return Err(format!("damaged in {place}; {REPAIR}").into());
    }
    if let Some((_, name)) = found.damaged_cold.first() {
        return Err(format!("the cold file {name} is damaged; {REPAIR}").into());
    }
    if let Some(batch) = found.missing {
        return Err(format!("committed batch {batch:.16} is damaged; {REPAIR}").into());
    }
    Ok(())
}

/// A ledger's folder, with copies in place of the files that a start writes to.
struct Rehearsal {
    originals: Folder,
    copies: Folder,
}

impl Rehearsal {
    fn of(folder: &Path) -> io::Result<Rehearsal> {
        let (originals, copies) = (Folder::read_only(folder), Folder::temporary()?);
        let names = originals.list()?.into_iter().filter(|name| folder.join(name).is_file());
        let (segments, index): (Vec<_>, Vec<_>) = names.partition(|name| name.ends_with(".log"));
        for name in index.iter().chain(segments.last()) {
            let (original, copy) = (originals.open(name)?, copies.open_or_create(name)?);
            copy_settled(&*original, |at, piece| copy.write(at, piece))?;
        }
        Ok(Rehearsal { originals, copies })
    }
}

impl Disk for Rehearsal {
    fn open(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        self.copies.open(name).or_else(|_| self.originals.open(name))
    }

    fn open_or_create(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        self.copies.open_or_create(name)
    }

    fn list(&self) -> io::Result<Vec<String>> {
        self.originals.list()
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.copies.rename(from, to)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.copies.remove(name)
    }
}
