//! How a call starts and ends.

use crate::{Error, Result, host};
use alloc::format;
use alloc::string::String;
use core::fmt::Display;
use core::panic::{Location, PanicInfo};
use serde::Serialize;

/// Runs an exported procedure.
pub fn serve(procedure: fn(&str) -> Result<String>) {
    #[cfg(all(feature = "std", target_arch = "wasm32"))]
    std::panic::set_hook(alloc::boxed::Box::new(|panic| {
        host::fail(&panicked(panic.location(), &text_of(panic.payload())))
    }));
    match procedure(&host::arguments()) {
        Ok(result) => host::result(&result),
        Err(error) => host::fail(error.message()),
    }
}

/// What a procedure returned, as JSON.
pub fn reply<T: Serialize, E: Display>(returned: Result<T, E>) -> Result<String> {
    let text = serde_json::to_string(&returned.map_err(Error::new)?)?;
    Ok(if size_of::<T>() == 0 && text == "null" { "{}".into() } else { text })
}

/// Ends the call with the panic's message and place. It is for a `no_std` module's panic handler.
pub fn report_panic(panic: &PanicInfo) -> ! {
    host::fail(&panicked(panic.location(), &panic.message()))
}

pub(crate) fn panicked(place: Option<&Location>, message: &dyn Display) -> String {
    match place {
        Some(place) => format!("the module panicked at {place}: {message}"),
        None => format!("the module panicked: {message}"),
    }
}

#[cfg(feature = "std")]
pub(crate) fn text_of(payload: &dyn core::any::Any) -> &str {
    let formatted = || payload.downcast_ref::<String>().map(String::as_str);
    payload.downcast_ref::<&str>().copied().or_else(formatted).unwrap_or("no message")
}
