//! The versions of the rules. What a transaction does is part of the ledger, error text and fuel
//! included, so every change to it is listed here under the version that brought it.

use serde::{Deserialize, Serialize};
use std::fmt;

/// A version of the rules.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Rules(pub u32);

/// A difference between versions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Feature {
    /// The actions `set_rules` and `set_enrolment_quota` can be read. This alone starts as soon as its
    /// rules are announced, since the proposal that adopts them needs it.
    RulesActions,
    /// Members enrol and revoke client keys of their own.
    Enrolment,
    /// One signature may cover many calls.
    Bundles,
    /// Modules get `_initialize`, multiple values, the imports `member`, `enroller` and `log`, more fuel,
    /// and actual figures at limits. One that could never start is refused at installation.
    ModuleExtensions,
}

/// Rules that are later than any that this release knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "the service has taken up rules {0}, and iaccf {release} knows only rules up to {newest}; use a release that knows rules {0}",
    release = env!("CARGO_PKG_VERSION"),
    newest = Rules::NEWEST
)]
pub struct UnknownRules(pub Rules);

impl Rules {
    /// Those of format 1.
    pub const FIRST: Rules = Rules(1);
    /// The highest that this release knows.
    pub const NEWEST: Rules = Rules(2);

    /// Whether these rules have `feature`.
    pub fn have(self, feature: Feature) -> bool {
        let since = match feature {
            Feature::RulesActions | Feature::Enrolment => Rules(2),
            Feature::Bundles | Feature::ModuleExtensions => Rules(2),
        };
        self >= since
    }

    /// These rules, if this release knows them.
    pub fn known(self) -> Result<Rules, UnknownRules> {
        if self <= Rules::NEWEST { Ok(self) } else { Err(UnknownRules(self)) }
    }
}

impl fmt::Display for Rules {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(formatter)
    }
}
