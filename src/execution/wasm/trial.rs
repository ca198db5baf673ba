//! Tries a module against a scratch store, with no cluster.

use super::compile::Compiled;
use super::{ModuleError, Runtime, invoke};
use crate::crypto::{Digest, PublicKey};
use crate::execution::Context;
use crate::execution::application::into_reply;
use crate::kv::{Overlay, Store, StoreError, StorePosition};
use crate::protocol::{Index, Reply, SeqNo};
use std::sync::Arc;

/// A module and its data. Calls behave as in a service with the default limits.
pub struct Trial {
    compiled: Compiled,
    store: Arc<dyn Store>,
}

/// What one call did.
#[derive(Debug)]
#[non_exhaustive]
pub struct TrialCall {
    pub index: Index,
    pub reply: Reply,
    pub fuel: u64,
    /// The keys written, each with its value or with `None` if it was deleted.
    pub writes: Vec<(Vec<u8>, Option<Vec<u8>>)>,
}

const SPACE: &str = "trial";

impl Trial {
    /// Compiles binary `code`. `store` is empty, or was used by earlier trials.
    pub fn new(code: &[u8], store: Arc<dyn Store>) -> Result<Trial, ModuleError> {
        Ok(Trial { compiled: Compiled::new(code, &Runtime::default())?, store })
    }

    /// Calls `export` as `caller` at `time`, and keeps what it writes.
    pub fn call(
        &self,
        export: &str,
        arguments: &str,
        caller: PublicKey,
        time: u64,
    ) -> Result<TrialCall, StoreError> {
        let index = Index(self.store.position()?.map_or(0, |position| position.seq.0) + 1);
        let (reader, overlay) = (self.store.reader()?, Overlay::default());
        let mut draft = overlay.draft(&*reader);
        let mut context =
            Context { draft: &mut draft, space: SPACE, caller, index, time, written: 0 };
        let (reply, fuel) =
            invoke::invoke(&self.compiled, export, arguments, &Runtime::default(), &mut context);
        let reply = into_reply(reply)?;
        if matches!(reply, Reply::Error(_)) {
            draft.undo_transaction();
        }
        let writes = draft
            .transaction_writes()
            .iter()
            .map(|(key, value)| {
                (key[SPACE.len() + 1..].to_vec(), value.as_ref().map(|value| value.to_vec()))
            })
            .collect();
        draft.keep_transaction();
        self.store.apply(
            &[Arc::new(draft.finish())],
            StorePosition { seq: SeqNo(index.0), batch: None, checkpoint: Digest::ZERO },
        )?;
        Ok(TrialCall { index, reply, fuel, writes })
    }
}
