//! Passing from one configuration to the next.

use super::Consensus;
use super::tallies::Tallies;
use crate::actors::messages::{Audience, Millis, ToCheckpoint, ToNetwork, ToVerifier};
use crate::actors::runtime::{Halt, Outbox};
use crate::crypto::merkle;
use crate::net::{Contact, PeerMessage};
use crate::protocol::{
    BatchId, ChainTip, CommitCertificate, CommitProof, Configuration, Descendant, Evidence,
    Handover, HandoverNotice,
};
use std::sync::Arc;

/// The passage from each configuration to the next.
pub(super) struct Succession {
    handovers: Vec<Arc<HandoverNotice>>,
    /// Where to ask for them, while we are in no configuration.
    join: Vec<String>,
    ending: Ending,
    retire_at: Option<Millis>,
}

/// A configuration's end that is committed, while the handover still lacks a part.
#[derive(Default)]
struct Ending {
    proof: Option<CommitProof>,
    configuration: Option<Configuration>,
}

impl Succession {
    pub fn new(handovers: Vec<Arc<HandoverNotice>>, join: Vec<String>) -> Succession {
        Succession { handovers, join, ending: Ending::default(), retire_at: None }
    }

    pub fn handovers(&self) -> &[Arc<HandoverNotice>] {
        &self.handovers
    }

    /// Notes the configuration in execution's state.
    pub fn note_configuration(&mut self, configuration: Configuration) {
        self.ending.configuration = Some(configuration);
    }
}

impl Consensus {
    /// The chain stops at the end-of-configuration batch F. A certificate for one of the empty
    /// batches after it, `id`, proves F through a path.
    pub(super) fn end_configuration(
        &mut self,
        id: &BatchId,
        openings: CommitCertificate,
        out: &mut Outbox,
    ) {
        let path = self.tree.path(id);
        let chain: Vec<&ChainTip> = std::iter::once(self.tree.committed())
            .chain(path.iter().map(|id| &self.tree.nodes[id].tip))
            .collect();
        let is_end =
            |tip: &&ChainTip| tip.header().configuration == self.epoch.id && tip.has_ended();
        let Some([end, after @ ..]) = chain.iter().position(is_end).map(|at| &chain[at..]) else {
            return;
        };
        let descendant = after.split_last().map(|(last, between)| {
            let leaves: Vec<_> = between.iter().map(|tip| merkle::leaf_hash(&tip.id().0)).collect();
            Descendant { header: last.header().clone(), path: end.history().path_of_next(&leaves) }
        });
        let (end, proof) = (end.id(), CommitProof { descendant, openings });
        self.succession.ending.proof.get_or_insert_with(|| proof.clone());
        if end != self.tree.committed().id() {
            self.commit_node(&end, proof, out);
        }
    }

    /// Makes the handover once its proof, its tail and the new configuration are all at hand.
    pub(super) fn end_committed_configuration(&mut self, out: &mut Outbox) {
        let end = self.tree.committed();
        if end.header().configuration != self.epoch.id || !end.has_ended() {
            return;
        }
        let carried = self.tree.nodes.values().find_map(|node| match node.evidence() {
            Evidence::First(first) if node.tip.header().parent == end.id() => {
                Some(first.tail.clone())
            }
            _ => None,
        });
        let tail =
            carried.or_else(|| self.tallies.tail(&end.reference(), self.parameters.pipeline_depth));
        let commit = self
            .tallies
            .commit_certificate(&end.reference())
            .map(CommitProof::direct)
            .or_else(|| self.succession.ending.proof.clone());
        let configuration = self
            .succession
            .ending
            .configuration
            .clone()
            .filter(|next| Some(next.digest()) == end.header().next_configuration);
        if let (Some(tail), Some(commit), Some(configuration)) = (tail, commit, configuration) {
            let notice = Arc::new(HandoverNotice {
                handover: Handover { header: end.header().clone(), configuration, commit },
                tail,
            });
            out.send(ToVerifier::Handover(notice.clone()));
            self.adopt(notice, out);
        }
    }

