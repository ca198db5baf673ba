//! What rules 2 change for modules, and that nothing changes before they are in force.

use crate::audit::consistent_from;
use crate::common::forge::{Forge, SMALL};
use crate::common::founders::{client_key, founding, member, member_key};
use crate::modules::{code, install};
use iaccf::crypto::SecretKey;
use iaccf::execution::apps;
use iaccf::execution::governance::Action;
use iaccf::kv::WriteMap;
use iaccf::protocol::{Request, Rules};
use serde_json::{Value, json};
use std::sync::Arc;

/// `_initialize` raises the digit that `ask` gives.
const CONSTRUCTED: &str = r#"(module
  (import "iaccf_v1" "result" (func $result (param i32 i32)))
  (memory (export "memory") 1)
  (data (i32.const 8) "0")
  (func (export "_initialize")
    (i32.store8 (i32.const 8) (i32.add (i32.load8_u (i32.const 8)) (i32.const 1))))
  (func (export "ask") (call $result (i32.const 8) (i32.const 1))))"#;

const TWO_VALUES: &str = r#"(module
  (import "iaccf_v1" "result" (func $result (param i32 i32)))
  (memory (export "memory") 1)
  (data (i32.const 8) "42")
  (func $span (result i32 i32) (i32.const 8) (i32.const 2))
  (func (export "ask") (call $span) (block (param i32 i32) (call $result))))"#;

/// Gives the name that the host has for the caller, or null.
const ROSTER: &str = r#"(module
  (import "iaccf_v1" "caller" (func $caller (param i32)))
  (import "iaccf_v1" "member" (func $member (param i32 i32 i32) (result i32)))
  (import "iaccf_v1" "enroller" (func $enroller (param i32 i32 i32) (result i32)))
  (import "iaccf_v1" "result" (func $result (param i32 i32)))
  (memory (export "memory") 1)
  (data (i32.const 90) "null")
  (data (i32.const 99) "\"")
  (func $give (param $length i32)
    (if (i32.lt_s (local.get $length) (i32.const 0))
      (then (call $result (i32.const 90) (i32.const 4)) (return)))
    (i32.store8 offset=100 (local.get $length) (i32.const 34))
    (call $result (i32.const 99) (i32.add (local.get $length) (i32.const 2))))
  (func (export "member") (call $caller (i32.const 0))
    (call $give (call $member (i32.const 0) (i32.const 100) (i32.const 128))))
  (func (export "enroller") (call $caller (i32.const 0))
    (call $give (call $enroller (i32.const 0) (i32.const 100) (i32.const 128))))
  (func (export "stray") (drop (call $member (i32.const 65505) (i32.const 0) (i32.const 0)))))"#;

/// Each procedure traps after its log line, so that its outcome shows the fuel.
const LOGGER: &str = r#"(module
  (import "iaccf_v1" "log" (func $log (param i32 i32)))
  (memory (export "memory") 1)
  (func (export "short") (call $log (i32.const 0) (i32.const 0)) unreachable)
  (func (export "long") (call $log (i32.const 0) (i32.const 65536)) unreachable)
  (func (export "stray") (call $log (i32.const -1) (i32.const -1)) unreachable))"#;

const GREEDY: &str = r#"(module
  (import "iaccf_v1" "put" (func $put (param i32 i32 i32 i32)))
  (import "iaccf_v1" "get" (func $get (param i32 i32 i32 i32) (result i32)))
  (import "iaccf_v1" "delete" (func $delete (param i32 i32)))
  (import "iaccf_v1" "result" (func $result (param i32 i32)))
  (memory (export "memory") 2)
  (table 1 funcref)
  (func (export "put") (call $put (i32.const 0) (i32.const 300) (i32.const 0) (i32.const 0)))
  (func (export "get") (drop (call $get (i32.const 0) (i32.const 301) (i32.const 0) (i32.const 0))))
  (func (export "delete") (call $delete (i32.const 0) (i32.const 302)))
  (func (export "value") (call $put (i32.const 0) (i32.const 1) (i32.const 0) (i32.const 70000)))
  (func (export "hoard")
    (loop (call $put (i32.const 0) (i32.const 1) (i32.const 0) (i32.const 59997)) (br 0)))
  (func (export "shout") (call $result (i32.const 0) (i32.const 3000000)))
  (func (export "nest")
    (memory.fill (i32.const 0) (i32.const 91) (i32.const 40))
    (memory.fill (i32.const 40) (i32.const 93) (i32.const 40))
    (call $result (i32.const 0) (i32.const 80)))
  (func (export "grow") (drop (memory.grow (i32.const 298))))
  (func (export "widen") (drop (table.grow (ref.null func) (i32.const 20000))))
  (func $recurse (export "recurse") (call $recurse)))"#;

