//! Writing and reading the packages that answer a demand.

use super::checker::{Checker, FlawKind};
use super::live::open_copy;
use super::records::{Records, write_record};
use super::{AuditError, Fact, FirstState, Source, Workbench, require};
use crate::crypto::{SecretKey, Signer, verify_all};
use crate::ledger::{Chain, Commit, Entry, Ledger};
use crate::net::MAX_FRAME_BYTES;
use crate::protocol::{
    BatchId, BatchRef, Certificate, ChainTip, CommitProof, Demand, Header, Lineage, PackageHash,
    PackageRecord, ReplicaId, Rules, Seal, SeqNo, Tail, UnknownRules,
};
use serde::de::IgnoredAny;
use std::io::{BufRead, Write};

/// Batches are written to the scratch ledger whenever this much has gathered.
const SYNC_BYTES: usize = 8 << 20;

/// A package whose seal is good. Whether it answers a demand is another matter.
pub struct Package {
    name: String,
    pub(super) seal: Seal,
    copy: Ledger,
    /// Its last batch, if all its batches match their hashes and lead there from genesis.
    end: Option<BatchId>,
}

/// The leading batches of a package that are numbered in order. The scratch ledger keeps all that is
/// uncommitted in memory, so these are committed there as they come.
#[derive(Default)]
struct Trunk {
    length: u64,
    /// The last is held back, since a wrongly numbered child can find it only by its id.
    last_two: [Option<Header>; 2],
    has_ended: bool,
}

impl Trunk {
    fn push(&mut self, header: &Header) {
        self.length += 1;
        self.has_ended |= header.seq.0 != self.length;
        if !self.has_ended {
            self.last_two = [self.last_two[1].take(), Some(header.clone())];
        }
    }

    fn commit_in(&mut self, copy: &mut Ledger) {
        if let Some(header) = self.last_two[0].take() {
            let proof = CommitProof::direct(Certificate(Vec::new()));
            copy.append(Entry::Commit(Commit { header, run: 1, proof }));
        }
    }
}

/// Writes the batches of the demanded chain from `ledger`, and returns their hash.
pub(super) fn write_chain(
    demand: &Demand,
    ledger: &Ledger,
    writer: &mut dyn Write,
) -> Result<PackageHash, AuditError> {
    let batch = demand.terms.batch;
    let chain = Chain::to(ledger, batch.seq, batch.id)?.ok_or_else(|| {
        AuditError::Unsound(format!("it does not hold batch {} with id {}", batch.seq, batch.id))
    })?;
    let mut hash = PackageHash::default();
    for place in (1..=chain.end().0).map(SeqNo) {
        let batch = super::checker::read(ledger, &chain, place)?;
        hash.add(&batch);
        write_record(writer, &PackageRecord::Batch(batch.into()))?;
    }
    Ok(hash)
}

/// Answers `demand` for `replica` out of `source`, signing with that replica's key or its member's.
pub fn write_package(
    demand: &Demand,
    source: &dyn Source,
    replica: ReplicaId,
    key: &SecretKey,
    writer: &mut dyn Write,
) -> Result<(), AuditError> {
    write_package_as(demand, source, replica, &key.clone().into(), writer)
}

/// The same, for a key that may be in an agent.
pub(crate) fn write_package_as(
    demand: &Demand,
    source: &dyn Source,
    replica: ReplicaId,
    key: &Signer,
    writer: &mut dyn Write,
) -> Result<(), AuditError> {
    let hash = write_chain(demand, source.ledger(), writer)?;
    let tail = source.tail(&demand.terms.batch)?.ok_or_else(|| {
        AuditError::unsound(
            "it does not hold the batch's tail; use the data of the replica that opened it",
        )
    })?;
    let seal = Seal::try_sign(key, demand.digest(), replica, &hash, tail)?;
    write_record(writer, &PackageRecord::Seal(Box::new(seal)))
}

/// Fails if the chain to `end` is good as far as a vote for rules that this release does not know.
fn check_rules(
    copy: &Ledger,
    (seq, end): (SeqNo, Option<BatchId>),
    bench: &Workbench,
) -> Result<(), AuditError> {
    let Some(chain) = end.map(|id| Chain::to(copy, seq, id)).transpose()?.flatten() else {
        return Ok(());
    };
    // Without a successor's first state, nothing shows that the announced rules were not voted in.
    if FirstState::find(&bench.lineage, &[]).is_err() {
        return Err(UnknownRules(Rules(Rules::NEWEST.0 + 1)).into());
    }
    let mut checker = Checker::from_genesis(bench, &[], None)?;
    while checker.tip.seq() < chain.end() {
        match checker.advance(copy, &chain)?.1.map(|flaw| flaw.kind) {
            None => checker.check_rules()?,
            // An opener does not vouch for an ancestor's requests. But the flaw may be the vote itself,
            // so only the batches before it count.
            Some(FlawKind::Invalid(_)) if checker.unreplayable.is_some() => {
                return check_rules(copy, (checker.tip.seq(), Some(checker.tip.id())), bench);
            }
            Some(_) => break,
        }
    }
    Ok(())
}

