//! Governance's part of the replicated state. Its keys start with a zero byte, which no
//! application's can.

use super::{Action, Proposal};
use crate::crypto::{Digest, PublicKey, decode, encode};
use crate::execution::wasm::Runtime;
use crate::kv::{Draft, Key, StoreError, Value};
use crate::protocol::limits::{
    MAX_BATCH_BYTES, MAX_BATCH_TRANSACTIONS, MAX_MEMBERS, MAX_PROPOSAL_BYTES, MAX_REPLICAS,
};
use crate::protocol::{Access, Configuration, Genesis, Index};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

const CHARTER: &[u8] = b"\0charter";
/// Followed by an admitted client's key.
pub(super) const CLIENT: &[u8] = b"\0client/";
/// Followed by a proposal's id.
pub(super) const PROPOSAL: &[u8] = b"\0proposal/";
/// Followed by the complement of a proposal's index, so that the newest sorts first.
pub(super) const PROPOSED_AT: &[u8] = b"\0proposed-at/";
/// Followed by the key of a removed replica.
pub(super) const RETIRED: &[u8] = b"\0retired/";

/// Followed by a module's name: what is known about it, and its code.
pub const MODULE: &[u8] = b"\0module/";
pub const CODE: &[u8] = b"\0code/";

pub(super) const MAX_OPEN_PER_MEMBER: usize = 8;
/// The largest true record is a proposal whose reason for rejection quotes most of its actions.
const MAX_RECORD_BYTES: usize = 4 * MAX_PROPOSAL_BYTES;

/// The rules in force.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Charter {
    pub configuration: Configuration,
    pub open: bool,
    pub clients: u64,
    pub modules: u64,
    pub runtime: Runtime,
    pub last_governance: Index,
    /// Each open proposal's id and proposer.
    pub open_proposals: Vec<(Digest, PublicKey)>,
}

pub fn key(prefix: &[u8], rest: &[u8]) -> Key {
    prefix.iter().chain(rest).copied().collect()
}

pub(super) fn load<T: DeserializeOwned>(
    draft: &Draft,
    key: &[u8],
) -> Result<Option<T>, StoreError> {
    let Some(record) = draft.get(key)? else { return Ok(None) };
    if record.len() > MAX_RECORD_BYTES {
        return Err(damaged());
    }
    decode(record).map(Some).map_err(|_| damaged())
}

pub(super) fn save<T: Serialize>(draft: &mut Draft, key: Key, value: &T) {
    draft.write(key, Some(encode(value).into()));
}

pub(super) fn damaged() -> StoreError {
    StoreError::Damaged("the governance state".into())
}

/// Governance's entries at genesis, in key order.
pub fn initial_state(genesis: &Genesis) -> Vec<(Key, Value)> {
    let Access { open, keys } = &genesis.access;
    let charter = Charter {
        configuration: genesis.configuration.clone(),
        open: *open,
        clients: keys.len() as u64,
        modules: 0,
        runtime: Runtime::default(),
        last_governance: Index(0),
        open_proposals: Vec::new(),
    };
    let clients = keys.iter().map(|client| (key(CLIENT, &client.0), Value::new()));
    std::iter::once((CHARTER.into(), encode(&charter).into())).chain(clients).collect()
}

impl Charter {
    pub fn load(draft: &Draft) -> Result<Charter, StoreError> {
        load(draft, CHARTER)?.filter(Charter::bounds_work).ok_or_else(damaged)
    }

    /// Whether it keeps the limits on a batch's time and memory. Only a false checkpoint's does not.
    fn bounds_work(&self) -> bool {
        let Configuration { members, replicas, settings } = &self.configuration;
        members.len() <= MAX_MEMBERS
            && replicas.len() <= MAX_REPLICAS
            && settings.max_batch_transactions <= MAX_BATCH_TRANSACTIONS
            && settings.max_batch_bytes <= MAX_BATCH_BYTES
            && self.open_proposals.len() <= MAX_MEMBERS * MAX_OPEN_PER_MEMBER
    }

    pub(super) fn save(&self, draft: &mut Draft) {
        save(draft, CHARTER.into(), self);
    }

    /// Whether `client` may call.
    pub fn admits(&self, client: &PublicKey, draft: &Draft) -> Result<bool, StoreError> {
        Ok(self.open
            || self.configuration.member(client).is_some()
            || draft.get(&key(CLIENT, &client.0))?.is_some())
    }

    /// Members, admitted clients, and proposed replicas, which may catch up before the last vote.
    pub fn readers(&self, draft: &Draft) -> Result<Access, StoreError> {
        let mut access = Access {
            open: self.open,
            keys: self.configuration.members.iter().map(|member| member.key).collect(),
        };
        for entry in draft.scan(CLIENT)? {
            let Some(client) = entry?.0.strip_prefix(CLIENT) else { break };
            access.keys.insert(PublicKey(client.try_into().map_err(|_| damaged())?));
        }
        for (id, _) in &self.open_proposals {
            let proposal: Proposal = load(draft, &key(PROPOSAL, &id.0))?.ok_or_else(damaged)?;
            access.keys.extend(
                proposal.actions.iter().filter_map(Action::new_replica).map(|replica| replica.key),
            );
        }
        Ok(access)
    }
}
