//! Sorting requests before they are ordered. Only execution knows what has run and who is listed.

use super::Execution;
use crate::actors::messages::{Origin, ToConsensus, ToLedger, ToNetwork, Verified};
use crate::actors::runtime::{Halt, Outbox};
use crate::execution::Screening;
use crate::protocol::{Refusal, Request};
use std::collections::BTreeMap;

impl Execution {
    pub(super) fn screen(
        &mut self,
        origin: Origin,
        mut requests: Verified<Vec<Request>>,
        out: &mut Outbox,
    ) -> Result<(), Halt> {
        let Some(running) = self.running() else {
            out.send(ToNetwork::Refuse(Refusal::Busy, requests.into_inner()));
            return Ok(());
        };
        let verdicts = running.executor.screen(&requests)?;
        answer(&requests, &verdicts, out);
        let mut verdicts = verdicts.into_iter();
        requests.retain(|_| verdicts.next() == Some(Screening::Fresh));
        match origin {
            _ if requests.is_empty() => {}
            Origin::Lookup => out.send(ToNetwork::Refuse(Refusal::NotFound, requests.into_inner())),
            Origin::Client => out.send(ToConsensus::Fresh { requests, forwarder: None }),
            Origin::Forwarded(backup) => {
                out.send(ToConsensus::Fresh { requests, forwarder: Some(backup) })
            }
        }
        Ok(())
    }

    pub(super) fn recheck(&mut self, requests: Vec<Request>, out: &mut Outbox) -> Result<(), Halt> {
        let verdicts = match self.running() {
            Some(running) => running.executor.screen(&requests)?,
            None => vec![Screening::Refused(Refusal::Busy); requests.len()],
        };
        answer(&requests, &verdicts, out);
        let stale =
            requests.iter().zip(verdicts).filter(|(_, verdict)| *verdict != Screening::Fresh);
        out.send(ToConsensus::Stale(stale.map(|(request, _)| request.clone()).collect()));
        Ok(())
    }
}

/// Sees that whoever waits for a request that will not be ordered learns why.
fn answer(requests: &[Request], verdicts: &[Screening], out: &mut Outbox) {
    let (mut ran, mut past, mut refused) =
        (Vec::new(), Vec::new(), BTreeMap::<Refusal, Vec<Request>>::new());
    for (request, verdict) in requests.iter().zip(verdicts) {
        match verdict {
            Screening::Fresh => {}
            Screening::Ran(index) => ran.push((*request.id(), *index)),
            Screening::Past => past.push(request.clone()),
            Screening::Refused(refusal) => {
                refused.entry(*refusal).or_default().push(request.clone())
            }
        }
    }
    if !ran.is_empty() {
        out.send(ToNetwork::Ran(ran));
    }
    if !past.is_empty() {
        out.send(ToLedger::Search(past));
    }
    refused
        .into_iter()
        .for_each(|(refusal, requests)| out.send(ToNetwork::Refuse(refusal, requests)));
}
