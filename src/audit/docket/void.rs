//! Packages that go on under rules that this release does not know, and the demands that they void.

use super::{CaseKind, Docket, package_name};
use crate::audit::package::end_of_headers;
use crate::audit::{AuditError, Package};
use crate::crypto::Digest;
use crate::protocol::{Demand, ReplicaId};
use std::io::BufReader;
use std::path::PathBuf;

impl Docket {
    /// Keeps a `package` that goes on under unknown rules with each demand that it may truly answer. Its
    /// votes count only on the demanded chain, since retired keys can write any other.
    pub(super) fn void_demands(
        &self,
        package: &tempfile::NamedTempFile,
        now: u64,
    ) -> Result<Vec<PathBuf>, AuditError> {
        let end = end_of_headers(BufReader::new(package.reopen()?), &self.bench.lineage)?;
        let mut kept = Vec::new();
        for case in self.cases()? {
            if let CaseKind::Demand { demand, .. } = &case.kind
                && demand.terms.batch == end
                && now <= demand.terms.deadline
            {
                let name = void_name(&case.id, self.void_packages(&case.id).count());
                kept.push(self.keep(self.take_copy(package.path())?, &name)?);
            }
        }
        Ok(kept)
    }

    fn void_packages(&self, case: &Digest) -> impl Iterator<Item = PathBuf> {
        (0..)
            .map(|number| self.folder.join(void_name(case, number)))
            .take_while(|path| path.exists())
    }

    fn has_true_package(&self, case: &Digest, opener: ReplicaId) -> bool {
        self.folder.join(package_name(case, opener, true)).exists()
    }

    /// Whether nobody can be blamed for an answer to `demand` that was not read. Hashes fix the chain, so
    /// one true package shows that all could have sent one.
    pub(super) fn is_void(&self, demand: &Demand) -> bool {
        let id = demand.digest();
        let has_answered = |opener| self.has_true_package(&id, opener);
        self.void_packages(&id).next().is_some()
            && !demand.terms.openings.signers().any(has_answered)
    }

    /// Counts the answers to `demand` that came in time, but that only an earlier release could not read.
    pub(super) fn reread_void_packages(&self, demand: &Demand) -> Result<(), AuditError> {
        let id = demand.digest();
        for path in self.void_packages(&id) {
            let copy = self.take_copy(&path)?;
            let package =
                match Package::read(String::new(), BufReader::new(copy.reopen()?), &self.bench) {
                    Ok(package) if package.seal.demand == id => package,
                    Ok(_) | Err(AuditError::Unsound(_) | AuditError::Rules(_)) => continue,
                    Err(local) => return Err(local),
                };
            let opener = package.seal.replica;
            if demand.terms.openings.signers().any(|asked| asked == opener)
                && !self.has_true_package(&id, opener)
                && package.matches(&demand.terms.batch, &demand.verify(&self.bench.lineage)?)
            {
                self.record_answer(&package, copy, demand.terms.deadline)?;
            }
        }
        Ok(())
    }
}

fn void_name(case: &Digest, number: usize) -> String {
    if number == 0 {
        format!("{case}.void.package")
    } else {
        format!("{case}.void.{number}.package")
    }
}
