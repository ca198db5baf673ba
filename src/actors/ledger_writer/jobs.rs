//! Reads for execution, peers and clients.

use super::LedgerWriter;
use super::package::Packing;
use super::search::{MAX_SEARCHES, Search};
use crate::actors::messages::{ConnectionId, Millis, Probe, ReadFrom, ToExecution, ToNetwork};
use crate::actors::runtime::{Outbox, Work};
use crate::crypto::{Digest, PublicKey};
use crate::ledger::{Ledger, LedgerError};
use crate::net::{
    ChainPiece, ClientMessage, MAX_FRAME_BYTES, MAX_PIECE_BATCHES, PeerMessage, PushedPiece,
    ServerMessage,
};
use crate::protocol::{Batch, BatchId, BatchRef, Index, Refusal, SeqNo, Tail};
use std::collections::BTreeSet;
use std::sync::Arc;

/// Waiting queries, in all and from one requester. Further ones are answered "busy".
const MAX_QUERIES: usize = 1024;
const MAX_QUERIES_EACH: usize = 16;
const MAX_PACKAGES: usize = 8;
/// Waiting announcements. Further ones are dropped, and their clients retry.
const MAX_ANNOUNCEMENTS: usize = 1 << 16;
/// A piece of the chain ends with the batch that takes it to this size.
const PIECE_BYTES: usize = 1 << 20;

pub(super) enum Job {
    Read(u64, ReadFrom),
    Chain(PublicKey, SeqNo),
    Batch(PublicKey, SeqNo, BatchId),
    Client(ConnectionId, ClientMessage),
    Feed(SeqNo),
    Package(Box<Packing>),
    Probe(Option<Probe<Ledger>>),
    Announce(BTreeSet<Index>),
    Search(Search),
}

impl LedgerWriter {
    pub(super) fn queue_query(&mut self, job: Job, out: &mut Outbox) {
        if has_room(self.jobs.iter(), &job) { self.jobs.push_back(job) } else { job.give_up(out) }
    }

    /// Queues a job for the cold folder. Those have limits of their own, so that a slow folder takes
    /// no room from other reads.
    pub(super) fn queue_cold(&mut self, job: Job, now: Millis, out: &mut Outbox) {
        match self.history.as_mut().filter(|history| has_room(history.waiting(), &job)) {
            Some(history) => history.queue(job, now),
            None => self.abandon(job, out),
        }
    }

    /// Gives a job up. Execution asks only once, so its newest read is kept for another try.
    pub(super) fn abandon(&mut self, job: Job, out: &mut Outbox) {
        match job {
            Job::Read(number, _) if number == self.newest_read => self.parked = Some(job),
            _ => job.give_up(out),
        }
    }

    pub(super) fn queue_announcement(&mut self, indices: Vec<Index>) {
        match self.jobs.iter_mut().find(|job| matches!(job, Job::Announce(_))) {
            Some(Job::Announce(waiting)) if waiting.len() < MAX_ANNOUNCEMENTS => {
                waiting.extend(indices)
            }
            Some(_) => {}
            None => self.jobs.push_back(Job::Announce(indices.into_iter().collect())),
        }
    }
}

fn has_room<'a>(waiting: impl Iterator<Item = &'a Job>, job: &Job) -> bool {
    let (all, own) = waiting.fold((0, 0), |(all, own), other| {
        (all + 1, own + usize::from(job.shares_requester(other)))
    });
    let most = match job {
        Job::Package(_) => MAX_PACKAGES,
        Job::Search(_) => MAX_SEARCHES,
        Job::Announce(_) => 1,
        _ => MAX_QUERIES_EACH,
    };
    all < MAX_QUERIES && own < most
}

impl Job {
    /// Reads one batch or one piece.
    pub fn step(&mut self, ledger: &Ledger, out: &mut Outbox) -> Result<Work, LedgerError> {
        match self {
            Job::Read(number, from) => out
                .send(ToExecution::Batches(*number, read_piece(ledger, start_of(ledger, *from)?)?)),
            Job::Chain(peer, after) => {
                if let Some(piece) = chain_after(ledger, *after)? {
                    let anchor = anchor_of(ledger, &piece)?;
                    let anchor = anchor.map(|(last, path)| PeerMessage::Anchor(last, path));
                    let messages = anchor.into_iter().chain([PeerMessage::Chain(piece)]);
                    messages.for_each(|message| out.send_to(*peer, message));
                }
            }
            Job::Batch(peer, seq, id) => ledger
                .find(*seq, id)?
                .into_iter()
                .for_each(|batch| out.send_to(*peer, PeerMessage::Batch(Arc::new(batch)))),
            Job::Client(client, query) => answer(ledger, query)?
                .into_iter()
                .for_each(|answer| out.send(ToNetwork::ToClient(*client, answer))),
            Job::Feed(after) => out.send(ToNetwork::Feed(*after, push_after(ledger, *after)?)),
            Job::Package(packing) => return packing.step(ledger, out),
            Job::Probe(probe) => probe.take().into_iter().for_each(|probe| probe.run(ledger)),
            Job::Announce(indices) => return announce(ledger, indices, out),
            Job::Search(search) => return search.step(ledger, out),
        }
        Ok(Work::Done)
    }

    /// Tells a client to try again or elsewhere. Peers time out by themselves.
    pub fn give_up(&self, out: &mut Outbox) {
        match self {
            Job::Client(client, query) => query
                .refused(Refusal::Busy)
                .into_iter()
                .for_each(|refusal| out.send(ToNetwork::ToClient(*client, refusal))),
            Job::Feed(after) => out.send(ToNetwork::Feed(*after, None)),
            Job::Package(packing) => packing.reply(Err(Refusal::Busy), out),
            Job::Search(search) => search.refuse(Refusal::Busy, out),
            Job::Read(..) | Job::Chain(..) | Job::Batch(..) | Job::Announce(_) | Job::Probe(_) => {}
        }
    }

