use crate::common::forge::{Forge, blamed};
use crate::common::founders::client_key;
use iaccf::audit::Rule;
use iaccf::client::load::Workload;
use iaccf::execution::governance::Action;
use iaccf::execution::wasm::{ModuleInfo, Runtime};
use iaccf::protocol::{Blob, Reply, Rules, View};
use serde_json::{Value, json};

pub const COUNTER: &str = include_str!("../../examples/procedures/counter.wat");

const ROGUE: &str = r#"(module
  (import "iaccf_v1" "put" (func $put (param i32 i32 i32 i32)))
  (import "iaccf_v1" "get" (func $get (param i32 i32 i32 i32) (result i32)))
  (import "iaccf_v1" "result" (func $result (param i32 i32)))
  (memory (export "memory") 1)
  (table 1 funcref)
  (func $write (call $put (i32.const 0) (i32.const 1) (i32.const 0) (i32.const 1)))
  (func (export "spin") (call $write) (loop $again (br $again)))
  (func (export "pester") (loop $again (drop (call $get (i32.const 0) (i32.const 1) (i32.const 0) (i32.const 0))) (br $again)))
  (func $recurse (export "recurse") (call $write) (call $recurse))
  (func (export "grow") (loop $again (drop (memory.grow (i32.const 16))) (br $again)))
  (func (export "widen") (drop (table.grow (ref.null func) (i32.const 100000))))
  (func (export "stray") (drop (i32.load (i32.const -4))))
  (func (export "point") (call $put (i32.const -1) (i32.const 2) (i32.const 0) (i32.const 0)))
  (func (export "divide") (drop (i32.div_u (i32.const 1) (i32.load (i32.const 0)))))
  (func (export "shout") (drop (memory.grow (i32.const 99))) (call $result (i32.const 0) (i32.const 6000000)))
  (func (export "mumble") (call $write) (call $result (i32.const 0) (i32.const 3)))
  (func (export "hoard") (loop $again (call $put (i32.const 0) (i32.const 1) (i32.const 0) (i32.const 60000)) (br $again))))"#;

pub fn code(text: &str) -> Blob {
    Blob(wat::parse_str(text).unwrap())
}

pub fn install(forge: &mut Forge, name: &str, text: &str) {
    forge.pass(&[Action::InstallModule { name: name.into(), code: code(text) }]);
}

fn call(forge: &mut Forge, procedure: &str) -> Result<Value, String> {
    forge.call(client_key(0), procedure, "{}")
}

pub fn by_tens() -> Blob {
    code(&COUNTER.replace("(i64.const 1)))", "(i64.const 10)))"))
}

#[test]
fn an_upgrade_takes_effect_at_one_index_and_keeps_the_data() {
    let forge = &mut Forge::kv();
    install(forge, "counter", COUNTER);
    install(forge, "other", COUNTER);
    assert_eq!(
        [0, 0].map(|_| call(forge, "counter.increment").unwrap()),
        [json!({ "count": 1 }), json!({ "count": 2 })]
    );
    forge.pass(&[Action::UpgradeModule { name: "counter".into(), code: by_tens() }]);
    assert_eq!(
        [call(forge, "counter.increment"), call(forge, "other.increment")],
        [Ok(json!({ "count": 12 })), Ok(json!({ "count": 1 }))]
    );
    forge.pass(&[Action::RemoveModule { name: "counter".into() }]);
    assert_eq!(call(forge, "counter.increment"), Err("unknown procedure".into()));
}

