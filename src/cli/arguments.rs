//! A procedure's arguments, as the command line gives them.

use super::output::{Failure, Printer};
use crate::files::{self, UnreadInput};
use std::time::Duration;

/// How long the program on the other end of a pipe gets to start writing.
const PIPE_PATIENCE: Duration = Duration::from_secs(1);
const CHOICE: &str = "give - to read the arguments from stdin, or '{}' for none";

#[derive(clap::Args)]
pub(super) struct JsonArgument {
    /// A JSON object, @FILE to read one, or - to read it from stdin [default: {}]
    #[arg(value_name = "JSON")]
    arguments: Option<String>,
}

impl JsonArgument {
    /// The JSON text. Call this after reading any file, since that may be what is on stdin.
    pub fn read(&self, printer: &Printer) -> Result<String, Failure> {
        let Some(given) = self.arguments.as_deref() else {
            if let UnreadInput::Silent = refuse_waiting_input(PIPE_PATIENCE)? {
                printer.warn(&[format!(
                    "stdin is open but silent, so the arguments are {{}}; {CHOICE}"
                )]);
            }
            return Ok("{}".into());
        };
        let file = given.strip_prefix('@').or((given == "-").then_some(given));
        let text = file.map_or_else(|| Ok(given.into()), |path| files::read_text(path.as_ref()))?;
        let Err(error) = serde_json::from_str::<serde::de::IgnoredAny>(&text) else {
            return Ok(text);
        };
        Err(Failure::error(match file {
            Some("-") => format!("the arguments on stdin are not JSON: {error}"),
            Some(path) => format!("the arguments in {path} are not JSON: {error}"),
            None if std::path::Path::new(given).is_file() => {
                format!("the arguments are not JSON; to read that file, write @{given}")
            }
            None => {
                format!("the arguments are not JSON: {error}; quote them like '{{\"key\": \"a\"}}'")
            }
        }))
    }

    /// Refuses if no arguments were given, and input has come since [`read`](Self::read).
    pub fn confirm(&self) -> Result<(), Failure> {
        if self.arguments.is_none() {
            refuse_waiting_input(Duration::ZERO)?;
        }
        Ok(())
    }
}

/// Stdin is never read unasked, because it may belong to a loop around this command.
fn refuse_waiting_input(patience: Duration) -> Result<UnreadInput, Failure> {
    match files::unread_input(patience) {
        UnreadInput::Waiting => Err(Failure::error(format!(
            "input is waiting on stdin, so nothing was called; {CHOICE}"
        ))),
        other => Ok(other),
    }
}
