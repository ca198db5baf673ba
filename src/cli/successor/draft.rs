//! `iaccf successor draft`

use super::remains::{self, Remains};
use super::{DRAFT, GENESIS, term_lines, terms};
use crate::audit::{Audit, Conclusion, Loss, Salvage, Source, Verdict};
use crate::cli::output::{Exit, Failure, Printer};
use crate::crypto::random_bytes;
use crate::disk::{Disk as _, Folder};
use crate::files::{self, FileError, History};
use crate::kv::{CheckpointId, Snapshots};
use crate::protocol::{Descent, Replica, Salt, SeqNo};
use std::path::{Path, PathBuf};
use std::sync::Arc;

#[derive(clap::Args)]
pub(in crate::cli) struct Options {
    /// The genesis of the service that cannot go on
    #[arg(long, value_name = "FILE")]
    genesis: PathBuf,
    #[command(flatten)]
    remains: remains::Options,
    /// A new replica's endorsement.json; once for each, in the order in which they lead
    #[arg(long = "replica", value_name = "FILE", required = true)]
    replicas: Vec<PathBuf>,
    /// A folder for the draft, which holds no secret
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
}

/// What came of the search for a cut.
struct Outcome {
    /// `Err` says what would be lost.
    draft: Result<Descent, String>,
    losses: Vec<Loss>,
    is_suspect: bool,
}

pub(super) fn run(options: Options, printer: &Printer) -> Result<Exit, Failure> {
    let (lineage, out) = (files::read_genesis(&options.genesis)?, &options.out);
    let replicas: Vec<Replica> =
        options.replicas.iter().map(|path| files::read_json(path)).collect::<Result<_, _>>()?;
    if let Some(taken) =
        [DRAFT, GENESIS].map(|name| out.join(name)).into_iter().find(|it| it.exists())
    {
        return Err(FileError::Exists(taken).into());
    }
    let remains = options.remains.open(&lineage, printer)?;
    if remains.ledgers.is_empty() {
        return Err(Failure::error(
            "no ledger could be used; give a replica's data folder, or an export, as --data",
        ));
    }
    let Outcome { draft, losses, is_suspect } = remains.survey(|survey| {
        let salvage = survey.salvage()?;
        printer.warn(&salvage.flaws);
        if salvage.flaws.is_empty() && salvage.losses.is_empty() {
            remains.warn_of_unproven(salvage.cut(), printer);
        }
        let draft = match remains::objection(&salvage.losses, salvage.cut().seq) {
            Some(objection) => Err(objection),
            None => Ok(write(&salvage, replicas, out)?),
        };
        let is_suspect = !salvage.flaws.is_empty() || !salvage.losses.is_empty();
        Ok::<_, Failure>(Outcome { draft, losses: salvage.losses, is_suspect })
    })?;
    let verdict = if is_suspect { accuse(remains, out, printer)? } else { None };
    let draft = draft.map_err(|objection| match verdict {
        Some(_) => Failure::does_not_verify(objection),
        None => Failure::error(objection),
    })?;
    let (mut document, mut lines) = (terms(&draft), term_lines(&draft));
    document["losses"] = serde_json::json!(losses);
    document["blamed"] = serde_json::json!(verdict.map_or(Vec::new(), |verdict| verdict.blamed));
    lines.extend(losses.iter().map(|loss| format!("Given up: {}.", remains::describe(loss))));
    lines.push(format!("Send {} to each member, for `iaccf successor sign`.", out.display()));
    printer.warn(&draft.succession().genesis.configuration.warnings());
    printer.show(&document, lines)
}

/// The draft comes last, so that a folder which has one is whole.
fn write(salvage: &Salvage, replicas: Vec<Replica>, out: &Path) -> Result<Descent, Failure> {
    files::create_folder(out)?;
    let folder = Arc::new(Folder::existing(out));
    let draft = salvage.draft(replicas, Salt(random_bytes()), &Snapshots::new(folder.clone()))?;
    let state = CheckpointId { seq: SeqNo(0), digest: draft.succession().genesis.state_digest };
    folder.rename(&state.file_name(), &files::first_state_name(draft.service()))?;
    files::write_with(&out.join(History::name(draft.service())), |file| {
        salvage.write_history(file)
    })?;
    for earlier in draft.predecessor().descents() {
        if let Some(history) = History::path(earlier).filter(|path| path.is_file()) {
            files::copy(&history, &out.join(History::name(earlier.service())))?;
        }
    }
    files::create_text(&out.join(DRAFT), &files::pretty_json(&draft.ancestry()))?;
    Ok(draft)
}

/// Audits it all, and saves any proof in `out`.
fn accuse(remains: Remains, out: &Path, printer: &Printer) -> Result<Option<Verdict>, Failure> {
    let Remains { bench, ledgers, exhibits } = remains;
    let facts = exhibits.into_iter().flat_map(|exhibit| exhibit.facts).collect();
    let sources = ledgers.into_iter().map(|ledger| Box::new(ledger) as Box<dyn Source>).collect();
    let audit =
        Audit { bench: &bench, facts, sources, from_checkpoint: None, progress: &|_, _| {} };
    let report =
        audit.run().inspect_err(|error| printer.warn(&[format!("the audit failed: {error}")]));
    let Ok(Conclusion::Misbehaviour(proof)) = report.map(|report| report.conclusion) else {
        return Ok(None);
    };
    let path = out.join("proof.json");
    files::create_folder(out)?;
    printer.kept(files::save(&path, files::Kind::Proof, |file| {
        std::io::copy(&mut proof.reader(), file).map(drop)
    })?);
    proof.verdict.lines().iter().for_each(|line| printer.note(line));
    printer.note(format!("The proof is in {}.", path.display()));
    Ok(Some(proof.verdict.clone()))
}
