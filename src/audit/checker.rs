//! Checks one chain from front to back: form, signatures and replay. It holds only a small group
//! of batches at a time, and verifies their signatures while it executes them.

use super::replay::Replayer;
use super::source::head_facts;
use super::{AuditError, FirstState, Source, Workbench, require};
use crate::crypto::{Claim, Digest};
use crate::execution::{Change, Invalid, RequestWindow};
use crate::kv::{CheckpointId, Snapshot, Snapshots};
use crate::ledger::{Chain, Ledger};
use crate::protocol::{Batch, ChainTip, Header, Index, Lineage, Malformed, SeqNo, UnknownRules};
use serde::Serialize;
use std::sync::Arc;

/// A group ends with the batch that takes it to this size, or with a checkpoint batch.
const GROUP_BYTES: usize = 2 << 20;
/// If changes are kept, it also ends with the batch that takes those to this size.
const GROUP_CHANGE_BYTES: usize = 16 << 20;

/// A good batch, with what its transactions wrote.
pub(crate) struct Replayed {
    pub batch: Arc<Batch>,
    pub changes: Vec<Change>,
}

/// The first thing wrong with a chain.
pub(super) struct Flaw {
    pub place: SeqNo,
    pub kind: FlawKind,
}

pub(super) enum FlawKind {
    Malformed(Malformed),
    Invalid(Invalid),
}

/// Why a chain cannot be replayed to its end, through no fault that can be proved.
#[derive(Clone, Debug, thiserror::Error)]
pub(super) enum Unreplayable {
    #[error("{0}")]
    Rules(UnknownRules),
    /// A successor's is missing, or is no state that can be executed.
    #[error("{0}")]
    FirstState(String),
}

impl From<Unreplayable> for AuditError {
    fn from(reason: Unreplayable) -> AuditError {
        match reason {
            Unreplayable::Rules(unknown) => unknown.into(),
            Unreplayable::FirstState(reason) => AuditError::Other(reason),
        }
    }
}

pub(super) struct Checker {
    /// The last batch found good.
    pub tip: ChainTip,
    /// The configurations that the chain has passed through, at least.
    pub lineage: Lineage,
    bench: Workbench,
    pub replayer: Replayer,
    /// The state at genesis, if it started there.
    pub first: Option<FirstState>,
    /// From then on, batches are not replayed. All else is still checked, or a quorum could hide a fork
    /// behind rules or a first state that do not exist.
    pub unreplayable: Option<Unreplayable>,
    /// The last few checkpoints, each saved only once all before it was found good.
    pub snapshots: Option<Snapshots>,
    /// The last group, if [`keep_changes`](Self::keep_changes) was called.
    pub replayed: Vec<Replayed>,
}

/// What a good ledger holds.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct LedgerSummary {
    /// The index of the last.
    pub transactions: Index,
    /// The place of the last.
    pub batches: SeqNo,
    /// The digest that a checkpoint of the final state would have.
    pub state_digest: Digest,
}

impl std::fmt::Display for Flaw {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        match &self.kind {
            FlawKind::Malformed(reason) => {
                write!(formatter, "batch {} is malformed: {reason}", self.place)
            }
            FlawKind::Invalid(reason) => {
                write!(formatter, "batch {} is invalid: {reason}", self.place)
            }
        }
    }
}

fn change_bytes(batches: &[Replayed]) -> usize {
    batches.iter().flat_map(|batch| &batch.changes).map(Change::size).sum()
}

/// The batch at `place`, whose parts must match their hashes.
pub(super) fn read(ledger: &Ledger, chain: &Chain, place: SeqNo) -> Result<Batch, AuditError> {
    let batch = chain
        .batch(ledger, place)?
        .ok_or_else(|| AuditError::Unsound(format!("batch {place} is missing")))?;
    batch
        .check_hashes()
        .map_err(|reason| AuditError::Unsound(format!("in batch {place}, {reason}")))?;
    Ok(batch)
}

/// The headers that a [`ChainTip`] at `place` is made from, oldest first.
pub(super) fn recent_headers(
    ledger: &Ledger,
    chain: &Chain,
    place: SeqNo,
) -> Result<Vec<Header>, AuditError> {
    let oldest = place + 1 - ledger.lineage().genesis().parameters.pipeline_depth;
    (oldest.0..=place.0).map(|place| header_at(ledger, chain, SeqNo(place))).collect()
}

/// The batch that ended the configuration of the one at `place`, if any did. In a well-formed chain
/// only first batches lie between them.
pub(super) fn configuration_end(
    ledger: &Ledger,
    chain: &Chain,
    place: SeqNo,
) -> Result<Option<Header>, AuditError> {
    let configuration = header_at(ledger, chain, place)?.configuration;
    for place in (1..=place.0).rev() {
        match header_at(ledger, chain, SeqNo(place))? {
            header if header.configuration != configuration => break,
            header if header.next_configuration.is_some() => return Ok(Some(header)),
            header if !header.first => break,
            _ => {}
        }
    }
    Ok(None)
}

