//! `iaccf successor verify` and `adopt`: whether a client should follow a successor.

use super::{term_lines, terms};
use crate::cli::connect::DEFAULT_PROFILE;
use crate::cli::output::{Exit, Failure, Printer};
use crate::client::Profile;
use crate::files;
use crate::protocol::{Descent, Lineage, Rivals, Schism};
use serde_json::json;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub(in crate::cli) struct Verify {
    /// The successor's genesis
    file: PathBuf,
    /// The genesis that you trust, in place of a profile
    #[arg(long, value_name = "FILE")]
    genesis: Option<PathBuf>,
    /// The profile whose service, and whose handovers, you trust
    #[arg(long, value_name = "FILE", env = "IACCF_PROFILE", default_value = DEFAULT_PROFILE)]
    profile: PathBuf,
    /// Where to write the proof, if a service turns out to have two successors
    #[arg(long, value_name = "FILE", default_value = "proof.json")]
    proof: PathBuf,
}

#[derive(clap::Args)]
pub(in crate::cli) struct Adopt {
    /// The successor's genesis, which must stay where it is
    file: PathBuf,
    /// The profile to move
    #[arg(long, value_name = "FILE", env = "IACCF_PROFILE", default_value = DEFAULT_PROFILE)]
    profile: PathBuf,
}

pub(super) fn verify(options: &Verify, printer: &Printer) -> Result<Exit, Failure> {
    let trusted = match &options.genesis {
        Some(genesis) => crate::cli::receipt::known_lineage(genesis.clone(), None, None)?,
        None => Profile::load(&options.profile)?.lineage()?,
    };
    let successor = files::read_genesis(&options.file).map_err(Failure::of_evidence)?;
    if let Some((schism, proof)) =
        trusted.schism_with(&successor).zip(Rivals::of(&trusted, &successor))
    {
        printer.kept(files::save_json(&options.proof, files::Kind::Proof, &proof)?);
        let (mut document, mut lines) = schism_lines(&schism);
        document["proof"] = json!(options.proof.to_string_lossy());
        lines.push(format!(
            "The proof is in {}. Anyone can check it with `iaccf enforcer verify`.",
            options.proof.display()
        ));
        return printer.show(&document, lines).map(|_| Exit::DoesNotVerify);
    }
    show(&steps(&successor, &trusted, &options.file)?, "The successor verifies.".into(), printer)
}

pub(super) fn adopt(options: &Adopt, printer: &Printer) -> Result<Exit, Failure> {
    let Adopt { file, profile: path } = options;
    if !files::is_lasting(file) || !files::is_lasting(path) {
        return Err(Failure::error(
            "the genesis and the profile must both be files; check their paths",
        ));
    }
    let (trusted, successor) =
        (Profile::load(path)?.lineage()?, files::read_genesis(file).map_err(Failure::of_evidence)?);
    let steps = steps(&successor, &trusted, file)?;
    let (genesis, folder) = (file.canonicalize()?, files::folder_of(path).canonicalize()?);
    let genesis = genesis.strip_prefix(&folder).unwrap_or(&genesis).to_str();
    let text = genesis.and_then(|genesis| with_genesis(&files::read_text(path).ok()?, genesis));
    let text = text.ok_or_else(|| {
        Failure::error(format!(
            "the successor verifies, but {} cannot be edited; set its `genesis` yourself",
            path.display()
        ))
    })?;
    files::write_with(path, |file| file.write_all(text.as_bytes()))?;
    show(&steps, format!("{} now names the successor.", path.display()), printer)
}

/// The profile `text` with another genesis, and all else as it was.
fn with_genesis(text: &str, genesis: &str) -> Option<String> {
    let (mut wanted, value) = (text.parse::<toml::Table>().ok()?, toml::Value::from(genesis));
    let names_it =
        |line: &str| line.parse::<toml::Table>().is_ok_and(|it| it.contains_key("genesis"));
    let edit = |line: &str| match names_it(line) {
        true => format!("genesis = {value}{}", &line[line.trim_end().len()..]),
        false => line.into(),
    };
    let edited: String = text.split_inclusive('\n').map(edit).collect();
    wanted.insert("genesis".into(), value);
    (edited.parse::<toml::Table>().ok()? == wanted).then_some(edited)
}

/// The successions from the `trusted` service on, oldest first. If it is the successor, just the last.
fn steps<'a>(
    successor: &'a Lineage,
    trusted: &Lineage,
    path: &Path,
) -> Result<Vec<&'a Descent>, Failure> {
    let refuse =
        |problem: String| Failure::does_not_verify(format!("{}: {problem}", path.display()));
    if let Some(schism) = trusted.schism_with(successor) {
        return Err(refuse(format!(
            "it and your own service are two successors of {}; `iaccf successor verify` writes the proof",
            schism.service
        )));
    }
    let mut steps: Vec<&Descent> = successor.descents().collect();
    let is_first = |step: &&Descent| {
        [step.service(), step.predecessor().service()].contains(&trusted.service())
    };
    let first = steps.iter().position(is_first);
    let first = first
        .ok_or_else(|| refuse(format!("it does not descend from service {}", trusted.service())))?;
    if steps[first].service() != trusted.service() {
        steps[first].check_against(trusted).map_err(|reason| refuse(reason.to_string()))?;
    }
    steps.truncate(first + 1);
    steps.reverse();
    Ok(steps)
}

fn show(steps: &[&Descent], closing: String, printer: &Printer) -> Result<Exit, Failure> {
    printer.note("note: members who were removed could cut before their removal, and only someone who has seen that handover can tell. Confirm the successor's name with the members.");
    let document = json!({
        "service": steps.last().map(|step| step.service()),
        "successions": steps.iter().map(|step| terms(step)).collect::<Vec<_>>(),
    });
    printer.show(&document, steps.iter().flat_map(|step| term_lines(step)).chain([closing]))
}

/// What two successors prove, for programs and for people.
pub(in crate::cli) fn schism_lines(schism: &Schism) -> (serde_json::Value, Vec<String>) {
    let Schism { service, successors: [one, other], members, .. } = schism;
    let blame = |member: &crate::protocol::Member| json!({ "replica": null, "member": member.name, "member_key": member.key, "rule": "two_successors" });
    let blamed: Vec<_> = members.iter().map(blame).collect();
    let mut lines = vec![format!("Service {service} has two successors, {one} and {other}.")];
    lines.push(match members.is_empty() {
        true => "Different configurations signed them, and no member signed both.".into(),
        false => "These members signed both:".into(),
    });
    lines.extend(
        members.iter().map(|member| format!("  {} (member key {:.16})", member.name, member.key)),
    );
    (json!({ "service": service, "successors": [one, other], "blamed": blamed }), lines)
}