const INVALID: &str = "it is not valid WebAssembly, or needs a feature that is off";

fn founded_under(rules: u32) -> Forge {
    Forge::new(founding(4, SMALL).under(Rules(rules)), Arc::new(apps::Kv))
}

/// A service under rules 1, in which rules 2 are announced.
fn announced() -> Forge {
    let mut forge = founded_under(1);
    let body = forge.request(member_key(0), Request::ANNOUNCE, "{}").body().clone();
    forge.add(&[Request::announce(body, Rules(2), member_key(0))]);
    forge
}

fn switch(forge: &mut Forge) {
    forge.pass(&[Action::SetRules { version: Rules(2) }]);
}

fn call(forge: &mut Forge, export: &str) -> Result<Value, String> {
    forge.call(client_key(0), &format!("m.{export}"), "{}")
}

fn installing(text: &str) -> Action {
    Action::InstallModule { name: "m".into(), code: code(text) }
}

fn refusal(forge: &mut Forge, text: &str) -> String {
    let message = forge.propose(0, &[installing(text)]).unwrap_err();
    message.strip_prefix("module m is refused: ").unwrap().into()
}

#[test]
fn initialize_runs_once_a_call_from_the_switch_on_and_an_audit_agrees() {
    let forge = &mut announced();
    install(forge, "m", CONSTRUCTED);
    assert_eq!(call(forge, "ask"), Ok(json!(0)));
    switch(forge);
    assert_eq!([call(forge, "ask"), call(forge, "ask")], [Ok(json!(1)), Ok(json!(1))]);
    assert_eq!(call(forge, "_initialize"), Err("unknown procedure".into()));
    assert_eq!(consistent_from(forge, 0), 0);
}

#[test]
fn undoing_the_switch_brings_the_old_outcomes_back() {
    let forge = &mut announced();
    let fuel = Some(12_345);
    let (batch_fuel, memory_pages, call_depth) = (None, None, None);
    // With these the limits are the same on both sides, so that only the rules tell them apart.
    forge.pass(&[Action::SetModuleLimits { fuel, batch_fuel, memory_pages, call_depth }]);
    install(forge, "m", CONSTRUCTED);
    let proposal = forge.propose(0, &[Action::SetRules { version: Rules(2) }]).unwrap();
    (0..2).for_each(|member| drop(forge.vote(member, &proposal, true)));
    let vote = json!({ "proposal": proposal, "approve": true });
    let (vote, ask) = (
        forge.request(member_key(2), "gov.vote", vote),
        forge.request(client_key(0), "m.ask", "{}"),
    );
    let try_out = |forge: &mut Forge, request: &Request| {
        let mut header = forge.executor.head().clone();
        header.first_index = header.next_index();
        let requests = std::slice::from_ref(request);
        let proposed = forge.executor.propose(header, iaccf::protocol::Evidence::None, requests);
        proposed.unwrap().batch.unwrap().transactions()[0].outcome.reply.text().to_owned()
    };
    try_out(forge, &vote);
    assert_eq!(try_out(forge, &ask), "1");
    (0..2).for_each(|_| drop(forge.executor.undo()));
    assert_eq!(try_out(forge, &ask), "0");
}

#[test]
fn what_needs_rules_2_is_refused_in_the_old_words_until_they_are_in_force() {
    let offered =
        |name| format!("it imports iaccf_v1.{name}, which iaccf_v1 does not offer with that type");
    for mut forge in [founded_under(1), announced()] {
        assert_eq!(refusal(&mut forge, TWO_VALUES), INVALID);
        assert_eq!(refusal(&mut forge, LOGGER), offered("log"));
        assert_eq!(refusal(&mut forge, ROSTER), offered("member"));
    }
    let both = [Action::SetRules { version: Rules(2) }, installing(TWO_VALUES)];
    assert!(announced().propose(0, &both).unwrap_err().ends_with(INVALID));
}

