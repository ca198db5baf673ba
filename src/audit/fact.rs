//! A verified commit certificate: what an audit must explain.

use crate::crypto::verify_all;
use crate::protocol::{
    Ballot, BatchRef, Certificate, CommitCertificate, CommitProof, Descendant, Descent, Handover,
    Header, Inclusion, Lineage, Malformed, Offence, Prepared, Receipt, Voted,
};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// Says that a quorum committed a batch.
#[derive(Clone, Debug)]
pub struct Fact {
    /// Ends with the batch's configuration.
    pub(super) lineage: Lineage,
    /// The batch that the certificate is for.
    pub(super) certified: BatchRef,
    pub(super) openings: CommitCertificate,
    /// How the certified batch descends from the claimed one, if they differ.
    pub(super) descendant: Option<Arc<Descendant>>,
    /// The batch that matters: that one, or an ancestor in its history.
    pub(super) claimed: BatchRef,
    /// Whether the claimed batch is known to be an empty one that starts a view.
    pub(super) starts_view: bool,
    /// Whether somebody relies on it, or a replica stopped at it. Any other may just be ahead of the rest.
    pub(super) pressing: bool,
    /// A request in the claimed batch that should never have been ordered.
    pub(super) forbidden: Option<Arc<(Header, Inclusion)>>,
}

/// All that it takes to hold a service to one of its batches later.
#[derive(Serialize, Deserialize)]
pub(crate) struct Landmark {
    pub header: Header,
    /// `None` if the quorum committed it only by way of a malformed batch.
    pub(super) proof: Option<CommitProof>,
    pub(super) handovers: Vec<Handover>,
}

impl Landmark {
    /// Checks it against the genesis of `lineage`.
    pub fn facts(&self, lineage: &Lineage) -> Result<Vec<Fact>, Malformed> {
        let Some(proof) = &self.proof else { return Ok(Vec::new()) };
        let facts = Fact::with_handovers(&self.header, proof, &self.handovers, lineage)?;
        Ok(facts.into_iter().map(|fact| Fact { pressing: true, ..fact }).collect())
    }
}

impl Fact {
    /// The facts in a receipt: its batch, and the end of each earlier configuration. A quorum's
    /// signatures are enough, so a receipt that no client would accept can still be evidence.
    pub fn of_receipt(receipt: &Receipt, lineage: &Lineage) -> Result<Vec<Fact>, Malformed> {
        let own = receipt.verified_lineage(lineage)?;
        let ends = receipt.handovers.iter().map(|handover| (&handover.header, &handover.commit));
        let batches = ends.chain([(&receipt.header, &receipt.commit)]).enumerate();
        let pressing = |(number, (header, proof))| Fact {
            pressing: true,
            ..Fact::unchecked(own.up_to(number), header, proof)
        };
        let mut facts: Vec<Fact> = batches.map(pressing).collect();
        if let Some(last) = facts.last_mut().filter(|_| receipt.check_request(lineage).is_err()) {
            let Receipt { index, transaction, path, header, .. } = receipt.clone();
            last.forbidden = Some(Arc::new((header, Inclusion { index, transaction, path })));
        }
        Ok(facts)
    }

    /// The facts that a successor's genesis gives for its cut. If `pressing`, a chain must explain them.
    pub(crate) fn of_cut(descent: &Descent, pressing: bool) -> Vec<Fact> {
        let (lineage, succession) = (descent.predecessor(), descent.succession());
        let cut = succession
            .cut
            .iter()
            .map(|cut| Fact::unchecked(lineage.clone(), &cut.header, &cut.commit));
        let facts = Fact::of_handovers(&succession.handovers, lineage).into_iter().chain(cut);
        facts.map(|fact| Fact { pressing, ..fact }).collect()
    }

    /// The facts of those of `handovers` that verify.
    pub(super) fn of_handovers(handovers: &[Handover], lineage: &Lineage) -> Vec<Fact> {
        let mut lineage = lineage.founding();
        let verified = |handover: &Handover| {
            let before = lineage.clone();
            lineage.push(handover.clone()).ok()?;
            Some(Fact::unchecked(before, &handover.header, &handover.commit))
        };
        handovers.iter().map_while(verified).collect()
    }

