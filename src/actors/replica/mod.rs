//! Assembles one replica from its settings, its data and the seven actors, and watches it run.

mod assemble;
mod builder;
mod instruments;
mod settings;
mod vitals;
mod wiring;

pub use assemble::Parts;
pub use builder::{ReplicaBuilder, RunningReplica, StartError};
pub use instruments::Instruments;
pub use settings::ReplicaSettings;
pub(crate) use vitals::Findings;
pub use wiring::Place;
