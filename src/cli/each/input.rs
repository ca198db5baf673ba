//! The lines to call, checked and then read from a private copy. So a pipe is as good as a file, and
//! what is sent is what was checked, whatever happens to the file meanwhile.

use crate::cli::output::{Failure, progress_bar};
use crate::crypto::Digest;
use crate::execution::{self, Arguments};
use crate::files::{self, FileError, Lines};
use crate::protocol::limits::{
    MAX_ARGUMENT_BYTES, MAX_BUNDLE_BYTES, MAX_BUNDLE_CALLS, MAX_PROPOSAL_BYTES,
};
use sha2::{Digest as _, Sha256};
use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, BufRead as _, BufReader, BufWriter, Seek as _, Write as _};
use std::path::Path;

/// A line that is not blank.
pub(super) struct Line {
    /// From 1, as an editor counts.
    pub number: u64,
    pub text: String,
}

pub(super) struct Input {
    /// Of the calls alone, so that saving the file in another way changes nothing.
    pub digest: Digest,
    pub count: u64,
    copy: io::Lines<BufReader<File>>,
    lines_read: u64,
    ahead: VecDeque<Line>,
}

impl Input {
    /// Checks every line at `path`, and keeps a copy with no name in the folder `scratch`.
    pub fn check(path: &Path, procedure: &str, scratch: &Path) -> Result<Input, Failure> {
        let limit =
            if procedure == "gov.propose" { MAX_PROPOSAL_BYTES } else { MAX_ARGUMENT_BYTES };
        let unwritten = |error| FileError::Write(scratch.to_owned(), error);
        let mut copy = BufWriter::new(tempfile::tempfile_in(scratch).map_err(unwritten)?);
        let (mut hash, mut count) = (Sha256::new(), 0);
        let bar = progress_bar(0, "");
        bar.set_style(indicatif::ProgressStyle::with_template("{human_pos} lines checked")?);
        let mut lines = Lines::open(path, limit)?;
        while let Some(line) = lines.next_line().map_err(unsent)? {
            if !line.is_empty() {
                if let Some(problem) = problem_of(&line) {
                    return Err(unsent(lines.blame(problem)));
                }
                hash.update(&line);
                hash.update("\n");
                count += 1;
            }
            writeln!(copy, "{line}").map_err(unwritten)?;
            bar.inc(1);
        }
        let mut copy = copy.into_inner().map_err(|error| unwritten(error.into_error()))?;
        copy.rewind().map_err(unwritten)?;
        let (digest, copy) = (Digest(hash.finalize().into()), BufReader::new(copy).lines());
        Ok(Input { digest, count, copy, lines_read: 0, ahead: VecDeque::new() })
    }

    /// Passes over the first `calls`.
    pub fn skip(&mut self, calls: u64) -> io::Result<()> {
        (0..calls.min(self.count)).try_for_each(|_| self.read().map(drop))
    }

    /// Sees that [`ahead`](Self::ahead) has enough for any request.
    pub fn read_ahead(&mut self) -> io::Result<()> {
        let mut bytes: usize = self.ahead.iter().map(|line| line.text.len()).sum();
        while self.ahead.len() < MAX_BUNDLE_CALLS && bytes < MAX_BUNDLE_BYTES {
            let Some(line) = self.read()? else { break };
            bytes += line.text.len();
            self.ahead.push_back(line);
        }
        Ok(())
    }

    /// The next lines to call.
    pub fn ahead(&self) -> &VecDeque<Line> {
        &self.ahead
    }

    pub fn advance(&mut self, calls: usize) {
        self.ahead.drain(..calls);
    }

    fn read(&mut self) -> io::Result<Option<Line>> {
        while let Some(text) = self.copy.next().transpose()? {
            self.lines_read += 1;
            if !text.is_empty() {
                return Ok(Some(Line { number: self.lines_read, text }));
            }
        }
        Ok(None)
    }
}

fn unsent(error: files::FileError) -> Failure {
    Failure::error(format!("{error}. Nothing was sent"))
}

/// Why no procedure would take `line` as its arguments.
fn problem_of(line: &str) -> Option<String> {
    let refusal: execution::Failure = Arguments::parse(line).err()?;
    let problem = match serde_json::from_str::<serde::de::IgnoredAny>(line) {
        Ok(_) => refusal.to_string(),
        Err(error) => format!("not JSON: {error}").replace(" at line 1 column", " at column"),
    };
    let advice = match line.as_bytes() {
        [b'[', ..] => "; `jq -c '.[]'` puts each item of an array on a line",
        [b'{'] => "; `jq -c .` puts each object on one line",
        [b'{', .., b'}'] => "",
        _ => "; each line must be one JSON object",
    };
    Some(problem + advice)
}
