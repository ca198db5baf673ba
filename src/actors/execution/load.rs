//! Getting a state to run from: the store as it is, or a checkpoint; then the request window.

use super::running::Running;
use super::{Execution, Stage};
use crate::actors::messages::{ReadFrom, ToCheckpoint};
use crate::actors::runtime::Outbox;
use crate::execution::{Executor, RequestWindow};
use crate::kv::{CheckpointId, StorePosition};
use crate::protocol::{Header, SeqNo};

/// Replay waits during each try at a checkpoint, so tries must end even if newer ones keep coming.
const MAX_UNAVAILABLE: usize = 3;

/// The store holds a state, and the ids of the requests before it are being read. They come from
/// the ledger, never from a checkpoint, which therefore cannot hide a repeat.
pub(super) struct Windowing {
    position: StorePosition,
    window: RequestWindow,
    next: Option<SeqNo>,
}

impl Stage {
    pub(super) fn windowing(position: StorePosition) -> Stage {
        Stage::Windowing(Box::new(Windowing {
            position,
            window: RequestWindow::default(),
            next: None,
        }))
    }
}

impl Execution {
    /// Asks for a checkpoint if there is no state, or if one would save much replay. Says whether it did.
    pub(super) fn load_if_behind(&mut self, out: &mut Outbox) -> bool {
        let genesis = self.lineage.genesis();
        let named = CheckpointId {
            seq: genesis.parameters.named_checkpoint(self.target.seq),
            digest: self.target.checkpoint,
        };
        let must_replay =
            self.unavailable.contains(&named) || self.unavailable.len() >= MAX_UNAVAILABLE;
        let saves_much = |held: SeqNo| {
            !must_replay && named.seq >= held + genesis.parameters.checkpoint_interval
        };
        self.loading = match &self.stage {
            Stage::Empty if must_replay => Some(CheckpointId::first(&self.lineage)),
            Stage::Empty => Some(named),
            Stage::Windowing(windowing) => saves_much(windowing.position.seq).then_some(named),
            Stage::Running(running) => {
                saves_much(running.executor.committed().seq).then_some(named)
            }
        };
        self.loading.inspect(|checkpoint| out.send(ToCheckpoint::Load(*checkpoint))).is_some()
    }

    pub(super) fn on_loaded(&mut self, checkpoint: CheckpointId, loaded: bool, out: &mut Outbox) {
        self.loading = None;
        if !loaded && checkpoint.seq.0 == 0 {
            // Nothing can be replayed without a successor's first state, so any later one is worth a try.
            return self.unavailable.clear();
        }
        if !loaded {
            tracing::warn!(
                "no peer supplied checkpoint {}; replaying the ledger, unless it names a newer one",
                checkpoint.seq
            );
            self.unavailable.push(checkpoint);
            return;
        }
        if let Stage::Running(running) = &mut self.stage {
            running.undo_all(out);
            running.lender.end(out);
        }
        self.stage = Stage::windowing(StorePosition {
            seq: checkpoint.seq,
            batch: None,
            checkpoint: checkpoint.digest,
        });
        self.read = (self.read.0 + 1, false);
        self.replay.clear();
    }

    /// Takes in the batches read so far, or asks for more. Says whether there was progress.
    pub(super) fn rebuild_window(&mut self, out: &mut Outbox) -> bool {
        let Stage::Windowing(windowing) = &mut self.stage else { return false };
        let position = windowing.position;
        if position.seq.0 == 0 {
            return self.start(self.lineage.origin().clone());
        }
        while let Some(batch) = self.replay.pop_front() {
            windowing.window.push_batch(&batch);
            windowing.next = Some(batch.header().seq + 1);
            if batch.header().seq == position.seq {
                return self.start(batch.header().clone());
            }
        }
        let from = windowing.next.map_or(ReadFrom::WindowOf(position.seq), ReadFrom::Batch);
        self.ask_ledger(from, out);
        false
    }

    fn start(&mut self, committed: Header) -> bool {
        let Stage::Windowing(windowing) = std::mem::replace(&mut self.stage, Stage::Empty) else {
            return false;
        };
        let Windowing { position, window, .. } = *windowing;
        let expected = if position.seq.0 == 0 {
            position.checkpoint == committed.checkpoint
        } else {
            position.batch.is_none_or(|id| id == committed.id())
        };
        if expected {
            let executor = Executor::new(
                &self.lineage,
                self.application.clone(),
                self.store.clone(),
                committed,
                window,
            );
            self.stage = Stage::Running(Box::new(Running::new(
                executor,
                self.lineage.genesis().parameters,
                position.checkpoint,
                self.phase,
            )));
        } else {
            tracing::warn!(
                "the store does not belong to this ledger; rebuilding it from a checkpoint"
            );
        }
        true
    }
}
