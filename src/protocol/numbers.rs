//! The protocol's counters, each a type of its own.

use serde::{Deserialize, Serialize};
use std::fmt;

macro_rules! counter {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(transparent)]
        pub struct $name(pub u64);

        /// Saturates, since these numbers often come from peers.
        impl std::ops::Add<u64> for $name {
            type Output = $name;
            fn add(self, steps: u64) -> $name {
                $name(self.0.saturating_add(steps))
            }
        }

        /// Stops at zero.
        impl std::ops::Sub<u64> for $name {
            type Output = $name;
            fn sub(self, steps: u64) -> $name {
                $name(self.0.saturating_sub(steps))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
                self.0.fmt(formatter)
            }
        }
    };
}

counter!(
    /// A period with one primary, counted from 0 in each configuration.
    View
);
counter!(
    /// A batch's place in the chain. Genesis is 0.
    SeqNo
);
counter!(
    /// A transaction's place in the ledger. Genesis is 0.
    Index
);

/// A position in one configuration's list of replicas.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct ReplicaId(pub u8);

/// Orders the batches of one configuration. As an `Option`, `None` is the bottom rank.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rank {
    /// Compared first.
    pub view: View,
    /// Compared within a view.
    pub seq: SeqNo,
}

/// The format version of a file or connection. Only the supported one decodes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "u32", into = "u32")]
pub struct Version;

impl From<Version> for u32 {
    fn from(_: Version) -> u32 {
        1
    }
}

impl TryFrom<u32> for Version {
    type Error = String;

    fn try_from(found: u32) -> Result<Version, String> {
        let supported = u32::from(Version);
        if found == supported {
            return Ok(Version);
        }
        Err(format!(
            "format version {found} is not supported: this iaccf reads version {supported}; use a release that knows it"
        ))
    }
}
