//! Reading governance's state without a transaction, for the dashboard.

use super::charter::{MODULE, PROPOSAL, PROPOSED_AT, damaged, key, load};
use super::enrolment::Quota;
use super::{Charter, Proposal};
use crate::crypto::{Digest, decode};
use crate::execution::wasm::{ModuleInfo, Runtime};
use crate::kv::{Draft, StoreError};
use crate::protocol::Rules;

const RECENT_PROPOSALS: usize = 50;

/// What governance has decided, beyond the configuration.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Register {
    /// Whether unlisted keys may call.
    pub open: bool,
    /// How many client keys are listed.
    pub admitted_clients: u64,
    /// The rules in force.
    pub rules: Rules,
    /// Each member that may enrol keys, with how many it has and may have.
    pub enrolments: Vec<(String, u64, u32)>,
    /// The limits on modules.
    pub runtime: Runtime,
    /// The installed modules, by name.
    pub modules: Vec<(String, ModuleInfo)>,
    /// The most recent ones, newest first.
    pub proposals: Vec<Proposal>,
}

/// The proposals made before index `before`, newest first.
pub(super) fn proposals_before<'a>(
    before: u64,
    draft: &'a Draft,
) -> Result<impl Iterator<Item = Result<Proposal, StoreError>> + 'a, StoreError> {
    let entries = draft.scan(&key(PROPOSED_AT, &(!before.saturating_sub(1)).to_be_bytes()))?;
    Ok(entries
        .take_while(|entry| {
            entry.as_ref().map_or(true, |(place, _)| place.starts_with(PROPOSED_AT))
        })
        .map(|entry| {
            let id: Digest = decode(entry?.1).map_err(|_| damaged())?;
            load(draft, &key(PROPOSAL, &id.0))?.ok_or_else(damaged)
        }))
}

/// The installed modules, by name.
pub fn modules(draft: &Draft) -> Result<Vec<(String, ModuleInfo)>, StoreError> {
    let mut modules = Vec::new();
    for entry in draft.scan(MODULE)? {
        let (place, info) = entry?;
        let Some(name) = place.strip_prefix(MODULE) else { break };
        modules.push((
            String::from_utf8_lossy(name).into_owned(),
            decode(info).map_err(|_| damaged())?,
        ));
    }
    Ok(modules)
}

pub fn register(draft: &Draft) -> Result<Register, StoreError> {
    let (charter, modules) = (Charter::load(draft)?, modules(draft)?);
    let proposals =
        proposals_before(u64::MAX, draft)?.take(RECENT_PROPOSALS).collect::<Result<_, _>>()?;
    let usage = |quota: &Quota| Ok((quota.member.clone(), quota.used(draft)?, quota.keys));
    Ok(Register {
        rules: charter.rules(),
        enrolments: charter.quotas().iter().map(usage).collect::<Result<_, StoreError>>()?,
        open: charter.open,
        admitted_clients: charter.clients,
        runtime: charter.runtime,
        modules,
        proposals,
    })
}
