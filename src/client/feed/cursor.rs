//! A reader's place in the chain, and what it takes to believe the next piece.

use crate::crypto::verify_all;
use crate::net::{ChainPiece, PushedPiece};
use crate::protocol::{BatchId, Evidence, Header, Lineage, Malformed, SeqNo};

/// The last batch that a reader has.
#[derive(Clone, Copy, Debug)]
pub struct Cursor {
    pub(super) seq: SeqNo,
    id: BatchId,
    /// The configuration that it ended, if it did.
    ended: Option<BatchId>,
}

/// A piece that a quorum has signed.
#[derive(Clone, Copy, Debug)]
pub struct Checked {
    /// Whether it follows the cursor's batch, and not another in that place.
    pub follows: bool,
    /// How many current replicas must have committed its last batch before it is believed. Retired
    /// keys could have signed a piece with no anchor.
    pub witnesses: usize,
    /// The cursor after it.
    pub end: Cursor,
}

impl Cursor {
    /// Just after the batch with this header.
    pub fn after(header: &Header) -> Cursor {
        let ends = header.next_configuration.is_some();
        Cursor { seq: header.seq, id: header.id(), ended: ends.then_some(header.configuration) }
    }

    /// Just before it.
    pub(super) fn before(header: &Header) -> Cursor {
        Cursor { seq: header.seq - 1, id: header.parent, ended: None }
    }

    /// Checks that `pushed` is a run of committed batches from the next place on. The handovers in it
    /// extend `lineage`.
    pub fn check(&self, pushed: &PushedPiece, lineage: &mut Lineage) -> Result<Checked, Malformed> {
        let (first, last) = pushed.piece.verify(lineage)?;
        if first.seq != self.seq + 1 {
            return Err(Malformed::Header("seq"));
        }
        let earlier = pushed.piece.batches.iter().rev().skip(1).map(|batch| batch.header());
        let ends = earlier.filter(|header| header.next_configuration.is_some());
        let mut ended = ends.map(|header| header.configuration).chain(self.ended);
        let end = lineage.end_of(&last.configuration);
        if ended.any(|configuration| configuration == last.configuration)
            || end.is_some_and(|end| last.seq >= end.seq && last != end)
        {
            return Err(Malformed::Superseded(lineage.epoch(&last.configuration)?.number));
        }
        let witnesses = match end.zip(pushed.anchor.as_ref()) {
            Some((end, path)) if end.descends_from(last.seq, &last.id(), path) => 0,
            Some(_) => return Err(Malformed::HistoryPath),
            None => lineage.witnesses_for(last, &pushed.piece.proof),
        };
        Ok(Checked { follows: first.parent == self.id, witnesses, end: Cursor::after(last) })
    }
}

impl ChainPiece {
    /// Checks the hashes, the links and the proof, and gives the first header and the last. The
    /// handovers in it extend `lineage`.
    pub(crate) fn verify(&self, lineage: &mut Lineage) -> Result<(&Header, &Header), Malformed> {
        let (first, last) = self.batches.first().zip(self.batches.last()).ok_or(Malformed::Body)?;
        for (parent, child) in self.batches.iter().zip(&self.batches[1..]) {
            let header = child.header();
            if (header.seq, header.parent) != (parent.header().seq + 1, parent.id()) {
                return Err(Malformed::Header("parent"));
            }
        }
        for batch in &self.batches {
            batch.check_hashes()?;
            if let Evidence::First(evidence) = batch.evidence()
                && let Some(handover) = &evidence.handover
                && handover.header.configuration == lineage.current().id
            {
                // The proof below decides. A bad handover that a quorum signed is evidence.
                let _ = lineage.push(handover.clone());
            }
        }
        let (epoch, mut claims) = (lineage.epoch(&last.header().configuration)?, Vec::new());
        self.proof.claims(last.header(), epoch, &mut claims)?;
        verify_all(&claims).then_some((first.header(), last.header())).ok_or(Malformed::Signature)
    }
}
