//! Copies a service's state out of a replica's data folder, for `iaccf module run`.
//!
//! The store there may be in use and lags, so the copy is the newest checkpoint with the later batches
//! executed on it. No signature is checked; `iaccf ledger verify` does that.

use crate::audit::{FirstState, OfflineLedger, Source as _};
use crate::cli::output::Failure;
use crate::data::DataFolder;
use crate::disk::Folder;
use crate::execution::wasm::Trial;
use crate::execution::{Executor, RequestWindow, apps};
use crate::kv::{LmdbStore, Snapshots, Store};
use crate::protocol::{Index, SeqNo};
use std::path::Path;
use std::sync::Arc;

const FLUSH_BYTES: usize = 64 << 20;

/// Replaces all of `target` with the state after the last committed batch in `data`.
pub(super) fn copy(data: &Path, target: &dyn Store, map_bytes: usize) -> Result<(), Failure> {
    let offline = OfflineLedger::open(data, None)?;
    let refuse = |problem: String| Failure::error(format!("{}: {problem}", data.display()));
    if let Some(complaint) = offline.complaint().filter(|_| offline.is_cut_short()) {
        return Err(refuse(format!("{complaint}; use another replica's folder")));
    }
    let (ledger, genesis) = (offline.ledger(), offline.ledger().lineage().genesis());
    let name = &genesis.application.name;
    let application = apps::built_in(name)
        .ok_or_else(|| refuse(format!("its application \"{name}\" is not built in")))?;
    let batch = |seq| ledger.batch(seq)?.ok_or_else(|| refuse(format!("batch {seq} is missing")));

    // A copy that fails halfway must not be left in `target`.
    let store = Arc::new(LmdbStore::temporary(map_bytes)?);
    let snapshots =
        Snapshots::new(Arc::new(Folder::read_only(&DataFolder::at(data).checkpoints())));
    let mut usable = snapshots.list().unwrap_or_default().into_iter().rev();
    let restored = usable.find(|id| {
        (1..=ledger.committed_seq().0).contains(&id.seq.0)
            && snapshots.open(id).ok().flatten().is_some_and(|snapshot| {
                store.replace(snapshot.entries(), Trial::position(Index(0))).is_ok()
            })
    });
    let start = match restored {
        Some(id) => batch(id.seq)?.header().clone(),
        None => {
            let first = FirstState::find(ledger.lineage(), &[&offline])?;
            store.replace(first.entries(genesis, &*application)?, Trial::position(Index(0)))?;
            ledger.lineage().origin().clone()
        }
    };

    let (first, window) = (start.seq.0 + 1, RequestWindow::default());
    let mut executor = Executor::new(ledger.lineage(), application, store.clone(), start, window);
    for seq in (first..=ledger.committed_seq().0).map(SeqNo) {
        let batch = batch(seq)?;
        let follows = batch.header().first_index == executor.head().next_index();
        if !follows || executor.replay(&batch)?.is_err() {
            return Err(refuse(format!("batch {seq} does not replay; see `iaccf ledger verify`")));
        }
        executor.commit();
        if executor.overlay().unflushed_bytes() >= FLUSH_BYTES {
            let layers = executor.overlay().freeze();
            store.apply(&layers, Trial::position(Index(0)))?;
            executor.overlay().release(layers.len());
        }
    }
    let (last, reader) = (executor.head().next_index() - 1, store.reader()?);
    let state = executor.overlay().draft(&*reader);
    let entries =
        state.scan(&[])?.map(|entry| entry.map(|(key, value)| (key.into(), value.into())));
    Ok(target.replace(Box::new(entries), Trial::position(last))?)
}
