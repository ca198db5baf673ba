//! The `gov.*` procedures, with which members change the service.

mod action;
mod charter;
mod proposal;
mod voting;

pub use action::{Action, reconfigure};
pub(super) use charter::{Charter, initial_state};
pub use proposal::{Proposal, ProposalState, ProposalSummary};
pub(super) use voting::call;
