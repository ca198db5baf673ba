//! A machine's own lack of memory stops it, and is never an outcome.

use crate::common::forge::Forge;
use crate::common::founders::{client_key, member_key};
use crate::modules::{code, install};
use iaccf::execution::governance::Action;
use iaccf::kv::StoreError;
use iaccf::protocol::{Evidence, Header, Reply, Request};
use serde_json::json;
use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

thread_local! {
    /// This thread's allocations fail from this size.
    static CEILING: Cell<usize> = const { Cell::new(usize::MAX) };
    static LARGEST: Cell<usize> = const { Cell::new(0) };
}

struct Rationed;

#[global_allocator]
static ALLOCATOR: Rationed = Rationed;

fn ration(size: usize, allocate: impl FnOnce() -> *mut u8) -> *mut u8 {
    LARGEST.set(LARGEST.get().max(size));
    if size < CEILING.get() { allocate() } else { std::ptr::null_mut() }
}

// SAFETY: each call either goes to the system's allocator unchanged, or reports failure.
unsafe impl GlobalAlloc for Rationed {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ration(layout.size(), || unsafe { System.alloc(layout) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        ration(layout.size(), || unsafe { System.alloc_zeroed(layout) })
    }

    unsafe fn realloc(&self, old: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        ration(size, || unsafe { System.realloc(old, layout, size) })
    }

    unsafe fn dealloc(&self, old: *mut u8, layout: Layout) {
        unsafe { System.dealloc(old, layout) }
    }
}

pub fn largest_allocation<T>(work: impl FnOnce() -> T) -> (T, usize) {
    LARGEST.set(0);
    (work(), LARGEST.get())
}

/// `request` stops the executor while allocations of `ceiling` bytes fail, and succeeds afterwards.
fn assert_stops(forge: &mut Forge, request: Request, ceiling: usize) {
    let (head, requests) = (forge.tip.header(), [request]);
    let header = Header { first_index: head.next_index(), ..head.clone() };
    CEILING.set(ceiling);
    let proposed = forge.executor.propose(header, Evidence::None, &requests);
    CEILING.set(usize::MAX);
    match proposed.map(|proposed| proposed.batch.unwrap().transactions()[0].outcome.clone()) {
        Err(StoreError::Io(error)) => assert_eq!(error.kind(), std::io::ErrorKind::OutOfMemory),
        other => panic!("{other:?}"),
    }
    let batch = forge.add(&requests);
    let reply = &batch.transactions()[0].outcome.reply;
    assert!(matches!(reply, Reply::Result(_)), "{reply:?}");
}

/// 20 KB that the interpreter turns into several times `BELOW_COMPILED`.
fn long_module() -> String {
    format!("(module (func $f) (func (export \"run\") {}))", "(call $f)".repeat(10_000))
}

const BELOW_COMPILED: usize = 100_000;

#[test]
fn compiling_for_a_call() {
    let mut forge = Forge::kv();
    install(&mut forge, "m", &long_module());
    let request = forge.request(client_key(0), "m.run", "{}");
    assert_stops(&mut forge, request, BELOW_COMPILED);
}

#[test]
fn compiling_for_a_proposal_and_for_its_last_vote() {
    let mut forge = Forge::kv();
    let actions = [Action::InstallModule { name: "m".into(), code: code(&long_module()) }];
    let arguments = json!({ "configuration": forge.lineage.current().id, "actions": actions });
    let request = forge.request(member_key(0), "gov.propose", arguments);
    assert_stops(&mut forge, request, BELOW_COMPILED);

    let id = forge.propose(0, &actions).unwrap();
    (0..2).for_each(|member| drop(forge.vote(member, &id, true).unwrap()));
    let vote = forge.request(member_key(2), "gov.vote", json!({ "proposal": id, "approve": true }));
    assert_stops(&mut forge, vote, BELOW_COMPILED);
    assert_eq!(forge.call(client_key(0), "m.run", "{}"), Ok(json!({})));
}

#[test]
fn making_or_growing_a_memory_a_table_or_the_stack() {
    let deep = format!(
        "(func $deep (param i32) (local {}) (if (local.get 0) (then (call $deep (i32.sub (local.get 0) (i32.const 1))))))",
        "i64 ".repeat(100)
    );
    for (parts, body) in [
        ("(memory 1)", ""),
        ("(memory 0)", "(drop (memory.grow (i32.const 1)))"),
        ("(table 10000 funcref)", ""),
        ("(table 0 funcref)", "(drop (table.grow (ref.null func) (i32.const 10000)))"),
        (&deep, "(call $deep (i32.const 500))"),
    ] {
        let mut forge = Forge::kv();
        install(&mut forge, "m", &format!("(module {parts} (func (export \"run\") {body}))"));
        let request = forge.request(client_key(0), "m.run", "{}");
        assert_stops(&mut forge, request, 39_000);
    }
}
