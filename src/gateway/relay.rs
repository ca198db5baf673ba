//! Sending a signed request on. All callers share one connection to each replica, and so its limits;
//! whatever could use those up at no cost is refused or held back here.

use super::context::{Deadline, Gateway};
use super::problem::{Code, Problem};
use crate::client::{Answer, Client, ClientError, Overview};
use crate::protocol::{Index, Refusal, Request};
use std::time::Duration;

/// Of the 16,384 calls that a connection may have in flight. The rest is enough for a single call or a
/// query from every caller, so those never wait behind bundles.
pub(super) const BUNDLED_CALLS: usize = 12_288;

/// Checks what a caller signed, and waits until it could run.
pub(super) async fn screen(
    gateway: &Gateway,
    request: &Request,
    deadline: Deadline<'_>,
) -> Result<(), Problem> {
    let client = &gateway.client;
    if request.position().is_some() {
        return Err(Refusal::BadBundle.into());
    }
    if gateway.settings.lineage.descent_from(&request.head().service).is_some() {
        return Err(Problem::inherited("the request was signed for an earlier service"));
    }
    request.check_form(gateway.settings.lineage.service())?;
    // After one bad signature, a replica takes only 16 requests at a time from that connection.
    if !request.claim().holds() {
        return Err(Refusal::BadSignature.into());
    }
    let known = deadline.ask(client.min_index()).await?;
    // A replica of release 0.1.0 hangs up on an announcement, so not just anyone may send one.
    if request.announces().is_some() {
        let lineage = client.overview().lineage;
        let mut members = lineage.current().configuration.members.iter();
        if !members.any(|member| member.key == request.head().client) {
            return Err(Problem::new(Code::Unlisted, "only a member may announce rules"));
        }
    }
    if request.is_bundle() && !deadline.ask(async { Ok(client.has_bundles().await) }).await? {
        return Err(Refusal::NoBundles.into());
    }
    let min_index = request.head().min_index;
    if min_index > known && deadline.wait(reach(client, min_index)).await.is_none() {
        let advice = "this attempt sent nothing, so send the request again later";
        let problem =
            format!("the ledger is not known to have reached index {min_index}; {advice}");
        return Err(Problem::new(Code::Ahead, problem));
    }
    Ok(())
}

/// Waits until a request could run at `index`. At the replicas it would take up room until then.
async fn reach(client: &Client, index: Index) {
    let is_reported = |overview: &Overview| overview.min_index >= Some(index);
    // Reports lag behind what a caller learns through another gateway, and a query does not.
    let is_level = async { client.level().await.is_ok_and(|level| level + 1 >= index) };
    tokio::select! {
        _ = client.wait_until(Duration::MAX, is_reported) => {}
        true = is_level => {}
    }
}

/// Sends a request that is known to be good. A replica's "busy" only delays it, since it may run anyway.
pub(super) async fn send(
    gateway: &Gateway,
    request: Request,
    deadline: Deadline<'_>,
) -> Result<Answer, Problem> {
    let bundled = if request.is_bundle() { request.calls() as u32 } else { 0 };
    let _room = match bundled {
        0 => None,
        calls => Some(deadline.queue(gateway.bundled.acquire_many(calls), "bundles").await?),
    };
    let submitted = deadline.ask(gateway.client.send(request)).await?;
    match deadline.wait(submitted.answer()).await {
        Some(Ok(answer)) => {
            gateway.metrics.calls.inc_by(answer.ran().len() as u64);
            Ok(answer)
        }
        Some(Err(ClientError::Refused(refusal))) if refusal != Refusal::Busy => Err(refusal.into()),
        _ => Err(Problem::new(
            Code::OutcomeUnknown,
            format!(
                "no answer in time ({}), so the request may or may not run. To find out, post the same signed request to /v1/requests, or repeat a call that has an Idempotency-Key; neither can run it twice",
                gateway.trouble()
            ),
        )),
    }
}
