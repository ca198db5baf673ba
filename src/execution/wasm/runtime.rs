//! The version and the limits of the module runtime.

use crate::execution::Failure;
use crate::protocol::{Feature, Rules};
use serde::{Deserialize, Serialize};

/// How modules are run. Members change the limits by vote.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Runtime {
    /// Fixes the host interface, the interpreter's release and the price of everything.
    pub version: u32,
    /// For one call. An instruction costs about one.
    pub fuel: u64,
    /// A batch ends with the call or the bundle that takes its fuel to this, so that none outlasts a view.
    /// A bundle may burn this much by itself.
    pub batch_fuel: u64,
    /// Of 64 KiB each.
    pub memory_pages: u32,
    /// Nested calls within a module.
    pub call_depth: u32,
}

/// The limits that a service starts with under the first rules.
impl Default for Runtime {
    fn default() -> Runtime {
        Runtime {
            version: 1,
            fuel: 10_000_000,
            batch_fuel: 30_000_000,
            memory_pages: 256,
            call_depth: 1000,
        }
    }
}

impl Runtime {
    /// The highest limits that members may set.
    pub const WIDEST: Runtime = Runtime {
        version: 1,
        fuel: 10_000_000_000,
        batch_fuel: 10_000_000_000,
        memory_pages: 2048,
        call_depth: 10_000,
    };

    /// The limits that a service starts with under `rules`.
    pub fn default_under(rules: Rules) -> Runtime {
        let first = Runtime::default();
        if rules.have(Feature::ModuleExtensions) {
            // A call gets more for serde, and a batch less, since a bundle can burn that much again.
            Runtime { fuel: 25_000_000, batch_fuel: 15_000_000, ..first }
        } else {
            first
        }
    }

    /// These limits after a change of rules: fuel that was at its default follows the default.
    pub(in crate::execution) fn moved(self, from: Rules, to: Rules) -> Runtime {
        let [old, new] = [from, to].map(Runtime::default_under);
        let follow = |own: u64, old: u64, new: u64| if own == old { new } else { own };
        Runtime {
            fuel: follow(self.fuel, old.fuel, new.fuel),
            batch_fuel: follow(self.batch_fuel, old.batch_fuel, new.batch_fuel),
            ..self
        }
    }

    pub(in crate::execution) fn check(&self) -> Result<(), Failure> {
        let limits = [
            ("fuel", self.fuel, Runtime::WIDEST.fuel),
            ("batch_fuel", self.batch_fuel, Runtime::WIDEST.batch_fuel),
            ("memory_pages", self.memory_pages.into(), Runtime::WIDEST.memory_pages.into()),
            ("call_depth", self.call_depth.into(), Runtime::WIDEST.call_depth.into()),
        ];
        match limits.into_iter().find(|(_, value, most)| !(1..=*most).contains(value)) {
            Some((name, _, most)) => Err(Failure::new(format!("{name} must be from 1 to {most}"))),
            None => Ok(()),
        }
    }
}
