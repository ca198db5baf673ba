//! Taking a database across successions, so that one file has the whole history.

use super::MirrorError;
use super::database::{Database, Extent};
use crate::audit::{FirstState, Past, Workbench};
use crate::protocol::{Descent, Lineage};

impl Database {
    /// Adds what it lacks of each earlier service, as far as `pasts` have that. It is then ready for the first
    /// state of the bench's service, unless it has that already.
    pub(super) fn inherit(&self, bench: &Workbench, pasts: &[Past]) -> Result<(), MirrorError> {
        let descents: Vec<&Descent> = bench.lineage.descents().collect();
        for descent in descents.into_iter().rev() {
            let (old, cut) = (descent.predecessor(), descent.cut());
            let past = pasts.iter().find(|past| past.descent.service() == descent.service());
            let is_new = matches!(self.extent()?, Extent::Nothing);
            if self.service()? != old.service().to_string()
                && !(is_new && self.is_blank()? && past.is_some())
            {
                let indices = past.map(Past::indices).filter(|indices| !indices.is_empty());
                if let Some(indices) = indices
                    && !self.has(indices.start)?
                {
                    return Err(self.refusal(
                        "began after a succession, so nothing earlier can be added; choose another path, or leave out --past".into(),
                    ));
                }
                continue;
            }
            if let Some(past) = past {
                if is_new {
                    self.start(old, &past.first_state()?, bench)?;
                }
                self.fill(past, bench)?;
            }
            let last = self.extent()?.last(old);
            if matches!(self.extent()?, Extent::Nothing) && self.is_blank()? || last == *cut {
                self.pass_to(descent.service())?;
                continue;
            }
            return Err(self.refusal(if last.seq < cut.seq && past.is_none() {
                format!("mirrors the earlier service {:.16} up to index {}, and the cut is at {}; give that service's data folder as --past", old.service(), last.next_index() - 1, cut.next_index() - 1)
            } else {
                "holds transactions that were lost in the succession; keep it as evidence, and choose another path".into()
            }));
        }
        Ok(())
    }

    /// Fills in the first state of `lineage`'s service.
    pub(super) fn start(
        &self,
        lineage: &Lineage,
        first: &FirstState,
        bench: &Workbench,
    ) -> Result<(), MirrorError> {
        self.found(lineage, first.entries(lineage.genesis(), &*bench.application)?)
    }

    /// Adds the batches after its last, if that is among them.
    fn fill(&self, past: &Past, bench: &Workbench) -> Result<(), MirrorError> {
        let held = self.extent()?.last(past.descent.predecessor());
        if held.seq >= past.descent.cut().seq || !past.holds(&held)? {
            return Ok(());
        }
        past.replay(bench, |mut batches, last| {
            batches.retain(|new| new.batch.header().seq > held.seq);
            if batches.is_empty() {
                Ok(())
            } else {
                self.add(&batches, &last).and_then(|()| self.commit())
            }
        })
    }
}
