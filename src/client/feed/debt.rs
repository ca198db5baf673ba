//! When a replica's turn as the source ends, though its connection is good.
//!
//! A replica can withhold or trickle, and others can claim batches that do not exist. Nobody is
//! judged: while the reader is kept waiting, each replica gets the same time. So f faulty ones waste
//! f turns in N at most.

use crate::client::Overview;
use crate::protocol::SeqNo;
use std::time::Duration;

const SHORTEST_TURN: Duration = Duration::from_secs(1);
const LONGEST_TURN: Duration = Duration::from_secs(32);
/// For a batch that too few replicas claim for it to be sure that one of them is correct.
const RUMOUR_TURN: Duration = Duration::from_secs(20);

/// The batches that the replicas say are committed, and the reader does not have.
#[derive(Default)]
pub(super) struct Debt {
    /// What f+1 replicas claim.
    vouched: Wait,
    /// What any does.
    rumoured: Wait,
    /// The turns that have run out since the reader last got what was vouched for.
    turns: usize,
}

#[derive(Default)]
struct Wait {
    /// The claim when the wait began. Later ones wait their turn, so a busy service ends no turn.
    target: SeqNo,
    spent: Duration,
}

impl Wait {
    /// Says whether the target had been reached.
    fn add(&mut self, waited: Duration, reached: SeqNo, claimed: SeqNo) -> bool {
        let is_over = reached >= self.target.min(claimed);
        if is_over {
            *self = Wait { target: claimed, spent: Duration::ZERO };
        } else {
            self.spent += waited;
        }
        is_over
    }
}

impl Debt {
    /// Counts time in which the reader, which has the batches up to `reached`, wanted more. Says
    /// whether that ends the turn.
    pub fn add(&mut self, waited: Duration, reached: SeqNo, overview: &Overview) -> bool {
        let statuses = overview.current().filter_map(|(_, status)| status?.as_ref().ok());
        let mut claims: Vec<SeqNo> = statuses.map(|status| status.committed_seq).collect();
        claims.sort();
        let claim = |nth| claims.iter().nth_back(nth).copied().unwrap_or_default();
        let configuration = &overview.lineage.current().configuration;
        if self.vouched.add(waited, reached, claim(configuration.faults())) {
            self.turns = 0;
        }
        self.rumoured.add(waited, reached, claim(0));
        // Each round doubles, or a slow link might never carry a whole piece.
        let rounds = (self.turns / configuration.replicas.len()) as u32;
        let turn = LONGEST_TURN.min(SHORTEST_TURN * 2u32.saturating_pow(rounds));
        let has_run_out = self.vouched.spent >= turn;
        self.turns += usize::from(has_run_out);
        has_run_out || self.rumoured.spent >= RUMOUR_TURN.max(turn)
    }

    /// Whether a correct replica has a batch after `reached`.
    pub fn is_owed(&self, reached: SeqNo) -> bool {
        reached < self.vouched.target
    }

    pub fn start_turn(&mut self) {
        (self.vouched.spent, self.rumoured.spent) = (Duration::ZERO, Duration::ZERO);
    }
}
