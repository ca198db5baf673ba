//! How members found a successor to a service that cannot go on, and what makes one valid.

use super::limits::{MAX_FIRST_INDEX, MAX_MEMBERS};
use super::malformed::{require, require_signatures};
use super::{
    BatchId, BatchRef, CommitProof, Configuration, Epoch, Genesis, Handover, Header, Lineage,
    Malformed, Member,
};
use crate::crypto::{Claim, Digest, PublicKey, Signature, Tag};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// One step from a service to its successor.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Succession {
    /// From the predecessor's genesis to the configuration in force at the cut.
    pub handovers: Vec<Handover>,
    /// The last batch that the successor keeps. `None` if that is the one which started that configuration.
    pub cut: Option<Cut>,
    /// A branch that the members gave up.
    pub fork: Option<Fork>,
    /// The successor's replicas, and the digest of its first state.
    pub genesis: Genesis,
    /// In the order of the members.
    pub signatures: Vec<Consent>,
}

/// A committed batch of the predecessor.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Cut {
    /// The batch.
    pub header: Header,
    /// Shows that a quorum committed it.
    pub commit: CommitProof,
}

/// Shows that a configuration committed one batch where the branch of the cut has another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Fork {
    /// The batch that is given up.
    pub batch: BatchRef,
    /// Shows that a quorum committed it.
    pub commit: CommitProof,
    /// The batch that is kept in that place.
    pub kept: BatchId,
    /// From `kept` to the `history_root` of that configuration's last kept batch, unless it is that batch.
    pub path: Vec<Digest>,
}

/// A member's signature for a successor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Consent {
    /// The member's key.
    pub member: PublicKey,
    /// Over the names of both services.
    pub signature: Signature,
}

/// A succession that has been checked against its predecessor, perhaps but for the signatures.
#[derive(Clone, Debug)]
pub struct Descent {
    /// Ends with the configuration in force at the cut.
    predecessor: Lineage,
    succession: Succession,
    cut: Header,
    authority: Arc<Epoch>,
    service: Digest,
}

/// What a successor's genesis alone says of a batch that its predecessor committed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fate {
    Kept,
    /// It is later than the cut.
    Beyond,
    /// It is on another branch.
    Forked,
    /// Its signers have forked the ledger, so only the list of kept batches can tell.
    Contested,
}

impl Descent {
    /// Checks all but the members' signatures.
    pub fn drafted(predecessor: &Lineage, succession: Succession) -> Result<Descent, Malformed> {
        let predecessor = predecessor.follow(&succession.handovers)?;
        succession.handovers.iter().try_for_each(|it| predecessor.check_in_office(&it.header))?;
        let (epoch, mut claims) = (predecessor.current(), Vec::new());
        let cut = match &succession.cut {
            None => predecessor.start_of(epoch).clone(),
            Some(Cut { header, commit }) => {
                commit.claims(header, epoch, &mut claims)?;
                predecessor.check_in_office(header)?;
                let is_open = header.next_configuration.is_none();
                require(
                    is_open,
                    Malformed::Succession("its cut lacks the handover that it makes"),
                )?;
                header.clone()
            }
        };
        let has_room = cut.next_index().0 <= MAX_FIRST_INDEX;
        require(has_room, Malformed::Succession("its cut leaves no indices"))?;
        let authority = match &succession.fork {
            None => epoch.clone(),
            Some(fork) => fork.claims(&predecessor, &cut, &mut claims)?,
        };
        require_signatures(&claims)?;
        succession.genesis.check()?;
        // Proofs about an earlier service are replayed with the successor's application.
        let is_same = succession.genesis.application.name == predecessor.genesis().application.name;
        require(is_same, Malformed::Succession("it names another application"))?;
        let has_served = |key| predecessor.generations().any(|older| older.replica(key).is_some());
        let replicas = &succession.genesis.configuration.replicas;
        let is_fresh = !replicas.iter().any(|replica| has_served(&replica.key));
        require(is_fresh, Malformed::Succession("a replica's key has served before"))?;
        // The proofs are left out, so that any quorum's give the same name.
        let given_up = succession.fork.as_ref().map(|fork| fork.batch);
        let terms = (predecessor.service(), cut.id(), given_up, &succession.genesis);
        let service = Digest::of(Tag::Successor, &terms);
        Ok(Descent { predecessor, succession, cut, authority, service })
    }

    /// Checks that enough members signed, and that every signature is good.
    pub(super) fn check_signatures(&self) -> Result<(), Malformed> {
        let (signatures, members) = (&self.succession.signatures, &self.authority().members);
        let place = |it: &Consent| members.iter().position(|member| member.key == it.member);
        let places = signatures.iter().take(MAX_MEMBERS + 1).map(place).collect::<Option<Vec<_>>>();
        let is_orderly = places.is_some_and(|places| places.is_sorted_by(|a, b| a < b));
        require(
            is_orderly,
            Malformed::Succession("a signer is no member, repeated or out of order"),
        )?;
        let (found, needed) = (signatures.len(), self.signatures_needed());
        require(found >= needed, Malformed::Unsigned { found, needed })?;
        require_signatures(&signatures.iter().map(|it| self.claim(it)).collect::<Vec<_>>())
    }

