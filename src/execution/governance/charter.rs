//! Governance's part of the replicated state. Its keys start with a zero byte, which no
//! application's can.

use super::enrolment::{self, Quota};
use super::{Action, Proposal};
use crate::crypto::{Digest, PublicKey, decode, encode};
use crate::execution::wasm::Runtime;
use crate::kv::{Draft, Key, StoreError, Value};
use crate::protocol::limits::{
    MAX_BATCH_BYTES, MAX_BATCH_TRANSACTIONS, MAX_MEMBERS, MAX_PROPOSAL_BYTES, MAX_REPLICAS,
};
use crate::protocol::{Access, Configuration, Feature, Genesis, Index, Refusal, Request, Rules};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

const CHARTER: &[u8] = b"\0charter";
/// Opens the charter once later rules are announced, and is followed by those in force. No charter of
/// format 1 starts so, and so that release can load no state from then on.
const AMENDED: [u8; 5] = [0xff; 5];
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

/// What governance has decided.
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
    #[serde(skip)]
    pub amendments: Amendments,
}

/// What format 1's charter lacks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Amendments {
    /// The rules in force. They come first, so that any release can read them.
    pub rules: Rules,
    /// The highest rules that a member has announced.
    pub announced: Rules,
    pub quotas: Vec<Quota>,
}

impl Default for Amendments {
    fn default() -> Amendments {
        Amendments { announced: Rules::FIRST, rules: Rules::FIRST, quotas: Vec::new() }
    }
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
        runtime: Runtime::default_under(genesis.rules()),
        last_governance: Index(0),
        open_proposals: Vec::new(),
        amendments: Amendments {
            announced: genesis.rules(),
            rules: genesis.rules(),
            quotas: Vec::new(),
        },
    };
    let clients = keys.iter().map(|client| (key(CLIENT, &client.0), Value::new()));
    std::iter::once((CHARTER.into(), charter.encode().into())).chain(clients).collect()
}

impl Charter {
    pub fn load(draft: &Draft) -> Result<Charter, StoreError> {
        let record = draft.get(CHARTER)?.filter(|record| record.len() <= MAX_RECORD_BYTES);
        let record = record.ok_or_else(damaged)?;
        let charter = match record.strip_prefix(&AMENDED) {
            None => decode(record),
            Some(amended) => {
                Rules(u32::from_le_bytes(*amended.first_chunk().ok_or_else(damaged)?)).known()?;
                decode(amended).map(|(amendments, charter)| Charter { amendments, ..charter })
            }
        };
        charter.ok().filter(Charter::bounds_work).ok_or_else(damaged)
    }

    fn encode(&self) -> Vec<u8> {
        if self.amendments.announced == Rules::FIRST {
            encode(self)
        } else {
            encode(&(AMENDED, &self.amendments, self))
        }
    }

    pub fn rules(&self) -> Rules {
        self.amendments.rules
    }

    /// Why governance does not let `request` run, if it does not.
    pub fn objection(
        &self,
        request: &Request,
        draft: &Draft,
    ) -> Result<Option<Refusal>, StoreError> {
        Ok(if !self.admits(&request.head().client, draft)? {
            Some(Refusal::Unlisted)
        } else if request.is_bundled() && !self.rules().have(Feature::Bundles) {
            Some(Refusal::NoBundles)
        } else {
            self.objection_to_announcement(request)
        })
    }

    /// Why the announcement `request` may not run, if it is one. This does not depend on what the release
    /// knows, or one member could put a ledger beyond every audit by announcing rules that do not exist.
    fn objection_to_announcement(&self, request: &Request) -> Option<Refusal> {
        let (rules, body) = (request.announces()?, request.body());
        let is_proper = (2..=self.rules().0 + 1).contains(&rules.0)
            && body.procedure == Request::ANNOUNCE
            && body.arguments == "{}"
            && self.configuration.member(&body.client).is_some();
        (!is_proper).then_some(Refusal::Unlisted)
    }

    /// Runs an announcement of `rules`. It changes nothing that the rest of its batch is checked against.
    pub fn announce(rules: Rules, draft: &mut Draft) -> Result<String, StoreError> {
        let mut charter = Charter::load(draft)?;
        let announced = charter.amendments.announced.max(rules);
        charter.amendments.announced = announced;
        charter.save(draft);
        Ok(format!(r#"{{"announced":{announced}}}"#))
    }

    /// Whether it keeps the limits on a batch's time and memory. Only a false checkpoint's does not.
    fn bounds_work(&self) -> bool {
        let Configuration { members, replicas, settings } = &self.configuration;
        members.len() <= MAX_MEMBERS
            && replicas.len() <= MAX_REPLICAS
            && settings.max_batch_transactions <= MAX_BATCH_TRANSACTIONS
            && settings.max_batch_bytes <= MAX_BATCH_BYTES
            && self.open_proposals.len() <= MAX_MEMBERS * MAX_OPEN_PER_MEMBER
            && self.amendments.quotas.len() <= MAX_MEMBERS
            && self.rules() <= self.amendments.announced
    }

    pub(super) fn save(&self, draft: &mut Draft) {
        draft.write(CHARTER.into(), Some(self.encode().into()));
    }

    /// Whether `client` may call.
    pub fn admits(&self, client: &PublicKey, draft: &Draft) -> Result<bool, StoreError> {
        Ok(self.open
            || self.configuration.member(client).is_some()
            || draft.get(&key(CLIENT, &client.0))?.is_some()
            || self.quota_of(client, draft)?.is_some())
    }

    /// The quota under which `client` is enrolled, if it is.
    pub fn quota_of(
        &self,
        client: &PublicKey,
        draft: &Draft,
    ) -> Result<Option<&Quota>, StoreError> {
        enrolment::enroller(client, self.quotas(), draft)
    }

    /// The members that may enrol keys.
    pub fn quotas(&self) -> &[Quota] {
        if self.rules().have(Feature::Enrolment) { &self.amendments.quotas } else { &[] }
    }

    /// Those that [`listed`](Self::listed) gives, and enrolled clients.
    pub fn readers(&self, draft: &Draft) -> Result<Access, StoreError> {
        let mut access = self.listed(draft)?;
        enrolment::collect(self.quotas(), draft, &mut access.keys)?;
        Ok(access)
    }

    /// Members, admitted clients, and proposed replicas, which may catch up before the last vote.
    pub fn listed(&self, draft: &Draft) -> Result<Access, StoreError> {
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