#[test]
fn multiple_values_run_but_only_so_many() {
    let forge = &mut founded_under(2);
    install(forge, "m", TWO_VALUES);
    assert_eq!(call(forge, "ask"), Ok(json!(42)));
    let module = |body: &str, count| {
        let body = body.replace('*', &"i32 ".repeat(count));
        format!(r#"(module (func (export "a")) (func {body}))"#)
    };
    for body in [
        "(result *) unreachable",
        "(block (result *) unreachable) unreachable",
        "unreachable (block (param *) unreachable)",
        "unreachable (loop (param *) unreachable)",
        "unreachable (if (param *) (then unreachable) (else unreachable))",
    ] {
        install(forge, "m", &module(body, 16));
        let message = refusal(forge, &module(body, 17));
        assert!(message.contains("16 ") && message.ends_with("has 17"), "{body}: {message}");
    }
}

/// Modules that no call could get past the start of, each with the end of its refusal under rules 2.
const STILLBORN: [(&str, &str); 7] = [
    (
        r#"(memory 1) (data (i32.const 65535) "ab")"#,
        "ends at 65537, and its memory starts with 65536 bytes",
    ),
    (
        r#"(memory 1) (data (i32.const -1) "ab")"#,
        "ends at 4294967297, and its memory starts with 65536 bytes",
    ),
    (r#"(memory 0) (data (i32.const 1) "")"#, "ends at 1, and its memory starts with 0 bytes"),
    (
        r#"(memory 1) (data (offset (i32.sub (i32.mul (i32.const 256) (i32.const 257)) (i32.add (i32.const 1) (i32.const 255)))) "a")"#,
        "ends at 65537, and its memory starts with 65536 bytes",
    ),
    ("(table 1 funcref) (elem (i32.const 1) 0)", "ends at 2, and its table starts with 1 elements"),
    (
        "(table 1 funcref) (elem (i32.const 1) funcref (ref.null func))",
        "ends at 2, and its table starts with 1 elements",
    ),
    ("(memory 300)", "256 pages of memory; it asks for 300"),
];

#[test]
fn a_module_that_could_never_start_is_refused_at_installation() {
    let forge = &mut founded_under(2);
    for (parts, ending) in STILLBORN {
        let message = refusal(forge, &format!(r#"(module (func (export "a")) {parts})"#));
        assert!(message.ends_with(ending), "{parts}: {message}");
    }
    let fitting = r#"(module (func (export "a")) (memory 1) (table 1 funcref) (elem (i32.const 0) 0)
        (data (i32.const 65534) "ab") (data (i32.const 65536) "") (data "passive"))"#;
    install(forge, "m", fitting);
    assert_eq!(call(forge, "a"), Ok(json!({})));
}

#[test]
fn a_module_that_rules_2_would_refuse_lives_on_as_it_was() {
    let odd =
        r#"(module (func (export "a")) (func (export "_initialize") (param i32) unreachable))"#;
    let stillborn = format!(r#"(module (func (export "a")) {})"#, STILLBORN[0].0);
    for (text, works) in [(odd, true), (&stillborn, false)] {
        let forge = &mut announced();
        install(forge, "m", text);
        let before = call(forge, "a");
        assert_eq!(before.is_ok(), works);
        let upgrade = forge.propose(1, &[installing(text)]).unwrap();
        switch(forge);
        assert_eq!(call(forge, "a"), before);
        let states = [0, 1, 2].map(|member| forge.vote(member, &upgrade, true).unwrap());
        assert_eq!(states[2], "rejected");
        assert_eq!(consistent_from(forge, 0), 0);
    }
}

#[test]
fn a_module_learns_who_is_a_member_and_who_enrolled_a_key() {
    let forge = &mut founded_under(2);
    install(forge, "m", ROSTER);
    let ask = |forge: &mut Forge, key: &SecretKey| {
        json!(["m.member", "m.enroller"].map(|name| forge.call(key, name, "{}").unwrap()))
    };
    assert_eq!(ask(forge, member_key(1)), json!(["member-1", null]));
    assert_eq!(ask(forge, member_key(4)), json!([null, null]));
    forge.pass(&[Action::AddMember(member(4))]);
    assert_eq!(ask(forge, member_key(4)), json!(["member-4", null]));

    let quota = |keys| Action::SetEnrolmentQuota { member: "member-2".into(), keys };
    forge.pass(&[quota(5)]);
    let keys = json!({ "keys": [client_key(0).public()] });
    let requests = [
        forge.request(client_key(0), "m.enroller", "{}"),
        forge.request(member_key(2), "gov.enrol", keys),
        forge.request(client_key(0), "m.enroller", "{}"),
    ];
    let batch = forge.add(&requests);
    let replies = [0, 2].map(|at| batch.transactions()[at].outcome.reply.text());
    assert_eq!(replies, ["null", r#""member-2""#]);
    forge.pass(&[quota(0)]);
    assert_eq!(ask(forge, client_key(0)), json!([null, null]));
    assert!(call(forge, "stray").unwrap_err().contains("pointer outside"));
    assert_eq!(consistent_from(forge, 0), 0);
}

#[test]
fn a_log_line_costs_the_same_whatever_it_holds() {
    let forge = &mut founded_under(2);
    install(forge, "m", LOGGER);
    let [short, long, stray] =
        ["short", "long", "stray"].map(|name| call(forge, name).unwrap_err());
    assert!(
        short.contains("unreachable") && short == long && short == stray,
        "{short} {long} {stray}"
    );
}

#[test]
fn a_limit_gives_the_actual_figure_from_the_switch_on() {
    let forge = &mut announced();
    install(forge, "m", GREEDY);
    let figures = [
        ("put", "; this one has 300"),
        ("get", "; this one has 301"),
        ("delete", "; this one has 302"),
        ("value", "; this one has 70000"),
        ("hoard", "; this one has reached 1080000"),
        ("shout", "; this one has 3000000"),
        ("nest", "; the result has 40"),
        ("grow", "; it asked for 300"),
        ("widen", "; it asked for 20001"),
        ("recurse", "; they may nest 1000 deep, in 1048576 bytes of stack"),
    ];
    let before = figures.map(|(export, _)| call(forge, export).unwrap_err());
    switch(forge);
    for (old, (export, figure)) in before.iter().zip(figures) {
        assert!(!old.contains(';'), "{old}");
        assert_eq!(call(forge, export), Err(format!("{old}{figure}")));
    }
}

#[test]
fn a_refusal_gives_the_actual_figure_from_the_switch_on() {
    let (old, new) = (&mut announced(), &mut founded_under(2));
    let exports: String = (0..300).map(|at| format!(r#"(export "e{at}" (func 0))"#)).collect();
    for (parts, figure) in [
        (format!("(func (local {}))", "i32 ".repeat(2000)), "; one has 2000"),
        ("(func)".repeat(10_000), "; it has 10001"),
        ("(table 20000 funcref)".into(), "; its table has 20000"),
        ("(table 1 funcref) (table 1 funcref)".into(), "; it has 2 tables"),
        (exports, "; it exports 301"),
        (r#"(memory (export "memory") 300)"#.into(), "; it asks for 300"),
    ] {
        let text = format!(r#"(module (func (export "a")) {parts})"#);
        assert_eq!(refusal(new, &text), refusal(old, &text) + figure);
    }
}

#[test]
fn the_switch_raises_the_fuel_unless_the_members_chose_it() {
    let fuel = |forge: &Forge| forge.executor.register().unwrap().runtime.fuel;
    let (default, chosen) = (&mut announced(), &mut announced());
    let (batch_fuel, memory_pages, call_depth) = (None, None, None);
    chosen.pass(&[Action::SetModuleLimits {
        fuel: Some(77),
        batch_fuel,
        memory_pages,
        call_depth,
    }]);
    assert_eq!(fuel(default), 10_000_000);
    switch(default);
    switch(chosen);
    assert_eq!([default, chosen, &founded_under(2)].map(fuel), [25_000_000, 77, 25_000_000]);
}

/// A quorum can put any bytes in a checkpoint as a module's code.
#[test]
fn damaged_code_in_the_state_gives_the_same_outcome_warm_or_cold() {
    let (forge, random) = (&mut founded_under(2), &mut fastrand::Rng::with_seed(2));
    let (fuel, batch_fuel, memory_pages, call_depth) = (Some(50_000), None, None, None);
    let limits = Action::SetModuleLimits { fuel, batch_fuel, memory_pages, call_depth };
    forge.pass(&[limits, installing(TWO_VALUES)]);
    let mut outcomes = Vec::new();
    for text in [TWO_VALUES, CONSTRUCTED].repeat(100) {
        let (mut bytes, mut writes) = (code(text).0, WriteMap::default());
        let at = random.u32(8..bytes.len() as u32) as usize;
        bytes[at] ^= 1 << random.u8(..8);
        writes.insert(b"\0code/m"[..].into(), Some(bytes.into()));
        forge.executor.overlay().push(writes);
        forge.executor.overlay().commit();
        let cold = call(forge, "ask");
        assert_eq!(call(forge, "ask"), cold);
        outcomes.push(cold);
    }
    assert!(outcomes.contains(&Ok(json!(42))) && outcomes.contains(&Ok(json!(1))));
    assert!(outcomes.contains(&Err(format!("module m cannot run: {INVALID}"))));
}
