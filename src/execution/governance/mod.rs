//! The `gov.*` procedures, with which members change the service.

mod action;
mod charter;
mod enrolment;
mod plan;
mod proposal;
mod register;
mod voting;

pub use action::Action;
#[doc(hidden)]
pub use action::reconfigure;
pub(super) use charter::{CODE, Charter, MODULE, initial_state, key};
pub(super) use enrolment::named_keys;
pub use proposal::{Proposal, ProposalState, ProposalSummary};
pub use register::Register;
pub(super) use register::{modules, register};
pub(super) use voting::call;
