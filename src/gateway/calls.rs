//! The routes that run a procedure: for a signed request, for a call to sign, and for a query.

use super::bodies::{self, Body, PIECE_BYTES, append_json};
use super::context::{Deadline, Gateway};
use super::keys::{Keys, Signing};
use super::problem::{Code, Problem, Response};
use super::relay;
use crate::client::Answer;
use crate::crypto::{Digest, PublicKey, Tag};
use crate::protocol::limits::{MAX_PROCEDURE_BYTES, max_argument_bytes};
use crate::protocol::{
    Authenticator, CommitProof, DecodedReply, Handover, Header, Index, Lineage, Outcome, Receipt,
    Refusal, Request, RequestBody, RequestFile, Version,
};
use actix_web::{HttpRequest, HttpResponse, web};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

/// JSON may spell each byte of a proposal with six.
const MAX_REQUEST_FILE_BYTES: usize = 8 << 20;
const MAX_KEY_BYTES: usize = 255;

#[derive(Default, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Form {
    #[default]
    Receipts,
    Compact,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct SubmitOptions {
    #[serde(default)]
    form: Form,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct QueryOptions {
    #[serde(rename = "as")]
    caller: Option<PublicKey>,
}

/// A call has no options, and must not run if its caller thinks that it has.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct CallOptions {}

#[derive(Serialize)]
struct Replied {
    index: Index,
    #[serde(flatten)]
    reply: DecodedReply,
    #[serde(skip_serializing_if = "Option::is_none")]
    receipt: Option<Receipt>,
}

/// What the receipts of one request hold, less the request.
#[derive(Serialize)]
struct Compact<'a> {
    version: Version,
    index: Index,
    authenticator: Authenticator,
    outcomes: Vec<&'a Outcome>,
    flanks: &'a [Digest],
    header: Header,
    commit: CommitProof,
    handovers: Vec<Handover>,
}

pub(super) async fn submit(
    gateway: web::Data<Gateway>,
    options: web::Query<SubmitOptions>,
    http: HttpRequest,
    payload: web::Payload,
) -> Response {
    let body = bodies::read(&gateway, &http, payload, MAX_REQUEST_FILE_BYTES).await?;
    let RequestFile { request, .. } = serde_json::from_slice(&body.bytes)
        .map_err(|error| Problem::malformed("the body is not a signed request", error))?;
    let deadline = gateway.deadline();
    relay::screen(&gateway, &request, deadline).await?;
    let answer = relay::send(&gateway, request, deadline).await?;
    Ok(match options.form {
        Form::Compact => HttpResponse::Ok().json(compact(&answer)),
        Form::Receipts => receipts(&answer),
    })
}

fn compact(answer: &Answer) -> Compact<'_> {
    let Receipt { version, index, transaction, header, commit, handovers, .. } = answer.receipt();
    let outcomes = answer.ran().iter().map(|call| &call.outcome).collect();
    let (authenticator, flanks) = (transaction.request.authenticator(), answer.flanks());
    Compact { version, index, authenticator, outcomes, flanks, header, commit, handovers }
}

