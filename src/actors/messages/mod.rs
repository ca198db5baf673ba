//! What actors say to each other: a file for each mailbox, with its contract.

mod checkpoint;
mod consensus;
mod execution;
mod ledger_writer;
mod network;
mod observation;
mod query;
mod verified;
mod verifier;
mod view_change;

pub use checkpoint::ToCheckpoint;
pub use consensus::{LeaveReason, NewView, ToConsensus};
pub use execution::{Order, Origin, ToExecution};
pub use ledger_writer::{ReadFrom, ToLedger};
pub use network::{Audience, ConnectionId, ToNetwork, Transmit};
pub use observation::{Ballots, ColdStatus, Observation, PeerStanding, Probe, Standing};
pub(in crate::actors) use query::LOAN_PERIOD;
pub use query::{LentState, Loan, Queried};
pub use verified::{Verified, VerifierToken};
pub use verifier::ToVerifier;
pub use view_change::{Progress, ToViewChange};

/// Milliseconds on a clock that never goes back.
pub type Millis = u64;

/// A message between actors.
pub trait Letter: Send + 'static {
    /// The size of a message that a full mailbox may drop, because its sender will try again.
    /// `None` for one that must arrive; the protocol keeps those few.
    fn droppable_size(&self) -> Option<usize> {
        None
    }

    /// Whether it can wait until the actor wakes for another message, or for its tick.
    fn can_wait(&self) -> bool {
        false
    }
}