    /// The handover that ends the configuration in which our committed chain goes on.
    pub(super) fn pending_handover(&self) -> Option<&Handover> {
        let handovers = self.succession.handovers.iter().map(|notice| &notice.handover);
        handovers
            .rev()
            .take_while(|handover| handover.header.seq > self.tree.committed().seq())
            .last()
    }

    /// A handover is also the proof that commits its batch.
    pub(super) fn commit_handed_over(&mut self, out: &mut Outbox) {
        while let Some((id, proof)) =
            self.pending_handover().map(|handover| (handover.header.id(), handover.commit.clone()))
            && self.holds_chain(&id)
        {
            self.commit_node(&id, proof, out);
        }
    }

    /// Stops voting in the old configuration and starts the next, however far behind our chain is.
    pub(super) fn adopt(&mut self, notice: Arc<HandoverNotice>, out: &mut Outbox) {
        let Handover { header, commit, .. } = &notice.handover;
        if header.configuration != self.epoch.id {
            return;
        }
        self.signer.check_votes(
            &commit.certified(header).reference(),
            &commit.openings,
            &self.tree,
        );
        self.lineage.push_verified(notice.handover.clone());
        self.succession.handovers.push(notice.clone());
        self.epoch = self.lineage.current().clone();
        (self.tallies, self.succession.ending) = (Tallies::new(&self.epoch), Ending::default());
        self.witness = super::witness::Witness::default();
        self.forget_proposals();
        let names: Vec<&str> =
            self.epoch.configuration.replicas.iter().map(|replica| replica.name.as_str()).collect();
        tracing::info!(
            "configuration {} begins after batch {}, with {}",
            self.epoch.number,
            header.seq,
            names.join(", ")
        );
        self.signer.hand_over(notice, &self.epoch);
        self.report_progress(out);
    }

    pub(super) fn announce_handover(&mut self, notice: Arc<HandoverNotice>, out: &mut Outbox) {
        self.publish_membership(out);
        out.send(ToNetwork::ToPeers(Audience::Connected, PeerMessage::Handovers(vec![notice])));
        self.send_heartbeat(Audience::Connected, out);
    }

    /// Says whom to connect to: the current replicas and, until they commit, their predecessors.
    pub(super) fn publish_membership(&mut self, out: &mut Outbox) {
        let epochs =
            self.lineage.epochs().iter().rev().take(if self.has_taken_over() { 1 } else { 2 });
        let mut dial: Vec<Contact> = Vec::new();
        for replica in epochs.flat_map(|epoch| &epoch.configuration.replicas) {
            if replica.key != self.signer.key()
                && dial.iter().all(|contact| contact.key != Some(replica.key))
            {
                dial.push(Contact {
                    key: Some(replica.key),
                    address: replica.peer_address.clone(),
                });
            }
        }
        out.send(ToCheckpoint::Sources(dial.iter().filter_map(|contact| contact.key).collect()));
        if self.signer.place().is_none() {
            let unknown = self
                .succession
                .join
                .iter()
                .filter(|address| dial.iter().all(|contact| contact.address != **address));
            dial.extend(
                unknown
                    .map(|address| Contact { key: None, address: address.clone() })
                    .collect::<Vec<_>>(),
            );
        }
        out.send(ToNetwork::Membership(self.lineage.clone(), dial));
    }

    /// Whether the current configuration has committed a batch.
    pub(super) fn has_taken_over(&self) -> bool {
        self.tree.committed().header().configuration == self.epoch.id
    }

    pub(super) fn is_voted_out(&self) -> bool {
        self.signer.place().is_none() && self.lineage.replica(&self.signer.key()).is_some()
    }

    /// Lingers a little after the successors commit, so that clients can still learn of them here.
    pub(super) fn retire_when_due(&mut self) -> Result<(), Halt> {
        if self.is_voted_out() && self.has_taken_over() {
            let due = self.now.monotonic + 2 * self.timeout();
            if self.now.monotonic >= *self.succession.retire_at.get_or_insert(due) {
                return Err(Halt::Retired);
            }
        }
        Ok(())
    }
}