    /// The fact that `proof` commits `header`, after those of the handovers that lead to it.
    pub(super) fn with_handovers(
        header: &Header,
        proof: &CommitProof,
        handovers: &[Handover],
        lineage: &Lineage,
    ) -> Result<Vec<Fact>, Malformed> {
        let (mut lineage, mut facts) = (lineage.founding(), Vec::new());
        for handover in handovers {
            if lineage.current().id == header.configuration {
                break;
            }
            let before = lineage.clone();
            lineage.push(handover.clone())?;
            facts.push(Fact::unchecked(before, &handover.header, &handover.commit));
        }
        let mut claims = Vec::new();
        proof.claims(header, lineage.current(), &mut claims)?;
        facts.push(Fact::unchecked(lineage, header, proof));
        if verify_all(&claims) { Ok(facts) } else { Err(Malformed::Signature) }
    }

    /// The fact that `openings` commit `batch` against a replica's chain, in one of the configurations that `handovers` lead to.
    pub(super) fn of_certificate(
        batch: BatchRef,
        openings: CommitCertificate,
        handovers: &[Handover],
        lineage: &Lineage,
    ) -> Result<Fact, Malformed> {
        let leading = handovers
            .iter()
            .position(|handover| handover.header.id() == batch.configuration)
            .map_or(0, |at| at + 1);
        let (lineage, mut claims) = (lineage.follow(&handovers[..leading])?, Vec::new());
        openings.claims(&batch, lineage.current(), &mut claims)?;
        if verify_all(&claims) {
            Ok(Fact {
                lineage,
                certified: batch,
                openings,
                descendant: None,
                claimed: batch,
                starts_view: false,
                pressing: true,
                forbidden: None,
            })
        } else {
            Err(Malformed::Signature)
        }
    }

    /// The batch that the certificate is for.
    pub fn batch(&self) -> BatchRef {
        self.certified
    }

    /// How many handovers came before the configuration that signed it.
    pub fn configuration(&self) -> u64 {
        self.lineage.current().number
    }

    /// Whether it is about the service of `lineage`, and not an earlier one.
    pub(crate) fn is_of(&self, lineage: &Lineage) -> bool {
        self.lineage.service() == lineage.service()
    }

    /// The names of those who opened it, and so must be able to produce its chain.
    pub fn openers(&self) -> Vec<String> {
        let configuration = &self.lineage.current().configuration;
        self.openings
            .signers()
            .filter_map(|signer| Some(configuration.replica(signer).ok()?.name.clone()))
            .collect()
    }

    /// Later configurations first, then by rank.
    pub fn order(&self) -> impl Ord + use<> {
        (self.configuration(), self.certified.rank())
    }

    /// R4, if the certificate is for the very batch with a forbidden request. A later batch's voters
    /// may have skipped that one by way of a checkpoint.
    pub(super) fn offence(&self) -> Option<Offence> {
        let forbidden = self.forbidden.as_deref().filter(|_| self.certified == self.claimed);
        let (header, request) = forbidden?.clone();
        let batch = Box::new(Prepared { header, votes: Certificate(self.voted().votes) });
        Some(Offence::BadRequest { batch, request: Box::new(request) })
    }

    /// That the claimed batch committed.
    pub(super) fn proof(&self) -> CommitProof {
        CommitProof {
            descendant: self.descendant.as_deref().cloned(),
            openings: self.openings.clone(),
        }
    }

    pub(super) fn voted(&self) -> Voted {
        let votes = self.openings.0.iter().map(Ballot::vote).collect();
        Voted { batch: self.certified, votes }
    }

    pub(super) fn handovers(&self) -> Vec<Handover> {
        self.lineage.handovers_to(u64::MAX)
    }

    fn unchecked(lineage: Lineage, header: &Header, proof: &CommitProof) -> Fact {
        Fact {
            lineage,
            certified: proof.certified(header).reference(),
            openings: proof.openings.clone(),
            descendant: proof.descendant.clone().map(Arc::new),
            claimed: header.reference(),
            starts_view: header.first && header.count == 0,
            pressing: false,
            forbidden: None,
        }
    }
}