    fn shares_requester(&self, other: &Job) -> bool {
        match (self, other) {
            (
                Job::Chain(one, _) | Job::Batch(one, ..),
                Job::Chain(other, _) | Job::Batch(other, ..),
            ) => one == other,
            (Job::Client(one, _), Job::Client(other, _)) => one == other,
            (Job::Package(_), Job::Package(_))
            | (Job::Probe(_), Job::Probe(_))
            | (Job::Search(_), Job::Search(_))
            | (Job::Announce(_), Job::Announce(_))
            | (Job::Feed(_), Job::Feed(_)) => true,
            _ => false,
        }
    }
}

fn start_of(ledger: &Ledger, from: ReadFrom) -> Result<SeqNo, LedgerError> {
    let end = match from {
        ReadFrom::Batch(seq) => return Ok(seq),
        ReadFrom::WindowOf(end) => end,
    };
    let next_index =
        ledger.batch(end)?.map(|batch| batch.header().next_index()).unwrap_or_default();
    let lineage = ledger.lineage();
    let oldest =
        (next_index - lineage.genesis().parameters.request_window).max(lineage.first_index());
    Ok(ledger.seq_of(oldest)?.map_or(end, |seq| seq.min(end)))
}

fn read_piece(ledger: &Ledger, start: SeqNo) -> Result<Vec<Arc<Batch>>, LedgerError> {
    let (mut batches, mut bytes) = (Vec::new(), 0);
    while bytes < PIECE_BYTES
        && batches.len() < MAX_PIECE_BATCHES
        && let Some(batch) = ledger.batch(start + batches.len() as u64)?
    {
        bytes += bcs::serialized_size(batch.evidence()).unwrap_or(0) + batch.size();
        // A cheating quorum's batch can all but fill a frame.
        if bytes > MAX_FRAME_BYTES / 2 && !batches.is_empty() {
            break;
        }
        batches.push(Arc::new(batch));
    }
    Ok(batches)
}

fn chain_after(ledger: &Ledger, after: SeqNo) -> Result<Option<Arc<ChainPiece>>, LedgerError> {
    let batches = read_piece(ledger, after + 1)?;
    let proof = batches.last().map(|last| ledger.proof(last.header())).transpose()?.flatten();
    Ok(proof.map(|proof| Arc::new(ChainPiece { batches, proof })))
}

fn push_after(ledger: &Ledger, after: SeqNo) -> Result<Option<PushedPiece>, LedgerError> {
    let Some(piece) = chain_after(ledger, after)? else { return Ok(None) };
    Ok(Some(PushedPiece { anchor: anchor_of(ledger, &piece)?.map(|(_, path)| path), piece }))
}

fn answer(ledger: &Ledger, query: &ClientMessage) -> Result<Option<ServerMessage>, LedgerError> {
    let absent = Refusal::NotFound;
    Ok(Some(match *query {
        ClientMessage::FetchReceipt(index) => {
            ServerMessage::Receipt(index, ledger.receipt(index)?.map(Box::new).ok_or(absent))
        }
        ClientMessage::FetchChain(after) => {
            ServerMessage::Chain(after, chain_after(ledger, after)?.ok_or(absent))
        }
        ClientMessage::FetchBatch(seq, id) => {
            ServerMessage::Batch(id, ledger.find(seq, &id)?.map(Arc::new).ok_or(absent))
        }
        ClientMessage::FetchTail(seq, id) => {
            ServerMessage::Tail(id, tail_of(ledger, seq, &id)?.ok_or(absent))
        }
        _ => return Ok(None),
    }))
}

/// A tail that damage has taken is put together from later batches. So it is not called absent
/// while one of those awaits repair.
pub(super) fn tail_of(
    ledger: &Ledger,
    seq: SeqNo,
    id: &BatchId,
) -> Result<Option<Tail>, LedgerError> {
    let tail = ledger.opened_tail(seq, id)?;
    if tail.is_none() && ledger.id_at(seq)? == Some(*id) {
        let depth = ledger.lineage().genesis().parameters.pipeline_depth;
        (0..=depth).try_for_each(|later| ledger.batch(seq + later).map(drop))?;
    }
    Ok(tail)
}

fn announce(
    ledger: &Ledger,
    indices: &mut BTreeSet<Index>,
    out: &mut Outbox,
) -> Result<Work, LedgerError> {
    let Some(index) = indices.first().copied() else { return Ok(Work::Done) };
    if let Some(batch) = ledger.seq_of(index)?.map(|seq| ledger.batch(seq)).transpose()?.flatten()
        && let Some(proof) = ledger.proof(batch.header())?
    {
        *indices = indices.split_off(&batch.header().next_index());
        out.send(ToNetwork::Committed(Arc::new(batch), Some(Box::new(proof))));
    }
    // Only now, since a step that fails may be taken again.
    indices.remove(&index);
    Ok(Work::more_if(!indices.is_empty()))
}

/// What ties `piece` to the handover of its configuration, if that has ended and we have come so far.
fn anchor_of(
    ledger: &Ledger,
    piece: &ChainPiece,
) -> Result<Option<(BatchRef, Vec<Digest>)>, LedgerError> {
    let Some(last) = piece.batches.last().map(|batch| batch.reference()) else { return Ok(None) };
    let end = ledger.lineage().end_of(&last.configuration).filter(|end| last.seq < end.seq);
    let Some(end) = end else { return Ok(None) };
    let Some(chain) = crate::ledger::Chain::to(ledger, end.seq, end.id())? else { return Ok(None) };
    Ok(Some((last, chain.history_path(ledger, last.seq, end.seq)?)))
}
