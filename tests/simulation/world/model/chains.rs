//! The batches and handovers that correct replicas have taken for good ones.

use super::Step;
use super::signatures::Signatures;
use iaccf::crypto::PublicKey;
use iaccf::crypto::merkle::{self, Frontier};
use iaccf::protocol::{
    Batch, BatchId, BatchRef, CommitProof, Configuration, Evidence, Handover, Header, Lineage,
    ReplicaId,
};
use std::collections::{BTreeMap, BTreeSet};

pub struct Link {
    pub header: Header,
    pub after_end: bool,
    /// Over this batch and all before it.
    history: Frontier,
}

pub struct Chains {
    pub genesis: BatchId,
    pub well_formed: BTreeMap<BatchId, Link>,
    /// The replicas of each configuration in office, by the id of the batch that made it.
    pub handed_over: BTreeMap<BatchId, Vec<PublicKey>>,
}

fn keys_of(configuration: &Configuration) -> Vec<PublicKey> {
    configuration.replicas.iter().map(|replica| replica.key).collect()
}

impl Chains {
    pub fn new(lineage: &Lineage) -> Chains {
        let id = lineage.origin().id();
        let handed_over = BTreeMap::from([(id, keys_of(&lineage.genesis().configuration))]);
        let mut chains = Chains { genesis: id, well_formed: BTreeMap::new(), handed_over };
        chains.link(lineage.origin().clone(), false, Frontier::default());
        chains
    }

    fn link(&mut self, header: Header, after_end: bool, mut history: Frontier) {
        let id = header.id();
        history.push(merkle::leaf_hash(&id.0));
        self.well_formed.insert(id, Link { header, after_end, history });
    }

    /// Whether both are well-formed, and `earlier` is `later` or one of its ancestors.
    pub fn ancestor(&self, earlier: &BatchId, later: &BatchId) -> bool {
        let (Some(low), Some(high)) = (self.well_formed.get(earlier), self.well_formed.get(later))
        else {
            return false;
        };
        let places = low.header.seq.0..high.header.seq.0;
        places.fold(*later, |id, _| self.well_formed[&id].header.parent) == *earlier
    }

    /// The keys of `signers` in a configuration that is in office.
    pub fn keys(
        &self,
        configuration: &BatchId,
        signers: impl IntoIterator<Item = ReplicaId>,
    ) -> impl Iterator<Item = &PublicKey> {
        let keys = self.handed_over.get(configuration);
        signers.into_iter().filter_map(move |signer| keys?.get(usize::from(signer.0)))
    }

    fn is_quorum<'a>(
        &self,
        configuration: &BatchId,
        keys: impl Iterator<Item = &'a PublicKey>,
    ) -> bool {
        let replicas = self.handed_over.get(configuration).map(Vec::len);
        replicas.is_some_and(|all| BTreeSet::from_iter(keys).len() >= all - (all - 1) / 3)
    }

    pub fn prepared(&self, batch: &BatchRef, sent: &Signatures) -> bool {
        let replicas = self.handed_over.get(&batch.configuration).into_iter().flatten();
        self.is_quorum(&batch.configuration, replicas.filter(|key| sent.voted(key, batch)))
    }

    pub fn proves(&self, proof: &CommitProof, header: &Header, sent: &Signatures) -> bool {
        let descends = proof.descendant.as_ref().is_none_or(|later| {
            let (leaf, root) = (merkle::leaf_hash(&header.id().0), &later.header.history_root);
            later.header.configuration == header.configuration
                && merkle::verify_inclusion(
                    &leaf,
                    header.seq.0,
                    later.header.seq.0,
                    &later.path,
                    root,
                )
        });
        let batch = proof.certified(header).reference();
        let openers = self.keys(&batch.configuration, proof.openings.signers());
        descends
            && self.is_quorum(&batch.configuration, openers.filter(|key| sent.opened(key, &batch)))
    }

    pub fn extend(&mut self, batch: &Batch, sent: &Signatures) {
        if self.well_formed.contains_key(&batch.id()) {
            return;
        }
        let header = batch.header();
        let (step, configuration) = (Step("extend", header), &header.configuration);
        step.require("its parent is well-formed", self.well_formed.contains_key(&header.parent));
        let Link { header: parent, after_end, history } = &self.well_formed[&header.parent];
        let (stays, is_founding) = (*configuration == parent.configuration, parent.seq.0 == 0);
        let has_ended = *after_end || parent.next_configuration.is_some();
        let (tail, changes) = match batch.evidence() {
            Evidence::First(first) => (first.tail.0.last(), &first.view_changes[..]),
            _ => (None, &[][..]),
        };
        let has_tail = tail.is_some_and(|tail| {
            let (name, voters) =
                (parent.reference(), self.keys(&parent.configuration, tail.votes.signers()));
            tail.header == *parent
                && self
                    .is_quorum(&parent.configuration, voters.filter(|key| sent.voted(key, &name)))
        });
        let changers =
            changes.iter().filter(|change| change.view == header.view).flat_map(|change| {
                let keys = self.keys(configuration, [change.replica]);
                keys.filter(|key| sent.changed(key, configuration, change))
            });
        let has_changes = self.is_quorum(configuration, changers);
        let highest = stays.then(|| parent.reference().rank());
        step.require("has the next seq", header.seq.0 == parent.seq.0 + 1)
            .require("has the right history", header.history_root == history.root())
            .require("stays or succeeds", stays && !is_founding || *configuration == header.parent)
            .require(
                "is first if it starts a view",
                header.first == (!stays || header.view != parent.view),
            )
            .require("is first after an end", header.first || !has_ended)
            .require("carries its parent's tail", !header.first || is_founding || has_tail)
            .require(
                "carries a quorum's view-changes",
                !header.first || header.view.0 == 0 || has_changes,
            )
            .require("covers their locks", changes.iter().all(|change| change.lock <= highest));
        self.link(header.clone(), stays && has_ended, history.clone());
    }

    pub fn accept_handover(&mut self, handover: &Handover, sent: &Signatures) {
        let Handover { header, configuration, commit } = handover;
        Step("accept_handover", header)
            .require(
                "is by a configuration in office",
                self.handed_over.contains_key(&header.configuration),
            )
            .require("ends it", header.next_configuration == Some(configuration.digest()))
            .require("has a commit proof", self.proves(commit, header, sent));
        self.handed_over.insert(header.id(), keys_of(configuration));
    }
}
