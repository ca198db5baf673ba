//! Proofs of misbehaviour, as data. The enforcer judges them.
//!
//! A proof file is a run of JSON documents: one [`Charge`], then any [`ProofRecord`]s that it needs.

use super::{
    Batch, BatchId, BatchRef, Evidence, Handover, Header, Index, Opening, Prepared, Transaction,
    Version, ViewChange, Vote,
};
use crate::crypto::{Digest, Tag};
use base64::Engine as _;
use base64::engine::general_purpose::STANDARD as BASE64;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::sync::Arc;

/// What some replicas are accused of.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Charge {
    /// The file's format.
    pub version: Version,
    /// From genesis to the configuration of the accused.
    pub handovers: Vec<Handover>,
    /// What the replicas did.
    pub offence: Offence,
}

/// Signed statements that no correct replica makes.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
#[non_exhaustive]
pub enum Offence {
    /// R1: the same replicas voted for two branches in one view.
    TwoBranches {
        /// Votes for one batch.
        one: Voted,
        /// Votes for a batch on another branch.
        other: Voted,
        /// Needed when `other` is the later batch.
        divergence: Option<Box<Divergence>>,
    },
    /// R2: the same replicas opened a batch, and later reported a lower lock.
    HiddenLock {
        /// The batch that they opened.
        batch: BatchRef,
        /// Their nonces.
        openings: Vec<Opening>,
        /// What they signed later.
        view_changes: Vec<ViewChange>,
    },
    /// R3: a quorum voted for a chain that is not well-formed. The records are the headers after
    /// the malformed one, up to the one voted for.
    MalformedHistory(Box<MalformedBatch>),
    /// R4: a quorum voted for a batch with a request that was not allowed there.
    BadRequest {
        /// The batch that they voted for.
        batch: Box<Prepared>,
        /// The offending transaction in it.
        request: Box<Inclusion>,
    },
    /// R4: a quorum voted for a batch that runs a request again.
    RepeatedRequest {
        /// The batch that they voted for.
        batch: Box<Prepared>,
        /// The second run of the request.
        request: Box<Inclusion>,
        /// The first.
        earlier: Box<EarlierRun>,
    },
    /// R4: a quorum voted for a batch that execution does not reproduce. The records are the
    /// checkpoint that it names, unless that is genesis, and then every batch since.
    WrongExecution {
        /// The batch that they voted for.
        batch: Box<Prepared>,
        /// The header of the checkpoint's batch.
        start: Box<Header>,
    },
}

/// Some replicas' votes for one batch.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Voted {
    /// What was voted for.
    pub batch: BatchRef,
    /// In order of replica.
    pub votes: Vec<Vote>,
}

/// Shows which batch the later header has in the earlier batch's place.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Divergence {
    /// The later batch.
    pub header: Header,
    /// Its ancestor at the other batch's place.
    pub ancestor: BatchId,
    /// From that ancestor to its `history_root`.
    pub path: Vec<Digest>,
}

/// A batch with just enough of its past to see that it breaks a rule of form.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct MalformedBatch {
    /// The nearest ancestors, oldest first. None for batch 1.
    pub ancestors: Vec<Header>,
    /// The perfect subtrees of the parent's history, largest first.
    pub peaks: Vec<Digest>,
    /// An older batch that ended the configuration, with its path in the parent's history.
    pub ended_by: Option<(Header, Vec<Digest>)>,
    /// The batch's header.
    pub header: Header,
    /// Its evidence.
    pub evidence: Evidence,
    /// For this batch or a descendant, from a quorum.
    pub voted: Voted,
}

/// A transaction with its path in some batch.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Inclusion {
    /// Where it ran.
    pub index: Index,
    /// The request and its outcome.
    pub transaction: Transaction,
    /// To the header's `transactions_root`.
    pub path: Vec<Digest>,
}

