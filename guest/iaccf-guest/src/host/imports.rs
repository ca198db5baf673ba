//! Safe forms of the functions that a replica offers. The linker drops those that a module never uses.

use crate::limits::KEY_BYTES;
use alloc::string::String;
use alloc::vec::Vec;

mod v1 {
    #[link(wasm_import_module = "iaccf_v1")]
    unsafe extern "C" {
        pub fn arguments(to: *mut u8, room: usize) -> isize;
        pub fn result(at: *const u8, length: usize);
        pub fn fail(at: *const u8, length: usize) -> !;
        pub fn get(key: *const u8, length: usize, to: *mut u8, room: usize) -> isize;
        pub fn put(key: *const u8, length: usize, value: *const u8, size: usize);
        pub fn delete(key: *const u8, length: usize);
        pub fn seek(key: *const u8, length: usize, to: *mut u8, room: usize) -> isize;
        pub fn caller(to: *mut u8);
        pub safe fn index() -> u64;
        pub safe fn time() -> u64;
        pub fn member(key: *const u8, to: *mut u8, room: usize) -> isize;
        pub fn enroller(key: *const u8, to: *mut u8, room: usize) -> isize;
        // Natively, `log` is the logarithm.
        #[cfg_attr(target_arch = "wasm32", link_name = "log")]
        pub fn log_line(at: *const u8, length: usize);
    }
}

/// Enough for most answers, so that only a long one takes a second call.
const FIRST_ROOM: usize = 2 * KEY_BYTES;

/// # Safety
/// `ask(to, room)` must write the start of an answer, `room` bytes at most, and return its full length,
/// or -1 if there is none.
unsafe fn receive(ask: &dyn Fn(*mut u8, usize) -> isize) -> Option<Vec<u8>> {
    let mut room = FIRST_ROOM;
    loop {
        let mut answer = Vec::with_capacity(room);
        let length = usize::try_from(ask(answer.as_mut_ptr(), room)).ok()?;
        if length <= room {
            // SAFETY: that many bytes were written.
            unsafe { answer.set_len(length) };
            return Some(answer);
        }
        room = length;
    }
}

pub fn arguments() -> String {
    // SAFETY: the host answers as `receive` requires, and with UTF-8.
    unsafe {
        let text = receive(&|to, room| v1::arguments(to, room));
        String::from_utf8_unchecked(text.unwrap_or_default())
    }
}

pub fn result(json: &str) {
    // SAFETY: the host only reads the text.
    unsafe { v1::result(json.as_ptr(), json.len()) }
}

pub fn fail(message: &str) -> ! {
    // SAFETY: the host only reads the text, and never returns.
    unsafe { v1::fail(message.as_ptr(), message.len()) }
}

pub fn get(key: &[u8]) -> Option<Vec<u8>> {
    // SAFETY: the host reads the key, and answers as `receive` requires.
    unsafe { receive(&|to, room| v1::get(key.as_ptr(), key.len(), to, room)) }
}

pub fn contains(key: &[u8]) -> bool {
    // SAFETY: the host reads the key, and has no room to write.
    unsafe { v1::get(key.as_ptr(), key.len(), core::ptr::null_mut(), 0) >= 0 }
}

pub fn put(key: &[u8], value: &[u8]) {
    // SAFETY: the host only reads the two slices.
    unsafe { v1::put(key.as_ptr(), key.len(), value.as_ptr(), value.len()) }
}

pub fn delete(key: &[u8]) {
    // SAFETY: the host only reads the key.
    unsafe { v1::delete(key.as_ptr(), key.len()) }
}

pub fn seek(start: &[u8]) -> Option<Vec<u8>> {
    // SAFETY: the host reads the key, and answers as `receive` requires.
    unsafe { receive(&|to, room| v1::seek(start.as_ptr(), start.len(), to, room)) }
}

pub fn caller() -> [u8; 32] {
    let mut key = [0; 32];
    // SAFETY: the host writes 32 bytes.
    unsafe { v1::caller(key.as_mut_ptr()) };
    key
}

pub fn index() -> u64 {
    v1::index()
}

pub fn time() -> u64 {
    v1::time()
}

pub fn member(key: &[u8; 32]) -> Option<String> {
    // SAFETY: the host reads 32 bytes, and answers as `receive` requires.
    String::from_utf8(unsafe { receive(&|to, room| v1::member(key.as_ptr(), to, room)) }?).ok()
}

pub fn enroller(key: &[u8; 32]) -> Option<String> {
    // SAFETY: the host reads 32 bytes, and answers as `receive` requires.
    String::from_utf8(unsafe { receive(&|to, room| v1::enroller(key.as_ptr(), to, room)) }?).ok()
}

pub fn log(line: &str) {
    // SAFETY: the host only reads the text.
    unsafe { v1::log_line(line.as_ptr(), line.len()) }
}
