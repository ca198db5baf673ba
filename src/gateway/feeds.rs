//! Committed transactions in order: in pages, and as server-sent events.

use super::bodies::{self, PIECE_BYTES, append_json};
use super::context::Gateway;
use super::problem::{Code, Problem, Response};
use super::receipts;
use crate::client::{Committed, Feed};
use crate::protocol::{Index, Receipt};
use actix_web::http::Method;
use actix_web::{HttpRequest, HttpResponse, web};
use futures_util::{FutureExt as _, StreamExt as _, stream};
use serde::{Deserialize, Serialize};
use std::convert::Infallible;
use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::yield_now;
use tokio::time::sleep;

const USUAL_PAGE: u64 = 100;
const MAX_PAGE: u64 = 1000;
/// A page ends with the transaction that takes it past this.
const MAX_PAGE_BYTES: usize = 4 << 20;
const KEEP_ALIVE: Duration = Duration::from_secs(10);

/// Each feed has a connection to a replica, and a few pieces of the chain in memory.
pub(super) struct Seats {
    pages: Arc<Semaphore>,
    streams: Arc<Semaphore>,
    most_streams: usize,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct PageOptions {
    from: Option<u64>,
    limit: Option<NonZeroU64>,
    #[serde(default)]
    receipts: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct WatchOptions {
    from: Option<u64>,
    #[serde(default)]
    receipts: bool,
}

#[derive(Serialize)]
struct Entry {
    #[serde(flatten)]
    committed: Committed,
    #[serde(skip_serializing_if = "Option::is_none")]
    receipt: Option<Receipt>,
}

struct Watcher {
    gateway: web::Data<Gateway>,
    feed: Feed,
    with_receipts: bool,
    _seat: OwnedSemaphorePermit,
}

impl Seats {
    /// Streams never end, and must leave room for calls and health checks.
    pub fn among(connections: usize) -> Seats {
        let (pages, most_streams) = (connections.div_ceil(64), connections / 8);
        let [pages, streams] = [pages, most_streams].map(|seats| Arc::new(Semaphore::new(seats)));
        Seats { pages, streams, most_streams }
    }

    pub fn open_streams(&self) -> usize {
        self.most_streams - self.streams.available_permits()
    }
}

impl Entry {
    async fn of(
        gateway: &Gateway,
        committed: Committed,
        with_receipt: bool,
    ) -> Result<Entry, Problem> {
        let receipt =
            if with_receipt { Some(receipts::of(gateway, &committed).await?) } else { None };
        Ok(Entry { committed, receipt })
    }
}

/// 0 and 1 stand for the service's first index.
fn start_at(gateway: &Gateway, from: u64) -> Result<Index, Problem> {
    let from = if from <= 1 { gateway.settings.lineage.first_index() } else { Index(from) };
    Ok(gateway.client.check_index(from).map(|()| from)?)
}

pub(super) async fn page(
    gateway: web::Data<Gateway>,
    options: web::Query<PageOptions>,
) -> Response {
    let (client, deadline) = (&gateway.client, gateway.deadline());
    let from = start_at(&gateway, options.from.unwrap_or(0))?;
    let seat = deadline.queue(gateway.seats.pages.clone().acquire_owned(), "pages").await?;
    let limit = options.limit.map_or(USUAL_PAGE, NonZeroU64::get).min(MAX_PAGE);
    let last = deadline.ask(client.level()).await?.min(from + (limit - 1));
    let mut feed = client.watch(from).until(last);
    let (mut pieces, mut piece) = (Vec::new(), br#"{"transactions":["#.to_vec());
    let (mut next, mut bytes) = (from, 0);
    let fill = async {
        while bytes + piece.len() <= MAX_PAGE_BYTES
            && let Some(committed) = feed.next().await.transpose()?
        {
            let entry = Entry::of(&gateway, committed, options.receipts).await?;
            piece.extend((next > from).then_some(b','));
            append_json(&mut piece, &entry);
            next = next + 1;
            if piece.len() >= PIECE_BYTES {
                bytes += piece.len();
                pieces.push(std::mem::take(&mut piece));
                yield_now().await;
            }
        }
        Ok::<_, Problem>(())
    };
    match deadline.ask(fill.map(Ok)).await {
        // A slow page is cut short, or it would fail again each time.
        Err(late) if next == from => return Err(late),
        Ok(Err(problem)) => return Err(problem),
        _ => piece.extend(format!(r#"],"next":{next}}}"#).bytes()),
    }
    pieces.push(piece);
    // The seat is taken until the caller has the last piece.
    Ok(bodies::in_pieces(pieces.into_iter().inspect(move |_| _ = &seat)))
}

pub(super) async fn watch(
    gateway: web::Data<Gateway>,
    options: web::Query<WatchOptions>,
    http: HttpRequest,
) -> Response {
    let last_seen = http.headers().get("last-event-id").filter(|id| !id.is_empty()).map(|id| {
        let index = String::from_utf8_lossy(id.as_bytes()).parse().map(Index);
        index.map_err(|error| Problem::malformed("Last-Event-ID is not an index", error))
    });
    let from = match last_seen.transpose()? {
        // A reader that resumes must miss nothing, even if it had seen nothing.
        Some(last) => Some(gateway.client.check_index(last + 1).map(|()| last + 1)?),
        None => options.from.map(|from| start_at(&gateway, from)).transpose()?,
    };
    let _seat = gateway.seats.streams.clone().try_acquire_owned().map_err(|_| {
        Problem::new(Code::Busy, "too many streams are open; try again later, or read pages")
    })?;
    // Asked in any case, so that a gateway which cannot read says so in the status.
    let level = gateway.deadline().ask(gateway.client.level()).await?;
    let mut response = HttpResponse::Ok();
    // Otherwise nginx holds events back until its buffer is full.
    response.content_type("text/event-stream").insert_header(("x-accel-buffering", "no"));
    if http.method() == Method::HEAD {
        return Ok(response.finish());
    }
    // With the id, a reader that is cut off before its first event still misses none.
    let opening = from.map_or_else(|| format!("id: {level}\n\n"), |_| ": watching\n\n".into());
    let feed = gateway.client.watch(from.unwrap_or(level + 1));
    let watcher = Watcher { gateway, feed, with_receipts: options.receipts, _seat };
    let events = stream::unfold(Some(watcher), |watcher| async {
        let (mut watcher, mut piece) = (watcher?, Vec::new());
        let Err(problem) = watcher.fill(&mut piece).await else {
            return Some((piece, Some(watcher)));
        };
        piece.extend(b"event: failure\n");
        append_data(&mut piece, &problem);
        Some((piece, None))
    });
    let pieces = stream::iter([opening.into_bytes()]).chain(events);
    Ok(response.streaming(pieces.map(|piece| Ok::<_, Infallible>(web::Bytes::from(piece)))))
}

fn append_data(piece: &mut Vec<u8>, data: &impl Serialize) {
    piece.extend(b"data: ");
    append_json(piece, data);
    piece.extend(b"\n\n");
}

impl Watcher {
    /// Waits for one event, and adds those at hand. Nothing is read ahead for a slow reader.
    async fn fill(&mut self, piece: &mut Vec<u8>) -> Result<(), Problem> {
        yield_now().await;
        let stopping = || Problem::new(Code::Unavailable, "the gateway is stopping");
        let mut next = tokio::select! {
            biased;
            () = self.gateway.stopping() => return Err(stopping()),
            next = self.feed.next() => Some(next.ok_or_else(stopping)?),
            () = sleep(KEEP_ALIVE) => None,
        };
        if next.is_none() {
            piece.extend(b": idle\n\n");
        }
        while let Some(committed) = next.take().transpose()? {
            let entry = Entry::of(&self.gateway, committed, self.with_receipts).await?;
            piece.extend(format!("id: {}\n", entry.committed.index()).bytes());
            append_data(piece, &entry);
            if piece.len() < PIECE_BYTES {
                next = self.feed.next().now_or_never().flatten();
            }
        }
        Ok(())
    }
}
