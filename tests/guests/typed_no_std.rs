//! The guest crate without `std`. It is the `src/lib.rs` of a project with no default features.
#![no_std]

extern crate alloc;

use alloc::string::String;
use core::alloc::{GlobalAlloc, Layout};
use iaccf_guest::{Map, Result, procedure};

const MEMOS: Map<String, String> = Map::new("memo");

/// Gives each allocation its own pages.
struct Pages;

#[global_allocator]
static ALLOCATOR: Pages = Pages;

// SAFETY: fresh pages belong to nothing else, and are aligned for any type here.
unsafe impl GlobalAlloc for Pages {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        (core::arch::wasm32::memory_grow(0, layout.size().div_ceil(1 << 16)) << 16) as *mut u8
    }

    unsafe fn dealloc(&self, _: *mut u8, _: Layout) {}
}

#[panic_handler]
fn panic(panic: &core::panic::PanicInfo) -> ! {
    iaccf_guest::report_panic(panic)
}

/// Gives the length of the memo that it replaces.
#[procedure]
fn save(name: &str, memo: String) -> Result<Option<usize>> {
    assert!(!name.is_empty(), "no name for {memo}");
    let earlier = MEMOS.get(name)?;
    MEMOS.insert(name, &memo)?;
    Ok(earlier.map(|memo| memo.len()))
}
