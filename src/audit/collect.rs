//! Fetching a running replica's answer to a demand. That can take long, so it needs no open docket.

use super::package::write_chain;
use super::records::write_record;
use super::{AuditError, Case, CaseKind, LiveReplica, Response, Source as _, require};
use crate::crypto::SecretKey;
use crate::protocol::{Lineage, PackageRecord, Seal};
use std::io::{BufWriter, Write as _};
use tempfile::NamedTempFile;

impl Case {
    /// The package of `replica`, if this demand awaits one from it.
    pub(crate) fn fetch_answer(
        &self,
        replica: &mut LiveReplica,
        founding: &Lineage,
    ) -> Result<Option<NamedTempFile>, AuditError> {
        let CaseKind::Demand { demand, responses } = &self.kind else {
            return Err(AuditError::Other(format!("case {} is no demand", self.id)));
        };
        if !responses.iter().any(|(opener, response)| {
            opener.replica_key == replica.line.key
                && matches!(response, Response::Awaited | Response::FalsePackageByMember)
        }) {
            return Ok(None);
        }
        replica.fetch(&demand.terms.batch)?;
        let mut writer = BufWriter::new(NamedTempFile::new()?);
        let hash = write_chain(demand, replica.ledger(), &mut writer)?;
        let place = demand.verify(founding)?.current().configuration.replica_id(&replica.line.key);
        let place = place.ok_or_else(|| AuditError::unsound("it was not asked"))?;
        let tail = replica.tail(&demand.terms.batch);
        let seal = match replica.line.seal(demand) {
            Ok(Some(seal)) => seal,
            // Others can keep a replica too busy to seal, but a package that matches proves itself.
            _ => {
                let tail =
                    tail?.ok_or_else(|| AuditError::unsound("it will not seal the chain"))?;
                Box::new(Seal::sign(&SecretKey::generate(), self.id, place, &hash, tail))
            }
        };
        require(
            seal.demand == self.id && seal.replica == place,
            "it sealed an answer to something else",
        )?;
        write_record(&mut writer, &PackageRecord::Seal(seal))?;
        writer.flush()?;
        Ok(Some(writer.into_parts().0))
    }
}
