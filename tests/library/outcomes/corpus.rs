//! Modules that use every family of instruction, meet every trap and limit, and need every feature.

type Named = (String, String);

const HOST: &str = r#"
  (import "iaccf_v1" "arguments" (func $arguments (param i32 i32) (result i32)))
  (import "iaccf_v1" "result" (func $result (param i32 i32)))
  (import "iaccf_v1" "fail" (func $fail (param i32 i32)))
  (import "iaccf_v1" "get" (func $get (param i32 i32 i32 i32) (result i32)))
  (import "iaccf_v1" "delete" (func $delete (param i32 i32)))
  (import "iaccf_v1" "seek" (func $seek (param i32 i32 i32 i32) (result i32)))
  (import "iaccf_v1" "caller" (func $caller (param i32)))
  (import "iaccf_v1" "index" (func $index (result i64)))
  (import "iaccf_v1" "time" (func $time (result i64)))"#;

const TABLE: &str = r#"(table 4 8 funcref) (type $get (func (result i32))) (elem (i32.const 0) $one $none)
  (elem $spare func $one $one) (func $one (result i32) (i32.const 1)) (func $none)"#;

/// The procedure `run` stores every value that `body` passes to `$i32` and the like, so that its write
/// set shows them. `burn` does the same and then traps, so that its error shows the fuel.
fn probe(imports: &str, parts: &str, body: &str) -> String {
    let memory = if parts.contains("(memory (") { "" } else { "(memory (export \"memory\") 1)" };
    let keepers = ["i32", "i64", "f32", "f64"].map(|kind| {
        format!(
            "(func ${kind} (param {kind}) ({kind}.store (global.get $end) (local.get 0))
               (global.set $end (i32.add (global.get $end) (i32.const 8))))"
        )
    });
    format!(
        r#"(module (import "iaccf_v1" "put" (func $put (param i32 i32 i32 i32))) {imports} {memory}
          (global $end (mut i32) (i32.const 1024)) {} {parts}
          (func $run (export "run") (local $n i32) (local $i32 i32) (local $i64 i64) (local $f32 f32) (local $f64 f64)
            {body} (call $put (i32.const 0) (i32.const 0) (i32.const 0) (global.get $end)))
          (func (export "burn") (call $run) unreachable))"#,
        keepers.concat()
    )
}

fn operands(kind: &str, instruction: &str) -> Vec<String> {
    let traps = ["div_", "rem_", "trunc_f"].iter().any(|part| instruction.contains(part));
    let values = match (kind, traps) {
        ("i32", false) => "0 1 -1 33 0x80 0x8000 0x7fffffff 0x80000000",
        ("i64", false) => "0 1 -1 65 0x8080 0x80000000 0x20000020000001 0x8000000000000000",
        ("i32" | "i64", true) => "1 -1 2 -7 8 0x7fffffff",
        (_, false) => "0 -0 0.5 -2.5 3.5 1e-40 3e38 inf -inf nan -nan:0x1234",
        (_, true) => "0 -0.9 2.5 2000000000",
    };
    values.split(' ').map(|value| format!("({kind}.const {value})")).collect()
}

/// The interpreter folds constants, and has other code for each place that an operand may lie in.
fn numeric(instruction: &str, from: &str, arity: usize, to: &str) -> Named {
    let (values, mut body) = (operands(from, instruction), String::new());
    let (local, computed) = (format!("(local.get ${from})"), "(global.get $operand)");
    for left in &values {
        body += &format!("(local.set ${from} {left}) (global.set $operand {left})");
        let mut uses = vec![left.clone(), local.clone(), computed.into()];
        if arity == 2 {
            let pairs = values.iter().flat_map(|right| {
                [[left, right], [&local, right], [right, &local]].map(|[a, b]| format!("{a} {b}"))
            });
            uses = pairs.chain([format!("{computed} {local}")]).collect();
            uses.extend(values.iter().map(|right| format!("{computed} (call $same {right})")));
        }
        body.extend(uses.iter().map(|operands| format!("(call ${to} ({instruction} {operands}))")));
    }
    let parts = format!(
        "(global $operand (mut {from}) ({from}.const 0)) (func $same (param {from}) (result {from}) (local.get 0))"
    );
    (instruction.into(), probe("", &parts, &body))
}

