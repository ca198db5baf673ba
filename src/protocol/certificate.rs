//! Votes, their openings, and what quorums of them prove.
//!
//! Methods named `claims` check form and collect signatures, so that callers can verify many at once.

use super::malformed::require;
use super::{BatchRef, Configuration, Epoch, Header, Malformed, ReplicaId};
use crate::crypto::{Claim, Digest, Nonce, SecretKey, Signature, Tag};
use serde::{Deserialize, Serialize};

/// A replica's one signature for a batch: its pre-prepare or its prepare.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Vote {
    /// Who voted.
    pub replica: ReplicaId,
    /// The hash of its nonce.
    pub commitment: Digest,
    /// Over the batch's name and the commitment.
    pub signature: Signature,
}

/// A vote with its nonce revealed: the replica's word that the batch prepared.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Opening {
    /// Who opened.
    pub replica: ReplicaId,
    /// Its hash is the vote's commitment.
    pub nonce: Nonce,
    /// The vote's signature.
    pub signature: Signature,
}

/// A vote, opened or not.
pub trait Ballot {
    /// Who cast it.
    fn replica(&self) -> ReplicaId;

    /// The vote that was signed.
    fn vote(&self) -> Vote;

    /// The signature to check, if this is a ballot for `batch`.
    fn claim(&self, batch: &BatchRef, configuration: &Configuration) -> Result<Claim, Malformed> {
        let Vote { replica, commitment, signature } = self.vote();
        Ok(Claim {
            key: configuration.replica(replica)?.key,
            message: Vote::message(batch, &commitment),
            signature,
        })
    }
}

/// Ballots for one batch from exactly a quorum, in the order of the replicas.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Certificate<B>(pub Vec<B>);

/// A quorum of votes.
pub type PrepareCertificate = Certificate<Vote>;
/// A quorum of opened votes. It commits the batch and all its ancestors.
pub type CommitCertificate = Certificate<Opening>;

/// A header with its prepare certificate.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Prepared {
    /// The batch.
    pub header: Header,
    /// From a quorum.
    pub votes: PrepareCertificate,
}

/// A prepared batch after its nearest ancestors in the same view: P in all, or as many as the
/// view has. Empty for genesis and for the bottom lock.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Tail(pub Vec<Prepared>);

/// A later header, with the path from an earlier batch to its `history_root`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Descendant {
    /// The later batch that the openings are for.
    pub header: Header,
    /// From the earlier batch's id to its `history_root`.
    pub path: Vec<Digest>,
}

/// Shows that a batch committed: by a certificate for itself or for a descendant.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CommitProof {
    /// Present if the batch committed through a later one.
    pub descendant: Option<Descendant>,
    /// From a quorum.
    pub openings: CommitCertificate,
}

impl Vote {
    /// Signs a vote for `batch`.
    pub fn sign(key: &SecretKey, replica: ReplicaId, batch: &BatchRef) -> Vote {
        let commitment = key.nonce(batch).commitment();
        Vote { replica, commitment, signature: key.sign(&Vote::message(batch, &commitment)) }
    }

    /// Reveals the nonce of a vote that `key` signed for `batch`.
    pub fn open(&self, key: &SecretKey, batch: &BatchRef) -> Opening {
        Opening { replica: self.replica, nonce: key.nonce(batch), signature: self.signature }
    }

    /// What a vote signs.
    pub fn message(batch: &BatchRef, commitment: &Digest) -> Digest {
        Digest::of(Tag::Vote, &(batch, commitment))
    }
}

impl Ballot for Vote {
    fn replica(&self) -> ReplicaId {
        self.replica
    }

    fn vote(&self) -> Vote {
        *self
    }
}

impl Ballot for Opening {
    fn replica(&self) -> ReplicaId {
        self.replica
    }

    fn vote(&self) -> Vote {
        Vote {
            replica: self.replica,
            commitment: self.nonce.commitment(),
            signature: self.signature,
        }
    }
}

impl<B: Ballot> Certificate<B> {
    /// Who signed.
    pub fn signers(&self) -> impl ExactSizeIterator<Item = ReplicaId> {
        self.0.iter().map(Ballot::replica)
    }

    /// Collects the signatures that make this a certificate for `batch`.
    pub fn claims(
        &self,
        batch: &BatchRef,
        epoch: &Epoch,
        claims: &mut Vec<Claim>,
    ) -> Result<(), Malformed> {
        require(batch.configuration == epoch.id, Malformed::UnknownConfiguration)?;
        epoch.configuration.check_quorum(self.signers())?;
        for ballot in &self.0 {
            claims.push(ballot.claim(batch, &epoch.configuration)?);
        }
        Ok(())
    }
}

impl Tail {
    /// The header that this is the tail of.
    pub fn head(&self) -> Option<&Header> {
        self.0.last().map(|prepared| &prepared.header)
    }

    /// Checks the links and the length, given the pipeline depth.
    pub fn check_shape(&self, depth: u64) -> Result<(), Malformed> {
        let Some(oldest) = self.0.first() else { return Ok(()) };
        let length = self.0.len() as u64;
        require(
            length == depth || (length < depth && oldest.header.first),
            Malformed::Evidence("a tail has the wrong length"),
        )?;
        let linked = self.0.windows(2).all(|pair| {
            let (parent, child) = (&pair[0].header, &pair[1].header);
            child.parent == parent.id()
                && !child.first
                && (child.configuration, child.view, child.seq)
                    == (parent.configuration, parent.view, parent.seq + 1)
        });
        require(linked, Malformed::Evidence("a tail is not a chain within one view"))
    }

    /// Collects the signatures of every certificate.
    pub fn claims(&self, epoch: &Epoch, claims: &mut Vec<Claim>) -> Result<(), Malformed> {
        self.0.iter().try_for_each(|prepared| {
            prepared.votes.claims(&prepared.header.reference(), epoch, claims)
        })
    }
}

impl CommitProof {
    /// The proof that is a certificate for the batch itself.
    pub fn direct(openings: CommitCertificate) -> CommitProof {
        CommitProof { descendant: None, openings }
    }

    /// The header that the certificate is for, when this proves `header`.
    pub fn certified<'a>(&'a self, header: &'a Header) -> &'a Header {
        self.descendant.as_ref().map_or(header, |later| &later.header)
    }

    /// Checks the path, and collects the signatures that commit `header`.
    pub fn claims(
        &self,
        header: &Header,
        epoch: &Epoch,
        claims: &mut Vec<Claim>,
    ) -> Result<(), Malformed> {
        self.claims_for(&header.reference(), epoch, claims)
    }

    /// The same, for a batch whose header is not at hand.
    pub(crate) fn claims_for(
        &self,
        batch: &BatchRef,
        epoch: &Epoch,
        claims: &mut Vec<Claim>,
    ) -> Result<(), Malformed> {
        let Some(Descendant { header: later, path }) = &self.descendant else {
            return self.openings.claims(batch, epoch, claims);
        };
        let descends = later.configuration == batch.configuration
            && later.descends_from(batch.seq, &batch.id, path);
        require(descends, Malformed::HistoryPath)?;
        self.openings.claims(&later.reference(), epoch, claims)
    }
}
