//! The signed statement with which a replica leaves a view.

use super::{BatchId, BatchRef, Epoch, Malformed, Rank, ReplicaId, View};
use crate::crypto::{Claim, Digest, SecretKey, Signature, Tag};
use serde::{Deserialize, Serialize};

/// "I open nothing more below `view`, and nothing that I opened there outranks `lock`."
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ViewChange {
    /// Who signed.
    pub replica: ReplicaId,
    /// The view that it enters.
    pub view: View,
    /// The rank of its lock, if it has one.
    pub lock: Option<Rank>,
    /// Over the configuration, the view and the lock.
    pub signature: Signature,
}

impl ViewChange {
    /// Signs a move to `view` in `configuration`.
    pub fn sign(
        key: &SecretKey,
        replica: ReplicaId,
        configuration: &BatchId,
        view: View,
        lock: Option<Rank>,
    ) -> ViewChange {
        ViewChange {
            replica,
            view,
            lock,
            signature: key.sign(&ViewChange::message(configuration, view, lock)),
        }
    }

    /// The signature to check, if this was made in `epoch`.
    pub fn claim(&self, epoch: &Epoch) -> Result<Claim, Malformed> {
        let key = epoch.configuration.replica(self.replica)?.key;
        Ok(Claim {
            key,
            message: ViewChange::message(&epoch.id, self.view, self.lock),
            signature: self.signature,
        })
    }

    /// Whether this denies `batch`: it leaves that batch's view behind, and reports a lower lock.
    pub fn hides(&self, batch: &BatchRef) -> bool {
        self.view > batch.view && self.lock < Some(batch.rank())
    }

    fn message(configuration: &BatchId, view: View, lock: Option<Rank>) -> Digest {
        Digest::of(Tag::ViewChange, &(configuration, view, lock))
    }
}