    /// The successor, with those of `signatures` that are good.
    pub fn finish(&self, signatures: &[Consent]) -> Result<Lineage, Malformed> {
        let of = |member: &Member| {
            signatures.iter().find(|it| it.member == member.key && self.accepts(it)).copied()
        };
        let mut signed = self.clone();
        signed.succession.signatures = self.authority().members.iter().filter_map(of).collect();
        Lineage::of_successor(signed)
    }

    /// Whether this is a good signature by one of the members who decide.
    pub fn accepts(&self, consent: &Consent) -> bool {
        self.authority().member(&consent.member).is_some() && self.claim(consent).holds()
    }

    fn claim(&self, consent: &Consent) -> Claim {
        Claim { key: consent.member, message: self.message(), signature: consent.signature }
    }

    /// What each member signs.
    pub fn message(&self) -> Digest {
        Digest::of(Tag::Consent, &(self.predecessor.service(), self.service))
    }

    /// The successor's name.
    pub fn service(&self) -> &Digest {
        &self.service
    }

    /// The service before, up to the cut.
    pub fn predecessor(&self) -> &Lineage {
        &self.predecessor
    }

    /// As the genesis has it.
    pub fn succession(&self) -> &Succession {
        &self.succession
    }

    /// The last batch that the successor keeps.
    pub fn cut(&self) -> &Header {
        &self.cut
    }

    /// The configuration whose members decide: that in force at the cut or, after a fork, the last that
    /// both branches share.
    pub fn authority(&self) -> &Configuration {
        &self.authority.configuration
    }

    /// The threshold, and a majority, so that two successors always have a signer in common.
    pub fn signatures_needed(&self) -> usize {
        self.authority().threshold().max(self.authority().members.len() / 2 + 1)
    }

    /// The members who signed.
    pub fn signers(&self) -> impl Iterator<Item = &Member> {
        self.succession.signatures.iter().filter_map(|it| self.authority().member(&it.member))
    }

    /// Refuses a successor that ignores a handover in `known`, a lineage of the predecessor. Members who
    /// were removed can still sign, and would cut before their removal.
    pub fn check_against(&self, known: &Lineage) -> Result<(), Malformed> {
        // A configuration that has forked contests its own handover, and every later one.
        let uncontested = match self.succession.fork {
            Some(_) => self.authority.number as usize + 1,
            None => usize::MAX,
        };
        let mut epochs = known.epochs().iter().take(uncontested);
        let ignored = epochs.find(|epoch| self.predecessor.epoch(&epoch.id).is_err());
        ignored.map_or(Ok(()), |epoch| Err(Malformed::IgnoredHandover(epoch.number)))
    }

    /// What became of `batch`, which the last configuration of `own` committed.
    pub(crate) fn fate(&self, batch: &Header, own: &Lineage) -> Fate {
        // A later batch follows the cut only if the cut's configuration was still in office there.
        let last = &self.predecessor.current().id;
        let outlasts_the_cut =
            own.epoch(last).is_ok() && own.end_of(last).unwrap_or(batch).seq > self.cut.seq;
        if *batch == self.cut {
            Fate::Kept
        } else if batch.seq > self.cut.seq && outlasts_the_cut {
            Fate::Beyond
        } else if batch.seq >= self.cut.seq
            || batch.next_index() > self.cut.first_index
            || self.predecessor.epoch(&batch.configuration).is_err()
        {
            Fate::Forked
        } else if self.has_forked_by(own) {
            Fate::Contested
        } else {
            Fate::Kept
        }
    }

    /// Whether the keys of `own`'s last configuration are known to have signed two branches.
    pub(crate) fn has_forked_by(&self, own: &Lineage) -> bool {
        self.succession.fork.is_some() && own.current().number >= self.authority.number
    }

    /// Says that a receipt is not in the successor's past, and who decided so.
    pub(crate) fn loss(&self) -> Malformed {
        let signers = self.signers().map(|member| member.name.clone()).collect();
        Malformed::Lost { successor: self.service, signers }
    }
}

impl Fork {
    /// The number of the configuration that it shows to have forked, if it does.
    pub(crate) fn configuration(&self, kept: &Lineage, cut: &Header) -> Option<u64> {
        let mut claims = Vec::new();
        let epoch = self.claims(kept, cut, &mut claims).ok()?;
        require_signatures(&claims).ok().map(|()| epoch.number)
    }

    /// Checks that the batch conflicts with the branch of `cut`. Gives the configuration that forked.
    fn claims(
        &self,
        kept: &Lineage,
        cut: &Header,
        claims: &mut Vec<Claim>,
    ) -> Result<Arc<Epoch>, Malformed> {
        let epoch = kept.epoch(&self.batch.configuration)?;
        self.commit.claims_for(&self.batch, epoch, claims)?;
        let last = kept.end_of(&epoch.id).unwrap_or(cut);
        let is_kept = if self.batch.seq == last.seq {
            self.kept == last.id() && self.path.is_empty()
        } else {
            last.descends_from(self.batch.seq, &self.kept, &self.path)
        };
        let conflicts =
            is_kept && self.kept != self.batch.id && self.batch.seq > kept.start_of(epoch).seq;
        require(conflicts, Malformed::Succession("its fork does not conflict with its cut"))?;
        Ok(epoch.clone())
    }
}
