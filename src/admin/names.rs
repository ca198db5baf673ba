//! Replicas as people know them.

use crate::protocol::{BatchRef, Lineage, ReplicaId};

/// The names of these replicas in the configuration of `batch`.
pub(super) fn names(
    lineage: &Lineage,
    batch: &BatchRef,
    ids: impl IntoIterator<Item = ReplicaId>,
) -> Vec<String> {
    let configuration = lineage.epoch(&batch.configuration).ok().map(|epoch| &epoch.configuration);
    ids.into_iter().filter_map(|id| Some(configuration?.replica(id).ok()?.name.clone())).collect()
}