/// Each receipt repeats every handover, so a bundle's are never all in memory.
fn receipts(answer: &Answer) -> HttpResponse {
    let (mut calls, mut lead) = (answer.each(), &br#"{"receipts":["#[..]);
    let pieces = std::iter::from_fn(move || {
        let mut piece = Vec::new();
        while piece.len() < PIECE_BYTES
            && let Some(call) = calls.next()
        {
            piece.extend(std::mem::replace(&mut lead, b","));
            append_json(&mut piece, &call.receipt());
            piece.extend(if calls.len() == 0 { "]}" } else { "" }.bytes());
        }
        Some(piece).filter(|piece| !piece.is_empty())
    });
    bodies::in_pieces(pieces)
}

pub(super) async fn call(
    gateway: web::Data<Gateway>,
    procedure: web::Path<String>,
    _: web::Query<CallOptions>,
    http: HttpRequest,
    payload: web::Payload,
) -> Response {
    let keys = gateway.settings.keys.as_ref().ok_or_else(|| {
        let advice = "post a signed request to /v1/requests, or start it with --sign";
        Problem::new(Code::NotSigning, format!("this gateway signs nothing; {advice}"))
    })?;
    let body = bodies::read(&gateway, &http, payload, max_argument_bytes(&procedure)).await?;
    let (key, arguments) = (idempotency_key(&http)?, arguments(&procedure, &body)?);
    let deadline = gateway.deadline();
    let mut request = deadline.ask(gateway.client.sign(&procedure, arguments)).await?;
    if let Some(key) = key {
        request = first_under(key, request, keys, &gateway, deadline).await?;
    }
    let answer = relay::send(&gateway, request.clone(), deadline).await;
    let answer = answer.map_err(|problem| problem.about(request))?;
    let (reply, receipt) = (answer.reply().into(), Some(answer.receipt()));
    Ok(HttpResponse::Ok().json(Replied { index: answer.index(), reply, receipt }))
}

fn idempotency_key(http: &HttpRequest) -> Result<Option<&[u8]>, Problem> {
    let mut given = http.headers().get_all("idempotency-key").map(|key| key.as_bytes());
    match (given.next(), given.next()) {
        (key, None) if key.is_none_or(|key| (1..=MAX_KEY_BYTES).contains(&key.len())) => Ok(key),
        _ => Err(Problem::new(
            Code::Malformed,
            format!("give one Idempotency-Key, of 1 to {MAX_KEY_BYTES} bytes"),
        )),
    }
}

/// The request that `key` stands for, which is `fresh` if the key is new. It is never signed with another
/// `min_index`, not even once it has expired, so nothing under one key can run twice.
async fn first_under(
    key: &[u8],
    fresh: Request,
    keys: &Keys,
    gateway: &Gateway,
    deadline: Deadline<'_>,
) -> Result<Request, Problem> {
    let RequestBody { min_index, salt, .. } = *fresh.body();
    let claim = keys.claim(key, Signing { id: *fresh.id(), min_index, salt });
    let late = || Problem::new(Code::Unavailable, "the Idempotency-Key was not stored in time");
    let Signing { id, min_index, salt } = deadline.wait(claim).await.ok_or_else(late)??;
    if id == *fresh.id() {
        return Ok(fresh);
    }
    // The id covers the service and the signing key too.
    let body_for = |lineage: &Lineage| RequestBody {
        service: *lineage.service(),
        min_index,
        salt,
        ..fresh.body().clone()
    };
    let mut bodies = gateway.settings.lineage.generations().map(body_for);
    let first = bodies.find(|body| Digest::of(Tag::Request, body) == id).ok_or_else(|| {
        Problem::new(
            Code::KeyReused,
            "this Idempotency-Key was used with another procedure, body or signing key; give each call its own",
        )
    })?;
    let first = deadline
        .ask(async { Ok(gateway.client.key().apart(|key| first.try_sign(key)).await?) })
        .await?;
    if first.head().service != fresh.head().service {
        let how = "this Idempotency-Key stands for this answer's `request`, which was signed for an earlier service";
        return Err(Problem::inherited(how).about(first));
    }
    Ok(first)
}

pub(super) async fn query(
    gateway: web::Data<Gateway>,
    procedure: web::Path<String>,
    options: web::Query<QueryOptions>,
    http: HttpRequest,
    payload: web::Payload,
) -> Response {
    let body = bodies::read(&gateway, &http, payload, max_argument_bytes(&procedure)).await?;
    let (client, arguments) = (&gateway.client, arguments(&procedure, &body)?);
    let caller = options.caller.unwrap_or_else(|| client.key().public());
    let answer = gateway.deadline().ask(client.query_as(caller, &procedure, arguments)).await?;
    let reply = (&answer.reply).into();
    Ok(HttpResponse::Ok().json(Replied { index: answer.index, reply, receipt: None }))
}

/// The body as it came, if it is JSON. As on the command line, none stands for `{}`.
fn arguments<'a>(procedure: &str, body: &'a Body) -> Result<&'a str, Problem> {
    if procedure.len() > MAX_PROCEDURE_BYTES {
        return Err(Refusal::TooLarge.into());
    }
    let text = str::from_utf8(if body.bytes.is_empty() { b"{}" } else { &body.bytes })
        .map_err(|error| Problem::malformed("the arguments are not UTF-8", error))?;
    serde_json::from_str::<IgnoredAny>(text)
        .map_err(|error| Problem::malformed("the arguments are not JSON", error))?;
    Ok(text)
}