fn header_at(ledger: &Ledger, chain: &Chain, place: SeqNo) -> Result<Header, AuditError> {
    Ok(if place.0 == 0 {
        ledger.lineage().origin().clone()
    } else {
        read(ledger, chain, place)?.header().clone()
    })
}

impl Checker {
    pub fn from_genesis(
        bench: &Workbench,
        sources: &[&dyn Source],
        snapshots: Option<Snapshots>,
    ) -> Result<Checker, AuditError> {
        let first = FirstState::find(&bench.lineage, sources)?;
        Ok(Checker {
            tip: ChainTip::origin(&bench.lineage),
            lineage: bench.lineage.founding(),
            replayer: Replayer::from_genesis(bench, &first)?,
            first: Some(first),
            unreplayable: None,
            bench: bench.clone(),
            snapshots,
            replayed: Vec::new(),
        })
    }

    /// Starts at genesis and replays nothing, since for this `reason` there is no state to start from.
    pub fn without_state(bench: &Workbench, reason: String) -> Result<Checker, AuditError> {
        Ok(Checker {
            tip: ChainTip::origin(&bench.lineage),
            lineage: bench.lineage.founding(),
            replayer: Replayer::idle(bench)?,
            first: None,
            unreplayable: Some(Unreplayable::FirstState(reason)),
            bench: bench.clone(),
            snapshots: None,
            replayed: Vec::new(),
        })
    }

    /// Starts after a checkpoint of `chain`. `lineage` must have the configuration in force there.
    pub fn from_checkpoint(
        bench: &Workbench,
        lineage: &Lineage,
        (ledger, chain): (&Ledger, &Chain),
        (id, snapshot): (CheckpointId, &Snapshot),
        snapshots: Option<Snapshots>,
    ) -> Result<Checker, AuditError> {
        let parameters = bench.lineage.genesis().parameters;
        let tip = ChainTip::from_headers(
            parameters,
            &recent_headers(ledger, chain, id.seq)?,
            chain.history_before(ledger, id.seq)?,
            configuration_end(ledger, chain, id.seq)?.as_ref(),
        );
        let tip = tip
            .filter(|tip| tip.seq() == id.seq && tip.history().root() == tip.header().history_root)
            .ok_or_else(|| {
                AuditError::unsound("the checkpoint's batch does not fit its history")
            })?;
        let oldest =
            (tip.header().next_index() - parameters.request_window).max(lineage.first_index());
        let start = ledger
            .seq_of(oldest)?
            .filter(|start| chain.id(ledger, *start).ok() == ledger.id_at(*start).ok())
            .unwrap_or(SeqNo(1));
        let (mut window, mut next) = (RequestWindow::default(), None);
        for place in (start.0..=id.seq.0).map(SeqNo) {
            let batch = read(ledger, chain, place)?;
            let follows = next
                .replace(batch.header().next_index())
                .is_none_or(|next| next == batch.header().first_index);
            require(
                follows && batch.header().next_index() < Index(u64::MAX),
                "the batches' indices do not follow each other",
            )?;
            window.push_batch(&batch);
        }
        let replayer = Replayer::from_state(
            bench,
            tip.header().clone(),
            snapshot.entries(),
            id.digest,
            window,
        )?;
        Ok(Checker {
            tip,
            lineage: lineage.clone(),
            bench: bench.clone(),
            replayer,
            first: None,
            unreplayable: None,
            snapshots,
            replayed: Vec::new(),
        })
    }

    pub fn keep_changes(&mut self) {
        self.replayer.executor.journal.turn_on();
    }

