//! Many calls under one signature.

mod audits;
mod client;
mod encodings;
mod execution;

use crate::common::bundles::PUT;
use crate::common::forge::{Forge, SMALL};
use crate::common::founders::{client_key, founding};
use iaccf::execution::apps::Kv;
use iaccf::protocol::{Parameters, Request, Rules, Settings};
use serde_json::json;
use std::sync::Arc;

fn service_with(request_window: u64, change: impl FnOnce(&mut Settings)) -> Forge {
    let mut founding = founding(4, Parameters { request_window, ..SMALL }).under(Rules(2));
    change(&mut founding.configuration.settings);
    Forge::new(founding, Arc::new(Kv))
}

fn service() -> Forge {
    service_with(SMALL.request_window, |_| {})
}

/// A batch is full at `calls`.
fn narrow(calls: u32) -> Forge {
    service_with(SMALL.request_window, |settings| settings.max_batch_transactions = calls)
}

fn puts(forge: &mut Forge, count: usize) -> Request {
    forge.bundle(client_key(0), &vec![PUT; count])
}

/// No two are alike, and some fail.
fn varied(count: usize) -> Vec<(&'static str, String)> {
    let call = |number: usize| match number % 5 {
        0 => ("kv.put", json!({ "key": "k", "value": format!("é{number}") }).to_string()),
        1 => ("kv.get", format!("{{\"key\":\"k\"}}{}", " ".repeat(number))),
        2 => (
            "kv.cas",
            json!({ "key": "k", "expected": "é0", "value": number.to_string() }).to_string(),
        ),
        3 => ("kv.put", format!("not JSON {number}")),
        _ => ("nowhere", number.to_string()),
    };
    (0..count).map(call).collect()
}
