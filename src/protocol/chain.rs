//! Well-formedness: what must hold between a batch and its ancestors, short of executing it.

use super::malformed::{require, require_signatures};
use super::{
    Batch, BatchId, BatchRef, Evidence, FirstEvidence, Genesis, Header, Lineage, Malformed,
    Parameters, SeqNo, View,
};
use crate::crypto::Digest;
use crate::crypto::merkle::{self, Frontier};

/// The end of a well-formed chain, with all that is needed to check the next batch.
#[derive(Clone, Debug)]
pub struct ChainTip {
    parameters: Parameters,
    header: Header,
    id: BatchId,
    /// The history tree before this batch; its root is the header's `history_root`.
    history: Frontier,
    /// The ids of this view's last batches, P at most, ending with this one.
    run: Vec<BatchId>,
    /// Whether this batch or an earlier one ended the configuration.
    ended: bool,
}

impl ChainTip {
    /// The chain that has only batch 0, in a service with no predecessor.
    pub fn genesis(genesis: &Genesis) -> ChainTip {
        ChainTip::alone(genesis.parameters, genesis.header())
    }

    /// The same for any service, a successor too.
    pub fn origin(lineage: &Lineage) -> ChainTip {
        ChainTip::alone(lineage.genesis().parameters, lineage.origin().clone())
    }

    fn alone(parameters: Parameters, header: Header) -> ChainTip {
        let run = vec![header.id()];
        ChainTip::resume(parameters, header, Frontier::default(), run)
    }

    /// Takes up a committed chain at `header`. Such a chain has nothing after an
    /// end-of-configuration batch in the same configuration.
    pub(crate) fn resume(
        parameters: Parameters,
        header: Header,
        history: Frontier,
        run: Vec<BatchId>,
    ) -> ChainTip {
        ChainTip {
            parameters,
            id: header.id(),
            ended: header.next_configuration.is_some(),
            header,
            history,
            run,
        }
    }

    /// The tip after `headers`, which are consecutive, with the `history` before the last. `None` if
    /// they reach neither P batches back nor to the start of the view. `older` is a further
    /// ancestor, which may have ended the configuration.
    pub(crate) fn from_headers(
        parameters: Parameters,
        headers: &[Header],
        history: Frontier,
        older: Option<&Header>,
    ) -> Option<ChainTip> {
        let (header, depth) = (headers.last()?, parameters.pipeline_depth as usize);
        let view_start = headers.iter().rposition(|header| header.first || header.seq.0 == 0);
        let run = &headers[view_start.max(headers.len().checked_sub(depth))?..];
        let ended = headers.iter().chain(older).any(|earlier| {
            earlier.configuration == header.configuration && earlier.next_configuration.is_some()
        });
        Some(ChainTip {
            ended,
            ..ChainTip::resume(
                parameters,
                header.clone(),
                history,
                run.iter().map(Header::id).collect(),
            )
        })
    }

    /// The last header.
    pub fn header(&self) -> &Header {
        &self.header
    }

    /// The last batch's id.
    pub fn id(&self) -> BatchId {
        self.id
    }

    /// The last batch's sequence number.
    pub fn seq(&self) -> SeqNo {
        self.header.seq
    }

    /// The last batch's name in votes.
    pub fn reference(&self) -> BatchRef {
        let Header { configuration, view, seq, .. } = self.header;
        BatchRef { configuration, view, seq, id: self.id }
    }

    /// The history tree over the batches before the last.
    pub fn history(&self) -> &Frontier {
        &self.history
    }

    /// The ids of the view's last batches, oldest first and P at most.
    pub fn run(&self) -> &[BatchId] {
        &self.run
    }

    /// Whether only first batches may follow in this configuration.
    pub fn has_ended(&self) -> bool {
        self.ended
    }

    /// The batch whose commit certificate the next batch of this view must carry.
    pub fn evidence_due(&self) -> Option<BatchRef> {
        let depth = self.parameters.pipeline_depth;
        (self.run.len() as u64 == depth).then(|| BatchRef {
            seq: self.seq() + 1 - depth,
            id: self.run[0],
            ..self.reference()
        })
    }

    /// The header of an empty next batch. Execution fills in the rest.
    pub fn draft(
        &self,
        configuration: BatchId,
        view: View,
        time: u64,
        evidence: &Evidence,
    ) -> Header {
        let parent = &self.header;
        Header {
            configuration,
            view,
            seq: parent.seq + 1,
            first: (configuration, view) != (parent.configuration, parent.view),
            parent: self.id,
            history_root: self.next_history().root(),
            transactions_root: merkle::empty_root(),
            first_index: parent.next_index(),
            count: 0,
            time: time.max(parent.time),
            evidence_hash: evidence.digest(),
            checkpoint: parent.new_checkpoint.unwrap_or(parent.checkpoint),
            new_checkpoint: None,
            next_configuration: None,
            last_governance: parent.last_governance,
        }
    }

