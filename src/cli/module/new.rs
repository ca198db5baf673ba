//! `iaccf module new`

use crate::cli::output::{Exit, Failure, Printer};
use crate::files::{self, FileError};
use include_dir::{Dir, DirEntry, include_dir};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

/// A Cargo project. `cargo package` leaves out any folder with a manifest, so here those end in `.in`, and
/// the guest crate's files are links.
static PROJECT: Dir = include_dir!("$CARGO_MANIFEST_DIR/guest/project");
/// Other contents for the project's `src`.
static EXAMPLES: Dir = include_dir!("$CARGO_MANIFEST_DIR/guest/examples");
static LEAN_RUST: Dir = include_dir!("$CARGO_MANIFEST_DIR/guest/rust");
static ASSEMBLYSCRIPT: Dir = include_dir!("$CARGO_MANIFEST_DIR/guest/assemblyscript");

/// The package's name in [`PROJECT`].
const PLACEHOLDER: &str = "name = \"my_module\"";
/// Names of crates that the compiler brings, and words that it keeps for itself.
const RESERVED: [&str; 8] =
    ["alloc", "core", "crate", "proc_macro", "self", "std", "super", "test"];

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Language {
    /// A Cargo project, with std, serde and native tests
    Rust,
    /// One no_std file, for the least fuel
    RustLean,
    Assemblyscript,
}

#[derive(clap::Args)]
pub(in crate::cli) struct Options {
    dir: PathBuf,
    #[arg(long, value_enum, default_value_t = Language::Rust)]
    language: Language,
    /// Start from this example in Rust, and not from a pair of counters
    #[arg(long, value_parser = ["assets"])]
    example: Option<String>,
}

type Template = BTreeMap<PathBuf, String>;

pub(super) fn run(
    Options { dir, language, example }: Options,
    printer: &Printer,
) -> Result<Exit, Failure> {
    if example.is_some() && language != Language::Rust {
        return Err(Failure::error("the examples are Cargo projects; leave out --language"));
    }
    let by_script = format!("Build the module with `sh {}`.", dir.join("build.sh").display());
    let (template, advice) = match language {
        Language::Rust => (
            project(&dir, example.as_deref()),
            format!("In {}, run `cargo test` and `iaccf module build`.", dir.display()),
        ),
        Language::RustLean => (unpack(&LEAN_RUST, Path::new("")), by_script),
        Language::Assemblyscript => (unpack(&ASSEMBLYSCRIPT, Path::new("")), by_script),
    };
    let paths: Vec<PathBuf> = template.keys().map(|path| dir.join(path)).collect();
    if let Some(taken) = paths.iter().find(|path| path.symlink_metadata().is_ok()) {
        return Err(FileError::Exists(taken.clone()).into());
    }
    for (path, text) in paths.iter().zip(template.values()) {
        files::create_folder(files::folder_of(path))?;
        files::create_text(path, text)?;
    }
    let mut tops: Vec<_> = template.keys().filter_map(|path| path.iter().next()).collect();
    tops.dedup();
    let tops: Vec<_> = tops.iter().map(|top| dir.join(top).display().to_string()).collect();
    let names: Vec<String> = paths.iter().map(|path| path.display().to_string()).collect();
    printer.show(
        &serde_json::json!({ "files": names }),
        [format!("Wrote {}.", tops.join(", ")), advice],
    )
}

/// The files in `folder`, placed under `at`.
fn unpack(folder: &Dir, at: &Path) -> Template {
    let mut template = Template::new();
    for entry in folder.entries() {
        let name = entry.path().file_name().unwrap_or_default().to_string_lossy();
        let place = at.join(name.trim_end_matches(".in"));
        match entry {
            DirEntry::Dir(inner) => template.extend(unpack(inner, &place)),
            DirEntry::File(file) => {
                template.extend(file.contents_utf8().map(|text| (place, text.into())));
            }
        }
    }
    template
}

fn project(dir: &Path, example: Option<&str>) -> Template {
    let mut template = unpack(&PROJECT, Path::new(""));
    if let Some(sources) = example.and_then(|name| EXAMPLES.get_dir(name)) {
        template.retain(|path, _| !path.starts_with("src"));
        template.extend(unpack(sources, Path::new("src")));
    }
    let named = format!("name = \"{}\"", package_name(dir, &template[Path::new("Cargo.lock")]));
    template.values_mut().for_each(|text| *text = text.replace(PLACEHOLDER, &named));
    template
}

/// The folder's name, as far as Cargo allows it beside the packages in `lock`.
fn package_name(dir: &Path, lock: &str) -> String {
    let whole = std::path::absolute(dir).unwrap_or_default();
    let name = whole.file_name().unwrap_or_default().to_string_lossy().to_ascii_lowercase();
    let name = name.replace(|character: char| !character.is_ascii_alphanumeric(), "_");
    let is_free = !RESERVED.contains(&&*name)
        && !lock.replace('-', "_").contains(&format!("name = \"{name}\""));
    if is_free && name.starts_with(char::is_alphabetic) { name } else { format!("module_{name}") }
}
