//! Who the members and replicas are, and the settings that all replicas share.

use super::limits::{
    MAX_BATCH_BYTES, MAX_BATCH_TRANSACTIONS, MAX_MEMBERS, MAX_NAME_BYTES, MAX_REPLICAS,
};
use super::malformed::{require_that, require_within};
use super::{Malformed, ReplicaId, Version, View};
use crate::crypto::{Claim, Digest, PublicKey, SecretKey, Signature, Signs, Tag};
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;

/// An organisation that votes on proposals and answers for the replicas it endorses.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Member {
    /// Unique among the members.
    pub name: String,
    /// Signs its proposals, votes and endorsements.
    pub key: PublicKey,
}

/// A member's signed word that a replica's key is its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Endorsement {
    /// The member's key.
    pub member: PublicKey,
    /// The member's signature for the replica.
    pub signature: Signature,
}

/// A replica as others know it. As JSON, this is `endorsement.json`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Replica {
    /// The format of an endorsement file.
    pub version: Version,
    /// Unique among the replicas.
    pub name: String,
    /// Signs its votes, and identifies it in TLS.
    pub key: PublicKey,
    /// `HOST:PORT`, for other replicas.
    pub peer_address: String,
    /// `HOST:PORT`, for clients.
    pub client_address: String,
    /// Says which member answers for it.
    pub endorsement: Endorsement,
}

/// Rules that members change by vote.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    /// Votes that pass a proposal; `None` means a majority of the members.
    pub threshold: Option<u32>,
    /// How long replicas wait before they replace the primary.
    pub view_timeout_ms: u64,
    /// How far a batch's time may run ahead of a voter's clock.
    pub clock_tolerance_ms: u64,
    /// Transactions in a batch.
    pub max_batch_transactions: u32,
    /// A batch ends with the transaction that takes its requests, replies and writes to this size.
    pub max_batch_bytes: u32,
}

/// Members, replicas and settings. Changing any of them takes a handover.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Configuration {
    /// Who votes on proposals.
    pub members: Vec<Member>,
    /// A replica's position here is its id.
    pub replicas: Vec<Replica>,
    /// What members may change by vote.
    pub settings: Settings,
}

impl Default for Settings {
    fn default() -> Settings {
        Settings {
            threshold: None,
            view_timeout_ms: 1000,
            clock_tolerance_ms: 10_000,
            max_batch_transactions: 4096,
            max_batch_bytes: MAX_BATCH_BYTES,
        }
    }
}

impl Endorsement {
    /// Endorses a replica. Its addresses are left out, so that it can move.
    pub fn sign(member: &SecretKey, name: &str, key: &PublicKey) -> Endorsement {
        let Ok(endorsement) = Endorsement::try_sign(member, name, key);
        endorsement
    }

    pub(crate) fn try_sign<K: Signs>(
        signer: &K,
        name: &str,
        key: &PublicKey,
    ) -> Result<Endorsement, K::Error> {
        let member = signer.public_key();
        Ok(Endorsement {
            member,
            signature: signer.try_sign(&Endorsement::message(&member, name, key))?,
        })
    }

    fn message(member: &PublicKey, name: &str, key: &PublicKey) -> Digest {
        Digest::of(Tag::Endorsement, &(member, name, key))
    }
}

impl Replica {
    /// The replica with this key, endorsed by `member`.
    pub fn endorsed(
        member: &SecretKey,
        name: &str,
        key: PublicKey,
        peer_address: &str,
        client_address: &str,
    ) -> Replica {
        let Ok(replica) = Replica::try_endorsed(member, name, key, peer_address, client_address);
        replica
    }

    pub(crate) fn try_endorsed<K: Signs>(
        member: &K,
        name: &str,
        key: PublicKey,
        peer_address: &str,
        client_address: &str,
    ) -> Result<Replica, K::Error> {
        Ok(Replica {
            version: Version,
            name: name.to_owned(),
            key,
            peer_address: peer_address.to_owned(),
            client_address: client_address.to_owned(),
            endorsement: Endorsement::try_sign(member, name, &key)?,
        })
    }

    fn is_endorsed(&self) -> bool {
        let Endorsement { member, signature } = self.endorsement;
        Claim {
            key: member,
            message: Endorsement::message(&member, &self.name, &self.key),
            signature,
        }
        .holds()
    }
}

impl Configuration {
    /// What an end-of-configuration batch commits to.
    pub fn digest(&self) -> Digest {
        Digest::of(Tag::Configuration, self)
    }

    /// f: how many replicas may be faulty.
    pub fn faults(&self) -> usize {
        self.replicas.len().saturating_sub(1) / 3
    }

    /// q = N - f. Two sets of 2f+1 need not share a correct replica unless N = 3f+1.
    pub fn quorum(&self) -> usize {
        self.replicas.len() - self.faults()
    }

    /// How many replicas any two quorums share, and so how many it takes to fork the ledger.
    pub(crate) fn overlap(&self) -> usize {
        self.quorum() - self.faults()
    }

    /// The votes that pass a proposal.
    pub fn threshold(&self) -> usize {
        self.settings.threshold.map_or(self.members.len() / 2 + 1, |votes| votes as usize)
    }

    /// Who proposes in `view`.
    pub fn primary(&self, view: View) -> ReplicaId {
        ReplicaId((view.0 % self.replicas.len() as u64) as u8)
    }

