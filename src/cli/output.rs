//! What commands print, and how they exit. Everything passes through [`printable`].

use crate::client::ClientError;
use crate::text::printable;
use serde::Serialize;
use std::io::Write as _;

/// The process's exit code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Exit {
    Done = 0,
    Error = 1,
    DoesNotVerify = 3,
    ErrorOutcome = 4,
    NoAnswer = 5,
}

/// A command that ends with a message in place of its output.
#[derive(Debug)]
pub(super) struct Failure {
    pub exit: Exit,
    pub message: String,
}

impl Failure {
    pub fn error(message: impl ToString) -> Failure {
        Failure { exit: Exit::Error, message: message.to_string() }
    }

    pub fn does_not_verify(message: impl ToString) -> Failure {
        Failure { exit: Exit::DoesNotVerify, message: message.to_string() }
    }

    /// For a file to be verified: one that cannot be read is an error, but a garbled one fails.
    pub fn of_evidence(error: crate::files::FileError) -> Failure {
        match error {
            crate::files::FileError::Content(..) => Failure::does_not_verify(error),
            _ => Failure::error(error),
        }
    }
}

impl<E: std::error::Error + 'static> From<E> for Failure {
    fn from(error: E) -> Failure {
        let any: &dyn std::any::Any = &error;
        if let Some(crate::audit::AuditError::Unsound(_)) = any.downcast_ref() {
            return Failure::does_not_verify(error);
        }
        match any.downcast_ref() {
            Some(ClientError::Timeout(_) | ClientError::NoQuorum(_)) => Failure {
                exit: Exit::NoAnswer,
                message: format!("{error}; see `iaccf status`, or raise --timeout"),
            },
            Some(ClientError::Forked(_)) => Failure::does_not_verify(error),
            _ => Failure::error(error),
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Printer {
    json: bool,
}

impl Printer {
    pub fn new(json: bool) -> Printer {
        Printer { json }
    }

    /// Prints `document` with `--json`, and otherwise `lines`.
    pub fn show(
        &self,
        document: &impl Serialize,
        lines: impl IntoIterator<Item = String>,
    ) -> Result<Exit, Failure> {
        if self.json {
            write_line(&serde_json::to_string(document)?)
        } else {
            lines.into_iter().for_each(|line| write_line(&line))
        }
        Ok(Exit::Done)
    }

    /// The line that [`show`](Self::show) would print, for [`write`](Self::write).
    pub fn render(
        &self,
        document: &impl Serialize,
        line: impl FnOnce() -> String,
    ) -> Result<String, Failure> {
        Ok(printable(&if self.json { serde_json::to_string(document)? } else { line() }) + "\n")
    }

    /// Prints rendered lines. Here a closed stdout is a failure, for a command that has more to do.
    pub fn write(&self, lines: &str) -> Result<(), Failure> {
        let mut stdout = std::io::stdout().lock();
        let written = stdout.write_all(lines.as_bytes()).and_then(|()| stdout.flush());
        written.map_err(|error| Failure::error(format!("cannot write the output: {error}")))
    }

    /// Prints a line of narration, which with `--json` goes to stderr.
    pub fn say(&self, line: impl AsRef<str>) {
        if self.json { self.note(line) } else { write_line(line.as_ref()) }
    }

    /// Prints a line on stderr.
    pub fn note(&self, line: impl AsRef<str>) {
        // There is nowhere left to report a failure to write to stderr.
        let _ = writeln!(std::io::stderr(), "{}", printable(line.as_ref()));
    }

    pub fn warn(&self, warnings: &[String]) {
        warnings.iter().for_each(|warning| self.note(format!("warning: {warning}")));
    }

    /// Says where the earlier file went, if saving a new one displaced it.
    pub fn kept(&self, earlier: Option<std::path::PathBuf>) {
        if let Some(path) = earlier {
            self.note(format!("The earlier file is kept as {}.", path.display()));
        }
    }

    pub fn fail(&self, failure: Failure) -> Exit {
        self.note(format!(
            "error: {}",
            failure.message.split('\n').map(str::trim).collect::<Vec<_>>().join(" ")
        ));
        if self.json {
            write_line(&serde_json::json!({ "error": failure.message }).to_string());
        }
        failure.exit
    }
}

fn write_line(line: &str) {
    write_lines(&[line])
}

/// Prints them with one write.
pub(super) fn write_lines(lines: &[impl AsRef<str>]) {
    let text: String = lines.iter().map(|line| printable(line.as_ref()) + "\n").collect();
    if let Err(error) = std::io::stdout().write_all(text.as_bytes()) {
        // A reader such as `head` has seen enough.
        let closed = error.kind() == std::io::ErrorKind::BrokenPipe;
        if !closed {
            Printer::new(false).note(format!("error: cannot write the output: {error}"));
        }
        std::process::exit(if closed { Exit::Done } else { Exit::Error } as i32);
    }
}

/// Lays `rows` out in columns.
pub(super) fn table<const N: usize>(rows: &[[String; N]]) -> Vec<String> {
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    let line = |row: &[String; N]| {
        row.iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell:width$}  "))
            .collect::<String>()
            .trim_end()
            .to_owned()
    };
    rows.iter().map(line).collect()
}

/// A bar on stderr, shown only on a terminal.
pub(super) fn progress_bar(length: u64, unit: &str) -> indicatif::ProgressBar {
    let style = indicatif::ProgressStyle::with_template(&format!(
        "{{wide_bar}} {{human_pos}}/{{human_len}} {unit} {{msg}}"
    ));
    indicatif::ProgressBar::new(length)
        .with_style(style.expect("a valid template"))
        .with_finish(indicatif::ProgressFinish::AndClear)
}
