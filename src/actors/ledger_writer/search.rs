//! Looks through the ledger for requests that are older than execution's window. "Expired" is said
//! only when all of a request's window is committed and lacks it.

use super::LedgerWriter;
use super::history::History;
use super::jobs::Job;
use crate::actors::messages::ToNetwork;
use crate::actors::runtime::{Outbox, Work};
use crate::ledger::{Ledger, LedgerError};
use crate::protocol::{Index, Refusal, Request, RequestId};
use std::collections::BTreeMap;

/// Searches under way, and requests in each. Further ones are answered "busy".
pub(super) const MAX_SEARCHES: usize = 8;
const MAX_REQUESTS: usize = 256;

pub(super) struct Search {
    requests: BTreeMap<RequestId, Request>,
    /// The indices still to look at.
    next: Index,
    end: Index,
}

impl LedgerWriter {
    pub(super) fn queue_search(&mut self, mut requests: Vec<Request>, out: &mut Outbox) {
        let window = self.ledger.lineage().genesis().parameters.request_window;
        let searches = || {
            self.jobs
                .iter()
                .chain(self.history.iter().flat_map(History::waiting))
                .filter_map(|job| if let Job::Search(search) = job { Some(search) } else { None })
        };
        // A client retries long before a search of a million transactions ends.
        requests
            .retain(|request| searches().all(|search| !search.requests.contains_key(request.id())));
        let mut room = MAX_SEARCHES.saturating_sub(searches().count());
        requests.sort_by_key(|request| request.body().min_index);
        let neighbours = requests
            .chunk_by(|a, b| a.body().min_index.0 / window == b.body().min_index.0 / window);
        for group in neighbours.flat_map(|group| group.chunks(MAX_REQUESTS)) {
            let (next, end) = (
                group[0].body().min_index.max(self.ledger.lineage().first_index()),
                group[group.len() - 1].body().min_index + window,
            );
            let search = Search {
                requests: group.iter().map(|request| (*request.id(), request.clone())).collect(),
                next,
                end,
            };
            if room == 0 {
                search.refuse(Refusal::Busy, out);
            } else {
                room -= 1;
                self.jobs.push_back(Job::Search(search));
            }
        }
    }
}

impl Search {
    /// Looks at one batch.
    pub fn step(&mut self, ledger: &Ledger, out: &mut Outbox) -> Result<Work, LedgerError> {
        let verdict = if self.next >= self.end {
            Refusal::Expired
        } else if let Some(batch) =
            ledger.seq_of(self.next)?.map(|seq| ledger.batch(seq)).transpose()?.flatten()
        {
            let found = batch.leads().filter_map(|(index, request)| {
                Some((self.requests.remove_entry(request.signed_id())?.0, index))
            });
            let found: Vec<_> = found.collect();
            if !found.is_empty() {
                out.send(ToNetwork::Ran(found));
            }
            self.next = batch.header().next_index();
            return Ok(Work::more_if(!self.requests.is_empty()));
        } else {
            Refusal::Busy
        };
        self.refuse(verdict, out);
        Ok(Work::Done)
    }

    pub fn refuse(&self, refusal: Refusal, out: &mut Outbox) {
        out.send(ToNetwork::Refuse(refusal, self.requests.values().cloned().collect()));
    }
}
