use crate::common::forge::{Forge, SMALL};
use crate::common::founders::{client_key, founding};
use iaccf::execution::apps::SmallBank;
use iaccf::execution::{Founding, Invalid};
use iaccf::protocol::{Evidence, Index};
use serde_json::{Value, json};
use std::sync::Arc;

pub fn bank(accounts: u32) -> Forge {
    Forge::new(
        Founding {
            application_arguments: json!({ "accounts": accounts }).to_string(),
            ..founding(4, SMALL)
        },
        Arc::new(SmallBank),
    )
}

fn call(forge: &mut Forge, procedure: &str, arguments: impl ToString) -> Result<Value, String> {
    forge.call(client_key(0), procedure, arguments)
}

#[test]
fn kv_stores_swaps_deletes_and_pages() {
    let forge = &mut Forge::kv();
    assert_eq!(call(forge, "kv.get", json!({ "key": "a" })), Ok(json!({ "value": null })));
    call(forge, "kv.cas", json!({ "key": "a", "expected": null, "value": "1" })).unwrap();
    call(forge, "kv.cas", json!({ "key": "a", "expected": "2", "value": "3" })).unwrap_err();
    for key in ["", "b/1", "b/2", "b/3", "ключ"] {
        call(forge, "kv.put", json!({ "key": key, "value": key })).unwrap();
    }
    assert_eq!(call(forge, "kv.get", json!({ "key": "a" })), Ok(json!({ "value": "1" })));
    assert_eq!(call(forge, "kv.delete", json!({ "key": "b/2" })), Ok(json!({ "deleted": true })));
    assert_eq!(
        call(forge, "kv.scan", json!({ "prefix": "b/", "limit": 1 })),
        Ok(json!({ "entries": [{ "key": "b/1", "value": "b/1" }], "next": "b/3" }))
    );
    assert_eq!(
        call(forge, "kv.scan", json!({ "prefix": "b/", "start": "b/3" })),
        Ok(json!({ "entries": [{ "key": "b/3", "value": "b/3" }], "next": null }))
    );
    assert_eq!(call(forge, "kv.scan", json!({})).unwrap()["entries"].as_array().unwrap().len(), 5);
}

#[test]
fn smallbank_follows_its_rules() {
    let forge = &mut bank(3);
    let mut step = |procedure: &str, arguments: Value, succeeds: bool, balances: [i64; 2]| {
        assert_eq!(
            call(forge, &format!("smallbank.{procedure}"), &arguments).is_ok(),
            succeeds,
            "{procedure} {arguments}"
        );
        assert_eq!(
            [0, 1].map(|account| call(forge, "smallbank.balance", json!({ "account": account }))
                .unwrap()["balance"]
                .as_i64()
                .unwrap()),
            balances,
            "{procedure} {arguments}"
        );
    };
    step("deposit_checking", json!({ "account": 0, "amount": 5 }), true, [2005, 2000]);
    step("deposit_checking", json!({ "account": 0, "amount": -1 }), false, [2005, 2000]);
    step("deposit_checking", json!({ "account": 0, "amount": i64::MAX }), false, [2005, 2000]);
    step("transact_savings", json!({ "account": 0, "amount": -1001 }), false, [2005, 2000]);
    step("transact_savings", json!({ "account": 0, "amount": -1000 }), true, [1005, 2000]);
    step("send_payment", json!({ "from": 0, "to": 1, "amount": 1006 }), false, [1005, 2000]);
    step("send_payment", json!({ "from": 0, "to": 3, "amount": 5 }), false, [1005, 2000]);
    step("send_payment", json!({ "from": 0, "to": 0, "amount": 5 }), true, [1005, 2000]);
    step("send_payment", json!({ "from": 0, "to": 1, "amount": 5 }), true, [1000, 2005]);
    step("write_check", json!({ "account": 0, "amount": 1000 }), true, [0, 2005]);
    step("write_check", json!({ "account": 0, "amount": 1 }), true, [-2, 2005]);
    step("amalgamate", json!({ "from": 1, "to": 1 }), false, [-2, 2005]);
    step("amalgamate", json!({ "from": 1, "to": 0 }), true, [2003, 0]);
    step(
        "deposit_checking",
        json!({ "account": 1, "amount": (1i64 << 53) + 1 }),
        true,
        [2003, (1 << 53) + 1],
    );
}