fn numerics() -> Vec<Named> {
    let mut all = Vec::new();
    let mut add = |kind: &str, names: &str, from: &str, arity: usize, to: &str| {
        all.extend(
            names.split(' ').map(|name| numeric(&format!("{kind}.{name}"), from, arity, to)),
        );
    };
    for kind in ["i32", "i64"] {
        let binary = "add sub mul div_s div_u rem_s rem_u and or xor shl shr_s shr_u rotl rotr";
        add(kind, binary, kind, 2, kind);
        add(kind, "eq ne lt_s lt_u gt_s gt_u le_s le_u ge_s ge_u", kind, 2, "i32");
        add(kind, "clz ctz popcnt extend8_s extend16_s", kind, 1, kind);
        add(kind, "eqz", kind, 1, "i32");
        for float in ["f32", "f64"] {
            for sign in ["s", "u"] {
                add(
                    kind,
                    &format!("trunc_{float}_{sign} trunc_sat_{float}_{sign}"),
                    float,
                    1,
                    kind,
                );
                add(float, &format!("convert_{kind}_{sign}"), kind, 1, float);
            }
        }
    }
    for kind in ["f32", "f64"] {
        add(kind, "add sub mul div min max copysign", kind, 2, kind);
        add(kind, "eq ne lt gt le ge", kind, 2, "i32");
        add(kind, "abs neg ceil floor trunc nearest sqrt", kind, 1, kind);
    }
    for (to, names, from) in [
        ("i32", "wrap_i64", "i64"),
        ("i64", "extend32_s", "i64"),
        ("i64", "extend_i32_s extend_i32_u", "i32"),
        ("f32", "demote_f64", "f64"),
        ("f64", "promote_f32", "f32"),
        ("i32", "reinterpret_f32", "f32"),
        ("i64", "reinterpret_f64", "f64"),
        ("f32", "reinterpret_i32", "i32"),
        ("f64", "reinterpret_i64", "i64"),
    ] {
        add(to, names, from, 1, to);
    }
    all
}

fn accesses() -> Vec<Named> {
    let loads = "i32.load i32.load8_s i32.load8_u i32.load16_s i32.load16_u i64.load i64.load8_s i64.load8_u \
        i64.load16_s i64.load16_u i64.load32_s i64.load32_u f32.load f64.load";
    let stores = "i32.store i32.store8 i32.store16 i64.store i64.store8 i64.store16 i64.store32 f32.store f64.store";
    let access = |name: &str| {
        let kind = &name[..3];
        let places = ["(i32.const 1)", "offset=17 (local.get $n)", "offset=70000 (local.get $n)"];
        let uses = places.map(|place| match name.contains("load") {
            true => format!("(call ${kind} ({name} {place}))"),
            false => format!("({name} {place} ({kind}.const -77777))"),
        });
        let data = r#"(memory (export "memory") 2) (data (i32.const 0) "\80\f1\82\f3\84\f5\86\f7\88 and then some more text")"#;
        (name.into(), probe("", data, &uses.concat()))
    };
    loads.split(' ').chain(stores.split(' ')).map(access).collect()
}

/// Each is its own name. They may use `TABLE`.
const BODIES: &str = "\
nop (block (br 0) unreachable) (block (br_if 0 (i32.const 1)) unreachable)
(loop (br_if 0 (i32.lt_u (local.tee $n (i32.add (local.get $n) (i32.const 1))) (i32.const 1000))))
(call $i32 (if (result i32) (local.get $n) (then (i32.const 1)) (else (i32.mul (local.get $n) (i32.const 2)))))
(if (i32.const 0) (then (call $none) (call $none)) (else (call $i32 (i32.const 5))))
(block (block (br_table 0 1 (local.get $n))) (call $i32 (i32.const 1)))
(call $i32 (block (result i32) (br_table 0 0 (i32.const 7) (i32.const 9))))
(call $i64 (select (i64.const 1) (i64.const 2) (local.get $n))) (call $f64 (select (result f64) (f64.const 1) (local.get $f64) (i32.const 1)))
return (call $none)
(return_call $none)
(return_call_indirect (i32.const 1))
(call $i32 (call_indirect (type $get) (local.get $n)))
(call $i32 (call_indirect (type $get) (i32.const 1)))
(call_indirect (i32.const 2))
(call_indirect (i32.const 4))
(call $i32 (ref.is_null (ref.null extern))) (call $i32 (ref.is_null (ref.func $one)))
(table.set (i32.const 3) (table.get (i32.const 0))) (call $i32 (call_indirect (type $get) (i32.const 3)))
(drop (table.get (i32.const 4)))
(call $i32 (table.grow (ref.func $one) (i32.const 4))) (call $i32 (table.size))
(call $i32 (table.grow (ref.null func) (i32.const 5)))
(call $i32 (table.grow (ref.null func) (i32.const -1)))
(table.fill (i32.const 0) (ref.func $one) (i32.const 4)) (table.copy (i32.const 1) (i32.const 0) (i32.const 3))
(table.fill (i32.const 1) (ref.func $one) (i32.const 4))
(table.init $spare (i32.const 2) (i32.const 0) (i32.const 2)) (elem.drop $spare)
(elem.drop $spare) (table.init $spare (i32.const 2) (i32.const 0) (i32.const 1))
(memory.fill (i32.const 3) (i32.const 7) (i32.const 60000)) (memory.copy (i32.const 0) (i32.const 2) (i32.const 6400))
(memory.fill (i32.const 1) (i32.const 7) (i32.const 65536))
(memory.copy (i32.const 0) (i32.const 1) (i32.const -1))
(loop (memory.fill (i32.const 0) (i32.const 7) (i32.const 65536)) (br 0))
(call $i32 (memory.grow (i32.const 0))) (call $i32 (memory.grow (i32.const 255))) (call $i32 (memory.size))
(call $i32 (memory.grow (i32.const 256)))
(call $i32 (memory.grow (i32.const 65535)))
(if (i32.ne (memory.grow (i32.const 65536)) (i32.const -1)) (then unreachable))
(if (i32.ne (memory.grow (i32.const 70000)) (i32.const -1)) (then unreachable))
(call $i32 (memory.grow (i32.const -1)))
(call $i32 (i32.load (i32.const 65533))) (call $none)
(call $i32 (i32.load offset=4294967295 (i32.const 4294967295))) (call $none)
(call $i32 (i32.load offset=4294967295 (local.get $n))) (call $none)
(i64.store offset=8 (i32.sub (local.get $n) (i32.const 4)) (i64.const 1)) (call $none)
(local.set $i64 (i64.const 0x100000004)) (i32.store (i32.wrap_i64 (local.get $i64)) (i32.const 9))
(drop (i32.div_s (i32.const 1) (i32.const 0))) (call $none)
(drop (i64.rem_u (i64.const 1) (local.get $i64))) (call $none)
(drop (i32.div_s (i32.const 0x80000000) (i32.sub (local.get $n) (i32.const 1))))
(call $i64 (i64.rem_s (i64.const 0x8000000000000000) (i64.sub (local.get $i64) (i64.const 1))))
(drop (i32.trunc_f32_s (f32.div (local.get $f32) (local.get $f32))))
(drop (i64.trunc_f64_u (f64.const -1))) (call $none)
(call $run)
(loop (br 0))";

