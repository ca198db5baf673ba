//! Finding where a service's successor starts, checking a draft of one, and reading its past.

mod cut;
mod past;
mod review;

pub use cut::{Salvage, Survey};
pub(crate) use past::Past;
pub use review::Review;

use super::{AuditError, Fact, Source};
use crate::protocol::{BatchRef, Evidence, Lineage, SeqNo};

/// What one ledger or receipt shows to have committed.
pub struct Exhibit {
    /// For the report.
    pub name: String,
    /// Its commit certificates.
    pub facts: Vec<Fact>,
    /// Whether a successor may leave some of that out.
    pub is_expendable: bool,
}

/// An exhibit that shows more than a successor keeps.
#[derive(Clone, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct Loss {
    /// The exhibit's name.
    pub source: String,
    /// The highest batch that it loses.
    pub batch: BatchRef,
    /// Whether it has another batch in a place that is kept, and does not just go further.
    pub is_fork: bool,
    /// Whether it loses a handover. Unless a fork contests that, whoever knows it refuses the successor.
    pub has_handover: bool,
    /// Whether the members were told to let it go.
    pub is_given_up: bool,
}

impl Exhibit {
    /// A ledger's certificates, with those that its uncommitted batches carry.
    pub fn of_source(source: &mut dyn Source, lineage: &Lineage) -> Result<Exhibit, AuditError> {
        let mut facts = source.facts(lineage)?;
        let handovers = source.ledger().lineage().handovers_to(u64::MAX);
        for batch in source.ledger().uncommitted() {
            if let Evidence::Commit(earlier, openings) = batch.evidence() {
                facts.extend(Fact::of_certificate(*earlier, openings.clone(), &handovers, lineage));
            }
        }
        Ok(Exhibit { name: source.name().into(), facts, is_expendable: false })
    }

    /// What it loses to a successor that has `kept` up to the batch at `cut`, for which `holds` is true.
    fn loss(&self, kept: &Lineage, cut: SeqNo, holds: impl Fn(&BatchRef) -> bool) -> Option<Loss> {
        let lost: Vec<&Fact> = self.facts.iter().filter(|fact| !holds(&fact.claimed)).collect();
        let is_handover =
            |batch: &BatchRef| self.facts.iter().any(|it| it.claimed.configuration == batch.id);
        Some(Loss {
            source: self.name.clone(),
            batch: lost.iter().map(|fact| fact.claimed).max_by_key(|batch| batch.seq)?,
            is_fork: lost.iter().any(|fact| fact.claimed.seq <= cut),
            has_handover: lost.iter().any(|fact| {
                is_handover(&fact.claimed) || kept.epoch(&fact.claimed.configuration).is_err()
            }),
            is_given_up: self.is_expendable,
        })
    }
}
