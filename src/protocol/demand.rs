//! An enforcer's demand for a batch's chain and tail, and the signed package that answers it.
//!
//! A package file is a run of JSON documents: each batch from 1 to the demanded one, then the seal.

use super::malformed::{require, require_signatures};
use super::{
    Batch, BatchRef, CommitCertificate, Handover, Lineage, Malformed, ReplicaId, Tail, Version,
};
use crate::crypto::{Claim, Digest, PublicKey, SecretKey, Signature, Signs, Tag};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// Binds everyone who opened `batch` to produce its chain and tail.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Terms {
    /// The key that signs the demand.
    pub enforcer: PublicKey,
    /// From genesis to the batch's configuration.
    pub handovers: Vec<Handover>,
    /// The batch whose chain and tail are demanded.
    pub batch: BatchRef,
    /// Each of these openers must answer.
    pub openings: CommitCertificate,
    /// In milliseconds since 1970, by the enforcer's clock.
    pub deadline: u64,
}

/// Terms with the enforcer's signature. As JSON, this is a demand file.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Demand {
    /// The file's format.
    pub version: Version,
    /// What is demanded.
    pub terms: Terms,
    /// The enforcer's, over the terms.
    pub signature: Signature,
}

/// One document of a package file.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum PackageRecord {
    /// The next batch of the chain.
    Batch(Arc<Batch>),
    /// The last record.
    Seal(Box<Seal>),
}

/// Ends a package: its sender's word that this is the answer to that demand.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Seal {
    /// The package's format.
    pub version: Version,
    /// The hash of the demand that it answers.
    pub demand: Digest,
    /// The opener that is answered for.
    pub replica: ReplicaId,
    /// The tail of the demanded batch.
    pub tail: Tail,
    /// That replica's key, or its member's.
    pub signer: PublicKey,
    /// By `signer`.
    pub signature: Signature,
}

/// The running hash of a package's batches, exactly as they are sent.
#[derive(Clone, Copy, Debug)]
pub struct PackageHash(Digest);

impl Terms {
    /// Signs the demand. `key` must be the one that `enforcer` names.
    pub fn sign(self, key: &SecretKey) -> Demand {
        let Ok(demand) = self.try_sign(key);
        demand
    }

    pub(crate) fn try_sign<K: Signs>(self, key: &K) -> Result<Demand, K::Error> {
        let signature = key.try_sign(&Digest::of(Tag::Demand, &self))?;
        Ok(Demand { version: Version, signature, terms: self })
    }
}

impl Demand {
    /// Names the demand, and the case that it opens.
    pub fn digest(&self) -> Digest {
        Digest::of(Tag::Demand, &self.terms)
    }

    /// Checks the enforcer's signature, and that those addressed did open the batch. Returns the
    /// lineage that ends with their configuration.
    pub fn verify(&self, lineage: &Lineage) -> Result<Lineage, Malformed> {
        let own = lineage.follow(&self.terms.handovers)?;
        let mut claims = vec![Claim {
            key: self.terms.enforcer,
            message: self.digest(),
            signature: self.signature,
        }];
        self.terms.openings.claims(&self.terms.batch, own.current(), &mut claims)?;
        require_signatures(&claims).map(|()| own)
    }
}

impl Default for PackageHash {
    fn default() -> PackageHash {
        PackageHash(Digest::ZERO)
    }
}

impl PackageHash {
    /// Takes in the next batch.
    pub fn add(&mut self, batch: &Batch) {
        self.0 = Digest::of(Tag::Package, &(self.0, batch));
    }

    fn message(&self, demand: &Digest, replica: ReplicaId, tail: &Tail) -> Digest {
        Digest::of(Tag::Seal, &(demand, Digest::of(Tag::Seal, &(self.0, replica, tail))))
    }
}

impl Seal {
    /// Seals the package whose batches hash to `batches`.
    pub fn sign(
        key: &SecretKey,
        demand: Digest,
        replica: ReplicaId,
        batches: &PackageHash,
        tail: Tail,
    ) -> Seal {
        let Ok(seal) = Seal::try_sign(key, demand, replica, batches, tail);
        seal
    }

    pub(crate) fn try_sign<K: Signs>(
        key: &K,
        demand: Digest,
        replica: ReplicaId,
        batches: &PackageHash,
        tail: Tail,
    ) -> Result<Seal, K::Error> {
        Ok(Seal {
            version: Version,
            demand,
            replica,
            signer: key.public_key(),
            signature: key.try_sign(&batches.message(&demand, replica, &tail))?,
            tail,
        })
    }

    /// Checks that `signer` sealed exactly these batches.
    pub fn verify(&self, batches: &PackageHash) -> Result<(), Malformed> {
        let message = batches.message(&self.demand, self.replica, &self.tail);
        require(
            Claim { key: self.signer, message, signature: self.signature }.holds(),
            Malformed::Signature,
        )
    }
}
