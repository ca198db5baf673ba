//! Saves a proof when the signed messages that reach us contradict each other.

use super::Consensus;
use crate::actors::messages::ToLedger;
use crate::actors::runtime::Outbox;
use crate::protocol::{Charge, Offence, Opening, ReplicaId, Version, ViewChange, Voted};
use std::collections::{BTreeMap, BTreeSet};

#[derive(Default)]
pub(super) struct Witness {
    /// Each replica's latest view-change.
    view_changes: BTreeMap<ReplicaId, ViewChange>,
    /// Those accused in this configuration. One proof each is enough, and bounds their number.
    accused: BTreeSet<ReplicaId>,
}

impl Witness {
    pub fn note(&mut self, change: ViewChange) {
        if self.view_change_of(change.replica).is_none_or(|held| held.view <= change.view) {
            self.view_changes.insert(change.replica, change);
        }
    }

    pub fn view_change_of(&self, replica: ReplicaId) -> Option<ViewChange> {
        self.view_changes.get(&replica).copied()
    }
}

impl Consensus {
    pub(super) fn look_for_misbehaviour(&mut self, out: &mut Outbox) {
        let mut offences = Vec::new();
        let mut tallies = self.tallies.iter();
        while let Some((batch, tally)) = tallies.next() {
            // Tallies of one rank lie side by side.
            for (rival, rival_tally) in
                tallies.clone().take_while(|(rival, _)| rival.rank() == batch.rank())
            {
                let votes = tally
                    .votes()
                    .filter(|vote| rival_tally.has_vote_of(vote.replica))
                    .collect::<Vec<_>>();
                if votes.iter().any(|vote| !self.witness.accused.contains(&vote.replica)) {
                    self.witness.accused.extend(votes.iter().map(|vote| vote.replica));
                    offences.extend(Offence::two_branches(
                        Voted { batch: *batch, votes },
                        Voted { batch: *rival, votes: rival_tally.votes().collect() },
                        None,
                    ));
                }
            }
            let hides = |opening: &Opening| {
                self.witness
                    .view_changes
                    .get(&opening.replica)
                    .filter(|change| change.hides(batch))
                    .copied()
            };
            let changes: Vec<ViewChange> =
                tally.openings().filter_map(|opening| hides(&opening)).collect();
            if changes.iter().any(|change| !self.witness.accused.contains(&change.replica)) {
                self.witness.accused.extend(changes.iter().map(|change| change.replica));
                offences.extend(Offence::hidden_lock(
                    *batch,
                    &tally.openings().collect::<Vec<_>>(),
                    &changes,
                ));
            }
        }
        for offence in offences {
            out.send(ToLedger::SaveProof(Box::new(Charge {
                version: Version,
                handovers: self.lineage.handovers_to(self.epoch.number),
                offence,
            })));
        }
    }
}