/// The last batch that the headers in a package lead to from genesis, each being one that a correct
/// replica could vote for. No rules change a header, so this can be read whatever the batches hold.
pub(super) fn end_of_headers(
    reader: impl BufRead,
    lineage: &Lineage,
) -> Result<BatchRef, AuditError> {
    #[derive(serde::Deserialize)]
    struct Outline {
        batch: (Header, IgnoredAny, IgnoredAny),
    }
    let (mut records, mut tip) = (Records::new(reader)?, ChainTip::origin(lineage));
    loop {
        match records.next() {
            Ok(Some(Outline { batch: (header, ..) }))
                if tip.check_header(&header, header.evidence_hash).is_ok() =>
            {
                tip = tip.followed_by(&header)
            }
            Ok(_) | Err(AuditError::Unsound(_)) => return Ok(tip.reference()),
            Err(local) => return Err(local),
        }
    }
}

impl Package {
    /// Reads a package file, and checks its seal. Until that holds, nothing in it is anyone's word.
    pub fn read(
        name: String,
        reader: impl BufRead,
        bench: &Workbench,
    ) -> Result<Package, AuditError> {
        let (mut records, mut copy) =
            (Records::new(reader)?, open_copy(bench.scratch.disk()?, &bench.lineage)?);
        let (mut hash, mut end, mut unsynced) =
            (PackageHash::default(), Some(bench.lineage.epochs()[0].id), 0);
        let (mut trunk, mut announces_unknown_rules) = (Trunk::default(), false);
        let seal = loop {
            let record = match records.next() {
                Err(unreadable) if announces_unknown_rules => {
                    copy.sync(copy.promises())?;
                    check_rules(&copy, (SeqNo(trunk.length), end), bench)?;
                    return Err(unreadable);
                }
                other => other?,
            };
            match record.ok_or_else(|| AuditError::unsound("it ends before its seal"))? {
                PackageRecord::Seal(seal) => break *seal,
                PackageRecord::Batch(batch) => {
                    hash.add(&batch);
                    // No replica can have been sent a larger one, and a proof must have room for it.
                    end = end.filter(|_| batch.fits_in(MAX_FRAME_BYTES));
                    end = end
                        .filter(|parent| {
                            *parent == batch.header().parent && batch.check_hashes().is_ok()
                        })
                        .map(|_| batch.id());
                    unsynced += batch.size();
                    announces_unknown_rules |=
                        batch.requests().any(|request| request.announces() > Some(Rules::NEWEST));
                    end.inspect(|_| trunk.push(batch.header()));
                    end.inspect(|_| copy.append(Entry::Batch(batch)));
                }
            }
            if unsynced >= SYNC_BYTES {
                unsynced = 0;
                trunk.commit_in(&mut copy);
                copy.sync(copy.promises())?;
            }
        };
        copy.sync(copy.promises())?;
        require(
            records.next::<PackageRecord>()?.is_none() && seal.verify(&hash).is_ok(),
            "its seal does not cover what it holds",
        )?;
        Ok(Package { name, seal, copy, end })
    }

    /// Whether it holds the chain and the tail of `batch`, which is in the last configuration of `lineage`.
    pub(super) fn matches(&self, batch: &BatchRef, lineage: &Lineage) -> bool {
        let (tail, mut claims) = (&self.seal.tail, Vec::new());
        let shaped = tail.head().map(Header::reference) == Some(*batch)
            && tail.check_shape(lineage.genesis().parameters.pipeline_depth).is_ok();
        self.end == Some(batch.id)
            && shaped
            && tail.claims(lineage.current(), &mut claims).is_ok()
            && verify_all(&claims)
    }
}

impl Source for Package {
    fn name(&self) -> &str {
        &self.name
    }

    fn facts(&mut self, _: &Lineage) -> Result<Vec<Fact>, AuditError> {
        require(self.end.is_some(), "its batches do not match their hashes").map(|()| Vec::new())
    }

    fn ledger(&self) -> &Ledger {
        &self.copy
    }

    fn tail(&self, _: &BatchRef) -> Result<Option<Tail>, AuditError> {
        Ok(Some(self.seal.tail.clone()))
    }
}
