//! Error outcomes.

use alloc::string::{String, ToString as _};
use core::fmt;

/// What a procedure returns.
pub type Result<T, E = Error> = core::result::Result<T, E>;

/// The text of an error outcome. `?` makes one from any standard error.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(String);

impl Error {
    /// An error with this text.
    pub fn new(message: impl fmt::Display) -> Error {
        Error(message.to_string())
    }

    /// The text that the client gets.
    pub fn message(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl<E: core::error::Error> From<E> for Error {
    fn from(error: E) -> Error {
        Error::new(error)
    }
}

/// An [`Error`], with text as for `format!`.
#[macro_export]
macro_rules! error {
    ($($message:tt)+) => {
        $crate::Error::new(::core::format_args!($($message)+))
    };
}

/// Returns an [`Error`], with text as for `format!`.
#[macro_export]
macro_rules! bail {
    ($($message:tt)+) => {
        return ::core::result::Result::Err($crate::error!($($message)+))
    };
}

/// Returns an [`Error`] unless the condition holds: `ensure!(amount > 0, "{amount} is too little")`.
#[macro_export]
macro_rules! ensure {
    ($condition:expr, $($message:tt)+) => {
        if $condition {} else {
            $crate::bail!($($message)+);
        }
    };
}
