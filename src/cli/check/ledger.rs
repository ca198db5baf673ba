//! Whether a replica could start from its ledger and sign. Nothing in the ledger is changed.

use crate::actors::DataFolder;
use crate::crypto::PublicKey;
use crate::disk::{Disk, DiskFile, Folder, copy_settled};
use crate::ledger::{Ledger, LedgerError, SEGMENT_BYTES};
use crate::protocol::Lineage;
use std::error::Error;
use std::io;
use std::path::Path;
use std::sync::Arc;
use tracing::subscriber::{NoSubscriber, with_default};

const REPAIR: &str = "check the disk, then start the replica, which fetches what is damaged from its peers and signs nothing until then";

/// Reads the whole log, and rehearses a start. Returns the configurations that the log knows.
pub(super) fn check(
    data: &DataFolder,
    lineage: &Lineage,
    replica: PublicKey,
) -> Result<Lineage, Box<dyn Error>> {
    let log = Arc::new(Folder::read_only(&data.ledger()));
    let known = Ledger::peek(log.clone(), lineage, replica)?;
    let (ledger, found) = Ledger::inspect(log, &Folder::temporary()?, Some(lineage))?;
    if ledger.promises().amnesia {
        let how = "it was shown a signature of its own that it does not remember";
        return Err(format!("data_lost: {}", LedgerError::DataGone(how.into())).into());
    }
    if let Some((batch, _)) = found.conflicts.first() {
        let seq = batch.seq;
        return Err(format!("a certificate contradicts batch {seq}; run `iaccf audit` on this data folder and the other replicas'").into());
    }
    if let Some(place) = found.damaged.first() {
        return Err(format!("damaged in {place}; {REPAIR}").into());
    }
    if let Some(batch) = found.missing {
        return Err(format!("committed batch {batch:.16} is damaged; {REPAIR}").into());
    }
    let copy = Arc::new(Rehearsal::of(&data.ledger())?);
    // What a start logs about its repairs would be untrue of the real files.
    with_default(NoSubscriber::new(), || Ledger::open(copy, lineage, replica, SEGMENT_BYTES))?;
    Ok(known)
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
