//! The founding document. Its hash is the service's name.

use super::limits::{MAX_CLIENT_KEYS, MAX_PIPELINE_DEPTH, MAX_REQUEST_WINDOW};
use super::malformed::{require_that, require_within};
use super::{Configuration, Evidence, Header, Index, Malformed, Rules, Salt, SeqNo, Version, View};
use crate::crypto::{Digest, PublicKey, Tag, merkle};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use std::collections::{BTreeMap, BTreeSet};

/// Numbers that are fixed for the life of a service.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Parameters {
    /// P: how many batches may be in flight.
    pub pipeline_depth: u64,
    /// C: batches between checkpoints.
    pub checkpoint_interval: u64,
    /// W: for how many transactions a request stays valid.
    pub request_window: u64,
    /// A checkpoint's chunk ends with the entry that takes it to this size.
    pub checkpoint_chunk_bytes: u64,
}

/// The application that the service starts with.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ApplicationChoice {
    /// `kv`, `smallbank`, or a program's own.
    pub name: String,
    /// JSON text from which the application makes its first state.
    pub arguments: String,
}

/// Who may call and read, besides the members.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Access {
    /// Whether unlisted keys may.
    pub open: bool,
    /// The keys that a closed service admits.
    pub keys: BTreeSet<PublicKey>,
}

/// Everything that defines a service at its start. As JSON, this is `genesis.json`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Genesis {
    /// The file's format.
    pub version: Version,
    /// Makes two services with the same founders differ.
    pub salt: Salt,
    /// What can never change.
    pub parameters: Parameters,
    /// The built-in logic.
    pub application: ApplicationChoice,
    /// The founding members and replicas.
    pub configuration: Configuration,
    /// Who may call at first.
    pub access: Access,
    /// The digest of checkpoint 0. With it here, checking a chain's form needs no application.
    pub state_digest: Digest,
}

impl Default for Parameters {
    fn default() -> Parameters {
        Parameters {
            pipeline_depth: 2,
            checkpoint_interval: 10_000,
            request_window: 1_000_000,
            checkpoint_chunk_bytes: 512 << 10,
        }
    }
}

impl Parameters {
    /// Whether a checkpoint is taken after batch `seq`, and that batch records the one before.
    pub fn is_checkpoint(&self, seq: SeqNo) -> bool {
        seq.0.is_multiple_of(self.checkpoint_interval)
    }

    /// The checkpoint that the `checkpoint` field of header `seq` names.
    pub fn named_checkpoint(&self, seq: SeqNo) -> SeqNo {
        SeqNo(seq.0.div_ceil(self.checkpoint_interval).saturating_sub(2) * self.checkpoint_interval)
    }
}

impl Access {
    /// Whether `key` is let in.
    pub fn admits(&self, key: &PublicKey) -> bool {
        self.open || self.keys.contains(key)
    }
}

impl Genesis {
    /// Among the application's arguments, names the rules that the service starts with. The genesis has
    /// no field for them, since format 1's clients must still be able to read it.
    pub const RULES_ARGUMENT: &str = "iaccf.rules";

    /// The rules that the service starts with.
    pub fn rules(&self) -> Rules {
        let arguments =
            serde_json::from_str::<BTreeMap<String, &RawValue>>(&self.application.arguments);
        let named = arguments
            .ok()
            .and_then(|fields| fields.get(Genesis::RULES_ARGUMENT)?.get().parse().ok());
        named.map_or(Rules::FIRST, Rules).max(Rules::FIRST)
    }

    /// The service's name.
    pub fn service(&self) -> Digest {
        Digest::of(Tag::Genesis, self)
    }

    /// The header of batch 0, which ends the empty configuration and takes up index 0.
    pub fn header(&self) -> Header {
        Header {
            configuration: Digest::ZERO,
            view: View(0),
            seq: SeqNo(0),
            first: false,
            parent: self.service(),
            history_root: merkle::empty_root(),
            transactions_root: merkle::empty_root(),
            first_index: Index(0),
            count: 1,
            time: 0,
            evidence_hash: Evidence::None.digest(),
            checkpoint: self.state_digest,
            new_checkpoint: None,
            next_configuration: Some(self.configuration.digest()),
            last_governance: Index(0),
        }
    }

    /// Checks everything that does not need the application.
    pub fn check(&self) -> Result<(), Malformed> {
        let parameters = &self.parameters;
        require_within("pipeline_depth", parameters.pipeline_depth, 1..=MAX_PIPELINE_DEPTH)?;
        require_within(
            "checkpoint_interval",
            parameters.checkpoint_interval,
            parameters.pipeline_depth + 1..=1 << 32,
        )?;
        require_within("request_window", parameters.request_window, 1..=MAX_REQUEST_WINDOW)?;
        require_within("checkpoint_chunk_bytes", parameters.checkpoint_chunk_bytes, 64..=2 << 20)?;
        require_within(
            "the number of client keys",
            self.access.keys.len() as u64,
            0..=MAX_CLIENT_KEYS as u64,
        )?;
        for key in &self.access.keys {
            require_that(key.is_usable(), || {
                format!("client key {key} is not a safe Ed25519 key")
            })?;
        }
        self.configuration.check()
    }
}
