//! A proof of misbehaviour, written out and judged.

use super::records::{Cursor, write_record};
use super::{AuditError, Verdict, Workbench, verify_proof_from};
use crate::disk::DiskFile;
use crate::protocol::{Charge, Handover, Offence, ProofRecord, Version};
use std::io::{BufReader, BufWriter, Read, Write};

/// A proof that the enforcer's own check has accepted.
pub struct Proof {
    /// Whom it blames, and why.
    pub verdict: Verdict,
    file: Box<dyn DiskFile>,
}

impl Proof {
    /// A proof of an offence that needs no records.
    pub(super) fn of_charge(
        handovers: Vec<Handover>,
        offence: Offence,
        bench: &Workbench,
    ) -> Result<Proof, AuditError> {
        Proof::make(handovers, offence, &mut std::iter::empty(), bench)
    }

    /// Writes a proof out and judges it, since filing a bad one is itself an offence.
    pub(super) fn make(
        handovers: Vec<Handover>,
        offence: Offence,
        records: &mut dyn Iterator<Item = Result<ProofRecord, AuditError>>,
        bench: &Workbench,
    ) -> Result<Proof, AuditError> {
        let file = bench.scratch.disk()?.open_or_create("proof")?;
        let mut writer = BufWriter::new(Cursor(&*file, 0));
        write_record(&mut writer, &Charge { version: Version, handovers, offence })?;
        for record in records {
            write_record(&mut writer, &record?)?;
        }
        writer.flush()?;
        drop(writer);
        Ok(Proof { verdict: verify_proof_from(BufReader::new(Cursor(&*file, 0)), bench)?, file })
    }

    /// The bytes of the proof file.
    pub fn reader(&self) -> impl Read {
        Cursor(&*self.file, 0)
    }
}
