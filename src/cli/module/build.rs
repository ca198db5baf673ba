//! `iaccf module build`

use super::{check, names};
use crate::cli::output::{Exit, Failure, Printer};
use crate::files;
use crate::protocol::Rules;
use serde::Deserialize;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

const TARGET: &str = "wasm32-unknown-unknown";

#[derive(clap::Args)]
pub(in crate::cli) struct Options {
    /// The project's folder
    #[arg(default_value = ".")]
    dir: PathBuf,
    /// Write the module here [default: DIR/module.wasm]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Refuse to change Cargo.lock, as when checking another member's hash
    #[arg(long)]
    locked: bool,
}

/// What `cargo metadata` says.
#[derive(Deserialize)]
struct Metadata {
    packages: Vec<Package>,
    workspace_root: PathBuf,
    target_directory: PathBuf,
}

#[derive(Deserialize)]
struct Package {
    name: String,
    version: String,
    source: Option<String>,
    manifest_path: PathBuf,
}

/// One of the messages of `cargo build`.
#[derive(Deserialize)]
struct Artifact {
    filenames: Vec<PathBuf>,
}

pub(super) fn run(options: Options, printer: &Printer) -> Result<Exit, Failure> {
    let dir = &options.dir;
    if !dir.join("Cargo.toml").is_file() {
        let script = dir.join("build.sh");
        let advice = match script.is_file() {
            true => format!("build it with `sh {}`", script.display()),
            false => "start a project with `iaccf module new`".into(),
        };
        return Err(Failure::error(format!("{} has no Cargo.toml; {advice}", dir.display())));
    }
    let named = files::read_bytes(&compile(&options)?)?;
    let code = names::stripped(&named).unwrap_or_else(|| named.clone());
    let out = options.out.unwrap_or_else(|| dir.join("module.wasm"));
    files::write_with(&names::file_beside(&out), |file| file.write_all(&named))?;
    files::write_with(&out, |file| file.write_all(&code))?;
    check::report(&out, &code, Rules::NEWEST, printer)
}

/// Builds the module with its functions' names, and says where it is.
fn compile(options: &Options) -> Result<PathBuf, Failure> {
    let cargo = |words: &[&str]| {
        let mut cargo = Command::new("cargo");
        // These would replace the project's flags, and differ between machines.
        cargo.env_remove("RUSTFLAGS").env_remove("CARGO_ENCODED_RUSTFLAGS");
        cargo.args(words).args(options.locked.then_some("--locked"));
        output(cargo, &options.dir)
    };
    let metadata = cargo(&["metadata", "--format-version=1", "--filter-platform", TARGET])?;
    let flags = toml::Value::from(neutral_paths(&serde_json::from_str(&metadata)?, &options.dir)?);
    let messages = cargo(&[
        "build",
        "--release",
        "--target",
        TARGET,
        "--message-format=json-render-diagnostics",
        "--config=profile.release.strip='debuginfo'",
        &format!("--config=target.{TARGET}.rustflags={flags}"),
    ]);
    let messages = messages.map_err(|failure| match has_target(&options.dir) {
        true => failure,
        false => Failure::error(format!(
            "the compiler cannot build for WebAssembly; run `rustup target add {TARGET}`"
        )),
    })?;
    // A dependency may make one too, but the project's own comes last.
    let artifacts = messages.lines().filter_map(|line| serde_json::from_str::<Artifact>(line).ok());
    let mut built = artifacts.flat_map(|artifact| artifact.filenames);
    built.rfind(|path| path.extension() == Some("wasm".as_ref())).ok_or_else(|| {
        Failure::error(r#"Cargo made no module; put `crate-type = ["cdylib"]` under `[lib]`"#)
    })
}

/// Flags that keep this machine's folders out of the places that panics name.
fn neutral_paths(metadata: &Metadata, dir: &Path) -> Result<Vec<String>, Failure> {
    let version = rustc(&["-vV"], dir)?;
    let commit = version.lines().find_map(|line| line.strip_prefix("commit-hash: "));
    // With its source installed, the standard library's paths lead there and not to this prefix.
    let library = Path::new(rustc(&["--print=sysroot"], dir)?.trim()).join("lib/rustlib/src/rust");
    let mut renamed = vec![
        (&*library, format!("/rustc/{}", commit.unwrap_or_default())),
        (&*metadata.target_directory, "target".into()),
    ];
    for Package { name, version, source, manifest_path } in &metadata.packages {
        if source.is_some() || !manifest_path.starts_with(&metadata.workspace_root) {
            renamed.push((files::folder_of(manifest_path), format!("{name}-{version}")));
        }
    }
    // The last one that matches counts, so inner folders go last.
    renamed.sort();
    let flag = |(from, to): (&Path, _)| format!("--remap-path-prefix={}={to}", from.display());
    Ok(renamed.into_iter().map(flag).collect())
}

fn has_target(dir: &Path) -> bool {
    let folder = rustc(&["--print=target-libdir", "--target", TARGET], dir);
    folder.is_ok_and(|folder| Path::new(folder.trim()).is_dir())
}

fn rustc(words: &[&str], dir: &Path) -> Result<String, Failure> {
    let mut rustc = Command::new(std::env::var_os("RUSTC").unwrap_or(OsString::from("rustc")));
    rustc.args(words);
    output(rustc, dir)
}

/// Runs `command` in `dir`, where rustup and Cargo look for their settings.
fn output(mut command: Command, dir: &Path) -> Result<String, Failure> {
    let program = command.get_program().display().to_string();
    let output = command.current_dir(dir).stderr(Stdio::inherit()).output().map_err(|error| {
        Failure::error(format!("cannot run {program}: {error}; install Rust, and put it in PATH"))
    })?;
    if !output.status.success() {
        return Err(Failure::error(format!("{program} failed; its own messages say why")));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into())
}
