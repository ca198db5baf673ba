//! The lean library beside an allocator of the module's own. allocators.sh builds it in several ways.
#![no_std]

extern crate alloc;

#[path = "../../guest/rust/iaccf.rs"]
mod iaccf;

use alloc::vec::Vec;
use core::alloc::{GlobalAlloc, Layout};
use core::arch::wasm32::{memory_grow, memory_size};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use iaccf::{arguments, join, object, Json};

const PAGE_BYTES: usize = 64 << 10;

extern "C" {
    static __heap_base: u8;
}

static NEXT: AtomicUsize = AtomicUsize::new(0);
static END: AtomicUsize = AtomicUsize::new(0);

struct Bump;

#[global_allocator]
static ALLOCATOR: Bump = Bump;

// SAFETY: it hands out each byte once, and has one thread.
unsafe impl GlobalAlloc for Bump {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let (mut next, mut end) = (NEXT.load(Relaxed), END.load(Relaxed));
        let (size, base) = (layout.size() + layout.align(), &raw const __heap_base as usize);
        match env!("TAKES") {
            "everything" => (next, end) = (next.max(base), memory_size(0) * PAGE_BYTES),
            "first-pages" if end == 0 => (next, end) = (base, base.next_multiple_of(PAGE_BYTES)),
            _ => {}
        }
        if next + size > end {
            let pages = size.div_ceil(PAGE_BYTES);
            next = memory_grow(0, pages) * PAGE_BYTES;
            end = next + pages * PAGE_BYTES;
        }
        NEXT.store(next + size, Relaxed);
        END.store(end, Relaxed);
        next.next_multiple_of(layout.align()) as *mut u8
    }

    unsafe fn dealloc(&self, _: *mut u8, _: Layout) {}
}

iaccf::procedures!(interleave);

/// Takes memory from the library and from the allocator by turns, and counts the pieces that changed.
fn interleave() -> Json {
    let text = arguments(["text"])[0].string().as_bytes();
    let mut pieces = Vec::new();
    for round in 0..6u8 {
        pieces.push((round, alloc::vec![round; 20 + text.len() / 2], join!([round], text)));
    }
    let damaged = core::hint::black_box(&pieces).iter().filter(|(round, theirs, ours)| {
        theirs.iter().chain(&ours[..1]).any(|byte| byte != round)
            || ours[1..].iter().any(|byte| *byte != b't')
    });
    object! { "damaged": damaged.count() as i64 }
}
