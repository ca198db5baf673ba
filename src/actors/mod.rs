//! The replica: seven actors, each a synchronous state machine, and the builder that wires them.
//!
//! A [`Machine`] has no clock, thread or socket. It takes messages and the time, and puts messages
//! for other actors in an [`Outbox`]. One generic actix shell runs each machine in a real replica;
//! a simulator can run the very same machines.

mod assemble;
mod builder;
pub mod checkpoint;
pub mod consensus;
mod data_folder;
pub(crate) mod descriptors;
pub mod execution;
mod export;
mod instruments;
pub mod ledger_writer;
mod machine;
mod mailbox;
pub mod network;
mod observation;
mod outbox;
mod priority;
pub(crate) mod room;
mod settings;
mod shell;
pub mod verifier;
pub mod view_change;
pub(crate) mod vitals;

#[doc(hidden)]
pub use assemble::Machines;
pub use assemble::Parts;
pub use builder::{ReplicaBuilder, RunningReplica, StartError};
pub use data_folder::DataFolder;
pub use instruments::{Instruments, Place};
pub use machine::{BoxedMachine, Halt, Letter, Machine, Millis, Now, Work};
pub use mailbox::{Gauges, Mailbox};
pub use observation::{Ballots, Observation, PeerStanding, Probe, Standing};
pub use outbox::{Addressed, Chore, Envelope, Mailboxes, Outbox};
pub use settings::ReplicaSettings;
