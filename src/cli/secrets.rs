//! Keeps keys and passphrases out of core dumps, debuggers and other programs' environments.

use crate::files::passphrase::{FILE_VARIABLE, Source, VARIABLE};
use rustix::process::{Resource, Rlimit, setrlimit};
use std::ffi::CString;
use std::path::PathBuf;

pub(super) const NEW_VARIABLE: &str = "IACCF_NEW_PASSPHRASE";

/// What the process was given for encrypting a key.
pub(super) struct Given {
    /// Whether `--passphrase-file` is on the command line.
    pub has_flag: bool,
    /// [`NEW_VARIABLE`], or else the terminal.
    pub new: Source,
}

/// Does so for the rest of the process's life.
///
/// # Safety
/// No other thread may be running, since this changes the environment.
pub(super) unsafe fn guard(passphrase_file: Option<PathBuf>) -> Given {
    if std::env::var_os("IACCF_DEBUGGABLE").is_none_or(|value| value != "1") {
        forbid_dumps();
    }
    let has_flag = passphrase_file.is_some();
    let file = passphrase_file.or_else(|| std::env::var_os(FILE_VARIABLE).map(PathBuf::from));
    Source::first_of(file, VARIABLE).make_usual();
    let new = Source::first_of(None, NEW_VARIABLE);
    for name in [VARIABLE, NEW_VARIABLE] {
        let terminated = CString::new(name).expect("the name has no zero byte");
        // SAFETY: no other thread reads the environment. `getenv` gives null, or a terminated string
        // in the writable block that the process was started with, which is what `ps e` shows.
        unsafe {
            let value = libc::getenv(terminated.as_ptr());
            if !value.is_null() {
                value.write_bytes(0, libc::strlen(value));
                std::env::remove_var(name);
            }
        }
    }
    Given { has_flag, new }
}

fn forbid_dumps() {
    // Lowering a limit cannot be refused.
    let _ = setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) });
    // Linux ignores that limit where cores are piped to a program. This also keeps out the user's own debuggers.
    #[cfg(target_os = "linux")]
    let _ = rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable);
}
