//! Printing answers, and saving the receipts of many.

use super::output::Failure;
use crate::client::Answer;
use crate::files::{self, FileError, Kind};
use crate::protocol::{DecodedReply, Index, Lineage, Receipt, Reply};
use serde::Serialize;
use std::path::{Path, PathBuf};

/// Each receipt waits for two syncs, which a file system shares among those that wait together.
const WRITERS: usize = 16;

#[derive(Serialize)]
pub(super) struct Printed {
    index: Index,
    #[serde(flatten)]
    reply: DecodedReply,
}

impl Printed {
    pub fn new(index: Index, reply: &Reply) -> Printed {
        Printed { index, reply: reply.into() }
    }

    pub fn of(answer: &Answer) -> Printed {
        Printed::new(answer.index(), answer.reply())
    }
}

impl std::fmt::Display for Printed {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(formatter, "index {}: {}", self.index, self.reply)
    }
}

/// The answer to the call at `position` of `answer`'s request, unless its bundle was cut before that.
pub(super) fn require_run(answer: &Answer, position: usize) -> Result<Answer, Failure> {
    let cut = || cut_short(answer.each().len(), answer.transaction().request.calls());
    answer.each().nth(position).ok_or_else(cut)
}

/// Says that only the first calls of a bundle `ran`.
pub(super) fn cut_short(ran: usize, calls: usize) -> Failure {
    Failure::error(format!(
        "the bundle used up a batch's limits after {ran} of its {calls} calls. The rest never ran and never will, so it is safe to sign them again"
    ))
}

fn path_in(folder: &Path, index: Index) -> PathBuf {
    folder.join(format!("{index}.json"))
}

/// Creates a folder for receipts, and finds out whether they can be saved there.
pub(super) fn check_folder(folder: &Path) -> Result<(), FileError> {
    crate::disk::Folder::create(folder)
        .map_err(|error| FileError::Write(folder.to_owned(), error))?;
    files::check_output(&path_in(folder, Index(0)), Kind::Receipt)
}

/// Saves each receipt as `INDEX.json`. It gives the new names of any that were in the way.
pub(super) fn save_all(
    answers: &[Answer],
    folder: &Path,
    lineage: &Lineage,
) -> Result<Vec<PathBuf>, FileError> {
    let save = |answer: &Answer| {
        let (path, receipt) = (path_in(folder, answer.index()), answer.receipt());
        // An earlier run may have saved it, with another quorum's signatures.
        let is_saved = path.is_file()
            && files::read_json(&path).is_ok_and(|old: Receipt| {
                (old.index, &old.header) == (receipt.index, &receipt.header)
                    && old.verify(lineage).is_ok()
            });
        if is_saved { Ok(None) } else { files::save_json(&path, Kind::Receipt, &receipt) }
    };
    std::thread::scope(|scope| {
        let start = |share: &'_ [Answer]| share.iter().map(save).collect::<Result<Vec<_>, _>>();
        let writers: Vec<_> = answers
            .chunks(answers.len().div_ceil(WRITERS).max(1))
            .map(|share| std::thread::Builder::new().spawn_scoped(scope, move || start(share)))
            .collect();
        let mut kept = Vec::new();
        for writer in writers {
            let writer = writer.map_err(|error| FileError::Write(folder.to_owned(), error))?;
            kept.extend(writer.join().expect("a panic ends the process")?.into_iter().flatten());
        }
        Ok(kept)
    })
}
