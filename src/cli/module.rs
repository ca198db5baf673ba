//! `iaccf module`

use super::arguments::JsonArgument;
use super::output::{Exit, Failure, Printer};
use super::{excess, key};
use crate::crypto::PublicKey;
use crate::execution::wasm::{MAX_MODULE_BYTES, ModuleError, ModuleInfo, Runtime, Trial};
use crate::files::{self, FileError, KeyFile};
use crate::kv::LmdbStore;
use crate::protocol::limits::MAX_ARGUMENT_BYTES;
use crate::protocol::{DecodedReply, Index, Reply};
use include_dir::{Dir, include_dir};
use serde::Serialize;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

/// One folder for each language: the guest library, and a module to start from.
static TEMPLATES: Dir = include_dir!("$CARGO_MANIFEST_DIR/guest");
const SCRATCH_MAP_BYTES: usize = 4 << 30;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Start a module from a template, with the guest library beside it
    New {
        dir: PathBuf,
        #[arg(long, default_value = "rust", value_parser = ["rust", "assemblyscript"])]
        language: String,
    },
    /// Check a .wasm or .wat file as governance will, and list its procedures
    Check { file: PathBuf },
    /// List the modules that a service has installed
    List(super::connect::Options),
    /// Call one procedure against a scratch store
    Run {
        file: PathBuf,
        export: String,
        #[command(flatten)]
        arguments: JsonArgument,
        /// Keep the data in this folder, for the next call [default: start empty]
        #[arg(long, value_name = "DIR")]
        state: Option<PathBuf>,
        /// Call as this key, private or public [default: all zeros]
        #[arg(long, value_name = "FILE")]
        key: Option<PathBuf>,
        /// The agreed time, in milliseconds since 1970 [default: now]
        #[arg(long, value_name = "MS")]
        time: Option<u64>,
    },
}

#[derive(Serialize)]
struct Printed {
    index: Index,
    #[serde(flatten)]
    reply: DecodedReply,
    fuel: u64,
    writes: Vec<(String, Option<String>)>,
}

fn refuse(path: &Path, reason: &ModuleError) -> Failure {
    FileError::content(
        path,
        format!(
            "{reason}{}",
            reason.detail().map(|detail| format!(" ({detail})")).unwrap_or_default()
        ),
    )
    .into()
}

/// The binary code in a .wasm or .wat file, if that could be installed.
pub(super) fn read_module(path: &Path) -> Result<(Vec<u8>, ModuleInfo), Failure> {
    let mut code = files::read_bytes(path)?;
    if !code.starts_with(b"\0asm") {
        let text = files::decode_text(code)
            .and_then(|text| wat::parse_str(text).map_err(|error| error.to_string()));
        code = text.map_err(|error| {
            FileError::content(
                path,
                format!("neither binary WebAssembly nor its text form: {error}"),
            )
        })?;
    }
    if code.len() > MAX_MODULE_BYTES {
        let problem = format!(
            "a module may have {MAX_MODULE_BYTES} bytes at most, and this one has {}",
            code.len()
        );
        return Err(FileError::content(path, problem).into());
    }
    let info = ModuleInfo::of(&code, &Runtime::WIDEST).map_err(|reason| refuse(path, &reason))?;
    Ok((code, info))
}

pub(super) async fn run(command: Command, printer: &Printer) -> Result<Exit, Failure> {
    match command {
        Command::List(connection) => super::module_list::run(connection, printer).await,
        Command::New { dir, language } => {
            files::create_folder(&dir)?;
            let template = TEMPLATES.get_dir(&language).into_iter().flat_map(Dir::files);
            let written: Vec<(PathBuf, &str)> = template
                .filter_map(|file| {
                    Some((dir.join(file.path().file_name()?), file.contents_utf8()?))
                })
                .collect();
            if let Some((taken, _)) = written.iter().find(|(path, _)| path.exists()) {
                return Err(FileError::Exists(taken.clone()).into());
            }
            written.iter().try_for_each(|(path, text)| files::create_text(path, text))?;
            let names: Vec<String> =
                written.iter().map(|(path, _)| path.display().to_string()).collect();
            printer.show(
                &serde_json::json!({ "files": names }),
                [
                    format!("Wrote {}.", names.join(", ")),
                    format!("Build the module with `sh {}`.", dir.join("build.sh").display()),
                ],
            )
        }
        Command::Check { file } => {
            let (code, _) = read_module(&file)?;
            let info = ModuleInfo::of(&code, &Runtime::default())
                .map_err(|reason| refuse(&file, &reason))?;
            printer.show(
                &info,
                [
                    format!("{} is a valid module of {} bytes.", file.display(), info.size),
                    format!("SHA-256 {}", info.hash),
                    format!("Procedures: {}", info.exports.join(", ")),
                ],
            )
        }
        Command::Run { file, export, arguments, state, key, time } => {
            let ((code, _), temporary) = (read_module(&file)?, tempfile::tempdir()?);
            let caller = match key {
                Some(path) => key::public_of(&KeyFile::read(&path, "key")?, &path, printer),
                None => PublicKey([0; 32]),
            };
            let arguments = arguments.read(printer)?;
            if arguments.len() > MAX_ARGUMENT_BYTES {
                return Err(excess::too_large(&export, &arguments));
            }
            let folder = state.as_deref().unwrap_or(temporary.path());
            let _lock = files::lock_folder(folder)?;
            let trial = Trial::new(
                &code,
                Arc::new(LmdbStore::open(&folder.join("scratch"), SCRATCH_MAP_BYTES)?),
            )
            .map_err(|reason| refuse(&file, &reason))?;
            let call = trial.call(
                &export,
                &arguments,
                caller,
                time.unwrap_or(SystemTime::UNIX_EPOCH.elapsed()?.as_millis() as u64),
            )?;
            let shown = |bytes: &Vec<u8>| bytes.escape_ascii().to_string();
            let printed = Printed {
                index: call.index,
                reply: (&call.reply).into(),
                fuel: call.fuel,
                writes: call
                    .writes
                    .iter()
                    .map(|(key, value)| (shown(key), value.as_ref().map(shown)))
                    .collect(),
            };
            let writes = printed.writes.iter().map(|(key, value)| {
                value.as_ref().map_or_else(
                    || format!("  deleted {key}"),
                    |value| format!("  wrote {key} = {value}"),
                )
            });
            printer.show(
                &printed,
                [printed.reply.to_string(), format!("  burnt {} fuel", printed.fuel)]
                    .into_iter()
                    .chain(writes),
            )?;
            let Reply::Error(reason) = &call.reply else { return Ok(Exit::Done) };
            printer.warn(excess::behind_outcome(reason, &export, &arguments).as_slice());
            Ok(Exit::ErrorOutcome)
        }
    }
}
