//! The committed chain, piece by piece, from one replica at a time.

use super::Cursor;
use super::debt::Debt;
use super::link::{Arrival, Link};
use crate::client::{Client, ClientError, Overview};
use crate::crypto::{PublicKey, random_bytes};
use crate::net::{ChainPiece, ClientMessage, Endpoint, PushedPiece, ServerMessage};
use crate::protocol::{Lineage, Refusal, Replica};
use futures_util::stream::{self, FuturesUnordered};
use futures_util::{Stream, StreamExt as _};
use std::collections::BTreeSet;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{Instant, sleep, timeout};

/// How often a reader that waits looks at what the replicas have claimed. That sends nothing.
const TICK: Duration = Duration::from_millis(100);
/// Between two sources. It doubles while no piece comes.
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);
const WITNESS_PATIENCE: Duration = Duration::from_secs(5);

/// What comes of following the chain.
pub(crate) enum Progress {
    /// The next batches, verified.
    Piece(Arc<ChainPiece>),
    /// A quorum committed these batches on top of others than the reader has.
    Fork(Arc<ChainPiece>),
    /// Why a replica was left for the next, if it did worse than to be down or slow.
    PassedOver(String),
    /// No replica will serve, or none has for the client's timeout. It keeps trying.
    Failed(ClientError),
}

pub(crate) type Pieces = Pin<Box<dyn Stream<Item = Progress> + Send + Sync>>;

/// Follows the chain from `cursor` without end, knowing the handovers of `lineage` and the client's.
/// While nobody waits for it, it only receives the few pieces that are under way.
pub(crate) fn pieces(client: Client, lineage: Lineage, cursor: Cursor) -> Pieces {
    let reader = Reader {
        endpoint: Endpoint::of(client.key(), *lineage.service()),
        client,
        lineage,
        cursor,
        source: None,
        // Readers start at different replicas, to share the work out.
        turn: u16::from_le_bytes(random_bytes()).into(),
        pause: Duration::ZERO,
        debt: Debt::default(),
        unserved: Duration::ZERO,
        last_trouble: String::new(),
        refusers: BTreeSet::new(),
        has_warned: false,
    };
    Box::pin(stream::unfold(reader, |mut reader| async { Some((reader.next().await, reader)) }))
}

struct Reader {
    client: Client,
    endpoint: Endpoint,
    /// The client's, or a little ahead of it.
    lineage: Lineage,
    cursor: Cursor,
    source: Option<Source>,
    turn: usize,
    pause: Duration,
    debt: Debt,
    /// How long it has waited with no connection or no quorum, or for a batch that a correct replica has.
    unserved: Duration,
    last_trouble: String,
    /// The replicas that have denied the right to read since the last piece.
    refusers: BTreeSet<PublicKey>,
    /// Of a replica that cannot push.
    has_warned: bool,
}

struct Source {
    replica: Replica,
    link: Link,
    is_connected: bool,
}

impl Reader {
    async fn next(&mut self) -> Progress {
        loop {
            let began = Instant::now();
            let mut source = match self.source.take() {
                Some(source) => source,
                None => self.next_source().await,
            };
            let arrival = timeout(TICK, source.link.next()).await;
            let overview = self.client.overview();
            if overview.lineage.current().number >= self.lineage.current().number {
                self.lineage = overview.lineage.clone();
            }
            // Any longer, and it is the reader that was away.
            let waited = began.elapsed().min(TICK + LONGEST_PAUSE);
            let is_overdue = self.debt.add(waited, self.cursor.seq, &overview);
            let is_idle =
                source.is_connected && has_quorum(&overview) && !self.debt.is_owed(self.cursor.seq);
            self.unserved =
                if is_idle && arrival.is_err() { Duration::ZERO } else { self.unserved + waited };
            let (progress, stays) = match arrival {
                Ok(Some(arrival)) => self.on_arrival(arrival, &mut source).await,
                Ok(None) => return Progress::Failed(ClientError::Stopped),
                Err(_) => (None, true),
            };
            if is_overdue {
                self.last_trouble = format!("{} sent nothing in time", source.replica.name);
            }
            let configuration = &self.lineage.current().configuration;
            let in_office = configuration.replica_id(&source.replica.key).is_some();
            self.source = (stays && in_office && !is_overdue).then_some(source);
            if let Some(progress) = progress.or_else(|| self.time_out(&overview)) {
                return progress;
            }
        }
    }

    /// The next replica in turn that is not known to be down, if there is one.
    async fn next_source(&mut self) -> Source {
        if !self.pause.is_zero() {
            sleep(self.pause).await;
        }
        self.pause = (2 * self.pause).clamp(FIRST_PAUSE, LONGEST_PAUSE);
        self.debt.start_turn();
        let (replicas, known) =
            (&self.lineage.current().configuration.replicas, self.client.overview().replicas);
        let at = |turn: usize| &replicas[turn % replicas.len()];
        let may_be_up = |turn: &usize| known.get(&at(*turn).key).is_none_or(Result::is_ok);
        self.turn += 1;
        self.turn = (self.turn..).take(replicas.len()).find(may_be_up).unwrap_or(self.turn);
        let replica = at(self.turn).clone();
        let link = Link::open(self.endpoint.clone(), replica.clone(), self.cursor.seq);
        Source { replica, link, is_connected: false }
    }

