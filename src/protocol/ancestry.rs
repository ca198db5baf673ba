//! A `genesis.json` of either kind, and the services that a successor descends from.

use super::limits::MAX_SUCCESSIONS;
use super::malformed::require_within;
use super::{BatchId, Descent, Genesis, Lineage, Malformed, Member, Succession};
use crate::crypto::{Digest, decode};
use serde::{Deserialize, Serialize};
use std::path::Path;

/// A successor's `genesis.json`. It holds every earlier genesis, so it verifies by itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Ancestry {
    /// The file's format. Release 0.1.0 must refuse it, or it would call the running indices malformed.
    pub version: SecondVersion,
    /// That of the first service.
    pub genesis: Genesis,
    /// Oldest first.
    pub successions: Vec<Succession>,
}

/// The number 2, as a document's version.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "u32", into = "u32")]
pub struct SecondVersion;

/// What a service's `genesis.json` holds.
#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
#[non_exhaustive]
pub enum FoundingDocument {
    /// It has no predecessor.
    First(Genesis),
    /// It has.
    Successor(Ancestry),
}

/// Two successors of one service. As JSON, this is the proof against the members who signed both.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Rivals {
    pub version: SecondVersion,
    pub rivals: [Ancestry; 2],
}

/// What [`Rivals`] prove.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Schism {
    /// The service that has two successors.
    pub service: Digest,
    /// Their names, in ascending order.
    pub successors: [Digest; 2],
    /// Those who signed both. If different configurations signed, that may be nobody. A name that has
    /// stood for another key too is given with its key.
    pub members: Vec<Member>,
}

impl From<SecondVersion> for u32 {
    fn from(_: SecondVersion) -> u32 {
        2
    }
}

impl TryFrom<u32> for SecondVersion {
    type Error = String;

    fn try_from(found: u32) -> Result<SecondVersion, String> {
        (found == u32::from(SecondVersion)).then_some(SecondVersion).ok_or_else(|| {
            format!("format version {found} is not supported for a successor; use a release that knows it")
        })
    }
}

impl Ancestry {
    /// Checks every succession, and gives the last successor.
    pub fn verify(self) -> Result<Lineage, Malformed> {
        self.verify_in(None)
    }

    /// The same, for a document whose further files lie in `folder`.
    pub(crate) fn verify_in(self, folder: Option<&Path>) -> Result<Lineage, Malformed> {
        Lineage::of_successor(self.draft_in(folder)?)
    }

    /// Checks all but the signatures of the last succession.
    pub(crate) fn draft_in(mut self, folder: Option<&Path>) -> Result<Descent, Malformed> {
        let count = self.successions.len() as u64;
        require_within("the number of successions", count, 1..=MAX_SUCCESSIONS as u64)?;
        let last = self.successions.pop().expect("there is one at least");
        let mut lineage = Lineage::new(self.genesis)?.kept_in(folder);
        for succession in self.successions {
            lineage = Lineage::of_successor(Descent::drafted(&lineage, succession)?)?;
        }
        Descent::drafted(&lineage, last)
    }
}

impl Descent {
    /// The successor's genesis, with the signatures so far.
    pub fn ancestry(&self) -> Ancestry {
        let mut ancestry = match self.predecessor().document() {
            FoundingDocument::Successor(ancestry) => ancestry,
            FoundingDocument::First(genesis) => {
                Ancestry { version: SecondVersion, genesis, successions: Vec::new() }
            }
        };
        ancestry.successions.push(self.succession().clone());
        ancestry
    }
}

impl Lineage {
    /// What its `genesis.json` holds.
    pub fn document(&self) -> FoundingDocument {
        match self.descent() {
            Some(descent) => FoundingDocument::Successor(descent.ancestry()),
            None => FoundingDocument::First(self.genesis().clone()),
        }
    }

    /// Checks an encoded [`FoundingDocument`].
    pub(crate) fn from_encoded(bytes: &[u8]) -> Option<Lineage> {
        match decode(bytes) {
            Ok(genesis) => Lineage::new(genesis).ok(),
            Err(_) => decode::<Ancestry>(bytes).ok()?.verify().ok(),
        }
    }

    /// This service, and then each one before it.
    pub fn generations(&self) -> impl Iterator<Item = &Lineage> {
        std::iter::successors(Some(self), |later| Some(later.descent()?.predecessor()))
    }

    /// Each succession that leads here, newest first.
    pub(crate) fn descents(&self) -> impl Iterator<Item = &Descent> {
        self.generations().filter_map(Lineage::descent)
    }

    /// The succession that ended `service`, if this descends from that.
    pub fn descent_from(&self, service: &Digest) -> Option<&Descent> {
        self.descents().find(|descent| descent.predecessor().service() == service)
    }

    /// The succession that ended the service whose first configuration is `founders`.
    pub(crate) fn descent_after(&self, founders: &BatchId) -> Option<&Descent> {
        self.descents().find(|descent| descent.predecessor().epochs()[0].id == *founders)
    }

    /// The earlier service whose first configuration is `founders`, or else this one.
    pub(crate) fn generation_of(&self, founders: &BatchId) -> &Lineage {
        self.descent_after(founders).map_or(self, Descent::predecessor)
    }

    /// Where this and `other` part, if they descend from one service by different successors.
    pub fn schism_with(&self, other: &Lineage) -> Option<Schism> {
        self.descents().find_map(|ours| {
            let service = *ours.predecessor().service();
            let theirs =
                other.descent_from(&service).filter(|it| it.service() != ours.service())?;
            // One configuration's names could be another's lie, so the two are taken in a fixed order.
            let mut both = [ours, theirs];
            both.sort_by_key(|descent| *descent.service());
            let signed_other = |member: &&Member| both[1].signers().any(|it| it.key == member.key);
            // A cheating quorum can hand an honest member's name to a key of its own.
            let named = |member: &Member| {
                let epochs = both[0].predecessor().generations().flat_map(Lineage::epochs);
                let mut everyone = epochs.flat_map(|epoch| &epoch.configuration.members);
                let Member { name, key } = member.clone();
                match everyone.any(|other| other.name == name && other.key != key) {
                    true => Member { name: format!("{name} (key {key:.16})"), key },
                    false => Member { name, key },
                }
            };
            let members = both[0].signers().filter(signed_other).map(named).collect();
            Some(Schism { service, successors: both.map(|descent| *descent.service()), members })
        })
    }
}
