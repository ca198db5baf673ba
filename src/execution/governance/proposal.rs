//! A proposal as the state keeps it, and as `gov.show` and `gov.list` return it.

use super::Action;
use crate::crypto::Digest;
use crate::protocol::{BatchId, Index};
use serde::{Deserialize, Serialize};

/// Where a proposal stands. Only an open one can change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ProposalState {
    Open,
    Passed,
    Rejected,
    Withdrawn,
    /// The configuration changed while it was open.
    Lapsed,
}

/// Actions that take effect together or not at all, and the votes on them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Proposal {
    pub summary: ProposalSummary,
    pub actions: Vec<Action>,
}

/// A proposal without its actions. Members go by name, which is unique in a configuration.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ProposalSummary {
    pub proposal: Digest,
    pub state: ProposalState,
    /// The index of the transaction that proposed it.
    pub proposed_at: Index,
    pub configuration: BatchId,
    pub proposer: String,
    pub yes: Vec<String>,
    pub no: Vec<String>,
    pub votes_needed: u32,
    /// Why it could not take effect, though it had the votes.
    pub reason: Option<String>,
}

impl ProposalState {
    /// The state's name.
    pub fn as_str(self) -> &'static str {
        match self {
            ProposalState::Open => "open",
            ProposalState::Passed => "passed",
            ProposalState::Rejected => "rejected",
            ProposalState::Withdrawn => "withdrawn",
            ProposalState::Lapsed => "lapsed",
        }
    }
}