/// Each is its own name. They may use `HOST`.
const HOST_BODIES: &str = "\
(call $result (i32.const 0) (call $arguments (i32.const 0) (i32.const 99)))
(call $i32 (call $arguments (i32.const 0) (i32.const 3))) (call $caller (i32.const 9)) (call $i64 (call $index)) (call $i64 (call $time))
(call $result (i32.const 0) (i32.const 1))
(call $result (i32.const 0) (i32.const 2097153))
(i32.store (i32.const 0) (i32.const 0x21ff6f6e)) (call $fail (i32.const 0) (i32.const 4))
(call $put (i32.const 0) (i32.const 256) (i32.const 0) (i32.const 65536)) (call $i32 (call $get (i32.const 0) (i32.const 256) (i32.const 0) (i32.const 9)))
(call $i32 (call $seek (i32.const 0) (i32.const 1) (i32.const 0) (i32.const 300))) (call $i32 (call $seek (i32.const 0) (i32.const 257) (i32.const 0) (i32.const 9)))
(call $delete (i32.const 0) (i32.const 256)) (call $i32 (call $get (i32.const 0) (i32.const 256) (i32.const 0) (i32.const 9)))
(call $delete (i32.const 0) (i32.const 257))
(drop (memory.grow (i32.const 1))) (call $put (i32.const 0) (i32.const 1) (i32.const 0) (i32.const 65537))
(loop (call $put (i32.const 0) (i32.const 1) (i32.const 0) (i32.const 65536)) (br 0))
(loop (drop (call $seek (i32.const 0) (i32.const 1) (i32.const 0) (i32.const 0))) (br 0))
(call $caller (i32.const 65505))";

