//! Client keys that a member admits by itself, within a quota that governance gave it.
//!
//! Each key names the quota that it was enrolled under. When that quota goes, all its keys stop
//! counting at once, however many they are.

use super::Charter;
use super::charter::{damaged, key, load, save};
use crate::crypto::{PublicKey, decode};
use crate::execution::{Arguments, Context, Failure};
use crate::kv::{Draft, StoreError};
use crate::protocol::Index;
use crate::protocol::limits::MAX_KEYS_PER_ENROLMENT;
use serde::{Deserialize, Serialize};
use serde_json::json;
use std::collections::BTreeSet;

/// Followed by a client's key: the id of its quota.
const ENROLLED: &[u8] = b"\0enrolled/";
/// Followed by a quota's id: how many keys it has.
const USED: &[u8] = b"\0enrolments/";

/// One member's right to enrol keys.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Quota {
    /// A member keeps its name when it changes its key.
    pub member: String,
    pub keys: u32,
    /// The vote that granted it, and the action's place in that proposal. It is never used again, so a
    /// later member of the same name inherits nothing.
    pub id: QuotaId,
}

pub type QuotaId = (Index, u32);

impl Quota {
    fn counter(&self) -> crate::kv::Key {
        key(USED, &crate::crypto::encode(&self.id))
    }

    pub(super) fn used(&self, draft: &Draft) -> Result<u64, StoreError> {
        Ok(load(draft, &self.counter())?.unwrap_or(0))
    }
}

/// The quota under which `client` is enrolled, if it is.
pub(super) fn enroller<'a>(
    client: &PublicKey,
    quotas: &'a [Quota],
    draft: &Draft,
) -> Result<Option<&'a Quota>, StoreError> {
    if quotas.is_empty() {
        return Ok(None);
    }
    let id: Option<QuotaId> = load(draft, &key(ENROLLED, &client.0))?;
    Ok(quotas.iter().find(|quota| Some(quota.id) == id))
}

/// Adds every enrolled key to `keys`.
pub(super) fn collect(
    quotas: &[Quota],
    draft: &Draft,
    keys: &mut BTreeSet<PublicKey>,
) -> Result<(), StoreError> {
    let live: BTreeSet<QuotaId> = quotas.iter().map(|quota| quota.id).collect();
    for entry in draft.scan(ENROLLED)?.take_while(|_| !live.is_empty()) {
        let (place, id) = entry?;
        let Some(client) = place.strip_prefix(ENROLLED) else { break };
        if live.contains(&decode(id).map_err(|_| damaged())?) {
            keys.insert(PublicKey(client.try_into().map_err(|_| damaged())?));
        }
    }
    Ok(())
}

/// The keys in the arguments of `gov.enrol` or `gov.revoke`.
pub(in crate::execution) fn named_keys(arguments: &Arguments) -> Result<Vec<PublicKey>, Failure> {
    arguments.only(&["keys"])?;
    let keys: Vec<PublicKey> = arguments.required("keys", "a list of public keys")?;
    if (1..=MAX_KEYS_PER_ENROLMENT).contains(&keys.len()) {
        return Ok(keys);
    }
    Err(Failure::new(format!(
        "a call needs 1 to {MAX_KEYS_PER_ENROLMENT} keys, not {}",
        keys.len()
    )))
}

/// `gov.enrol` or, if not `enrol`, `gov.revoke`. A key that is already as asked is passed over, so that
/// a long list can be sent again after an interruption.
pub(super) fn change(
    enrol: bool,
    arguments: &Arguments,
    charter: &Charter,
    context: &mut Context,
) -> Result<String, Failure> {
    let member = charter.configuration.member(&context.caller);
    let member =
        &member.ok_or_else(|| Failure::new("only a member may enrol or revoke keys"))?.name;
    let quota = charter.quotas().iter().find(|quota| quota.member == *member).ok_or_else(|| {
        Failure::new(format!("{member} has no quota; the members must pass set_enrolment_quota"))
    })?;
    let (before, mut changed) = (quota.used(context.draft)?, 0);
    for client in named_keys(arguments)? {
        match enroller(&client, charter.quotas(), context.draft)? {
            Some(other) if other.id != quota.id => {
                return Err(Failure::new(format!(
                    "client key {client} was enrolled by {}",
                    other.member
                )));
            }
            holder if holder.is_some() == enrol => continue,
            Some(_) => context.draft.write(key(ENROLLED, &client.0), None),
            None if client.is_usable() => save(context.draft, key(ENROLLED, &client.0), &quota.id),
            None => {
                return Err(Failure::new(format!("client key {client} is not a safe Ed25519 key")));
            }
        }
        changed += 1;
    }
    let used = if enrol { before.saturating_add(changed) } else { before.saturating_sub(changed) };
    if used > before.max(quota.keys.into()) {
        return Err(Failure::new(format!(
            "{member} would have {used} keys, and its quota is {}",
            quota.keys
        )));
    }
    save(context.draft, quota.counter(), &used);
    Ok(format!(
        r#"{{"member":{},"changed":{changed},"enrolled":{used},"quota":{}}}"#,
        json!(member),
        quota.keys
    ))
}

/// `gov.enroller`: which member enrolled a key.
pub(super) fn show(
    arguments: &Arguments,
    charter: &Charter,
    draft: &Draft,
) -> Result<String, Failure> {
    arguments.only(&["key"])?;
    let quota = enroller(&arguments.required("key", "a public key")?, charter.quotas(), draft)?;
    Ok(json!({ "member": quota.map(|quota| &quota.member) }).to_string())
}
