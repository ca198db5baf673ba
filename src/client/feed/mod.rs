//! The feed: each committed transaction once, in order, verified against a commit certificate.

mod cursor;
mod debt;
mod link;
mod pieces;

pub use cursor::Cursor;
pub(crate) use pieces::{Pieces, Progress, pieces};

use super::{Client, ClientError, Overview};
use crate::crypto::PublicKey;
use crate::protocol::{Batch, DecodedTransaction, Header, Index, Refusal, Transaction};
use futures_util::{Stream, StreamExt as _, stream};
use serde::{Serialize, Serializer};
use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;
use tokio::time::{Instant, sleep};

/// How long the replicas get to say where the ledger ends, before a feed looks for its start.
const SURVEY_PATIENCE: Duration = Duration::from_secs(1);

/// A [`Stream`] of committed transactions, from [`Client::watch`].
///
/// It has a connection of its own, and holds a few pieces of the chain at most, however slowly it is
/// read. After an error it stays where it was, so it can be read on. Only
/// [`Forked`](ClientError::Forked) ends it.
///
/// ```no_run
/// # async fn example(client: iaccf::client::Client) -> Result<(), iaccf::client::ClientError> {
/// let mut feed = client.watch(client.level().await? + 1).procedure("kv.put");
/// while let Some(committed) = feed.next().await.transpose()? {
///     println!("{}: {}", committed.index(), committed.transaction().request.body().arguments);
/// }
/// # Ok(())
/// # }
/// ```
#[must_use = "a feed does nothing until it is read"]
pub struct Feed {
    /// `None` once the ledger has forked.
    chain: Option<Pieces>,
    batches: VecDeque<Arc<Batch>>,
    /// The first index of the batch after those taken so far.
    expected: Option<Index>,
    cursor: Index,
    until: Index,
    procedure: Option<String>,
    client: Option<PublicKey>,
}

/// A transaction that a quorum has committed. It serialises as a line of `iaccf watch`, and keeps its
/// whole batch in memory.
#[derive(Clone, Debug)]
pub struct Committed {
    batch: Arc<Batch>,
    position: usize,
}

impl Client {
    /// The transactions at `from` and after, as they commit. It needs the right to read. From 0 or 1,
    /// it starts with the service's first; in a successor, any other index before that ends the feed with
    /// [`ClientError::BeforeSuccession`].
    pub fn watch(&self, from: Index) -> Feed {
        let from = if from <= Index(1) { self.overview().lineage.first_index() } else { from };
        let start = stream::unfold(Some(self.clone()), move |client| async move {
            let client = client?;
            Some(match client.locate(from).await {
                Ok(cursor) => (pieces(client.clone(), client.overview().lineage, cursor), None),
                Err(error) => {
                    let again = client.check_index(from).is_ok().then_some(client);
                    (Box::pin(stream::iter([Progress::Failed(error)])) as Pieces, again)
                }
            })
        });
        Feed {
            chain: Some(Box::pin(start.flatten())),
            batches: VecDeque::new(),
            expected: None,
            cursor: from,
            until: Index(u64::MAX),
            procedure: None,
            client: None,
        }
    }

    /// The index of the newest committed transaction: no lower than that of any receipt given so far.
    /// Replicas of release 0.1.0 only say where they stand, which may be a moment behind.
    pub async fn level(&self) -> Result<Index, ClientError> {
        // Any query tells the index, and one that names no procedure costs least.
        match self.query_if_able("", "{}").await? {
            Some(answer) => Ok(answer.index),
            None => Ok(self.min_index().await? - 1),
        }
    }

    /// A place in the chain shortly before `from`, or before its end if it is not that long yet.
    async fn locate(&self, from: Index) -> Result<Cursor, ClientError> {
        self.check_index(from)?;
        let first = self.overview().lineage.first_index();
        let is_known = |overview: &Overview| from == first || overview.min_index.is_some();
        let deadline = Instant::now() + self.timeout();
        loop {
            let overview = self.wait_until(SURVEY_PATIENCE, is_known).await;
            let receipt = match overview.min_index.map_or(from, |next| next.min(from)) - 1 {
                earlier if earlier < first => return Ok(Cursor::after(overview.lineage.origin())),
                committed => self.receipt(committed).await,
            };
            match receipt {
                // Their reports were late, or most replicas lag behind them.
                Err(ClientError::Refused(Refusal::NotFound)) if Instant::now() < deadline => {
                    sleep(SURVEY_PATIENCE / 10).await
                }
                found => return Ok(Cursor::before(&found?.header)),
            }
        }
    }
}

