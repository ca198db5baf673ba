//! The short records of format 2, which leave out what their segment holds already.
//!
//! All that they leave out is in two other records, so no one damaged record costs anything. What
//! they point to points to nothing but a batch, so a loss does not spread along the chain.

use super::Promises;
use super::number::Number;
use crate::crypto::{Digest, Nonce, Signature};
use crate::protocol::{
    BatchId, BatchRef, CommitCertificate, Header, Index, Lineage, PrepareCertificate, ReplicaId,
    SeqNo, Tail, View,
};
use serde::{Deserialize, Serialize};

/// No larger record is pointed to, which bounds the work that a small one can cause.
pub(super) const MAX_HOLDER_BYTES: usize = 8 << 10;

/// Depends on no other record for any view or rank.
#[derive(Serialize, Deserialize)]
pub(super) struct ShortPromises {
    /// How many bytes before this record its group starts.
    pub group: Number,
    configuration: Number,
    view: Number,
    last_vote: Option<(Number, Number, BatchId)>,
    lock: Lock,
    amnesia: bool,
}

#[derive(Serialize, Deserialize)]
enum Lock {
    None,
    LastVote,
    /// Its view and `seq`, which are all that is promised. Its id is in its tail.
    Rank(Number, Number),
}

#[derive(Serialize, Deserialize)]
pub(super) struct ShortTail {
    pub head: Part,
    /// Oldest first.
    pub ancestors: Vec<Part>,
    pub filler: Vec<u8>,
}

/// A header and a quorum's votes for it.
#[derive(Serialize, Deserialize)]
pub(super) enum Part {
    Held(Holder),
    Here(Heading, PrepareCertificate),
}

/// A commit by the batch's own certificate. Each has the commit's `run`.
#[derive(Serialize, Deserialize)]
pub(super) enum ShortCommit {
    /// The header, and each signature that is left out, are the holder's.
    Sharing(Holder, Number, Vec<(ReplicaId, Nonce, Option<Signature>)>),
    Here(Heading, Number, CommitCertificate),
}

/// How many bytes back each copy of a record starts that has a batch `Here`: a short commit, or a
/// short tail as its head.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Holder(pub [Number; 2]);

#[derive(Serialize, Deserialize)]
pub(super) enum Heading {
    /// How many bytes back the batch starts.
    OfBatch(Number),
    Here(Box<ShortHeader>),
}

/// A [`Header`] that gives its configuration by number.
#[derive(Serialize, Deserialize)]
pub(super) struct ShortHeader {
    numbers: [Number; 7],
    first: bool,
    digests: [Digest; 5],
    new_checkpoint: Option<Digest>,
    next_configuration: Option<Digest>,
}

fn number_of(configuration: &BatchId, lineage: &Lineage) -> Option<Number> {
    lineage.epoch(configuration).ok().map(|epoch| Number(epoch.number))
}

fn configuration(number: Number, lineage: &Lineage) -> Option<BatchId> {
    lineage.epochs().get(usize::try_from(number.0).ok()?).map(|epoch| epoch.id)
}

impl ShortPromises {
    /// `None` unless [`expand`](Self::expand) would give `promises` back.
    pub fn of(promises: &Promises, lineage: &Lineage, lock_tail: &Tail) -> Option<ShortPromises> {
        let short = ShortPromises {
            group: Number(0),
            configuration: number_of(&promises.configuration, lineage)?,
            view: Number(promises.view.0),
            last_vote: promises
                .last_vote
                .map(|vote| (Number(vote.view.0), Number(vote.seq.0), vote.id)),
            lock: match promises.lock {
                None => Lock::None,
                lock if lock == promises.last_vote => Lock::LastVote,
                Some(lock) => Lock::Rank(Number(lock.view.0), Number(lock.seq.0)),
            },
            amnesia: promises.amnesia,
        };
        (short.expand(lineage, lock_tail) == *promises).then_some(short)
    }

    /// An id whose handover or tail is lost reads as zeros, which name nothing in the log.
    pub fn expand(&self, lineage: &Lineage, lock_tail: &Tail) -> Promises {
        let configuration = configuration(self.configuration, lineage).unwrap_or(Digest::ZERO);
        let name = |view: Number, seq: Number, id| BatchRef {
            configuration,
            view: View(view.0),
            seq: SeqNo(seq.0),
            id,
        };
        let last_vote = self.last_vote.map(|(view, seq, id)| name(view, seq, id));
        let lock = match self.lock {
            Lock::None => None,
            Lock::LastVote => last_vote,
            Lock::Rank(view, seq) => {
                let head = lock_tail.head().map(Header::reference);
                head.filter(|head| *head == name(view, seq, head.id)).or(Some(name(
                    view,
                    seq,
                    Digest::ZERO,
                )))
            }
        };
        Promises { configuration, view: View(self.view.0), last_vote, lock, amnesia: self.amnesia }
    }
}

impl ShortHeader {
    pub fn of(header: &Header, lineage: &Lineage) -> Option<ShortHeader> {
        let numbers = [
            number_of(&header.configuration, lineage)?.0,
            header.view.0,
            header.seq.0,
            header.first_index.0,
            header.count.into(),
            header.time,
            header.last_governance.0,
        ];
        Some(ShortHeader {
            numbers: numbers.map(Number),
            first: header.first,
            digests: [
                header.parent,
                header.history_root,
                header.transactions_root,
                header.evidence_hash,
                header.checkpoint,
            ],
            new_checkpoint: header.new_checkpoint,
            next_configuration: header.next_configuration,
        })
    }

    pub fn expand(&self, lineage: &Lineage) -> Option<Header> {
        let [number, view, seq, first_index, count, time, last_governance] = self.numbers;
        let [parent, history_root, transactions_root, evidence_hash, checkpoint] = self.digests;
        Some(Header {
            configuration: configuration(number, lineage)?,
            view: View(view.0),
            seq: SeqNo(seq.0),
            first: self.first,
            parent,
            history_root,
            transactions_root,
            first_index: Index(first_index.0),
            count: count.0.try_into().ok()?,
            time: time.0,
            evidence_hash,
            checkpoint,
            new_checkpoint: self.new_checkpoint,
            next_configuration: self.next_configuration,
            last_governance: Index(last_governance.0),
        })
    }
}
