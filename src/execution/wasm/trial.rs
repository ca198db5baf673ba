//! Tries a module against a scratch store, with no cluster.

use super::compile::Compiled;
use super::installation::installable;
use super::invoke::{Call, invoke};
use super::probe::Probe;
use super::roster::Roster;
use super::{ModuleError, Runtime, marking};
use crate::crypto::{Digest, PublicKey};
use crate::execution::application::into_reply;
use crate::execution::founding::check_space_name;
use crate::execution::governance::Charter;
use crate::execution::{Context, Failure};
use crate::kv::{Draft, Overlay, Store, StoreError, StorePosition};
use crate::protocol::{Index, Reply, Rules, SeqNo};
use std::sync::Arc;

/// A call that runs out of fuel is tried again with this many times as much, to learn what it needs.
const SPARE_FUEL: u64 = 4;

/// Some data, and the service that a call is to find itself in.
pub struct Trial {
    store: Arc<dyn Store>,
    /// If the store is a copy of a service's state.
    charter: Option<Charter>,
    name: String,
    rules: Rules,
    pub runtime: Runtime,
    pub caller: PublicKey,
    pub time: u64,
    /// The member that the caller is, and the one that enrolled it, whatever the store says.
    pub member: Option<String>,
    pub enroller: Option<String>,
}

/// What one call did.
pub struct TrialCall {
    pub index: Index,
    pub reply: Reply,
    pub fuel: u64,
    /// The keys written, each with its value or with `None` if it was deleted.
    pub writes: Vec<(Vec<u8>, Option<Vec<u8>>)>,
    pub logs: Vec<String>,
    /// How many earlier lines are left out.
    pub dropped_logs: u64,
    /// The index of the function that trapped.
    pub trapped_in: Option<u32>,
    /// If it ran out of fuel: what it burns when it has enough, or else the most that was not enough.
    pub wanted_fuel: Option<Result<u64, u64>>,
}

/// One run, whose writes are not yet kept.
struct Attempt {
    reply: Reply,
    fuel: u64,
    probe: Probe,
}

impl Trial {
    /// `store` is empty, was used by earlier trials, or holds a service's state, whose rules and limits
    /// then apply. Its position is the index of its last transaction.
    pub fn on(store: Arc<dyn Store>) -> Result<Trial, StoreError> {
        let charter = {
            let (reader, overlay) = (store.reader()?, Overlay::default());
            let first = reader.scan(&[])?.next().transpose()?;
            let is_governed = first.is_some_and(|(key, _)| key.starts_with(&[0]));
            is_governed.then(|| Charter::load(&overlay.draft(&*reader))).transpose()?
        };
        let (rules, runtime) = match &charter {
            Some(charter) => (charter.rules(), charter.runtime),
            None => (Rules::NEWEST, Runtime::default_under(Rules::NEWEST)),
        };
        runtime.check().map_err(|_| StoreError::Damaged("the limits on modules".into()))?;
        let (name, caller) = ("trial".into(), PublicKey([0; 32]));
        let (member, enroller) = (None, None);
        Ok(Trial { store, charter, name, rules, runtime, caller, time: 0, member, enroller })
    }

    /// Whether the store holds a service's state, in which the module's name decides what it sees.
    pub fn is_of_a_service(&self) -> bool {
        self.charter.is_some()
    }

    pub fn set_name(&mut self, name: &str) -> Result<(), Failure> {
        check_space_name(name).map(|()| self.name = name.into())
    }

    pub fn rules(&self) -> Rules {
        self.rules
    }

    pub fn set_rules(&mut self, rules: Rules) {
        (self.runtime, self.rules) = (self.runtime.moved(self.rules, rules), rules);
    }

    /// Calls `export` of binary `code`, if that could be installed, and keeps what it writes.
    pub fn call(
        &self,
        code: &[u8],
        export: &str,
        arguments: &str,
    ) -> Result<Result<TrialCall, ModuleError>, StoreError> {
        let compiled = match installable(code, &self.runtime, self.rules) {
            Ok(compiled) => compiled,
            Err(refusal) => return Ok(Err(refusal)),
        };
        let index = Index(self.store.position()?.map_or(0, |position| position.seq.0) + 1);
        let (reader, overlay) = (self.store.reader()?, Overlay::default());
        let attempt = |compiled: &Compiled, fuel: u64, draft: &mut Draft| {
            let Trial { caller, time, .. } = *self;
            let mut context = Context { draft, space: &self.name, caller, index, time, written: 0 };
            let (runtime, mut probe) = (Runtime { fuel, ..self.runtime }, Probe::default());
            let call = Call { export, arguments, runtime: &runtime, roster: self };
            let (reply, fuel) = invoke(compiled, call, &mut context, Some(&mut probe));
            into_reply(reply).map(|reply| Attempt { reply, fuel, probe })
        };
        let again =
            |compiled: &Compiled, fuel| attempt(compiled, fuel, &mut overlay.draft(&*reader));

        let mut draft = overlay.draft(&*reader);
        let Attempt { reply, fuel, probe } = attempt(&compiled, self.runtime.fuel, &mut draft)?;
        let (mut trapped_in, mut wanted_fuel) = (None, None);
        if probe.trapped
            && let Some(marked) = marking::marked(&compiled, code, &self.runtime)
        {
            let traced = again(&marked, self.runtime.fuel)?;
            trapped_in = traced.probe.function.filter(|_| traced.reply == reply);
        }
        if probe.starved {
            let default = Runtime::default_under(self.rules).fuel;
            let ample = (self.runtime.fuel.max(default) * SPARE_FUEL).min(Runtime::WIDEST.fuel);
            let fed = again(&compiled, ample)?;
            wanted_fuel = Some(if fed.probe.starved { Err(ample) } else { Ok(fed.fuel) });
        }

        if matches!(reply, Reply::Error(_)) {
            draft.undo_transaction();
        }
        let own = |key: &[u8]| key[self.name.len() + 1..].to_vec();
        let writes = draft.transaction_writes().iter();
        let writes =
            writes.map(|(key, value)| (own(key), value.as_deref().map(Vec::from))).collect();
        draft.keep_transaction();
        self.store.apply(&[Arc::new(draft.finish())], Trial::position(index))?;
        let (logs, dropped_logs) = (probe.logs.into(), probe.dropped_logs);
        Ok(Ok(TrialCall {
            index,
            reply,
            fuel,
            writes,
            logs,
            dropped_logs,
            trapped_in,
            wanted_fuel,
        }))
    }

    /// The position of a store whose last transaction was at `index`.
    pub fn position(index: Index) -> StorePosition {
        StorePosition { seq: SeqNo(index.0), batch: None, checkpoint: Digest::ZERO }
    }
}

impl Roster for Trial {
    fn member(&self, key: &PublicKey) -> Option<&str> {
        let pretended = self.member.as_deref().filter(|_| *key == self.caller);
        pretended.or_else(|| self.charter.as_ref()?.member(key))
    }

    fn enroller(&self, key: &PublicKey, draft: &Draft) -> Result<Option<&str>, StoreError> {
        match (self.enroller.as_deref().filter(|_| *key == self.caller), &self.charter) {
            (None, Some(charter)) => charter.enroller(key, draft),
            (pretended, _) => Ok(pretended),
        }
    }
}