#[test]
fn rogue_calls_end_as_error_outcomes_with_the_same_fuel_warm_or_cold() {
    let installed = || {
        let mut forge = Forge::kv();
        install(&mut forge, "rogue", ROGUE);
        forge
    };
    let warm = &mut installed();
    let before = warm.executor.state_digest().unwrap();
    for (export, cause) in [
        ("spin", "after 10000000 fuel: it ran out of fuel"),
        ("pester", "ran out of fuel"),
        ("recurse", "too deep"),
        ("grow", "more than 256 pages"),
        ("widen", "table elements"),
        ("stray", "outside its memory"),
        ("point", "pointer outside"),
        ("divide", "arithmetic"),
        ("shout", "a result may have"),
        ("mumble", "not JSON"),
        ("hoard", "may write"),
        ("absent", "unknown procedure"),
    ] {
        let procedure = format!("rogue.{export}");
        let outcomes =
            [call(warm, &procedure), call(warm, &procedure), call(&mut installed(), &procedure)]
                .map(Result::unwrap_err);
        assert!(
            outcomes[0].contains(cause) && outcomes.iter().all(|outcome| *outcome == outcomes[0]),
            "{export}: {outcomes:?}"
        );
    }
    assert_eq!(warm.executor.state_digest().unwrap(), before);
}

#[test]
fn fuel_ends_a_batch_and_limits_change_by_vote() {
    let forge = &mut Forge::kv();
    install(forge, "counter", COUNTER);
    let spins: Vec<_> =
        (0..10).map(|_| forge.request(client_key(0), "counter.spin", "{}")).collect();
    assert_eq!(forge.add(&spins).header().count, 3);
    forge.pass(&[Action::SetModuleLimits {
        fuel: Some(100),
        batch_fuel: None,
        memory_pages: None,
        call_depth: None,
    }]);
    assert!(call(forge, "counter.increment").unwrap_err().contains("after 100 fuel"));
}