/// Where a request ran before.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct EarlierRun {
    /// The transaction.
    pub request: Inclusion,
    /// Its batch, with the path to the later batch's history. `None` if it is the same batch.
    pub ancestor: Option<(Header, Vec<Digest>)>,
}

/// The bulky part of a proof, which is read one record at a time.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ProofRecord {
    /// A header of the chain.
    Header(Box<Header>),
    /// One chunk of the checkpoint.
    Chunk(Blob),
    /// A batch to replay.
    Batch(Arc<Batch>),
}

/// Bytes that are base64 in text formats.
#[derive(Clone, PartialEq, Eq)]
pub struct Blob(pub Vec<u8>);

impl Charge {
    /// Names the proof.
    pub fn digest(&self) -> Digest {
        Digest::of(Tag::Charge, self)
    }
}

impl Offence {
    /// R1 against those who are among both sets of voters, if anyone is.
    pub fn two_branches(
        mut one: Voted,
        mut other: Voted,
        divergence: Option<Box<Divergence>>,
    ) -> Option<Offence> {
        one.votes.retain(|vote| other.votes.iter().any(|second| second.replica == vote.replica));
        other.votes.retain(|vote| one.votes.iter().any(|first| first.replica == vote.replica));
        (!one.votes.is_empty()).then_some(Offence::TwoBranches { one, other, divergence })
    }

    /// R2 against those of the openers of `batch` whose view-changes hide it, if anyone's does.
    pub fn hidden_lock(
        batch: BatchRef,
        openings: &[Opening],
        view_changes: &[ViewChange],
    ) -> Option<Offence> {
        let hiding = view_changes.iter().filter(|change| change.hides(&batch));
        let both = hiding.filter_map(|change| {
            Some((*openings.iter().find(|opening| opening.replica == change.replica)?, *change))
        });
        let (openings, view_changes): (Vec<_>, Vec<_>) = both.unzip();
        (!openings.is_empty()).then_some(Offence::HiddenLock { batch, openings, view_changes })
    }
}

impl Inclusion {
    /// The transaction at `index`, if `batch` holds it.
    pub fn of(batch: &Batch, index: Index) -> Option<Inclusion> {
        let position = usize::try_from(index.0.checked_sub(batch.header().first_index.0)?).ok()?;
        Some(Inclusion {
            index,
            transaction: batch.transactions().get(position)?.clone(),
            path: batch.tree().path(position),
        })
    }

    /// Whether `header` commits to this transaction at this index.
    pub fn is_in(&self, header: &Header) -> bool {
        header.includes(self.index, &self.transaction.leaf(self.index), &self.path)
    }
}

impl std::fmt::Debug for Blob {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(formatter, "{} bytes", self.0.len())
    }
}

impl Serialize for Blob {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.serialize_str(&BASE64.encode(&self.0))
        } else {
            serializer.serialize_bytes(&self.0)
        }
    }
}

impl<'de> Deserialize<'de> for Blob {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Blob, D::Error> {
        if deserializer.is_human_readable() {
            return BASE64
                .decode(String::deserialize(deserializer)?)
                .map(Blob)
                .map_err(serde::de::Error::custom);
        }
        serde_bytes::deserialize(deserializer).map(Blob)
    }
}

impl From<&Prepared> for Voted {
    fn from(prepared: &Prepared) -> Voted {
        Voted { batch: prepared.header.reference(), votes: prepared.votes.0.clone() }
    }
}

impl Charge {
    /// The first configuration of the service that it says it is about.
    pub(crate) fn founders(&self) -> BatchId {
        let accused = match &self.offence {
            Offence::TwoBranches { one, .. } => one.batch.configuration,
            Offence::HiddenLock { batch, .. } => batch.configuration,
            Offence::MalformedHistory(malformed) => malformed.voted.batch.configuration,
            Offence::BadRequest { batch, .. }
            | Offence::RepeatedRequest { batch, .. }
            | Offence::WrongExecution { batch, .. } => batch.header.configuration,
        };
        self.handovers.first().map_or(accused, |first| first.header.configuration)
    }
}
