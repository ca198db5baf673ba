//! `iaccf module`, and what `gov propose` says of a module. None of it needs a WebAssembly compiler.

use crate::cluster::{Cluster, binary};
use crate::rules::set_rules;
use serde_json::json;

const COUNTER: &str = include_str!("../../examples/procedures/counter.wat");

const CONSTRUCTED: &str = r#"(module
  (import "iaccf_v1" "result" (func $result (param i32 i32)))
  (memory (export "memory") 1)
  (data (i32.const 0) "0")
  (func (export "_initialize") (i32.store8 (i32.const 0) (i32.const 55)))
  (func (export "ask") (call $result (i32.const 0) (i32.const 1))))"#;

const CLUMSY: &str = r#"(module
  (import "iaccf_v1" "log" (func $log (param i32 i32)))
  (import "iaccf_v1" "caller" (func $caller (param i32)))
  (import "iaccf_v1" "member" (func $member (param i32 i32 i32) (result i32)))
  (memory (export "memory") 1)
  (global $turns (export "turns") (mut i32) (i32.const 0))
  (table funcref (elem $harmless))
  (data (i32.const 0) "one\0atwo\1b[0m")
  (func $harmless (drop (f32.const 1)) nop)
  (func $_ZN6clumsy6divide17h0123456789abcdefE (drop (i32.div_u (i32.const 1) (global.get $turns))))
  (func $turn (global.set $turns (i32.add (global.get $turns) (i32.const 1))) (call $harmless))
  (func (export "inside") (call $log (i32.const 0) (i32.const 11)) (call $_ZN6clumsy6divide17h0123456789abcdefE))
  (func $afterwards (export "after") (call $harmless) (call_indirect (i32.const 0)) unreachable)
  (func $counting (export "count") (loop (call $turn) (br_if 0 (i32.lt_u (global.get $turns) (i32.const 1000)))))
  (func (export "babble") (loop (call $turn) (call $log (i32.const -1) (i32.const 9))
    (br_if 0 (i32.lt_u (global.get $turns) (i32.const 1005)))))
  (func (export "whoami") (call $caller (i32.const 100))
    (call $log (i32.const 200) (call $member (i32.const 100) (i32.const 200) (i32.const 99)))))"#;

fn with_files() -> Cluster {
    let folder = Cluster::unfounded();
    write_modules(&folder);
    folder
}

fn write_modules(cluster: &Cluster) {
    for (name, text) in [("counter", COUNTER), ("constructed", CONSTRUCTED), ("clumsy", CLUMSY)] {
        cluster.write(&format!("{name}.wat"), text);
        let action = json!({ "install_module": { "name": name, "path": format!("{name}.wat") } });
        cluster.write(&format!("{name}.json"), json!({ "actions": [action] }).to_string());
    }
}

#[test]
fn run_prints_the_log_and_the_function_that_trapped() {
    let folder = with_files();
    let mut plain = std::process::Command::new(binary());
    let said =
        Cluster::finish(plain.args(["module", "run"]).arg(folder.path("clumsy.wat")).arg("inside"));
    said.failed(
        4,
        "its arithmetic failed\n  log: one\n  log: two\\u001b[0m\n  trapped in clumsy::divide\n",
    );
    assert_eq!(folder.run("module run clumsy.wat after").json(4)["trapped_in"], "afterwards");

    folder.write(
        "start.wat",
        r#"(module (func $early unreachable) (start $early) (func (export "a")))"#,
    );
    assert_eq!(folder.run("module run start.wat a").json(4)["trapped_in"], "early");

    let babble = folder.run("module run clumsy.wat babble");
    babble.failed(0, "the first 5 lines of the log are left out");
    assert_eq!(babble.json(0)["logs"], json!(vec!["(a line outside the module's memory)"; 1000]));
}