    /// Checks everything about the next batch: its place, its body and its signatures. A handover in
    /// its evidence extends `lineage`.
    pub fn check(&self, batch: &Batch, lineage: &mut Lineage) -> Result<ChainTip, Malformed> {
        let mut claims = Vec::new();
        let next = self.check_collecting(batch, lineage, &mut claims)?;
        require_signatures(&claims)?;
        Ok(next)
    }

    /// Like [`check`](Self::check), but leaves the evidence's signatures in `claims` for the caller.
    pub fn check_collecting(
        &self,
        batch: &Batch,
        lineage: &mut Lineage,
        claims: &mut Vec<crate::crypto::Claim>,
    ) -> Result<ChainTip, Malformed> {
        let next = self.extend(batch.header(), batch.evidence())?;
        batch.check_body()?;
        if let Evidence::First(first) = batch.evidence()
            && let Some(handover) = &first.handover
            && lineage.epoch(&batch.header().configuration).is_err()
        {
            lineage.push(handover.clone())?;
        }
        batch.evidence().claims(batch.header(), lineage, claims)?;
        Ok(next)
    }

    /// Checks the next batch's place in the chain. [`Batch::check_body`] and [`Evidence::claims`]
    /// cover the rest, which does not depend on the ancestors.
    pub fn extend(&self, header: &Header, evidence: &Evidence) -> Result<ChainTip, Malformed> {
        self.check_header(header, evidence.digest())?;
        match (header.first, evidence) {
            (true, Evidence::First(first)) => self.check_first(header, first)?,
            (false, Evidence::Commit(batch, _)) if self.evidence_due() == Some(*batch) => {}
            (false, Evidence::None) if self.evidence_due().is_none() => {}
            _ => return Err(Malformed::Evidence("it is not the evidence due at this place")),
        }
        Ok(self.followed_by(header))
    }

    /// The tip after `header`, whether or not that may come next.
    #[doc(hidden)]
    pub fn followed_by(&self, header: &Header) -> ChainTip {
        let id = header.id();
        let dropped =
            if header.first { self.run.len() } else { usize::from(self.evidence_due().is_some()) };
        ChainTip {
            parameters: self.parameters,
            header: header.clone(),
            id,
            history: self.next_history(),
            run: [&self.run[dropped..], &[id]].concat(),
            ended: header.next_configuration.is_some()
                || (self.ended && header.configuration == self.header.configuration),
        }
    }

    fn next_history(&self) -> Frontier {
        let mut history = self.history.clone();
        history.push(merkle::leaf_hash(&self.id.0));
        history
    }

    /// The part of [`extend`](Self::extend) that needs only the hash of the evidence.
    pub(crate) fn check_header(
        &self,
        header: &Header,
        evidence_hash: Digest,
    ) -> Result<(), Malformed> {
        let parent = &self.header;
        let due = self.draft(header.configuration, header.view, header.time, &Evidence::None);
        let stays = header.configuration == parent.configuration && parent.seq.0 > 0;
        let succeeds = header.configuration == self.id && parent.next_configuration.is_some();
        let rules = [
            ("seq", header.seq == due.seq),
            ("parent", header.parent == due.parent),
            ("history_root", header.history_root == due.history_root),
            ("first_index", header.first_index == due.first_index),
            ("time", header.time == due.time),
            ("evidence_hash", header.evidence_hash == evidence_hash),
            ("configuration", stays || succeeds),
            ("view", succeeds || header.view >= parent.view),
            ("first", header.first == due.first && (header.first || !self.ended)),
            ("count", !header.first || header.count == 0),
            ("checkpoint", header.checkpoint == due.checkpoint),
            (
                "new_checkpoint",
                header.new_checkpoint.is_some() == self.parameters.is_checkpoint(header.seq),
            ),
        ];
        rules.into_iter().try_for_each(|(field, holds)| require(holds, Malformed::Header(field)))
    }

    fn check_first(&self, header: &Header, first: &FirstEvidence) -> Result<(), Malformed> {
        let parent = (self.seq().0 > 0).then_some(&self.header);
        require(first.tail.head() == parent, Malformed::Evidence("the tail is not the parent's"))?;
        let succeeds = header.configuration != self.header.configuration;
        let handed_over = first.handover.as_ref().map(|handover| &handover.header);
        require(
            handed_over == parent.filter(|_| succeeds),
            Malformed::Evidence("a handover proof is missing or surplus"),
        )?;
        let parent_rank = (!succeeds).then(|| self.reference().rank());
        let covers_locks = first.view_changes.iter().all(|change| change.lock <= parent_rank);
        require(covers_locks, Malformed::Evidence("a view-change reports a lock above the parent"))
    }
}
