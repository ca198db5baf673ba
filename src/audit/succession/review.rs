//! A member's own check of a draft, before it signs.

use super::cut::Branch;
use super::{Loss, Survey};
use crate::audit::{AuditError, Fact, require};
use crate::files::History;
use crate::kv::Snapshots;
use crate::protocol::{BatchRef, Configuration, Descent};

/// How a draft stands against a member's own ledgers and receipts.
#[non_exhaustive]
pub struct Review {
    /// What they show that the draft leaves out.
    pub losses: Vec<Loss>,
    /// The ledger whose replay gave the draft's first state. Without one, that is taken on trust.
    pub replayed: Option<String>,
}

impl Survey<'_> {
    /// Fails with [`AuditError::Unsound`] if the draft is not what an honest one from its cut would be.
    pub fn review(&self, draft: &Descent) -> Result<Review, AuditError> {
        let (old, new, cut) = (draft.predecessor(), &draft.succession().genesis, draft.cut());
        let replicas = new.configuration.replicas.clone();
        let configuration = Configuration { replicas, ..old.current().configuration.clone() };
        require(
            new.configuration == configuration && new.parameters == old.genesis().parameters,
            "the successor changes the members, the settings or the parameters",
        )?;
        let mut replayed = None;
        for branch in self.sources.iter().filter_map(|source| Branch::to(*source, &cut.reference()))
        {
            let name = branch.source.name();
            match branch.replay(self)? {
                (_, Err(super::cut::Stop::Damage(reason))) => tracing::warn!("{name}: {reason}"),
                (_, Err(flaw)) => {
                    return Err(AuditError::Unsound(format!("before the cut, {flaw}")));
                }
                (checker, Ok(())) => {
                    let scratch = Snapshots::new(self.bench.scratch.disk()?);
                    let executor = &checker.replayer.executor;
                    let own = executor.save_successor(configuration, new.salt, &scratch)?;
                    require(
                        own == *new,
                        &format!(
                            "replaying {name} to the cut gives another first state than the successor's"
                        ),
                    )?;
                    replayed = Some(name.to_owned());
                    break;
                }
            }
        }
        if self.exhibits.is_empty() {
            return Ok(Review { losses: Vec::new(), replayed });
        }
        let history = History::beside(draft).ok_or_else(|| {
            let name = History::name(draft.service());
            AuditError::Other(format!(
                "the draft's folder lacks a good {name}; copy the whole folder"
            ))
        })?;
        let holds = |batch: &BatchRef| history.id_at(batch.seq) == Some(batch.id);
        let shows_a_fork = |fact: &&Fact| {
            let configuration = &fact.claimed.configuration;
            let last = old.end_of(configuration).unwrap_or(cut);
            let mut branches = self.sources.iter().filter_map(|it| Branch::to(*it, &fact.claimed));
            old.epoch(configuration).is_ok()
                && !holds(&fact.claimed)
                && (fact.claimed.seq <= last.seq
                    || branches.any(|branch| branch.id(last.seq).is_some_and(|id| id != last.id())))
        };
        let mut losses = Vec::new();
        for exhibit in self.exhibits {
            let Some(mut loss) = exhibit.loss(old, cut.seq, holds) else { continue };
            let forks: Vec<&Fact> = exhibit.facts.iter().filter(shows_a_fork).collect();
            loss.is_fork |= !forks.is_empty();
            // Without that, the other branch's receipts would verify from the genesis alone, and members
            // whom only one branch knows could decide.
            let is_declared = forks.iter().all(|fact| draft.has_forked_by(&fact.lineage));
            require(
                is_declared,
                &format!(
                    "{} is on another branch, and the draft names no fork as early as that; have it drafted again with it",
                    loss.source
                ),
            )?;
            losses.push(loss);
        }
        Ok(Review { losses, replayed })
    }
}