#[test]
fn bad_calls_are_error_outcomes_that_name_the_cause_and_write_nothing() {
    let forge = &mut bank(3);
    let before = forge.executor.state_digest().unwrap();
    let deep = format!("{{\"account\":{}1{}}}", "[".repeat(5000), "]".repeat(5000));
    for (procedure, arguments, cause) in [
        ("nothing", "{}", "unknown procedure"),
        ("kv.get", "{}", "unknown procedure"),
        ("smallbank.rob", "{}", "unknown procedure"),
        ("smallbank.balance", "{", "one JSON object"),
        ("smallbank.balance", "[0]", "one JSON object"),
        ("smallbank.balance", "{}", "\"account\" is missing"),
        ("smallbank.balance", r#"{"acount": 0}"#, "unknown argument \"acount\""),
        ("smallbank.balance", r#"{"account": 0, "account": 1}"#, "given twice"),
        ("smallbank.balance", r#"{"account": 1.0}"#, "whole number"),
        ("smallbank.balance", r#"{"account": 9223372036854775808}"#, "fits in 64 bits"),
        ("smallbank.balance", r#"{"account": -1}"#, "no account -1"),
        ("smallbank.balance", &deep, "32 levels"),
    ] {
        let message = call(forge, procedure, arguments).unwrap_err();
        assert!(message.contains(cause), "{procedure}: {message}");
    }
    assert_eq!(forge.executor.state_digest().unwrap(), before);
}

#[test]
fn a_request_runs_once_and_only_inside_its_window() {
    let mut forge = Forge::kv();
    let (request, late) = (forge.put_request("once"), forge.put_request("late"));
    let early = crate::common::founders::request(
        &forge.lineage,
        client_key(0),
        "kv.scan",
        "{}",
        Index(500),
        0,
    );
    forge.add(std::slice::from_ref(&request));
    let objection = |forge: &mut Forge, request| {
        let header = forge.tip.draft(
            forge.lineage.current().id,
            iaccf::protocol::View(0),
            0,
            &Evidence::None,
        );
        forge.executor.execute(&header, &Evidence::None, [request]).unwrap().unwrap_err()
    };
    assert_eq!(objection(&mut forge, &request), Invalid::Repeated(Index(2), Index(1)));
    assert_eq!(objection(&mut forge, &early), Invalid::OutsideWindow(Index(2)));
    forge.pad(99);
    assert_eq!(objection(&mut forge, &late), Invalid::OutsideWindow(Index(101)));
}

/// How many deleted keys wait for a flush differs between replicas. `scans.rs` counts the steps.
#[test]
fn seeks_over_many_deleted_keys_do_not_end_a_batch() {
    let mut forge = Forge::kv();
    let deletes: Vec<_> = (0..90)
        .map(|key| forge.request(client_key(0), "kv.delete", json!({ "key": key.to_string() })))
        .collect();
    forge.add(&deletes);
    let module = r#"(module (import "iaccf_v1" "delete" (func $delete (param i32 i32))) (import "iaccf_v1" "seek" (func $seek (param i32 i32 i32 i32) (result i32))) (memory (export "memory") 1)
        (func (export "dig") (loop $more (i32.store (i32.const 0) (i32.add (i32.load (i32.const 0)) (i32.const 1))) (call $delete (i32.const 0) (i32.const 4)) (br_if $more (i32.lt_u (i32.load (i32.const 0)) (i32.const 15000)))))
        (func (export "walk") (loop $more (i32.store (i32.const 0) (i32.add (i32.load (i32.const 0)) (i32.const 1))) (drop (call $seek (i32.const 0) (i32.const 0) (i32.const 8) (i32.const 8))) (br_if $more (i32.lt_u (i32.load (i32.const 0)) (i32.const 20))))))"#;
    crate::modules::install(&mut forge, "graves", module);
    call(&mut forge, "graves.dig", "{}").unwrap();
    let walks: Vec<_> =
        (0..40).map(|_| forge.request(client_key(0), "graves.walk", "{}")).collect();
    let batch = forge.add(&walks);
    let replies = batch.transactions().iter().map(|transaction| transaction.outcome.reply.text());
    assert_eq!(Vec::from_iter(replies), ["{}"; 40]);
}
