//! Which signatures exist. A faulty replica may have signed anything, and a correct one only what it sent.

use super::Step;
use super::chains::Chains;
use crate::world::Node;
use crate::world::witness::Signed;
use iaccf::crypto::PublicKey;
use iaccf::net::PeerMessage;
use iaccf::protocol::{
    BatchId, BatchRef, CommitCertificate, CommitProof, Evidence, Header, Tail, ViewChange,
};
use std::collections::BTreeMap;

pub struct Signatures<'a> {
    pub signed: &'a BTreeMap<PublicKey, Signed>,
    pub nodes: &'a [Node],
}

impl Signatures<'_> {
    fn may_have(&self, key: &PublicKey, is_sent: impl Fn(&Signed) -> bool) -> bool {
        self.signed.get(key).is_some_and(is_sent)
            || self.nodes.iter().any(|node| node.faulty && node.key == *key)
    }

    pub fn voted(&self, key: &PublicKey, batch: &BatchRef) -> bool {
        self.may_have(key, |signed| signed.votes.contains_key(batch))
    }

    pub fn opened(&self, key: &PublicKey, batch: &BatchRef) -> bool {
        self.may_have(key, |signed| signed.openings.contains_key(batch))
    }

    pub fn changed(&self, key: &PublicKey, configuration: &BatchId, change: &ViewChange) -> bool {
        self.may_have(key, |signed| {
            let sent = signed.view_changes.get(&(*configuration, change.view));
            sent.is_some_and(|sent| sent.contains(change))
        })
    }

    fn forge_vote(&self, key: &PublicKey, batch: &BatchRef) {
        Step("forge_vote", &(key, batch)).require("is faulty", self.voted(key, batch));
    }

    fn forge_opening(&self, key: &PublicKey, batch: &BatchRef) {
        Step("forge_opening", &(key, batch)).require("is faulty", self.opened(key, batch));
    }

    fn forge_view_change(&self, key: &PublicKey, configuration: &BatchId, change: &ViewChange) {
        let exists = self.changed(key, configuration, change);
        Step("forge_view_change", &(key, change)).require("is faulty", exists);
    }

    /// A signature that is passed on, and that its signer never sent, can only be a faulty replica's.
    /// So a correct replica's own cannot slip past its gate inside a certificate.
    pub fn judge_carried(&self, message: &PeerMessage, chains: &Chains) {
        let tail = |tail: &Tail| {
            for prepared in &tail.0 {
                let batch = prepared.header.reference();
                let keys = chains.keys(&batch.configuration, prepared.votes.signers());
                keys.for_each(|key| self.forge_vote(key, &batch));
            }
        };
        let certificate = |batch: &BatchRef, openings: &CommitCertificate| {
            let keys = chains.keys(&batch.configuration, openings.signers());
            keys.for_each(|key| self.forge_opening(key, batch))
        };
        let proof = |header: &Header, proof: &CommitProof| {
            certificate(&proof.certified(header).reference(), &proof.openings)
        };
        let evidence = |header: &Header, evidence: &Evidence| match evidence {
            Evidence::None => {}
            Evidence::Commit(batch, openings) => certificate(batch, openings),
            Evidence::First(first) => {
                tail(&first.tail);
                for change in &first.view_changes {
                    let keys = chains.keys(&header.configuration, [change.replica]);
                    keys.for_each(|key| self.forge_view_change(key, &header.configuration, change));
                }
            }
        };
        match message {
            PeerMessage::PrePrepare(proposal) => evidence(&proposal.header, &proposal.evidence),
            PeerMessage::Batch(batch) => evidence(batch.header(), batch.evidence()),
            PeerMessage::Prepared(lock) | PeerMessage::ViewChange(_, _, lock) => tail(lock),
            PeerMessage::Reminder(reminder) => tail(&reminder.lock),
            PeerMessage::Committed(batch, openings) => certificate(batch, openings),
            PeerMessage::Chain(piece) => {
                piece.batches.last().iter().for_each(|last| proof(last.header(), &piece.proof))
            }
            PeerMessage::Handovers(notices) => notices.iter().for_each(|notice| {
                tail(&notice.tail);
                proof(&notice.handover.header, &notice.handover.commit)
            }),
            _ => {}
        }
    }
}
