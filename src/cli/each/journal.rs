//! How far a load has come, and the signed request that it may have sent. That request is on disk
//! before it leaves, so a later run sends the very same one, which runs once at most.

use crate::cli::output::Failure;
use crate::crypto::{Digest, PublicKey, encode};
use crate::files::{self, FileError, FolderLock};
use crate::protocol::{Lineage, Request, Version};
use crate::text::counted;
use rustix::fs::Access;
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};
use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt as _;
use std::path::{Path, PathBuf};

const RECORD: &str = "journal.json";

/// What makes two runs the same load.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Job {
    pub service: Digest,
    pub client: PublicKey,
    pub procedure: String,
    pub input: Digest,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Progress {
    /// The calls whose outcomes have been printed.
    pub done: u64,
    /// Those of them with an error outcome.
    pub failed: u64,
    /// Holds the next calls, and may have run.
    pub sent: Option<Request>,
}

impl Progress {
    pub fn has_begun(&self) -> bool {
        self.done > 0 || self.sent.is_some()
    }
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Record {
    version: Version,
    job: Job,
    progress: Progress,
    /// A count that had changed on disk would skip lines or repeat them.
    checksum: Digest,
}

fn checksum(job: &Job, progress: &Progress) -> Digest {
    Digest(Sha256::digest(encode(&(job, progress))).into())
}

/// A locked folder with one record.
pub(super) struct Journal {
    folder: PathBuf,
    /// The user named the folder, so it outlasts the load.
    is_kept: bool,
    _lock: FolderLock,
}

/// Where journals go that cannot lie beside their input.
pub(super) fn state_folder() -> Result<PathBuf, Failure> {
    let folder = state_path().ok_or_else(|| homeless("there is no home folder"))?;
    create(&folder).map_err(homeless)?;
    Ok(folder)
}

fn state_path() -> Option<PathBuf> {
    let named = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from);
    let usual = || Some(std::env::home_dir()?.join(".local/state"));
    Some(named.filter(|path| path.is_absolute()).or_else(usual)?.join("iaccf"))
}

fn homeless(problem: impl std::fmt::Display) -> Failure {
    Failure::error(format!("{problem}; or name a folder for the journal with --journal"))
}

/// Creates a private folder, so that it survives a loss of power.
fn create(folder: &Path) -> Result<(), FileError> {
    let attempt = || {
        let folder = std::path::absolute(folder)?;
        let new: Vec<&Path> = folder.ancestors().take_while(|path| !path.exists()).collect();
        fs::DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
        new.iter().try_for_each(|path| File::open(files::folder_of(path))?.sync_all())
    };
    attempt().map_err(|error| FileError::Write(folder.to_owned(), error))
}

fn is_writable(folder: &Path) -> bool {
    // Root could write to a folder that is marked read-only, but is not meant to.
    rustix::fs::access(folder, Access::WRITE_OK).is_ok()
        && fs::metadata(folder).is_ok_and(|found| !found.permissions().readonly())
}

impl Journal {
    /// The journal that was `named`, or else that of the file at `input`. A pipe has none yet.
    pub fn of_file(input: &Path, named: Option<&Path>) -> Result<Option<Journal>, Failure> {
        if let Some(folder) = named {
            return Journal::open(folder.to_owned(), true).map(Some);
        }
        let unread = |error| FileError::Read(input.to_owned(), error);
        if !files::is_lasting(input) {
            let is_missing = input.as_os_str() != "-" && !input.exists();
            return if is_missing {
                Err(unread(ErrorKind::NotFound.into()).into())
            } else {
                Ok(None)
            };
        }
        let file = fs::canonicalize(input).map_err(unread)?;
        let hash = Digest::of_reader(file.as_os_str().as_encoded_bytes())?;
        let name = file.file_name().unwrap_or_default().to_string_lossy();
        // A name that is cut or mended needs the hash to be its own.
        let is_plain = name.len() <= 200 && !name.contains(char::REPLACEMENT_CHARACTER);
        let stem = if is_plain { name.into_owned() } else { format!("{hash:.32}") };
        let beside = file.with_file_name(format!(".{stem}.iaccf-journal"));
        let apart = format!("file-{hash:.32}");
        // Either may have been chosen while the folder's permissions were different.
        let has_begun_apart = state_path().is_some_and(|state| state.join(&apart).exists());
        let is_beside =
            !has_begun_apart && (beside.exists() || is_writable(files::folder_of(&file)));
        Journal::open(if is_beside { beside } else { state_folder()?.join(apart) }, false).map(Some)
    }

