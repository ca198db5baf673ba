//! `iaccf module check`, and the same checks for `gov propose`.

use super::remedy::explain;
use crate::cli::output::{Exit, Failure, Printer};
use crate::client::Client;
use crate::execution::governance::Action;
use crate::execution::wasm::{INITIALIZE, ModuleError, ModuleInfo, Runtime};
use crate::files::{self, FileError};
use crate::protocol::{Feature, Rules};
use serde::Serialize;
use std::path::{Path, PathBuf};
use std::time::Duration;
use wasmparser::{Parser, Payload};

const PATIENCE: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub(in crate::cli) struct Options {
    file: PathBuf,
    /// The rules of the service that it is for
    #[arg(long, value_name = "VERSION", default_value_t = Rules::NEWEST, value_parser = super::known_rules())]
    rules: Rules,
}

#[derive(Serialize)]
struct Printed {
    #[serde(flatten)]
    info: ModuleInfo,
    /// The earliest rules under which it runs as it was meant to.
    needs_rules: Rules,
    warnings: Vec<String>,
}

pub(super) fn run(Options { file, rules }: Options, printer: &Printer) -> Result<Exit, Failure> {
    report(&file, &read_code(&file)?, rules, printer)
}

/// Checks and describes the `code` in `file`.
pub(super) fn report(
    file: &Path,
    code: &[u8],
    rules: Rules,
    printer: &Printer,
) -> Result<Exit, Failure> {
    let under = |rules| ModuleInfo::under(rules, code, &Runtime::default_under(rules));
    let info = under(rules).map_err(|refusal| refuse(file, &refusal, code, rules))?;
    let mut lines = vec![
        format!("{} is a valid module of {} bytes.", file.display(), info.size),
        format!("SHA-256 {}", info.hash),
        format!("Procedures: {}", info.exports.join(", ")),
    ];
    let shortfall = match under(Rules::FIRST) {
        Err(_) => Some("it is refused".into()),
        Ok(_) => has_initialize(code).then(|| format!("its {INITIALIZE} will not run")),
    };
    let needs_rules = if shortfall.is_some() { Rules(2) } else { Rules::FIRST };
    lines.extend(shortfall.map(|what| format!("It needs rules 2: under rules 1 {what}.")));
    let warnings = Vec::from_iter(warning(&file.display().to_string(), code, rules));
    printer.warn(&warnings);
    printer.show(&Printed { info, needs_rules, warnings }, lines)
}

pub(super) fn refuse(file: &Path, refusal: &ModuleError, code: &[u8], rules: Rules) -> Failure {
    FileError::content(file, explain(refusal, code, rules)).into()
}

/// The binary code in a .wasm or .wat file.
pub(super) fn read_code(path: &Path) -> Result<Vec<u8>, Failure> {
    let code = files::read_bytes(path)?;
    if code.starts_with(b"\0asm") {
        return Ok(code);
    }
    let parsed = files::decode_text(code)
        .and_then(|text| wat::parse_str(text).map_err(|error| error.to_string()));
    parsed.map_err(|error| {
        let problem = format!("neither binary WebAssembly nor its text form: {error}");
        FileError::content(path, problem).into()
    })
}

/// The same, if some service could install it.
pub(in crate::cli) fn read_module(path: &Path) -> Result<Vec<u8>, Failure> {
    let code = read_code(path)?;
    ModuleInfo::at_best(&code).map_err(|refusal| refuse(path, &refusal, &code, Rules::NEWEST))?;
    Ok(code)
}

fn has_initialize(code: &[u8]) -> bool {
    Parser::new(0).parse_all(code).map_while(Result::ok).any(|payload| match payload {
        Payload::ExportSection(exports) => {
            exports.into_iter().map_while(Result::ok).any(|export| export.name == INITIALIZE)
        }
        _ => false,
    })
}

/// What would go wrong unnoticed with the valid `code` of `module`, under `rules`.
pub(super) fn warning(module: &str, code: &[u8], rules: Rules) -> Option<String> {
    (!rules.have(Feature::ModuleExtensions) && has_initialize(code)).then(|| {
        format!(
            "{module} exports {INITIALIZE}, which will not run under rules {rules}, so its constructors are skipped; have the members pass `set_rules`, or call it at the start of each procedure"
        )
    })
}

/// Warnings about the modules in `actions`, or why the service's rules refuse one that others accept.
pub(in crate::cli) async fn vet(
    actions: &[Action],
    client: &Client,
) -> Result<Vec<String>, Failure> {
    let (mut warnings, mut in_force) = (Vec::new(), None);
    for action in actions {
        let (Action::InstallModule { name, code } | Action::UpgradeModule { name, code }) = action
        else {
            continue;
        };
        let (module, code) = (format!("module {name:.64}"), &code.0[..]);
        let under = |rules| ModuleInfo::under(rules, code, &Runtime::WIDEST);
        // Asking takes a while if a replica is down, so it is done only when the answer matters.
        if !has_initialize(code) && under(Rules::FIRST).is_ok() == under(Rules::NEWEST).is_ok() {
            continue;
        }
        if in_force.is_none() {
            in_force = client.releases(PATIENCE).await.rules;
        }
        if let Some(rules) = in_force {
            under(rules).map_err(|refusal| {
                Failure::error(format!("{module} is refused: {}", explain(&refusal, code, rules)))
            })?;
        }
        warnings.extend(warning(&module, code, in_force.unwrap_or(Rules::FIRST)));
    }
    Ok(warnings)
}