    /// What there is to tell, and whether the source may go on.
    async fn on_arrival(
        &mut self,
        arrival: Arrival,
        source: &mut Source,
    ) -> (Option<Progress>, bool) {
        let Replica { name, key, .. } = &source.replica;
        match arrival {
            Arrival::Connected(pushes) => {
                source.is_connected = true;
                if !pushes && !std::mem::replace(&mut self.has_warned, true) {
                    tracing::warn!(
                        "{name} runs release 0.1.0, which cannot push, so it is asked for new transactions ten times a second"
                    );
                }
                return (None, true);
            }
            Arrival::Piece(pushed) => match self.take(pushed, key).await {
                Ok(progress) => {
                    let follows = matches!(progress, Progress::Piece(_));
                    return (Some(progress), follows);
                }
                Err(reason) => {
                    self.last_trouble = format!("{name} was passed over: {reason}");
                    let timed_out = self.time_out(&self.client.overview());
                    let passed_over = Progress::PassedOver(self.last_trouble.clone());
                    return (timed_out.or(Some(passed_over)), false);
                }
            },
            Arrival::Refused(refusal) => {
                self.last_trouble = format!("{name} says that {refusal}");
                let configuration = &self.lineage.current().configuration;
                self.refusers.extend((refusal == Refusal::Unlisted).then_some(*key));
                self.refusers.retain(|key| configuration.replica_id(key).is_some());
                if self.refusers.len() >= Refusal::Unlisted.witnesses(configuration) {
                    self.refusers.clear();
                    return (
                        Some(Progress::Failed(ClientError::Refused(Refusal::Unlisted))),
                        false,
                    );
                }
            }
            Arrival::Lost(error) => self.last_trouble = format!("{name}: {error}"),
        }
        (None, false)
    }

    /// A piece is checked only when it is wanted, and so against every handover known by then.
    async fn take(&mut self, pushed: PushedPiece, from: &PublicKey) -> Result<Progress, String> {
        let held = self.lineage.current().number;
        let checked = self.cursor.check(&pushed, &mut self.lineage);
        if self.lineage.current().number > held {
            self.client.learn(self.lineage.handovers_to(u64::MAX)).await;
        }
        let checked = checked.map_err(|reason| format!("in the batches that it sent, {reason}"))?;
        if !self.is_witnessed(&pushed.piece, from, checked.witnesses).await {
            return Err("too few replicas confirm its batches of an ended configuration".into());
        }
        if !checked.follows {
            return Ok(Progress::Fork(pushed.piece));
        }
        (self.cursor, self.pause, self.unserved) = (checked.end, Duration::ZERO, Duration::ZERO);
        self.refusers.clear();
        Ok(Progress::Piece(pushed.piece))
    }

    /// Whether `needed` current replicas have committed the last batch of what `sender` sent.
    async fn is_witnessed(&self, piece: &ChainPiece, sender: &PublicKey, needed: usize) -> bool {
        let Some(last) = piece.batches.last().filter(|_| needed > 0) else { return true };
        let confirms = |key: PublicKey| async move {
            let question = ClientMessage::FetchChain(last.header().seq - 1);
            key == *sender
                || matches!(
                    self.client.ask(key, question, WITNESS_PATIENCE).await,
                    Some(ServerMessage::Chain(_, Ok(theirs)))
                        if theirs.batches.first().is_some_and(|first| first.id() == last.id())
                )
        };
        let replicas = &self.lineage.current().configuration.replicas;
        let mut answers: FuturesUnordered<_> =
            replicas.iter().map(|replica| replica.key).map(confirms).collect();
        let mut witnesses = 0;
        while witnesses < needed
            && let Some(confirmed) = answers.next().await
        {
            witnesses += usize::from(confirmed);
        }
        witnesses >= needed
    }

    fn time_out(&mut self, overview: &Overview) -> Option<Progress> {
        if self.unserved < self.client.timeout() {
            return None;
        }
        self.unserved = Duration::ZERO;
        let trouble =
            if has_quorum(overview) { self.last_trouble.clone() } else { overview.trouble() };
        Some(Progress::Failed(ClientError::NoQuorum(trouble)))
    }
}

/// Without one, silence does not show that nothing has committed.
fn has_quorum(overview: &Overview) -> bool {
    let answering = overview.current().filter(|(_, status)| status.is_some_and(Result::is_ok));
    answering.count() >= overview.lineage.current().configuration.quorum()
}
