//! The replica: seven actors, each a synchronous state machine, and the builder that wires them.
//!
//! A [`Machine`] has no clock, thread or socket. It takes messages and the time, and puts messages
//! for other actors in an [`Outbox`]. One generic actix shell runs each machine in a real replica;
//! a simulator can run the very same machines.

pub mod checkpoint;
pub mod consensus;
pub mod execution;
pub mod ledger_writer;
mod messages;
pub mod network;
mod replica;
mod runtime;
pub mod verifier;
pub mod view_change;

pub use crate::data::DataFolder;
pub use messages::{
    Ballots, ColdStatus, Letter, Millis, Observation, PeerStanding, Probe, Standing,
};
pub(crate) use network::transport::ConnectionLimits;
pub(crate) use replica::Findings;
pub use replica::{
    Instruments, Parts, Place, ReplicaBuilder, ReplicaSettings, RunningReplica, StartError,
};
#[doc(hidden)]
pub use runtime::Machines;
pub use runtime::{
    Addressed, BoxedMachine, Chore, Envelope, Gauges, Halt, Machine, Mailbox, Mailboxes, Now,
    Outbox, Work,
};
