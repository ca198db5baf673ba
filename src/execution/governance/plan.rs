//! What a list of actions would do to the state, worked out before any of it is done.

use super::action::set;
use super::charter::{CLIENT, CODE, MODULE, PROPOSAL, RETIRED, damaged, key, load, save};
use super::enrolment::Quota;
use super::{Action, Charter, Proposal, ProposalState, reconfigure};
use crate::crypto::PublicKey;
use crate::execution::Failure;
use crate::execution::founding::check_space_name;
use crate::execution::wasm::{MAX_MODULES, ModuleError, ModuleInfo};
use crate::kv::{Draft, StoreError};
use crate::protocol::limits::{MAX_CLIENT_KEYS, MAX_ENROLLED_KEYS};
use crate::protocol::{Configuration, Feature, Index, Rules};
use std::collections::BTreeMap;

pub(super) struct Plan<'a> {
    next: Charter,
    /// Those in force, which judge modules even if the plan moves on from them.
    rules: Rules,
    /// Keys to admit (`true`) or revoke.
    clients: BTreeMap<PublicKey, bool>,
    /// Modules to install, with their code, or to remove.
    modules: BTreeMap<&'a str, Option<(ModuleInfo, &'a [u8])>>,
}

fn require(rule: bool, otherwise: impl FnOnce() -> String) -> Result<(), Failure> {
    if rule { Ok(()) } else { Err(Failure::new(otherwise())) }
}