    /// A pipe has no name, so it is known by what came through it.
    pub fn of_content(digest: &Digest) -> Result<Journal, Failure> {
        Journal::open(state_folder()?.join(format!("pipe-{digest:.32}")), false)
    }

    fn open(folder: PathBuf, is_kept: bool) -> Result<Journal, Failure> {
        create(&folder).map_err(homeless)?;
        match files::lock_folder(&folder) {
            Ok(_lock) => Ok(Journal { folder, is_kept, _lock }),
            // If it has gone, its holder finished while we waited.
            Err(error) if matches!(error, FileError::InUse(_)) || !folder.exists() => {
                Err(Failure::error(format!(
                    "another run of these lines holds the journal {}, so nothing was sent; leave them to that run",
                    folder.display()
                )))
            }
            Err(error) => Err(error.into()),
        }
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// How far `job` has come in the service of `lineage`. Another job's record is refused.
    pub fn progress_of(&self, job: &Job, lineage: &Lineage) -> Result<Progress, Failure> {
        let (begun, progress) = match files::read_json::<Record>(&self.folder.join(RECORD)) {
            Ok(it) if it.checksum == checksum(&it.job, &it.progress) => (it.job, it.progress),
            Ok(_) => return Err(self.damaged("its checksum is wrong")),
            Err(FileError::Read(_, error)) if error.kind() == ErrorKind::NotFound => {
                return Ok(Progress::default());
            }
            Err(FileError::Content(_, problem)) => return Err(self.damaged(&problem)),
            Err(error) => return Err(error.into()),
        };
        if let Some(descent) = lineage.descent_from(&begun.service) {
            return Err(Failure::error(format!(
                "nothing was sent, since {self} records a run in the earlier service {:.16}, whose successor kept only what ran up to index {}. See which lines those are with `iaccf watch --from 1 --until-level --client {} --past DIR`, take them out of the input, and delete that folder",
                begun.service,
                descent.cut().next_index() - 1,
                begun.client,
            )));
        }
        let difference = if begun.service != job.service {
            format!("another service, {}", begun.service)
        } else if begun.client != job.client {
            format!("another key, {}", begun.client)
        } else if begun.procedure != job.procedure {
            format!("another procedure, {}", begun.procedure)
        } else if begun.input != job.input {
            "other lines, so the input has changed".into()
        } else {
            return Ok(progress);
        };
        Err(Failure::error(format!(
            "nothing was sent, since {self} records a run with {difference}. Its first {} ran, and {} more may have. Repeat that run as it was, or delete that folder to start again from the first line",
            counted(progress.done, "call"),
            progress.sent.map_or(0, |request| request.calls()),
        )))
    }

    pub fn damaged(&self, problem: &str) -> Failure {
        Failure::error(format!(
            "{self} is damaged ({problem}). See which lines ran with `iaccf ledger show`, take them out of the input, and delete that folder"
        ))
    }

    /// Replaces the record, durably. A load that has sent nothing needs none.
    pub fn record(&self, job: &Job, progress: &Progress) -> Result<(), FileError> {
        if !progress.has_begun() {
            return Ok(());
        }
        let (checksum, job, progress) = (checksum(job, progress), job.clone(), progress.clone());
        let record = Record { version: Version, job, progress, checksum };
        let bytes = serde_json::to_vec(&record).expect("a record has string keys");
        files::write_with(&self.folder.join(RECORD), |file| file.write_all(&bytes))
    }

    /// Records the end, unless the journal is about to go. Then a crash leaves one whose run prints its
    /// last lines again, so that a run which sends nothing is never taken for a new load.
    pub fn record_end(&self, job: &Job, progress: &Progress) -> Result<(), FileError> {
        if self.is_kept { self.record(job, progress) } else { Ok(()) }
    }

    /// Forgets a finished load, unless the user named the journal.
    pub fn close(self) -> Result<(), Failure> {
        match (!self.is_kept).then(|| fs::remove_file(self.folder.join(RECORD))) {
            Some(Err(error)) if error.kind() != ErrorKind::NotFound => {
                Err(Failure::error(format!(
                    "cannot remove {self}: {error}; delete it before you load these lines anew"
                )))
            }
            _ => Ok(()),
        }
    }
}

impl Drop for Journal {
    fn drop(&mut self) {
        // With no record it holds nothing, so one that stays does no harm.
        if !self.is_kept && self.folder.join(RECORD).try_exists().is_ok_and(|exists| !exists) {
            let _ = fs::remove_dir_all(&self.folder);
        }
    }
}

impl std::fmt::Display for Journal {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(formatter, "the journal {}", self.folder.display())
    }
}
