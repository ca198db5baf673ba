//! A verified commit certificate: what an audit must explain.

use crate::crypto::verify_all;
use crate::protocol::{
    BatchRef, CommitCertificate, CommitProof, Handover, Header, Lineage, Malformed, Receipt,
};

/// Says that a quorum committed a batch.
#[derive(Clone, Debug)]
pub struct Fact {
    /// Ends with the batch's configuration.
    pub(super) lineage: Lineage,
    /// The batch that the certificate is for.
    pub(super) certified: BatchRef,
    pub(super) openings: CommitCertificate,
    /// The batch that matters: that one, or an ancestor in its history.
    pub(super) claimed: BatchRef,
}

impl Fact {
    /// The facts in a receipt: its batch, and the end of each earlier configuration.
    pub fn of_receipt(receipt: &Receipt, lineage: &Lineage) -> Result<Vec<Fact>, Malformed> {
        let own = receipt.verified_lineage(lineage)?;
        let ends = receipt.handovers.iter().map(|handover| (&handover.header, &handover.commit));
        let batches = ends.chain([(&receipt.header, &receipt.commit)]).enumerate();
        Ok(batches
            .map(|(number, (header, proof))| Fact::unchecked(own.up_to(number), header, proof))
            .collect())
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

    /// The fact that `openings` commit `batch`, in one of the configurations that `handovers` lead to.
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
            Ok(Fact { lineage, certified: batch, openings, claimed: batch })
        } else {
            Err(Malformed::Signature)
        }
    }

    /// The batch that the certificate is for.
    pub fn batch(&self) -> BatchRef {
        self.certified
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
        (self.lineage.current().number, self.certified.rank())
    }

    pub(super) fn handovers(&self) -> Vec<Handover> {
        self.lineage.handovers_to(u64::MAX)
    }

    fn unchecked(lineage: Lineage, header: &Header, proof: &CommitProof) -> Fact {
        Fact {
            lineage,
            certified: proof.certified(header).reference(),
            openings: proof.openings.clone(),
            claimed: header.reference(),
        }
    }
}
