//! Who called and when, who the members are, and the log.

use crate::{PublicKey, host};
use alloc::string::String;

/// The key that signed the request.
pub fn caller() -> PublicKey {
    PublicKey(host::caller())
}

/// The transaction's index, which no other transaction has.
pub fn index() -> u64 {
    host::index()
}

/// The batch's agreed time, in milliseconds since 1970. It never decreases, and may lag.
pub fn time() -> u64 {
    host::time()
}

/// The name of the member whose key this is. A module that uses this needs rules 2.
pub fn member(key: &PublicKey) -> Option<String> {
    host::member(&key.0)
}

/// The name of the member that has enrolled this client key. A module that uses this needs rules 2.
pub fn enroller(key: &PublicKey) -> Option<String> {
    host::enroller(&key.0)
}

/// Writes a line, as for `format!`, that `iaccf module run` and `cargo test` show. A replica drops it,
/// but formatting it burns fuel there too. A module that uses this needs rules 2.
#[macro_export]
macro_rules! log {
    ($($line:tt)+) => {
        $crate::internal::log(::core::format_args!($($line)+))
    };
}

#[doc(hidden)]
pub fn log(line: core::fmt::Arguments) {
    host::log(&alloc::fmt::format(line));
}
