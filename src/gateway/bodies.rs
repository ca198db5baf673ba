//! Taking in callers' bodies and giving out long ones, in bounded memory and time.

use super::context::Gateway;
use super::problem::{Code, Problem};
use actix_web::http::header::{self, ContentType};
use actix_web::{HttpRequest, HttpResponse, web};
use futures_util::{StreamExt as _, stream};
use serde::Serialize;
use std::convert::Infallible;
use tokio::sync::{Semaphore, SemaphorePermit};

/// So much of each body needs no room, so that large ones cannot keep small ones out.
const FREE_BYTES: usize = 64 << 10;
const SHARED_BYTES: usize = 128 << 20;
/// Long answers are made in pieces of about this size, each once the caller has taken the last.
pub(super) const PIECE_BYTES: usize = 64 << 10;

/// A permit for each byte.
pub(super) struct BodyRoom(Semaphore);

/// It holds its room until it is dropped, which should be when its request is answered.
pub(super) struct Body<'a> {
    pub bytes: Vec<u8>,
    _room: Vec<SemaphorePermit<'a>>,
}

impl Default for BodyRoom {
    fn default() -> BodyRoom {
        BodyRoom(Semaphore::new(SHARED_BYTES))
    }
}

/// Room is taken as the bytes come, so a sender holds none by merely announcing them.
pub(super) async fn read<'a>(
    gateway: &'a Gateway,
    request: &HttpRequest,
    mut payload: web::Payload,
    limit: usize,
) -> Result<Body<'a>, Problem> {
    let too_large =
        || Problem::new(Code::TooLarge, format!("this body may have {limit} bytes at most"));
    let announced = request.headers().get(header::CONTENT_LENGTH);
    if announced.and_then(|length| length.to_str().ok()?.parse().ok()) > Some(limit as u64) {
        return Err(too_large());
    }
    let gather = async {
        let (mut bytes, mut room) = (Vec::new(), Vec::new());
        while let Some(piece) = payload.next().await {
            let piece = piece.map_err(|error| Problem::malformed("the body is broken", error))?;
            if bytes.len() + piece.len() > limit {
                return Err(too_large());
            }
            while bytes.len() + piece.len() > FREE_BYTES * (1 + room.len()) {
                room.push(gateway.bodies.0.try_acquire_many(FREE_BYTES as u32).map_err(|_| {
                    Problem::new(Code::Busy, "too many large bodies are under way; try again later")
                })?);
            }
            bytes.extend_from_slice(&piece);
        }
        Ok(Body { bytes, _room: room })
    };
    gateway.deadline().wait(gather).await.unwrap_or_else(|| {
        Err(match gateway.is_stopping() {
            true => Problem::new(Code::Unavailable, gateway.trouble()),
            false => Problem::new(
                Code::SlowBody,
                format!("the whole body must arrive within {:?}", gateway.client.timeout()),
            ),
        })
    })
}

pub(super) fn append_json(text: &mut Vec<u8>, value: &impl Serialize) {
    serde_json::to_writer(text, value).expect("answers have string keys");
}

/// A JSON answer that is made only as fast as it is read, and lets other callers in between its pieces.
pub(super) fn in_pieces(mut pieces: impl Iterator<Item = Vec<u8>> + 'static) -> HttpResponse {
    let mut response = HttpResponse::Ok();
    response.content_type(ContentType::json());
    let first = pieces.next().unwrap_or_default();
    let Some(second) = pieces.next() else { return response.body(first) };
    response.streaming(stream::iter([first, second].into_iter().chain(pieces)).then(
        |piece| async {
            tokio::task::yield_now().await;
            Ok::<_, Infallible>(web::Bytes::from(piece))
        },
    ))
}