impl<'a> Plan<'a> {
    /// `index` is that of the transaction that would carry it out.
    pub fn make(
        charter: &Charter,
        index: Index,
        actions: &'a [Action],
        application: &str,
        draft: &Draft,
    ) -> Result<Plan<'a>, Failure> {
        let configuration = reconfigure(&charter.configuration, actions).map_err(Failure::new)?;
        let mut plan = Plan {
            next: Charter { configuration, ..charter.clone() },
            rules: charter.rules(),
            clients: BTreeMap::new(),
            modules: BTreeMap::new(),
        };
        for (place, action) in (0..).zip(actions) {
            plan.add(action, application, draft)?;
            plan.amend(action, (index, place))?;
            // A key that comes back could be made to contradict what it signed before.
            if let Some(replica) = action.new_replica() {
                let has_served = charter.configuration.replica_id(&replica.key).is_some()
                    || draft.get(&key(RETIRED, &replica.key.0))?.is_some();
                require(!has_served, || {
                    format!("the key of replica {} has served before; make a new one", replica.name)
                })?;
            }
        }
        let next = &plan.next;
        require(next.clients <= MAX_CLIENT_KEYS as u64, || {
            format!("{MAX_CLIENT_KEYS} client keys may be admitted at most")
        })?;
        require(next.modules <= MAX_MODULES as u64, || {
            format!("{MAX_MODULES} modules may be installed at most")
        })?;
        // A quota that was lowered keeps the keys that it has.
        let held =
            |quota: &Quota| Ok(quota.used(draft)?.max(quota.keys.into()).min(u32::MAX.into()));
        let quotas = next.quotas().iter().map(held).sum::<Result<u64, Failure>>()?;
        require(quotas <= MAX_ENROLLED_KEYS, || {
            format!("the quotas would add up to {quotas} keys, and the most is {MAX_ENROLLED_KEYS}")
        })?;
        let same_rules = (&next.configuration, next.open, next.runtime, &next.amendments)
            == (&charter.configuration, charter.open, charter.runtime, &charter.amendments);
        require(!(same_rules && plan.clients.is_empty() && plan.modules.is_empty()), || {
            "the proposal would change nothing".into()
        })?;
        Ok(plan)
    }

    fn add(&mut self, action: &'a Action, application: &str, draft: &Draft) -> Result<(), Failure> {
        match action {
            Action::SetOpen { open } => self.next.open = *open,
            Action::AdmitClient { key } => self.list(key, true, draft)?,
            Action::RevokeClient { key } => self.list(key, false, draft)?,
            Action::InstallModule { name, code } | Action::UpgradeModule { name, code } => {
                require(name != application, || {
                    format!("{name} is the name of the service's built-in application")
                })?;
                self.place_module(
                    name,
                    Some(&code.0),
                    matches!(action, Action::UpgradeModule { .. }),
                    draft,
                )?;
            }
            Action::RemoveModule { name } => self.place_module(name, None, true, draft)?,
            Action::SetModuleLimits { fuel, batch_fuel, memory_pages, call_depth } => {
                let runtime = &mut self.next.runtime;
                set(&mut runtime.fuel, fuel);
                set(&mut runtime.batch_fuel, batch_fuel);
                set(&mut runtime.memory_pages, memory_pages);
                set(&mut runtime.call_depth, call_depth);
                runtime.check()?;
            }
            _ => {}
        }
        Ok(())
    }

    fn amend(&mut self, action: &Action, id: (Index, u32)) -> Result<(), Failure> {
        match action {
            Action::SetRules { version } => self.set_rules(*version)?,
            Action::SetEnrolmentQuota { member, keys } => {
                self.set_quota(Quota { member: member.clone(), keys: *keys, id })?
            }
            Action::RemoveMember { name } => {
                self.next.amendments.quotas.retain(|quota| quota.member != *name)
            }
            _ => {}
        }
        Ok(())
    }

    fn set_rules(&mut self, version: Rules) -> Result<(), Failure> {
        let amendments = &mut self.next.amendments;
        require(version > amendments.rules, || {
            format!("the service has rules {}, and can only move to later ones", amendments.rules)
        })?;
        require(version <= amendments.announced, || {
            format!("rules {version} have not been announced")
        })?;
        self.next.runtime = self.next.runtime.moved(amendments.rules, version);
        amendments.rules = version;
        Ok(())
    }

    fn set_quota(&mut self, quota: Quota) -> Result<(), Failure> {
        require(self.next.rules().have(Feature::Enrolment), || {
            "set_enrolment_quota needs rules 2".into()
        })?;
        let is_member =
            self.next.configuration.members.iter().any(|member| member.name == quota.member);
        require(is_member, || format!("there is no member named {:.128}", quota.member))?;
        let quotas = &mut self.next.amendments.quotas;
        match quotas.iter_mut().find(|held| held.member == quota.member) {
            Some(held) => held.keys = quota.keys,
            None => quotas.push(quota),
        }
        quotas.retain(|quota| quota.keys > 0);
        Ok(())
    }

    fn list(&mut self, client: &PublicKey, admit: bool, draft: &Draft) -> Result<(), Failure> {
        require(self.clients.insert(*client, admit).is_none(), || {
            format!("client key {client} appears twice")
        })?;
        let is_listed = draft.get(&key(CLIENT, &client.0))?.is_some();
        require(is_listed != admit, || {
            format!("client key {client} is {} admitted", if admit { "already" } else { "not" })
        })?;
        require(client.is_usable(), || format!("client key {client} is not a safe Ed25519 key"))?;
        self.next.clients = self.next.clients.saturating_add_signed(if admit { 1 } else { -1 });
        Ok(())
    }

    fn place_module(
        &mut self,
        name: &'a str,
        code: Option<&'a [u8]>,
        must_exist: bool,
        draft: &Draft,
    ) -> Result<(), Failure> {
        check_space_name(name)?;
        let exists = draft.get(&key(MODULE, name.as_bytes()))?.is_some();
        require(exists || !must_exist, || format!("there is no module named {name}"))?;
        let checked = |code: &'a [u8]| {
            ModuleError::unless_local(ModuleInfo::under(self.rules, code, &self.next.runtime))?
                .map(|info| (info, code))
                .map_err(|reason| Failure::new(format!("module {name} is refused: {reason}")))
        };
        let module = code.map(checked).transpose()?;
        require(self.modules.insert(name, module).is_none(), || {
            format!("module {name} appears twice")
        })?;
        self.next.modules =
            self.next.modules.saturating_add_signed(i64::from(code.is_some()) - i64::from(exists));
        Ok(())
    }

    pub fn carry_out(self, charter: &mut Charter, draft: &mut Draft) -> Result<(), Failure> {
        for (client, admit) in self.clients {
            draft.write(key(CLIENT, &client.0), admit.then(Default::default));
        }
        for (name, module) in self.modules {
            draft
                .write(key(CODE, name.as_bytes()), module.as_ref().map(|(_, code)| (*code).into()));
            draft.write(
                key(MODULE, name.as_bytes()),
                module.map(|(info, _)| crate::crypto::encode(&info).into()),
            );
        }
        let before = std::mem::replace(charter, self.next).configuration;
        if before == charter.configuration {
            return Ok(());
        }
        Ok(charter.take_over_from(&before, draft)?)
    }
}

impl Charter {
    /// Moves the state at a cut to the first of a successor with this `configuration`.
    pub fn succeed(configuration: Configuration, draft: &mut Draft) -> Result<(), StoreError> {
        let mut charter = Charter::load(draft)?;
        let before = std::mem::replace(&mut charter.configuration, configuration);
        charter.take_over_from(&before, draft)?;
        // The successor's replicas have no receipts from before the cut to link to.
        charter.last_governance = Index(0);
        charter.save(draft);
        Ok(())
    }

    /// Retires the replicas that only `before` has, and lets open proposals lapse.
    fn take_over_from(
        &mut self,
        before: &Configuration,
        draft: &mut Draft,
    ) -> Result<(), StoreError> {
        for gone in before
            .replicas
            .iter()
            .filter(|replica| self.configuration.replica_id(&replica.key).is_none())
        {
            draft.write(key(RETIRED, &gone.key.0), Some(Default::default()));
        }
        // This includes any proposal that has just passed, which the caller then saves as passed.
        for (id, _) in std::mem::take(&mut self.open_proposals) {
            let mut lapsed: Proposal = load(draft, &key(PROPOSAL, &id.0))?.ok_or_else(damaged)?;
            lapsed.summary.state = ProposalState::Lapsed;
            save(draft, key(PROPOSAL, &id.0), &lapsed);
        }
        Ok(())
    }
}
