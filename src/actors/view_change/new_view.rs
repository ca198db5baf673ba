//! What a new view must extend.

use crate::protocol::{Tail, ViewChange};

/// Takes a quorum of `changes`, which come in the order of their replicas, and the tail of the
/// highest lock among those taken. Every committed batch is that lock or one of its ancestors.
pub fn choose<'a>(
    changes: impl Iterator<Item = &'a (ViewChange, Tail)>,
    quorum: usize,
) -> Option<(Vec<ViewChange>, Tail)> {
    let taken: Vec<_> = changes.take(quorum).collect();
    let (_, tail) = taken.iter().max_by_key(|(change, _)| change.lock)?;
    (taken.len() == quorum)
        .then(|| (taken.iter().map(|(change, _)| *change).collect(), tail.clone()))
}