    /// Checks the next group of batches. Returns those that are good, and what stopped it, if anything
    /// did; after a flaw this checker is of no further use.
    pub fn advance(
        &mut self,
        ledger: &Ledger,
        chain: &Chain,
    ) -> Result<(Vec<Arc<Batch>>, Option<Flaw>), AuditError> {
        let parameters = self.bench.lineage.genesis().parameters;
        let (mut group, mut claims, mut bytes, mut flaws) =
            (Vec::<(Arc<Batch>, ChainTip)>::new(), Vec::new(), 0, Vec::new());
        // For each claim: the batch's place, and the transaction if the signature is a client's.
        let mut owners: Vec<(SeqNo, Option<Index>)> = Vec::new();
        for place in (self.tip.seq().0 + 1..=chain.end().0).map(SeqNo) {
            let batch = match read(ledger, chain, place) {
                // The batches before it still count. The next call starts with it, and fails.
                Err(AuditError::Unsound(_)) if !group.is_empty() => break,
                other => Arc::new(other?),
            };
            let checked = group.last().map_or(&self.tip, |(_, tip)| tip).check_collecting(
                &batch,
                &mut self.lineage,
                &mut claims,
            );
            owners.resize(claims.len(), (place, None));
            let tip = match checked {
                Ok(tip) => tip,
                Err(reason) => {
                    flaws.push(Flaw { place, kind: FlawKind::Malformed(reason) });
                    break;
                }
            };
            for (index, request) in batch.leads() {
                claims.push(request.claim());
                owners.push((place, Some(index)));
            }
            bytes += batch.size();
            group.push((batch, tip));
            if bytes >= GROUP_BYTES || parameters.is_checkpoint(place) {
                break;
            }
        }
        let (forged, replayed) = self.verify_and_replay(&claims, &group);
        flaws.extend(forged.map(|at| owners[at]).map(|(place, index)| Flaw {
            place,
            kind: index.map_or(FlawKind::Malformed(Malformed::Signature), |index| {
                FlawKind::Invalid(Invalid::Forged(index))
            }),
        }));
        // None of them counts as good until the flaws have been weighed.
        flaws.extend(replayed.inspect_err(|_| self.replayed.clear())?);
        if change_bytes(&self.replayed) >= GROUP_CHANGE_BYTES {
            let left = self.tip.seq() + self.replayed.len() as u64 + 1;
            group.truncate(self.replayed.len());
            flaws.retain(|flaw| flaw.place < left);
        }
        let flaw = flaws.into_iter().min_by_key(|flaw| flaw.place);
        group.retain(|(_, tip)| flaw.as_ref().is_none_or(|flaw| tip.seq() < flaw.place));
        self.replayed.truncate(group.len());
        if let Some((_, tip)) = group.last() {
            self.tip = tip.clone();
            if flaw.is_none() && self.unreplayable.is_none() && parameters.is_checkpoint(tip.seq())
            {
                self.replayer.take_checkpoint(self.snapshots.as_ref())?;
                self.snapshots.iter().try_for_each(|snapshots| {
                    snapshots.prune(parameters.named_checkpoint(tip.seq()))
                })?;
            }
        }
        Ok((group.into_iter().map(|(batch, _)| batch).collect(), flaw))
    }

    /// Fails unless every batch so far has been replayed.
    pub fn check_rules(&self) -> Result<(), AuditError> {
        self.unreplayable.clone().map_or(Ok(()), |reason| Err(reason.into()))
    }

    /// The first claim that fails, and the first batch that does.
    fn verify_and_replay(
        &mut self,
        claims: &[Claim],
        group: &[(Arc<Batch>, ChainTip)],
    ) -> (Option<usize>, Result<Option<Flaw>, AuditError>) {
        let (signatures, replayer, unknown) =
            (&self.bench.signatures, &mut self.replayer, &mut self.unreplayable);
        let verify = || signatures.verify(claims).iter().position(|holds| !holds);
        let (kept, mut kept_bytes) = (&mut self.replayed, 0);
        kept.clear();
        let mut replay = || {
            for (batch, tip) in group {
                match unknown.is_none().then(|| replayer.apply(batch)) {
                    None => {}
                    Some(Ok(Ok(()))) => {
                        let Some(changes) = replayer.executor.journal.take() else { continue };
                        kept.push(Replayed { batch: batch.clone(), changes });
                        kept_bytes += change_bytes(&kept[kept.len() - 1..]);
                        if kept_bytes >= GROUP_CHANGE_BYTES {
                            break;
                        }
                    }
                    Some(Ok(Err(invalid))) => {
                        return Ok(Some(Flaw {
                            place: tip.seq(),
                            kind: FlawKind::Invalid(invalid),
                        }));
                    }
                    Some(Err(AuditError::Rules(rules))) => {
                        *unknown = Some(Unreplayable::Rules(rules))
                    }
                    Some(Err(local)) => return Err(local),
                }
            }
            Ok(None)
        };
        if claims.len() <= signatures.round_size() {
            return (verify(), replay());
        }
        std::thread::scope(|scope| {
            let (verifying, replayed) = (scope.spawn(verify), replay());
            (verifying.join().expect("verification does not panic"), replayed)
        })
    }
}

/// Checks a whole ledger: its records, its form, every signature, and a replay from genesis.
/// `progress` is told each batch reached.
pub fn verify_ledger(
    source: &dyn Source,
    bench: &Workbench,
    progress: &dyn Fn(SeqNo),
) -> Result<LedgerSummary, AuditError> {
    if let Some(complaint) = source.complaint() {
        return Err(AuditError::Unsound(format!(
            "{complaint}; start the replica, and it repairs itself from its peers"
        )));
    }
    let (ledger, head) = (source.ledger(), source.ledger().committed());
    let bench = &bench.about(&ledger.lineage().epochs()[0].id);
    head_facts(ledger, &bench.lineage)?;
    let chain = Chain::to(ledger, head.seq, head.id())?
        .ok_or_else(|| AuditError::unsound("its batches do not form a chain"))?;
    let mut checker = Checker::from_genesis(bench, &[source], None)?;
    while checker.tip.seq() < chain.end() {
        if let (_, Some(flaw)) = checker.advance(ledger, &chain)? {
            return Err(AuditError::Unsound(format!(
                "{flaw}; `iaccf audit` names who is to blame"
            )));
        }
        checker.check_rules()?;
        progress(checker.tip.seq());
    }
    Ok(LedgerSummary {
        transactions: head.next_index() - 1,
        batches: head.seq,
        state_digest: checker.replayer.executor.state_digest()?,
    })
}
