//! `iaccf module run`

use super::{check, names, service_state};
use crate::cli::arguments::JsonArgument;
use crate::cli::output::{Exit, Failure, Printer};
use crate::cli::{excess, key};
use crate::execution::wasm::{Runtime, Trial, TrialCall};
use crate::files;
use crate::kv::{LmdbStore, Store as _};
use crate::protocol::limits::MAX_ARGUMENT_BYTES;
use crate::protocol::{DecodedReply, Index, Reply, Rules};
use serde::Serialize;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

const SCRATCH_MAP_BYTES: usize = 4 << 30;

#[derive(clap::Args)]
pub(in crate::cli) struct Options {
    file: PathBuf,
    export: String,
    #[command(flatten)]
    arguments: JsonArgument,
    /// Keep the data in this folder, for the next call [default: start empty]
    #[arg(long, value_name = "DIR")]
    state: Option<PathBuf>,
    /// Start from a copy of the state in a replica's data folder or export, with its members and limits
    #[arg(long, value_name = "DIR", requires = "name")]
    data: Option<PathBuf>,
    /// The name that the module is installed under, which decides whose data it sees
    #[arg(long, value_name = "MODULE")]
    name: Option<String>,
    /// Call as this key, private or public [default: all zeros]
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// Treat the caller as the member of this name
    #[arg(long, value_name = "NAME")]
    member: Option<String>,
    /// Treat the caller as enrolled by the member of this name
    #[arg(long, value_name = "NAME")]
    enrolled_by: Option<String>,
    /// The agreed time, in milliseconds since 1970 [default: now]
    #[arg(long, value_name = "MS")]
    time: Option<u64>,
    /// Fuel for the call [default: the rules' own, or the service's]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=Runtime::WIDEST.fuel))]
    fuel: Option<u64>,
    /// The rules to run under [default: the newest, or the service's]
    #[arg(long, value_name = "VERSION", value_parser = super::known_rules())]
    rules: Option<Rules>,
}

#[derive(Serialize)]
struct Printed {
    index: Index,
    #[serde(flatten)]
    reply: DecodedReply,
    fuel: u64,
    writes: Vec<(String, Option<String>)>,
    logs: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    trapped_in: Option<String>,
}

pub(super) fn run(options: Options, printer: &Printer) -> Result<Exit, Failure> {
    let Options { file, export, .. } = &options;
    let (code, temporary) = (check::read_code(file)?, tempfile::tempdir()?);
    let caller = match &options.key {
        Some(path) => Some(key::read_any(path, printer)?.0),
        None => None,
    };
    let arguments = options.arguments.read(printer)?;
    if arguments.len() > MAX_ARGUMENT_BYTES {
        return Err(excess::too_large(export, &arguments));
    }
    let folder = options.state.as_deref().unwrap_or(temporary.path());
    let _lock = files::lock_folder(folder)?;
    let mut trial = prepare(&options, folder)?;
    trial.caller = caller.unwrap_or(trial.caller);
    let call = trial.call(&code, export, &arguments)?;
    let call = call.map_err(|refusal| check::refuse(file, &refusal, &code, trial.rules()))?;

    let mut warnings = show(&call, &code, file, printer)?;
    warnings.extend(check::warning(&file.display().to_string(), &code, trial.rules()));
    let Reply::Error(reason) = &call.reply else {
        printer.warn(&warnings);
        return Ok(Exit::Done);
    };
    warnings.extend(excess::behind_outcome(reason, export, &arguments));
    printer.warn(&warnings);
    Ok(Exit::ErrorOutcome)
}

fn prepare(options: &Options, folder: &Path) -> Result<Trial, Failure> {
    let store = Arc::new(LmdbStore::open(&folder.join("scratch"), SCRATCH_MAP_BYTES)?);
    if let Some(data) = &options.data {
        if store.position()?.is_some() {
            return Err(Failure::error(format!(
                "{} holds data already; leave out --data to go on from there, or name a new folder",
                folder.display()
            )));
        }
        service_state::copy(data, &*store, SCRATCH_MAP_BYTES)?;
    }
    let mut trial = Trial::on(store)?;
    match &options.name {
        Some(name) => {
            trial.set_name(name).map_err(|rule| Failure::error(format!("--name: {rule}")))?
        }
        None if trial.is_of_a_service() => {
            return Err(Failure::error(format!(
                "{} holds a service's state; say with --name which module this is",
                folder.display()
            )));
        }
        None => {}
    }
    trial.set_rules(options.rules.unwrap_or(trial.rules()));
    trial.runtime.fuel = options.fuel.unwrap_or(trial.runtime.fuel);
    trial.time = options.time.unwrap_or(SystemTime::UNIX_EPOCH.elapsed()?.as_millis() as u64);
    (trial.member, trial.enroller) = (options.member.clone(), options.enrolled_by.clone());
    Ok(trial)
}

/// Prints the call, and returns advice on it.
fn show(
    call: &TrialCall,
    code: &[u8],
    file: &Path,
    printer: &Printer,
) -> Result<Vec<String>, Failure> {
    let mut advice = Vec::new();
    let trapped_in = call.trapped_in.map(|index| {
        names::of_function(index, code, file).unwrap_or_else(|| {
            advice.push("the module has no names for its functions; build it with `iaccf module build`, or with `DEBUG=1 sh build.sh`".into());
            format!("function {index}")
        })
    });
    advice.extend(call.wanted_fuel.map(|wanted| match wanted {
        Ok(fuel) => format!(
            "with enough fuel the call burns {fuel}; do less in one call, or raise the limit with --fuel here and `set_module_limits` in a service"
        ),
        Err(fuel) => format!("{fuel} fuel is not enough either; look for an endless loop"),
    }));
    if call.dropped_logs > 0 {
        advice.push(format!("the first {} lines of the log are left out", call.dropped_logs));
    }
    let shown = |bytes: &Vec<u8>| bytes.escape_ascii().to_string();
    let writes = call.writes.iter().map(|(key, value)| (shown(key), value.as_ref().map(shown)));
    let printed = Printed {
        index: call.index,
        reply: (&call.reply).into(),
        fuel: call.fuel,
        writes: writes.collect(),
        logs: call.logs.clone(),
        trapped_in,
    };
    let mut lines = vec![printed.reply.to_string()];
    lines.extend(
        printed.logs.iter().flat_map(|log| log.split('\n')).map(|line| format!("  log: {line}")),
    );
    lines.extend(printed.trapped_in.iter().map(|function| format!("  trapped in {function}")));
    lines.push(format!("  burnt {} fuel", printed.fuel));
    lines.extend(printed.writes.iter().map(|(key, value)| match value {
        Some(value) => format!("  wrote {key} = {value}"),
        None => format!("  deleted {key}"),
    }));
    printer.show(&printed, lines).map(|_| advice)
}
