//! Tests of the library's parts, in one process and mostly in memory.

mod applications;
mod audit;
mod bundles;
mod client;
mod cold;
#[path = "../common/mod.rs"]
mod common;
mod conformance;
mod crypto;
mod decoders;
mod encodings;
mod enforcer;
mod governance;
mod hostile_state;
mod ledger;
mod ledger_format_2;
mod module_rules;
mod modules;
mod out_of_memory;
mod outcomes;
mod overload;
mod receipts;
mod rules;
mod scans;
mod store;
mod vectors;
mod wire_page;

/// Property tests always try the same cases, so that a failure is never a matter of luck.
fn seeded(cases: u32) -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        cases,
        rng_seed: proptest::test_runner::RngSeed::Fixed(0x1acc),
        failure_persistence: None,
        ..Default::default()
    }
}

type Edits = Vec<(proptest::sample::Index, u8, u8)>;

/// A few small changes, for [`edited`].
fn edits() -> impl proptest::strategy::Strategy<Value = Edits> {
    proptest::collection::vec(proptest::arbitrary::any::<(proptest::sample::Index, u8, u8)>(), 1..4)
}

fn edited(original: &[u8], edits: Edits) -> Vec<u8> {
    let mut bytes = original.to_vec();
    for (at, byte, how) in edits {
        let at = at.index(bytes.len());
        match how % 8 {
            0 => bytes.truncate(at + 1),
            1 => bytes.insert(at, byte),
            _ => bytes[at] = byte,
        }
    }
    bytes
}

/// Every way to change one value of a JSON document, or to drop one that is not null.
fn single_changes(value: &serde_json::Value) -> Vec<serde_json::Value> {
    use serde_json::Value;
    match value {
        Value::Null => vec!["ab".repeat(32).into()],
        Value::Bool(flag) => vec![(!flag).into()],
        Value::Number(number) => {
            vec![(number.as_u64().unwrap() + 1).into(), (number.as_u64().unwrap() ^ 2).into()]
        }
        Value::String(text) => vec![
            format!("{}{}", if text.starts_with('1') { 2 } else { 1 }, text.get(1..).unwrap_or(""))
                .into(),
        ],
        Value::Array(items) => {
            let with = |at: usize, parts: &[Value]| {
                Value::Array([&items[..at], parts, &items[at + 1..]].concat())
            };
            let changes = |at: usize| {
                single_changes(&items[at])
                    .into_iter()
                    .map(move |changed| with(at, &[changed]))
                    .chain([with(at, &[]), with(at, &[items[at].clone(), items[at].clone()])])
            };
            (0..items.len()).flat_map(changes).collect()
        }
        Value::Object(fields) => {
            let with = |name: &str, changed: Option<Value>| {
                let mut fields = fields.clone();
                fields.remove(name);
                fields.extend(changed.map(|changed| (name.to_owned(), changed)));
                Value::Object(fields)
            };
            let changes = fields.iter().flat_map(|(name, field)| {
                single_changes(field)
                    .into_iter()
                    .map(Some)
                    .chain((!field.is_null()).then_some(None))
                    .map(move |changed| with(name, changed))
            });
            changes.chain([with("surplus", Some(1.into()))]).collect()
        }
    }
}
