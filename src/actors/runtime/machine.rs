//! What every actor's state machine looks like.

use super::Outbox;
use crate::actors::messages::{Letter, Millis};
use crate::kv::StoreError;
use crate::ledger::LedgerError;

/// The time, as a machine is told it.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    /// For timers.
    pub monotonic: Millis,
    /// Milliseconds since 1970, for batches' times only. It may be wrong, and may jump.
    pub wall: u64,
}

/// Whether a machine has more to do without further input.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    /// Nothing is left until the next message or tick.
    Done,
    /// Call `settle` again.
    More,
}

/// Why a replica stops.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Halt {
    /// It was voted out, and its successors have committed a batch.
    #[error("this replica has retired")]
    Retired,
    /// Going on would be unsafe. The text names the cause and the fix.
    #[error("{0}")]
    Failed(String),
}

/// An actor's logic. An error from any method ends the replica.
pub trait Machine: Send {
    /// What its mailbox holds.
    type Message: Letter;

    /// Which implementation this is, for the dashboard.
    fn name(&self) -> &'static str {
        std::any::type_name::<Self>()
    }

    /// Takes one message.
    fn handle(&mut self, message: Self::Message, now: Now, out: &mut Outbox) -> Result<(), Halt>;

    /// Called after a run of messages or a tick, to do what is cheaper in bulk. It should return
    /// soon; after [`Work::More`] it is called again, with any new messages handled first.
    fn settle(&mut self, _now: Now, _out: &mut Outbox) -> Result<Work, Halt> {
        Ok(Work::Done)
    }

    /// Called every 10 ms (100 for execution and checkpoint), but never punctually: compare deadlines with `now`.
    fn tick(&mut self, _now: Now, _out: &mut Outbox) -> Result<(), Halt> {
        Ok(())
    }
}

/// Whichever machine fills the place that takes messages `M`.
pub type BoxedMachine<M> = Box<dyn Machine<Message = M>>;

impl Work {
    /// `More` if `more`.
    pub fn more_if(more: bool) -> Work {
        if more { Work::More } else { Work::Done }
    }
}

impl From<StoreError> for Halt {
    fn from(error: StoreError) -> Halt {
        Halt::Failed(error.to_string())
    }
}

impl From<LedgerError> for Halt {
    fn from(error: LedgerError) -> Halt {
        Halt::Failed(error.to_string())
    }
}