    /// The replica at this position.
    pub fn replica(&self, id: ReplicaId) -> Result<&Replica, Malformed> {
        self.replicas.get(usize::from(id.0)).ok_or(Malformed::UnknownSigner(id.0))
    }

    /// The position of the replica with this key.
    pub fn replica_id(&self, key: &PublicKey) -> Option<ReplicaId> {
        self.replicas.iter().position(|replica| replica.key == *key).map(|at| ReplicaId(at as u8))
    }

    /// The member with this key.
    pub fn member(&self, key: &PublicKey) -> Option<&Member> {
        self.members.iter().find(|member| member.key == *key)
    }

    /// The name of the member that endorsed `replica`.
    pub fn member_name(&self, replica: &Replica) -> &str {
        self.member(&replica.endorsement.member).map_or("no member", |member| &member.name)
    }

    /// Checks that `signers` are exactly a quorum, in ascending order.
    pub(super) fn check_quorum(
        &self,
        signers: impl ExactSizeIterator<Item = ReplicaId>,
    ) -> Result<(), Malformed> {
        if signers.len() != self.quorum() {
            return Err(Malformed::SignerCount { found: signers.len(), needed: self.quorum() });
        }
        super::malformed::require(signers.is_sorted_by(|a, b| a < b), Malformed::SignerOrder)
    }

    /// Checks sizes, that names and keys are distinct, and that a member endorses each replica.
    pub fn check(&self) -> Result<(), Malformed> {
        require_within(
            "the number of replicas",
            self.replicas.len() as u64,
            1..=MAX_REPLICAS as u64,
        )?;
        require_within("the number of members", self.members.len() as u64, 1..=MAX_MEMBERS as u64)?;
        require_within("the threshold", self.threshold() as u64, 1..=self.members.len() as u64)?;
        let settings = &self.settings;
        require_within("view_timeout_ms", settings.view_timeout_ms, 100..=600_000)?;
        require_within("clock_tolerance_ms", settings.clock_tolerance_ms, 100..=86_400_000)?;
        require_within(
            "max_batch_transactions",
            settings.max_batch_transactions.into(),
            1..=MAX_BATCH_TRANSACTIONS.into(),
        )?;
        require_within(
            "max_batch_bytes",
            settings.max_batch_bytes.into(),
            1024..=MAX_BATCH_BYTES.into(),
        )?;

        let members = self.members.iter().map(|member| ("member", &member.name, member.key));
        let replicas = self.replicas.iter().map(|replica| ("replica", &replica.name, replica.key));
        let (mut names, mut keys) = (BTreeSet::new(), BTreeSet::new());
        for (role, name, key) in members.chain(replicas) {
            check_name(name)?;
            require_that(names.insert((role, name)), || format!("two {role}s are named {name}"))?;
            require_that(keys.insert(key), || {
                format!("the key of {role} {name} is already in use")
            })?;
            require_that(key.is_usable(), || {
                format!("the key of {role} {name} is not a safe Ed25519 key")
            })?;
        }
        let mut addresses = BTreeSet::new();
        for replica in &self.replicas {
            let name = &replica.name;
            for address in [&replica.peer_address, &replica.client_address] {
                check_address(address)?;
                require_that(addresses.insert(address), || {
                    format!("the address {address} of replica {name} is already in use")
                })?;
            }
            require_that(self.member(&replica.endorsement.member).is_some(), || {
                format!("replica {name} is endorsed by a key that is no member's")
            })?;
            require_that(replica.is_endorsed(), || {
                format!("the endorsement of replica {name} does not verify")
            })?;
        }
        Ok(())
    }

    /// Risks that are allowed but that members should know about.
    pub fn warnings(&self) -> Vec<String> {
        let faults = self.faults();
        let warn = |member: &Member| {
            let runs = self
                .replicas
                .iter()
                .filter(|replica| replica.endorsement.member == member.key)
                .count();
            (runs > faults).then(|| format!("{} runs {runs} of {} replicas, but only {faults} may fail: that member alone can stop the service", member.name, self.replicas.len()))
        };
        self.members.iter().filter_map(warn).collect()
    }
}

/// Checks the name of a member or replica. Any script is allowed.
pub fn check_name(name: &str) -> Result<(), Malformed> {
    let fits = (1..=MAX_NAME_BYTES).contains(&name.len());
    let clean = name.trim_matches(' ') == name && !name.chars().any(crate::text::steers_display);
    require_that(fits && clean, || {
        format!(
            "a name needs 1 to {MAX_NAME_BYTES} bytes, with no control characters and no spaces at its ends"
        )
    })
}

/// Checks that `address` is `host:port`, where the host is a name, IPv4, or IPv6 in brackets.
pub fn check_address(address: &str) -> Result<(), Malformed> {
    let valid = address.rsplit_once(':').is_some_and(|(host, port)| {
        let name = (1..=253).contains(&host.len())
            && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
        let inner = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
        let ipv6 = inner.is_some_and(|inner| inner.parse::<std::net::Ipv6Addr>().is_ok());
        (name || ipv6) && port.len() <= 5 && port.parse::<u16>().is_ok_and(|port| port > 0)
    });
    require_that(valid, || {
        format!(
            "\"{:.300}\" is not an address; write host:port, 192.0.2.1:port or [2001:db8::1]:port",
            crate::text::printable(address)
        )
    })
}
