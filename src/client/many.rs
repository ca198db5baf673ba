//! Many calls under one signature.

use super::{Answer, Client, ClientError};
use crate::protocol::limits::{
    MAX_ARGUMENT_BYTES, MAX_BUNDLE_BYTES, MAX_BUNDLE_CALLS, MAX_PROCEDURE_BYTES,
};
use crate::protocol::{Calls, Feature, Index, Refusal, Request, governs};
use std::time::Duration;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

/// How long replicas get to say which rules are in force.
const RULES_PATIENCE: Duration = Duration::from_secs(1);
const RULES_PAUSE: Duration = Duration::from_millis(25);
/// A service without bundles is asked again after this long, in case it has moved to rules with them.
const ASK_AGAIN: Duration = Duration::from_secs(10);

/// Whether the service has bundles, and when that was learnt.
#[derive(Default)]
pub(super) struct Support(Mutex<Option<(bool, Instant)>>);

/// [`Client::call_many`] stopped early.
#[derive(Clone, Debug, thiserror::Error)]
#[error("after {} calls: {error}", answers.len())]
#[non_exhaustive]
pub struct Interrupted {
    /// Of the first calls, which ran.
    pub answers: Vec<Answer>,
    /// Holds the next [`calls`](Request::calls), if they were sent. After a timeout, [submit](Client::submit)
    /// it again to learn their outcomes. No later call was sent.
    pub unanswered: Option<Request>,
    /// Why it stopped.
    pub error: ClientError,
}

/// Whether a call can go in a bundle. One that is too large must not get its neighbours refused.
pub(super) fn can_share(procedure: &str, arguments: &str) -> bool {
    !governs(procedure)
        && procedure.len() <= MAX_PROCEDURE_BYTES
        && arguments.len() <= MAX_ARGUMENT_BYTES
}

/// How many calls to offer next, after `ran` of the last request's ran. The ledger keeps a bundle whole,
/// so costly calls go in small ones.
pub(crate) fn next_size(ran: usize) -> usize {
    (2 * ran).min(MAX_BUNDLE_CALLS)
}

impl Client {
    /// Makes `calls`, each a procedure and its arguments, in order and in as few bundles as it can.
    /// Each has its own index, outcome and receipt, and an error outcome does not stop the rest.
    pub async fn call_many(
        &self,
        calls: &[(impl AsRef<str>, impl AsRef<str>)],
    ) -> Result<Vec<Answer>, Interrupted> {
        let (mut answers, mut most) = (Vec::with_capacity(calls.len()), MAX_BUNDLE_CALLS);
        while let rest @ [_, ..] = &calls[answers.len()..] {
            let request = match self.sign_many(&rest[..most.min(rest.len())]).await {
                Ok(request) => request,
                Err(error) => return Err(Interrupted { answers, unanswered: None, error }),
            };
            let ran = match self.submit(request.clone()).await {
                Ok(answer) => answer.each(),
                Err(error) => {
                    return Err(Interrupted { answers, unanswered: Some(request), error });
                }
            };
            most = next_size(if ran.len() < request.calls() { ran.len() } else { most });
            answers.extend(ran);
        }
        Ok(answers)
    }

    /// Signs as many of the first `calls` as one request can hold; its [`calls`](Request::calls) says how
    /// many. That is one for a governance call, and on a service whose rules have no bundles.
    pub async fn sign_many(
        &self,
        calls: &[(impl AsRef<str>, impl AsRef<str>)],
    ) -> Result<Request, ClientError> {
        self.sign_many_at(calls, Index(0)).await
    }

    /// The same, to run at `earliest` or later.
    pub(crate) async fn sign_many_at(
        &self,
        calls: &[(impl AsRef<str>, impl AsRef<str>)],
        earliest: Index,
    ) -> Result<Request, ClientError> {
        let (procedure, arguments) =
            calls.first().ok_or(ClientError::Refused(Refusal::BadBundle))?;
        let (min_index, mut bytes) = (self.min_index().await?.max(earliest), 0);
        let fitting = calls.iter().take(MAX_BUNDLE_CALLS).take_while(|(procedure, arguments)| {
            bytes += procedure.as_ref().len() + arguments.as_ref().len();
            bytes <= MAX_BUNDLE_BYTES && can_share(procedure.as_ref(), arguments.as_ref())
        });
        let fitting = &calls[..fitting.count()];
        if fitting.len() < 2 || !self.has_bundles().await {
            return self.sign_at(procedure.as_ref(), arguments.as_ref(), min_index).await;
        }
        let (head, calls) =
            (self.body("", "", min_index), Calls::new(fitting).map_err(ClientError::Refused)?);
        Ok(self.key().apart(|key| Request::try_bundle(head, calls, key)).await?)
    }

    /// Asked beforehand, since a bundle that was refused can still run, and so must not be signed anew.
    pub(crate) async fn has_bundles(&self) -> bool {
        let deadline = Instant::now() + self.timeout();
        let mut known = self.support().0.lock().await;
        while !known.is_some_and(|(has, at)| has || at.elapsed() < ASK_AGAIN) {
            // A replica that is slow, or still starting, does not say.
            match self.releases(RULES_PATIENCE).await.rules {
                Some(rules) => {
                    return known.insert((rules.have(Feature::Bundles), Instant::now())).0;
                }
                None if Instant::now() >= deadline => break,
                None => sleep(RULES_PAUSE).await,
            }
        }
        known.is_some_and(|(has, _)| has)
    }
}