#[test]
fn names_come_from_the_file_beside_a_stripped_module_only_if_it_matches() {
    let folder = Cluster::unfounded();
    let module = |name: &str, body: &str| {
        wat::parse_str(format!(r#"(module (func {name} {body}) (func (export "a") (call 0)))"#))
            .unwrap()
    };
    folder.write("m.wasm", module("", "unreachable"));
    folder.write("m.debug.wasm", module("$stale", "nop unreachable"));
    let said = folder.run("module run m.wasm a");
    said.failed(4, "build it with `iaccf module build`");
    assert_eq!(said.json(4)["trapped_in"], "function 0");
    folder.write("m.debug.wasm", module("$culprit", "unreachable"));
    assert_eq!(folder.run("module run m.wasm a").json(4)["trapped_in"], "culprit");
}

#[test]
fn run_takes_fuel_and_says_how_much_would_do() {
    let folder = with_files();
    let needed = folder.run("module run clumsy.wat count").json(0)["fuel"].as_u64().unwrap();
    folder.run(&format!("module run clumsy.wat count --fuel {needed}")).json(0);
    let mut places = std::collections::BTreeSet::new();
    for short in 1..=12 {
        let said = folder.run(&format!("module run clumsy.wat count --fuel {}", needed - short));
        said.failed(4, &format!("with enough fuel the call burns {needed};"));
        places.insert(said.json(4)["trapped_in"].as_str().unwrap().to_owned());
    }
    // A function pays as it is entered, so `harmless` never starts without enough.
    assert_eq!(json!(places), json!(["counting", "turn"]));
    folder.run("module run counter.wat spin --rules 1").failed(4, "look for an endless loop");
    folder.run("module run counter.wat spin --fuel 0").failed(2, "--fuel");
}

#[test]
fn check_and_run_warn_of_an_initialize_that_will_not_run() {
    let folder = with_files();
    for (rules, result, warns) in [("--rules 1", 0, true), ("--rules 2", 7, false), ("", 7, false)]
    {
        let check = folder.run(&format!("module check constructed.wat {rules}"));
        let run = folder.run(&format!("module run constructed.wat ask {rules}"));
        assert_eq!(
            (&check.json(0)["needs_rules"], &run.json(0)["result"]),
            (&json!(2), &json!(result))
        );
        for said in [check, run] {
            assert_eq!(said.stderr.contains("_initialize, which will not run"), warns, "{rules}");
        }
    }
    assert_eq!(folder.run("module check counter.wat").json(0)["needs_rules"], 1);
    folder.run("module check counter.wat --rules 3").failed(2, "--rules");
}

#[test]
fn a_refusal_gives_the_figure_and_the_remedy() {
    let folder = Cluster::unfounded();
    let (long, locals) = ("a".repeat(700_000), "i32 ".repeat(1500));
    for (parts, rules, figure, remedy) in [
        (
            &*format!(r#"(@custom "debug" "{long}")"#),
            2,
            "this one has 7000",
            "which leaves 31 bytes",
        ),
        (&format!(r#"(data "{long}")"#), 1, "this one has 7000", "opt-level"),
        (&format!("(func (local {locals}))"), 1, "one has 1500", "--release"),
        (r#"(memory (export "memory") 300)"#, 1, "asks for 300", "-zstack-size"),
        (r#"(memory 1) (data (i32.const 65536) "a")"#, 2, "ends at 65537", "--initial-memory"),
        ("(func (result i32 i32) unreachable)", 1, "not valid", "needs rules 2"),
        ("(func (result i32 i32) unreachable)", 1, "not valid", "-multivalue"),
        ("(func (drop (v128.const i64x2 0 0)))", 2, "not valid", "-simd128"),
        ("(func (local v128))", 2, "not valid", "-simd128"),
        ("(memory 1 1 shared)", 2, "not valid", "-atomics"),
        ("(tag)", 2, "not valid", "-fno-exceptions"),
        ("(memory i64 1)", 2, "not valid", "wasm32, not wasm64"),
        ("(memory 1) (memory 1)", 2, "not valid", "one memory"),
        (
            r#"(import "wasi_snapshot_preview1" "fd_write" (func))"#,
            2,
            "fd_write",
            "wasm32-unknown-unknown",
        ),
        (r#"(import "env" "abort" (func))"#, 2, "env.abort", "--use abort=iaccf/abort"),
        (r#"(import "env" "trace" (func))"#, 2, "env.trace", "--use trace=iaccf/trace"),
        (r#"(import "__wbindgen_placeholder__" "x" (func))"#, 2, "imports", "cargo tree"),
        (r#"(func (export "_initialize") (param i32))"#, 2, "no parameters", "reactor"),
    ] {
        folder.write("m.wat", format!(r#"(module {parts} (func (export "a")))"#));
        for command in ["check m.wat", "run m.wat a"] {
            let said = folder.run(&format!("module {command} --rules {rules}"));
            said.failed(1, figure);
            said.failed(1, remedy);
        }
    }
}

#[test]
fn propose_goes_by_the_rules_of_the_service() {
    let cluster = Cluster::running("--rules 1");
    write_modules(&cluster);
    let propose = |name| cluster.run(&format!("gov propose {name}.json --key member-0.key"));
    // Rules are known once f + 1 replicas have answered, which a loaded machine may not manage at once.
    crate::cluster::eventually("the refusal names the rules", || {
        propose("clumsy").stderr.contains("it needs rules 2").then_some(())
    });
    let said = propose("constructed");
    said.failed(0, "_initialize, which will not run under rules 1");
    let show = format!("gov show {}", said.json(0)["proposal"].as_str().unwrap());
    cluster.run(&show).failed(0, "which will not run");
    assert_eq!(propose("counter").json(0)["warnings"], json!([]));

    cluster.pass(set_rules(2));
    let later = cluster.run("call kv.scan").json(0)["index"].as_u64().unwrap();
    cluster.await_index(0..4, later);
    crate::cluster::eventually("the warning goes", || {
        (cluster.run(&show).json(0)["warnings"] == json!([])).then_some(())
    });
    cluster.pass(json!([{ "install_module": { "name": "clumsy", "path": "clumsy.wat" } }]));
    assert_eq!(cluster.run("call clumsy.babble").json(0)["result"], json!({}));
}

#[test]
fn run_starts_from_a_copy_of_a_running_service_and_leaves_it_alone() {
    let cluster = Cluster::running("--checkpoint-interval 4");
    write_modules(&cluster);
    cluster.pass(json!([
        { "install_module": { "name": "counter", "path": "counter.wat" } },
        { "set_module_limits": { "fuel": 54_320 } },
    ]));
    let calls = [(); 7].map(|()| cluster.run("call counter.increment").json(0));
    let last = calls[6]["index"].as_u64().unwrap();
    cluster.await_index([1], last);

    let run = |words: &str| cluster.run(&format!("module run {words}"));
    let from = "--data replica-1/data --name counter";
    // The replica may have answered before its ledger says that the last batch committed.
    let first = crate::cluster::eventually("the ledger has every call", || {
        Some(run(&format!("counter.wat increment {from}")).json(0))
            .filter(|it| it["index"] == last + 1)
    });
    assert_eq!(first["result"], json!({ "count": 8 }));
    run(&format!("counter.wat spin {from}")).failed(4, "after 54320 fuel");
    assert_eq!(
        run(&format!("clumsy.wat whoami {from} --key member-2.key")).json(0)["logs"][0],
        "member-2"
    );

    cluster.run("ledger export --data replica-1/data --out export").json(0);
    let kept = "counter.wat increment --state copy";
    assert_eq!(run(&format!("{kept} --data export --name counter")).json(0)["result"]["count"], 8);
    assert_eq!(run(&format!("{kept} --name counter")).json(0)["result"]["count"], 9);
    assert_eq!(run(&format!("{kept} --name other")).json(0)["result"]["count"], 1);
    run(kept).failed(1, "say with --name");
    run(&format!("{kept} --name gov")).failed(1, "must not be");
    run(&format!("{kept} {from}")).failed(1, "holds data already");
    run("counter.wat increment --data . --name counter").failed(1, "not a replica's data folder");
    assert_eq!(cluster.run("call counter.increment").json(0)["result"]["count"], 8);
}

#[test]
fn new_writes_a_whole_project_and_replaces_nothing() {
    let folder = Cluster::unfounded();
    for (words, source, package) in [
        ("My-Shop", "src/lib.rs", "my_shop"),
        ("serde --example assets", "src/escrows.rs", "module_serde"),
        ("a/3d", "src/lib.rs", "module_3d"),
    ] {
        folder.run(&format!("module new {words}")).json(0);
        let read =
            |name: &str| folder.read(&format!("{}/{name}", words.split(' ').next().unwrap()));
        for manifest in ["Cargo.toml", "Cargo.lock"] {
            assert!(read(manifest).contains(&format!("name = \"{package}\"")), "{words}");
        }
        assert!(read(source).contains("#[procedure]"));
        assert_eq!(
            read("iaccf-guest/Cargo.toml"),
            include_str!("../../guest/project/iaccf-guest/Cargo.toml.in")
        );
        for file in [".cargo/config.toml", ".gitignore", "iaccf-guest/macros/src/lib.rs"] {
            assert!(!read(file).is_empty());
        }
    }
    folder.write("Cargo.toml", "mine");
    folder.run("module new .").failed(1, "Cargo.toml");
    assert!(folder.read("Cargo.toml") == "mine" && !folder.path("src").exists());

    folder.run("module new lean --language rust-lean").json(0);
    folder.run("module build lean").failed(1, "sh lean/build.sh");
    Cluster::finish(folder.command("module build My-Shop").env("PATH", ""))
        .failed(1, "cannot run cargo");
}
