//! Executing one batch's requests against a draft of the state.

use super::application::into_reply;
use super::dispatch::{Call, Procedures};
use super::governance::Charter;
use super::wasm::Modules;
use super::{Application, Failure, Journal, RequestWindow};
use crate::crypto::{Digest, Tag};
use crate::kv::{Draft, Key, StoreError, Value, WriteMap};
use crate::protocol::{
    Batch, Evidence, Header, Index, Lineage, Outcome, Refusal, Reply, Request, RequestId,
    Transaction,
};
use serde_bytes::Bytes;
use smallvec::SmallVec;
use std::collections::BTreeMap;

/// Why no correct replica votes for a batch.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Invalid {
    /// A client's signature is wrong.
    #[error("transaction {0} has a forged signature")]
    Forged(Index),
    /// A request should never have been ordered.
    #[error("transaction {0} should have been refused: {1}")]
    Refused(Index, Refusal),
    /// A request ran before its `min_index`, or after its window.
    #[error("transaction {0} lies outside the indices that its request allows")]
    OutsideWindow(Index),
    /// The request at the first index had run at the second.
    #[error("transaction {0} repeats the request that ran at {1}")]
    Repeated(Index, Index),
    /// The batch should have ended earlier.
    #[error("transaction {0} follows a governance transaction or the batch's limit")]
    Overfull(Index),
    /// This field of the header is not what execution gives.
    #[error("executing the batch gives a different `{0}`")]
    Mismatch(&'static str),
    /// The recorded outcome, and then the true one.
    #[error("transaction {0} records {1}, but executing it gives {2}")]
    WrongOutcome(Index, String, String),
    /// A bundle starts or ends at this index, but not with the call that it should, or it is cut before a call that no bundle may have.
    #[error("a bundle's calls are forbidden, dropped or out of order at transaction {0}")]
    BrokenBundle(Index),
}

/// A batch in the making.
pub(super) struct Run<'a> {
    pub lineage: &'a Lineage,
    pub application: &'a dyn Application,
    pub window: &'a mut RequestWindow,
    pub draft: Draft<'a>,
    /// As it stood before the batch. Only the batch's last transaction can change it.
    pub charter: Charter,
    pub header: Header,
    pub transactions: Vec<Transaction>,
    pub modules: &'a mut Modules,
    pub costly: &'a mut Vec<(RequestId, u32)>,
    pub journal: &'a mut Journal,
    /// By the whole batch.
    pub used: Usage,
    /// By the calls under the latest signature.
    pub own: Usage,
}

/// What counts against a batch's limits.
#[derive(Clone, Copy, Default)]
pub(super) struct Usage {
    calls: usize,
    bytes: usize,
    fuel: u64,
}

