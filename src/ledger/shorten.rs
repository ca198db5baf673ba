//! Appending tails, commits and promises, each in its short form where it has one.

use super::log::{FRAME_BYTES, Format, HOLE_BYTES};
use super::number::Number;
use super::records::Kind;
use super::short::{
    Heading, Holder, MAX_HOLDER_BYTES, Part, ShortCommit, ShortHeader, ShortPromises, ShortTail,
};
use super::{Commit, Ledger, Position, Promises};
use crate::protocol::{BatchId, Header, PrepareCertificate, Prepared, Tail};
use serde::Serialize;

/// A batch whose header and votes are in a record of the open segment.
pub(super) struct Held {
    id: BatchId,
    votes: PrepareCertificate,
    copies: [Position; 2],
}

/// One copy of a short record, while it is being made.
struct Draft<'a> {
    ledger: &'a Ledger,
    at: Position,
    is_first: bool,
}

impl Draft<'_> {
    fn back_to(&self, earlier: Position) -> Number {
        Number((self.at.offset - earlier.offset).into())
    }

    fn holder(&self, held: &Held) -> Holder {
        Holder(held.copies.map(|copy| self.back_to(copy)))
    }

    /// The batch counts as one copy of its header. It is the first copy that points to it, so that a
    /// stretch of damage cannot take both headers and yet spare a copy.
    fn heading(&self, header: &Header) -> Option<Heading> {
        let batch = self.ledger.pending.get(&header.id()).map(|batch| batch.position);
        Some(match batch.filter(|batch| self.is_first && batch.segment == self.at.segment) {
            Some(batch) => Heading::OfBatch(self.back_to(batch)),
            None => Heading::Here(Box::new(ShortHeader::of(header, &self.ledger.lineage)?)),
        })
    }

    /// Any quorum's votes do for a tail, so those that are held need not be the ones given.
    fn part(&self, prepared: &Prepared) -> Option<Part> {
        match self.ledger.held(&prepared.header) {
            Some(held) => Some(Part::Held(self.holder(held))),
            None => self.whole(prepared),
        }
    }

    fn whole(&self, prepared: &Prepared) -> Option<Part> {
        Some(Part::Here(self.heading(&prepared.header)?, prepared.votes.clone()))
    }

    fn tail(&self, tail: &Tail) -> Option<ShortTail> {
        let (head, ancestors) = tail.0.split_last()?;
        let head = self.part(head)?;
        // A torn write that takes both copies must leave a hole that recovery knows for one.
        let filler = if matches!(head, Part::Held(_)) { HOLE_BYTES - FRAME_BYTES } else { 0 };
        // One bad sector can take both copies of an earlier tail, and must not take this one with it.
        let ancestor = |part| if self.is_first { self.part(part) } else { self.whole(part) };
        let ancestors = ancestors.iter().map(ancestor).collect::<Option<_>>()?;
        Some(ShortTail { head, ancestors, filler: vec![0xff; filler] })
    }

    fn commit(&self, commit: &Commit) -> Option<ShortCommit> {
        let (run, openings) = (Number(commit.run), &commit.proof.openings);
        if commit.proof.descendant.is_some() {
            return None;
        }
        let Some(held) = self.ledger.held(&commit.header) else {
            return Some(ShortCommit::Here(self.heading(&commit.header)?, run, openings.clone()));
        };
        let shared = openings.0.iter().map(|opening| {
            let vote = held.votes.0.iter().find(|vote| vote.replica == opening.replica);
            let is_held = vote.is_some_and(|vote| vote.signature == opening.signature);
            (opening.replica, opening.nonce, (!is_held).then_some(opening.signature))
        });
        Some(ShortCommit::Sharing(self.holder(held), run, shared.collect()))
    }
}

impl Ledger {
    pub(super) fn append_tail(&mut self, tail: &Tail) {
        match self.append_short(Kind::ShortTail, |draft| draft.tail(tail)).zip(tail.0.last()) {
            Some((copies, head)) => self.hold(&head.header, || head.votes.clone(), copies),
            None => drop(self.log.append(Kind::Tail, tail)),
        }
    }

    pub(super) fn append_commit(&mut self, commit: &Commit) -> Position {
        let Some(copies) = self.append_short(Kind::ShortCommit, |draft| draft.commit(commit))
        else {
            return self.log.append(Kind::Commit, commit);
        };
        self.hold(&commit.header, || super::expand::votes_in(&commit.proof.openings), copies);
        copies[0]
    }

    pub(super) fn append_promises(&mut self, promises: &Promises) {
        let short = |draft: &Draft| {
            let Ledger { lineage, lock_tail, log, .. } = draft.ledger;
            let mut short = ShortPromises::of(promises, lineage, lock_tail)?;
            short.group = draft.back_to(log.group_start());
            Some(short)
        };
        if self.append_short(Kind::ShortPromises, short).is_none() {
            self.log.append(Kind::Promises, promises);
        }
    }

    /// Appends both copies or neither, and says where they start.
    fn append_short<T: Serialize>(
        &mut self,
        kind: Kind,
        make: impl Fn(&Draft) -> Option<T>,
    ) -> Option<[Position; 2]> {
        if self.log.format() == Format::First {
            return None;
        }
        let mut at = self.log.end();
        let first = make(&Draft { ledger: self, at, is_first: true })?;
        at.offset += (FRAME_BYTES + bcs::serialized_size(&first).ok()?) as u32;
        let second = make(&Draft { ledger: self, at, is_first: false })?;
        Some([self.log.append_once(kind, &first), self.log.append_once(kind, &second)])
    }

    fn held(&self, header: &Header) -> Option<&Held> {
        let id = header.id();
        self.held.iter().rfind(|held| held.id == id)
    }

    /// Lets later records point to the one just appended, unless that itself points to another.
    fn hold(
        &mut self,
        header: &Header,
        votes: impl FnOnce() -> PrepareCertificate,
        copies: [Position; 2],
    ) {
        let longer_copy = (self.log.end().offset - copies[1].offset) as usize;
        if longer_copy <= MAX_HOLDER_BYTES && self.held(header).is_none() {
            self.held.push_back(Held { id: header.id(), votes: votes(), copies });
        }
        // A tail reaches P batches back, and may be stored 2P batches late.
        if self.held.len() as u64 > 4 * self.depth() {
            self.held.pop_front();
        }
    }
}