/// Each is its own name, and goes into a module beside one empty procedure.
const PARTS: &str = r#"(global i32 (i32.add (i32.const 1) (i32.mul (i32.const 2) (i32.const 3))))
(global (export "g") (mut externref) (ref.null extern))
(func $start unreachable) (start $start)
(func $start (loop (br 0))) (start $start)
(memory 1) (data (i32.const 65536) "a")
(memory 1) (data $d "abc") (func (export "b") (memory.init $d (i32.const 0) (i32.const 1) (i32.const 2)) (data.drop $d) (memory.init $d (i32.const 0) (i32.const 0) (i32.const 1)))
(table 1 funcref) (elem (i32.const 1) 0)
(memory 256) (func (export "b") unreachable)
(memory 257)
(memory (export "memory") 257)
(memory 1 2) (func (export "b") (drop (i32.div_u (i32.const 1) (i32.add (memory.grow (i32.const 2)) (i32.const 1)))))
(memory 1 2) (func (export "b") (drop (i32.div_u (i32.const 1) (i32.add (memory.grow (i32.const 300)) (i32.const 1)))))
(table 10000 externref) (func (export "b") (table.fill (i32.const 0) (ref.null extern) (i32.const 10000)) (table.copy (i32.const 0) (i32.const 1) (i32.const 9999)) unreachable)
(table 0 funcref) (func (export "b") (drop (table.grow (ref.null func) (i32.const 10000))) (drop (table.grow (ref.null func) (i32.const 1))))
(table 10001 funcref)
(table 1 funcref) (table 1 funcref)
(func $b (export "b") (return_call $b))
(func (export "_b") (param i32))
(func (export "b") (result i32) (i32.const 0)) (func (export "a-b"))
(import "iaccf_v1" "index" (func (result i64)))
(import "iaccf_v1" "index" (func (result i32)))
(import "iaccf_v1" "memory" (memory 1))
(import "other" "index" (global i32))
(func (result i32))
(func (result i32 i32) unreachable)
(func (i32.const 0) (block (param i32) drop))
(memory 1) (memory 1)
(memory i64 1)
(table i64 1 funcref)
(table i64 10001 funcref)
(import "other" "memory" (memory i64 1))
(memory 1 (pagesize 1))
(memory 1 1 shared)
(memory 1) (func (drop (i32.atomic.load (i32.const 0))))
(func (local v128))
(type (func (param v128)))
(func (drop (v128.const i64x2 0 0)))
(func unreachable i8x16.relaxed_swizzle drop)
(global v128 (v128.const i64x2 0 0))
(table 10001 funcref (v128.const i64x2 0 0))
(table 10001 funcref (ref.null func))
(table 1 funcref (ref.null func))
(func unreachable i64.add128 drop drop)
(tag)
(func (try_table))
(type (struct))
(func (drop (ref.i31 (i32.const 0))))
(type $t (func)) (func (call_ref $t (ref.null $t)))
(global i32 (i32.const 0)) (global i32 (global.get 0))
(@custom "name" "\ff\ff")"#;

pub const JSON: [&str; 12] = [
    "1",
    "-0",
    "01",
    "1.0",
    "1e2",
    "1e999",
    "9223372036854775808",
    "null",
    r#""\ud800""#,
    r#"1,"\ud800":1"#,
    r#"1,"\u0061mount":1"#,
    "1,",
];

fn beside_a_procedure(parts: &str) -> String {
    format!("(module {parts} (func (export \"a\")))")
}

fn limits() -> Vec<Named> {
    let locals = |count| "i64 ".repeat(count);
    let exports =
        |count| (1..count).map(|n| format!("(export \"_{n}\" (func 0))")).collect::<String>();
    let recursive = |count| format!("(func $b (export \"b\") (local {}) (call $b))", locals(count));
    let operands = |count| {
        let (push, pop) = ("(call $c)".repeat(count), "drop ".repeat(count));
        format!(
            "(func $c (result i32) (i32.const 0)) (func (export \"b\") {push} {pop} unreachable)"
        )
    };
    let padded =
        |bytes| format!("(data \"{}\") (func (export \"b\") unreachable)", "a".repeat(bytes));
    let all = [
        ("1,024 locals", recursive(1024)),
        ("131 locals", recursive(131)),
        ("1,025 locals", recursive(1025)),
        ("1,025 locals, and SIMD", "(func (local v128))".to_owned() + &recursive(1025)),
        ("10,000 functions", "(func)".repeat(9999)),
        ("10,001 functions", "(func)".repeat(10_000)),
        ("300 hidden exports", exports(300)),
        ("257 procedures", exports(257).replace('_', "p")),
        ("a long name", format!("(func (export \"{}\"))", "n".repeat(65))),
        ("30,000 operands", operands(30_000)),
        ("40,000 operands", operands(40_000)),
        ("70,000 operands", operands(70_000)),
        ("nearly 640 KiB", padded(655_000)),
        ("over 640 KiB", padded(655_360)),
    ];
    all.map(|(name, parts)| (name.into(), beside_a_procedure(&parts))).into()
}

/// Each module's name and text.
pub fn modules() -> Vec<Named> {
    // A component's header, and then a section that holds a module with two tables.
    let component = r#"(module binary "\00asm\0d\00\01\00" "\01\11" "\00asm\01\00\00\00" "\04\07\02\70\00\01\70\00\01")"#;
    let mut all = [numerics(), accesses(), limits()].concat();
    all.extend(BODIES.lines().map(|body| (body.into(), probe("", TABLE, body))));
    all.extend(HOST_BODIES.lines().map(|body| (body.into(), probe(HOST, "", body))));
    all.extend(PARTS.lines().map(|parts| (parts.into(), beside_a_procedure(parts))));
    all.extend(
        [("empty", "(module)"), ("component", component)].map(|(a, b)| (a.into(), b.into())),
    );
    all
}