impl Run<'_> {
    fn reaches_limit(&self, Usage { calls, bytes, fuel }: Usage) -> bool {
        let limits = &self.charter.configuration.settings;
        calls >= limits.max_batch_transactions as usize
            || bytes >= limits.max_batch_bytes as usize
            || fuel >= self.charter.runtime.batch_fuel
    }

    /// The last request, if the next call of its bundle must follow. Only the bundle's own use of the
    /// limits can cut it short, so a primary has no say in that.
    fn unfinished(&self) -> Option<&Request> {
        let last = &self.transactions.last()?.request;
        (last.position()? + 1 < last.calls() && !self.reaches_limit(self.own)).then_some(last)
    }

    fn next_index(&self) -> Index {
        self.header.first_index + self.transactions.len() as u64
    }

    /// Whether no further transaction fits.
    pub fn is_full(&self) -> bool {
        (self.reaches_limit(self.used) && self.unfinished().is_none())
            || self.transactions.last().is_some_and(Transaction::is_governance)
    }

    /// Checks that the batch may end here.
    pub fn check_end(&self) -> Result<(), Invalid> {
        // A cut ends its batch, and the calls after it have had no check of their own.
        let last = self.transactions.last().map(|last| last.request.whole());
        if last.is_some_and(|last| last.check_form(self.lineage.service()).is_err()) {
            return Err(Invalid::BrokenBundle(self.next_index()));
        }
        self.unfinished().map_or(Ok(()), |_| Err(Invalid::BrokenBundle(self.next_index())))
    }

    /// Executes `request` from the next index on, unless it may not run there. A whole bundle runs as
    /// far as it must.
    pub fn add(&mut self, request: &Request) -> Result<Result<(), Invalid>, StoreError> {
        let index = self.next_index();
        if let Some(invalid) = self.objection(request, index)? {
            return Ok(Err(invalid));
        }
        if request.position().is_none_or(|position| position == 0) {
            self.window.push(index, *request.signed_id());
            self.used.bytes += request.size();
            self.own = Usage::default();
        }
        if request.is_bundle() {
            let mut calls = (0..).map_while(|position| request.call(position));
            while let Some(call) =
                calls.next().filter(|_| self.own.calls == 0 || self.unfinished().is_some())
            {
                self.run(call)?;
            }
        } else {
            self.run(request.clone())?;
        }
        if self.unfinished().is_none() {
            self.note_cost(request);
        }
        Ok(Ok(()))
    }

    fn run(&mut self, request: Request) -> Result<(), StoreError> {
        let fuel = self.used.fuel;
        let reply = into_reply(self.call(&request, self.next_index()))?;
        if matches!(reply, Reply::Error(_)) {
            self.draft.undo_transaction();
        }
        let (write_set, written) = summarise(self.draft.transaction_writes());
        self.journal.note(self.next_index(), self.draft.transaction_writes());
        self.draft.keep_transaction();
        self.own.fuel += self.used.fuel - fuel;
        for usage in [&mut self.used, &mut self.own] {
            usage.calls += 1;
            usage.bytes += reply.text().len() + written;
        }
        self.transactions.push(Transaction { request, outcome: Outcome { reply, write_set } });
        Ok(())
    }

    /// Notes the last request's share of a full batch, in millionths, if it is above the average.
    fn note_cost(&mut self, request: &Request) {
        let limits = &self.charter.configuration.settings;
        let ends_batch = self.transactions.last().is_some_and(Transaction::is_governance);
        let parts = [
            ((request.size() + self.own.bytes) as u64, limits.max_batch_bytes.into()),
            (self.own.fuel, self.charter.runtime.batch_fuel),
            (ends_batch.into(), 1),
        ];
        let is_large = |(part, whole): &(u64, u64)| {
            part.saturating_mul(limits.max_batch_transactions.into())
                > whole.saturating_mul(self.own.calls as u64)
        };
        let share =
            |(part, whole): (u64, u64)| part.min(whole).saturating_mul(1_000_000) / whole.max(1);
        let largest = parts.into_iter().filter(is_large).map(share).max();
        self.costly.extend(largest.map(|share| (*request.signed_id(), share as u32)));
    }

    /// Fills in what the header says about execution.
    pub fn seal(mut self, evidence: Evidence) -> Result<(Batch, WriteMap), StoreError> {
        self.header.last_governance = self.charter.last_governance;
        self.header.next_configuration = None;
        if self.transactions.last().is_some_and(Transaction::is_governance) {
            let after = Charter::load(&self.draft)?.configuration;
            self.header.next_configuration =
                (after != self.charter.configuration).then(|| after.digest());
        }
        Ok((Batch::seal(self.header, evidence, self.transactions), self.draft.finish()))
    }

    fn objection(&self, request: &Request, index: Index) -> Result<Option<Invalid>, StoreError> {
        // How much more than W ids a replica holds depends on timing, so only W may count.
        let window = self.lineage.genesis().parameters.request_window;
        Ok(if self.is_full() {
            Some(Invalid::Overfull(index))
        } else if let Err(refusal) = request.check_form(self.lineage.service()) {
            Some(Invalid::Refused(index, refusal))
        } else if !request.may_run_at(index, window) {
            Some(Invalid::OutsideWindow(index))
        } else if self.unfinished().is_some_and(|last| request.follows(last)) {
            None
        } else if let Some(earlier) =
            self.window.find(request.signed_id()).filter(|earlier| index <= *earlier + window)
        {
            Some(Invalid::Repeated(index, earlier))
        } else if self.unfinished().is_some() || !request.can_lead() {
            Some(Invalid::BrokenBundle(index))
        } else {
            self.charter
                .objection(request, &self.draft)?
                .map(|refusal| Invalid::Refused(index, refusal))
        })
    }

    fn call(&mut self, request: &Request, index: Index) -> Result<String, Failure> {
        if let Some(rules) = request.announces() {
            return Ok(Charter::announce(rules, &mut self.draft)?);
        }
        let (procedure, arguments) = (request.procedure(), request.arguments());
        let call = Call { caller: request.head().client, procedure, arguments };
        let (application, charter) = (self.application, &self.charter);
        let procedures = Procedures { application, modules: self.modules, charter };
        procedures.call(call, (&self.header, index), &mut self.draft, &mut self.used.fuel)
    }
}

/// The hash and the size of a write set.
fn summarise(writes: &BTreeMap<Key, Option<Value>>) -> (Digest, usize) {
    let entries: SmallVec<[_; 4]> = writes
        .iter()
        .map(|(key, value)| (Bytes::new(key), value.as_deref().map(Bytes::new)))
        .collect();
    let size =
        entries.iter().map(|(key, value)| key.len() + value.map_or(0, |value| value.len())).sum();
    (Digest::of(Tag::WriteSet, &entries[..]), size)
}