impl Feed {
    /// Ends the feed once it is past `last`, whether or not the filters let that one through.
    pub fn until(self, last: Index) -> Feed {
        Feed { until: last, ..self }
    }

    /// Gives only the calls of this procedure. Filters are applied here, after verifying.
    pub fn procedure(self, name: impl Into<String>) -> Feed {
        Feed { procedure: Some(name.into()), ..self }
    }

    /// Gives only what this key signed.
    pub fn client(self, key: PublicKey) -> Feed {
        Feed { client: Some(key), ..self }
    }

    /// The first index that has been neither given nor filtered out. A feed from there goes on with
    /// no gap and no repeat.
    pub fn cursor(&self) -> Index {
        self.cursor
    }

    /// Waits for the next transaction. Cancelling this loses none.
    pub async fn next(&mut self) -> Option<Result<Committed, ClientError>> {
        std::future::poll_fn(|context| Pin::new(&mut *self).poll_next(context)).await
    }

    /// The next transaction at hand that the filters let through.
    fn next_at_hand(&mut self) -> Result<Option<Committed>, ClientError> {
        while let Some(batch) = self.batches.front().filter(|_| self.cursor <= self.until) {
            let header = batch.header();
            if self.expected.is_some_and(|expected| expected != header.first_index)
                || header.first_index > self.cursor
            {
                return Err(ClientError::Forked(header.seq));
            }
            if self.cursor >= header.next_index() {
                self.expected = Some(header.next_index());
                self.batches.pop_front();
                continue;
            }
            let position = (self.cursor.0 - header.first_index.0) as usize;
            let request = &batch.transactions()[position].request;
            self.cursor = self.cursor + 1;
            if self.procedure.as_ref().is_none_or(|procedure| procedure == request.procedure())
                && self.client.is_none_or(|client| client == request.head().client)
            {
                return Ok(Some(Committed { batch: batch.clone(), position }));
            }
        }
        Ok(None)
    }
}

impl Stream for Feed {
    type Item = Result<Committed, ClientError>;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<Self::Item>> {
        let feed = self.get_mut();
        let fork = loop {
            match feed.next_at_hand() {
                Ok(Some(committed)) => return Poll::Ready(Some(Ok(committed))),
                Ok(None) => {}
                Err(fork) => break fork,
            }
            let Some(chain) = feed.chain.as_mut().filter(|_| feed.cursor <= feed.until) else {
                return Poll::Ready(None);
            };
            match ready!(chain.poll_next_unpin(context)) {
                Some(Progress::Piece(piece)) => feed.batches.extend(piece.batches.iter().cloned()),
                Some(Progress::Fork(piece)) => {
                    break ClientError::Forked(piece.batches[0].header().seq);
                }
                Some(Progress::PassedOver(note)) => tracing::warn!("{note}"),
                Some(Progress::Failed(error)) => return Poll::Ready(Some(Err(error))),
                None => return Poll::Ready(None),
            }
        };
        (feed.chain, feed.batches) = (None, VecDeque::new());
        Poll::Ready(Some(Err(fork)))
    }
}

impl Committed {
    /// Where it ran. [`Client::receipt`] takes this.
    pub fn index(&self) -> Index {
        self.header().first_index + self.position as u64
    }

    /// The request and its outcome.
    pub fn transaction(&self) -> &Transaction {
        &self.batch.transactions()[self.position]
    }

    /// The header of its batch, which has the agreed time.
    pub fn header(&self) -> &Header {
        self.batch.header()
    }

    pub(crate) fn batch(&self) -> &Batch {
        &self.batch
    }
}

impl Serialize for Committed {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let decoded = DecodedTransaction::new(self.index(), self.transaction());
        decoded.at(self.header().time).serialize(serializer)
    }
}
