//! The built-in applications.

mod kv;
mod smallbank;

pub use kv::Kv;
pub use smallbank::SmallBank;

use super::Application;
use std::sync::Arc;

/// The built-in application with this name.
pub fn built_in(name: &str) -> Option<Arc<dyn Application>> {
    let all: [Arc<dyn Application>; 2] = [Arc::new(Kv), Arc::new(SmallBank)];
    all.into_iter().find(|application| application.name() == name)
}
