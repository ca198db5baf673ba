//! One round of queries, on the thread that is set aside for them.

use super::states::{Place, Source};
use crate::actors::messages::{ConnectionId, Queried, ToNetwork};
use crate::actors::runtime::Outbox;
use crate::crypto::PublicKey;
use crate::execution::{Call, Cost, QueryRunner};
use crate::kv::{StoreError, WriteMap};
use crate::net::{Query, QueryAnswer};
use crate::protocol::Refusal;
use parking_lot::Mutex;
use std::sync::Arc;

/// A round ends with the query that takes it to this much fuel. The others stay in their queues.
const ROUND_FUEL: u64 = 500_000;

pub(super) struct Round {
    pub runner: Arc<Mutex<QueryRunner>>,
    pub unseen: Vec<(Arc<Source>, Vec<Arc<WriteMap>>)>,
    pub jobs: Vec<Job>,
}

pub(super) struct Job {
    pub asker: (PublicKey, ConnectionId),
    pub query: Arc<Query>,
    /// `None` if the state that it names is no longer kept.
    pub place: Option<Place>,
}

impl Round {
    pub fn run(self, out: &mut Outbox) {
        for (source, batches) in self.unseen {
            let mut timeline = source.timeline.lock();
            batches.into_iter().for_each(|writes| timeline.push(writes));
        }
        let (mut runner, mut done, mut fuel) = (self.runner.lock(), Vec::new(), 0);
        for Job { asker, query, place } in self.jobs {
            let mut cost = Cost::default();
            let ran =
                place.map_or(Ok(None), |place| answer(&query, &place, &mut runner, &mut cost));
            let answer = match ran {
                Ok(answer) => answer.map(Box::new).ok_or(Refusal::NotFound),
                // Nothing was promised, so unlike in a transaction this need not stop the replica.
                Err(error) => {
                    tracing::warn!("a query could not be run: {error}");
                    cost.fuel += ROUND_FUEL;
                    Err(Refusal::Busy)
                }
            };
            done.push(Queried { asker, query, answer, cost });
            fuel += cost.fuel;
            if fuel >= ROUND_FUEL {
                break;
            }
        }
        out.send(ToNetwork::Queried(done));
    }
}

/// `None` if the store has moved past `place`.
fn answer(
    query: &Query,
    Place { source, batches, header }: &Place,
    runner: &mut QueryRunner,
    cost: &mut Cost,
) -> Result<Option<QueryAnswer>, StoreError> {
    let reader = source.store.reader()?;
    // Read after the reader is made, so that it is no earlier than what the reader sees.
    if source.store.position()?.is_none_or(|position| position.seq > header.seq) {
        return Ok(None);
    }
    let mut timeline = source.timeline.lock();
    let (state, undone) = timeline.after(*batches, &*reader);
    cost.add_entries(undone);
    let call =
        Call { caller: query.caller, procedure: &query.procedure, arguments: &query.arguments };
    let reply = runner.run(&*source.application, (header, state), call, cost)?;
    Ok(Some(QueryAnswer { batch: header.reference(), index: header.next_index() - 1, reply }))
}
