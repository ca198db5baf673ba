//! Reading tails and commits, in their long or short forms.

use super::log::Log;
use super::number::Number;
use super::records::Kind;
use super::scan::Scan;
use super::short::{Heading, Holder, MAX_HOLDER_BYTES, Part, ShortCommit, ShortTail};
use super::{Commit, LedgerError, Position};
use crate::crypto::decode;
use crate::protocol::limits::MAX_PIPELINE_DEPTH;
use crate::protocol::{
    Ballot, Certificate, CommitCertificate, CommitProof, Header, Lineage, Opening,
    PrepareCertificate, Prepared, Tail,
};
use serde::de::DeserializeOwned;
use std::borrow::Cow;

/// Where to find the records that a short one points to.
#[derive(Clone, Copy)]
pub(super) enum Records<'a> {
    Scanned(&'a Scan),
    Stored(&'a Log),
}

/// Reads the record at `at`. Each method gives `None` if damage has taken something that it needs.
#[derive(Clone, Copy)]
pub(super) struct Expander<'a> {
    pub records: Records<'a>,
    pub lineage: &'a Lineage,
    pub at: Position,
}

type Found<T> = Result<Option<T>, LedgerError>;

/// Each opening shows the vote that it opens.
pub(super) fn votes_in(openings: &CommitCertificate) -> PrepareCertificate {
    Certificate(openings.0.iter().map(Ballot::vote).collect())
}

/// Decodes the payload of the record at `position`.
pub(super) fn parse<T: DeserializeOwned>(
    payload: &[u8],
    position: Position,
) -> Result<T, LedgerError> {
    decode(payload).map_err(|_| unreadable(position))
}

pub(super) fn unreadable(position: Position) -> LedgerError {
    let problem = "a record has a good checksum but cannot be read";
    LedgerError::Segment(position.to_string(), problem.into())
}

impl<'a> Expander<'a> {
    /// The tail, if the record is one.
    pub fn tail(self, kind: Kind, payload: &[u8]) -> Found<Tail> {
        let short: ShortTail = match kind {
            Kind::Tail => return parse(payload, self.at).map(Some),
            Kind::ShortTail => parse(payload, self.at)?,
            _ => return Ok(None),
        };
        if short.ancestors.len() as u64 >= MAX_PIPELINE_DEPTH {
            return Err(unreadable(self.at));
        }
        let parts = short.ancestors.into_iter().chain([short.head]).map(|part| match part {
            Part::Held(holder) => self.held(holder),
            Part::Here(heading, votes) => self.prepared(heading, votes),
        });
        Ok(parts.collect::<Found<_>>()?.map(Tail))
    }

    /// The commit, if the record is one.
    pub fn commit(self, kind: Kind, payload: &[u8]) -> Found<Commit> {
        let short: ShortCommit = match kind {
            Kind::Commit => return parse(payload, self.at).map(Some),
            Kind::ShortCommit => parse(payload, self.at)?,
            _ => return Ok(None),
        };
        let direct = |header, Number(run), openings| Commit {
            header,
            run,
            proof: CommitProof::direct(openings),
        };
        Ok(match short {
            ShortCommit::Here(heading, run, openings) => {
                self.header(heading)?.map(|header| direct(header, run, openings))
            }
            ShortCommit::Sharing(holder, run, shared) => self.held(holder)?.and_then(|held| {
                let openings = shared.into_iter().map(|(replica, nonce, signature)| {
                    let vote = held.votes.0.iter().find(|vote| vote.replica == replica);
                    let signature = signature.or(vote.map(|vote| vote.signature))?;
                    Some(Opening { replica, nonce, signature })
                });
                let openings = Certificate(openings.collect::<Option<_>>()?);
                Some(direct(held.header, run, openings))
            }),
        })
    }

    /// The header and votes that the record holds for later ones.
    pub fn holding(self, kind: Kind, payload: &[u8]) -> Found<Prepared> {
        if kind == Kind::ShortTail
            && let Part::Here(heading, votes) = parse::<ShortTail>(payload, self.at)?.head
        {
            self.prepared(heading, votes)
        } else if kind == Kind::ShortCommit
            && let ShortCommit::Here(heading, _, openings) = parse(payload, self.at)?
        {
            self.prepared(heading, votes_in(&openings))
        } else {
            Ok(None)
        }
    }

    fn held(self, Holder(copies): Holder) -> Found<Prepared> {
        // The second copy needs no batch.
        for distance in copies.into_iter().rev() {
            if let Some((at, kind, payload)) = self.earlier(distance)?
                && payload.len() <= MAX_HOLDER_BYTES
                && let Some(prepared) = (Expander { at, ..self }).holding(kind, &payload)?
            {
                return Ok(Some(prepared));
            }
        }
        Ok(None)
    }

    fn prepared(self, heading: Heading, votes: PrepareCertificate) -> Found<Prepared> {
        Ok(self.header(heading)?.map(|header| Prepared { header, votes }))
    }

    fn header(self, heading: Heading) -> Found<Header> {
        Ok(match heading {
            Heading::Here(header) => header.expand(self.lineage),
            Heading::OfBatch(distance) => self
                .earlier(distance)?
                .filter(|record| record.1 == Kind::Batch)
                .and_then(|record| Header::decode_prefix(&record.2).ok()),
        })
    }

    fn earlier(self, Number(distance): Number) -> Found<(Position, Kind, Cow<'a, [u8]>)> {
        let Some(offset) = u64::from(self.at.offset).checked_sub(distance) else { return Ok(None) };
        let at = Position { offset: offset as u32, ..self.at };
        Ok(match self.records {
            Records::Scanned(scan) => scan.record(at).map(|(kind, bytes)| (at, kind, bytes.into())),
            Records::Stored(log) => log.read(at)?.map(|(kind, bytes)| (at, kind, bytes.into())),
        })
    }
}
