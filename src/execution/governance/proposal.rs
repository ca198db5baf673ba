//! A proposal as the state keeps it, and as `gov.show` and `gov.list` return it.

use super::Action;
use crate::crypto::Digest;
use crate::protocol::{BatchId, Index};
use serde::{Deserialize, Serialize};

/// Where a proposal stands. Only an open one can change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ProposalState {
    /// It awaits votes.
    Open,
    /// It reached the threshold, and took effect.
    Passed,
    /// It will not take effect.
    Rejected,
    /// Its proposer took it back.
    Withdrawn,
    /// The configuration changed while it was open.
    Lapsed,
}

/// Actions that take effect together or not at all, and the votes on them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Proposal {
    /// Its votes and state.
    pub summary: ProposalSummary,
    /// They take effect together or not at all.
    pub actions: Vec<Action>,
}

/// A proposal without its actions. Members go by name, which is unique in a configuration.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ProposalSummary {
    /// Its id.
    pub proposal: Digest,
    /// How it stands.
    pub state: ProposalState,
    /// The index of the transaction that proposed it.
    pub proposed_at: Index,
    /// The configuration that it was made in.
    pub configuration: BatchId,
    /// A member's name.
    pub proposer: String,
    /// The members who voted for it.
    pub yes: Vec<String>,
    /// The members who voted against it.
    pub no: Vec<String>,
    /// The threshold.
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