#[test]
fn an_invalid_module_is_refused_when_it_is_proposed() {
    let mut forge = Forge::kv();
    for (name, code, reason) in [
        ("m", Blob(b"not a module".to_vec()), "not valid WebAssembly"),
        (
            "m",
            code(r#"(module (import "wasi" "clock" (func)) (func (export "a")))"#),
            "imports wasi.clock",
        ),
        (
            "m",
            code(r#"(module (import "iaccf_v1" "time" (func)) (func (export "a")))"#),
            "with that type",
        ),
        ("m", code(r#"(module (func (export "a") (param i32)))"#), "no parameters"),
        ("m", code("(module)"), "must export"),
        ("m", code(r#"(module (memory (export "memory") 300) (func (export "a")))"#), "256 pages"),
        ("kv", code(COUNTER), "built-in"),
        ("gov", code(COUNTER), "must not be"),
        ("a/b", code(COUNTER), "lower-case"),
    ] {
        let message =
            forge.propose(0, &[Action::InstallModule { name: name.into(), code }]).unwrap_err();
        assert!(message.contains(reason), "{message}");
    }
}

/// These take time or memory to compile that is out of all proportion to their size.
#[test]
fn modules_that_would_blow_up_in_compilation_are_refused() {
    let many_results = format!(
        "(module (func (export \"a\")) (func (result {0}) (block (result {0}) unreachable)))",
        "i32 ".repeat(1000)
    );
    let many_locals = format!("(module (func (export \"a\") (local {})))", "i64 ".repeat(20_000));
    for text in [many_results, many_locals] {
        assert!(ModuleInfo::of(&code(&text).0, &Runtime::default()).is_err());
    }
}

#[test]
fn an_audit_replays_across_an_upgrade_and_convicts_a_quorum_that_ran_the_old_code() {
    let history = || {
        let mut forge = Forge::kv();
        install(&mut forge, "counter", COUNTER);
        (0..8).for_each(|_| drop(call(&mut forge, "counter.increment")));
        forge.pass(&[Action::UpgradeModule { name: "counter".into(), code: by_tens() }]);
        forge.start_view(View(1));
        forge
    };
    let (mut honest, mut crooked) = (history(), history());
    assert_eq!(call(&mut honest, "counter.increment"), Ok(json!({ "count": 18 })));
    assert_eq!(crate::audit::consistent_from(&honest, 8), 8);

    let request = crooked.request(client_key(0), "counter.increment", "{}");
    crooked.add_altered(&[request], |_, _, transactions| {
        transactions[0].outcome.reply = Reply::Result(r#"{"count":9}"#.into())
    });
    let proof = crate::audit::convict(&[], &[&crooked], Rule::R4);
    assert!(
        blamed(&proof.verdict) == [0, 1, 2]
            && proof.verdict.statements[1].contains("checkpoint 12")
            && proof.verdict.statements[1].contains(r#"{"count":18}"#),
        "{:?}",
        proof.verdict
    );
}

#[path = "../../guest/project/iaccf-guest/src/limits.rs"]
#[allow(dead_code)]
mod guest_limits;

/// tests/guests/typed.rs tries the others on both hosts.
#[test]
fn the_guest_crate_has_the_limits_of_the_host() {
    use guest_limits::*;
    use iaccf::protocol::limits::*;
    assert_eq!(
        [KEY_BYTES, VALUE_BYTES, WRITE_BYTES, ARGUMENT_BYTES, RESULT_BYTES, NESTING],
        [
            MAX_KEY_BYTES,
            MAX_VALUE_BYTES,
            MAX_WRITE_SET_BYTES,
            MAX_ARGUMENT_BYTES,
            MAX_REPLY_BYTES,
            MAX_ARGUMENT_NESTING
        ]
    );
    assert_eq!(DEFAULT_FUEL, Runtime::default_under(Rules::NEWEST).fuel);
}

#[test]
#[ignore = "needs the example guests, built into IACCF_GUESTS"]
fn both_smallbanks_agree_on_100_000_random_transactions() {
    let built = std::fs::read(
        std::path::Path::new(&std::env::var("IACCF_GUESTS").unwrap()).join("smallbank.wasm"),
    )
    .unwrap();
    let parameters = iaccf::protocol::Parameters::default();
    let founding = iaccf::execution::Founding {
        application_arguments: r#"{"accounts": 200}"#.into(),
        ..crate::common::founders::founding(4, parameters)
    };
    let mut forge = Forge::new(founding, std::sync::Arc::new(iaccf::execution::apps::SmallBank));
    forge.pass(&[Action::InstallModule { name: "bank".into(), code: Blob(built) }]);
    forge.call(client_key(0), "bank.open", r#"{"accounts": 200}"#).unwrap();
    let (mut random, mut errors, workload) = (
        fastrand::Rng::with_seed(6),
        0,
        Workload::SmallBank { module: String::new(), accounts: 202 },
    );
    for _ in 0..1000 {
        let mut requests = Vec::new();
        for _ in 0..100 {
            let (mut procedure, mut arguments) = workload.pick([0; 4].map(|_| random.u32(..)));
            let amount = random
                .choice([
                    random.clone().i64(-3000..3000),
                    random.clone().i64(..),
                    i64::MAX,
                    i64::MIN,
                    0,
                ])
                .unwrap();
            match random.u8(..8) {
                0 => (procedure, arguments) = (".send_payment".into(), json!({ "from": random.i64(-1..202), "to": random.i64(-1..202), "amount": amount }).to_string()),
                1 => arguments = json!({ "account": random.i64(..202).max(random.i64(-1..202)), "amount": amount }).to_string(),
                _ => {}
            }
            requests.extend(["smallbank", "bank"].map(|module| {
                forge.request(client_key(0), &format!("{module}{procedure}"), &arguments)
            }));
        }
        let batch = forge.add(&requests);
        assert_eq!(batch.transactions().len(), 200);
        for [built_in, module] in batch.transactions().as_chunks().0 {
            assert_eq!(built_in.outcome.reply, module.outcome.reply, "{:?}", module.request.body());
            errors += usize::from(matches!(module.outcome.reply, Reply::Error(_)));
        }
    }
    assert!((5000..50_000).contains(&errors), "{errors} errors");
}
