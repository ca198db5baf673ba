//! Checking clients' signatures. That is most of a replica's work, so chores do it.

use super::recent::Recent;
use crate::crypto::{Claim, Digest};
use crate::protocol::{Refusal, Request};
use crate::signatures::SignatureCheck;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// Shared by the verifier's chores.
pub(super) struct RequestJudge {
    service: Digest,
    check: Arc<dyn SignatureCheck>,
    /// Digests of requests, which come again in retries and fetches.
    good: Mutex<Recent<Digest>>,
}

impl RequestJudge {
    pub fn new(service: Digest, check: Arc<dyn SignatureCheck>) -> RequestJudge {
        RequestJudge { service, check, good: Mutex::new(Recent::new(14_000)) }
    }

    /// Checks the form and the signature of each request.
    pub fn each(&self, requests: &[Request]) -> Vec<Result<(), Refusal>> {
        let mut verdicts: Vec<_> =
            requests.iter().map(|request| request.check_form(&self.service)).collect();
        let (fresh, claims) = self.fresh(requests, |at| verdicts[at].is_ok());
        let holding = self.check.verify(&claims);
        let mut good = self.good();
        for (at, holds) in fresh.into_iter().zip(holding) {
            if holds {
                good.insert(*requests[at].digest())
            } else {
                verdicts[at] = Err(Refusal::BadSignature)
            }
        }
        verdicts
    }

    /// Whether all are good. Unlike finding out which are, this is no slower when some are bad.
    pub fn all(&self, requests: &[Request]) -> bool {
        let (fresh, claims) = self.fresh(requests, |_| true);
        let formed = fresh.iter().all(|at| requests[*at].check_form(&self.service).is_ok());
        let all_good = formed && self.check.all_hold(&claims);
        let mut good = self.good();
        fresh.into_iter().filter(|_| all_good).for_each(|at| good.insert(*requests[at].digest()));
        all_good
    }

    /// The positions and signatures of the `wanted` requests that are not known to be good.
    fn fresh(
        &self,
        requests: &[Request],
        wanted: impl Fn(usize) -> bool,
    ) -> (Vec<usize>, Vec<Claim>) {
        let good = self.good();
        let fresh: Vec<usize> = (0..requests.len())
            .filter(|at| wanted(*at) && !good.contains(requests[*at].digest()))
            .collect();
        let claims = fresh.iter().map(|at| requests[*at].claim()).collect();
        (fresh, claims)
    }

    fn good(&self) -> MutexGuard<'_, Recent<Digest>> {
        self.good.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
