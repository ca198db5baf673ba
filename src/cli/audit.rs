//! `iaccf audit`

use super::evidence::Evidence;
use super::follow::{Noted, Stopping};
use super::forebears::{Forebears, Grievances};
use super::output::{Exit, Failure, Printer};
use crate::audit::{AuditReport, Conclusion, Fact, Follower, Workbench};
use crate::files;
use crate::protocol::SeqNo;
use serde_json::json;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use tokio::runtime::Handle;

const FOLLOW_REPORTS: Duration = Duration::from_secs(1);

#[derive(clap::Args, Clone)]
pub(super) struct Options {
    #[command(flatten)]
    evidence: Evidence,
    #[arg(long, value_name = "FILE")]
    genesis: PathBuf,
    /// Connect with this key, not the profile's
    #[arg(long, value_name = "FILE", requires = "profile")]
    key: Option<PathBuf>,
    /// Where to write the proof, if there is misbehaviour
    #[arg(long, value_name = "FILE", default_value = "proof.json")]
    proof: PathBuf,
    /// Replay from the checkpoint after this batch, not from genesis
    #[arg(long, value_name = "S")]
    from_checkpoint: Option<u64>,
    /// Keep auditing the live service, until it misbehaves or this is stopped
    #[arg(long, requires = "profile", conflicts_with_all = ["data", "package", "from_checkpoint"])]
    follow: bool,
    /// Where --follow keeps its copy of the ledger, and resumes from
    #[arg(long, value_name = "DIR", default_value = "iaccf-audit")]
    state: PathBuf,
}

pub(super) async fn run(options: Options, printer: &Printer) -> Result<Exit, Failure> {
    let lineage = files::read_genesis(&options.genesis)?;
    let interval = lineage.genesis().parameters.checkpoint_interval;
    if options.from_checkpoint.is_some_and(|seq| seq % interval != 0) {
        return Err(Failure::error(format!(
            "--from-checkpoint must be a multiple of the checkpoint interval, {interval}"
        )));
    }
    let (bench, facts) = (Workbench::new(&lineage)?, options.evidence.facts(&lineage)?);
    check_proof_path(&options.proof, printer);
    let stopping = options.follow.then(Stopping::listen).transpose()?;
    let connected = options.evidence.connect(options.key.clone(), &lineage).await?;
    let (client, runtime, printer) =
        (connected.as_ref().map(|connected| connected.client.clone()), Handle::current(), *printer);
    let work = move || {
        let (report, grievances) = match (client, stopping) {
            (Some(client), Some(stopping)) => {
                let mut forebears = Forebears::audit(&bench, &facts.1, &mut Vec::new());
                let own = (!forebears.has_proof()).then(|| {
                    printer.warn(&forebears.grievances.lines());
                    let follower =
                        Follower::open(&options.state, bench.clone(), client, runtime, facts.0)?;
                    follow(follower, &stopping, &printer)
                });
                (forebears.gravest(own)?, forebears.grievances)
            }
            (client, _) => {
                options.evidence.audit(&bench, facts, client, options.from_checkpoint.map(SeqNo))?
            }
        };
        let scope = Scope {
            receipts: options.evidence.receipts.len() - grievances.lost.len(),
            from_checkpoint: options.from_checkpoint,
            grievances,
        };
        conclude(report, scope, &options.proof, &printer)
    };
    tokio::task::spawn_blocking(work).await?
}

/// Warns now, and not only once there is a proof to save.
pub(super) fn check_proof_path(path: &Path, printer: &Printer) {
    if let Err(error) = files::check_output(path, files::Kind::Proof) {
        printer.warn(&[format!("a proof could not be saved: {error}")]);
    }
}

fn follow(
    mut follower: Follower,
    stopping: &Stopping,
    printer: &Printer,
) -> Result<AuditReport, Failure> {
    let (mut told, mut told_at, mut noted) =
        (follower.position(), Instant::now(), Noted::default());
    printer.note(format!("Following from batch {}.", told.0));
    while !stopping.is_asked() {
        let mut notes = Vec::new();
        if let Some(report) = follower.step(&mut notes)? {
            return Ok(report);
        }
        noted.print(notes, printer);
        if follower.position() != told && told_at.elapsed() >= FOLLOW_REPORTS {
            (told, told_at) = (follower.position(), Instant::now());
            printer.note(format!("Consistent up to batch {}, index {}.", told.0, told.1));
        }
    }
    Ok(follower.report()?)
}

/// What an audit was asked to cover.
#[derive(Default)]
pub(super) struct Scope {
    receipts: usize,
    from_checkpoint: Option<u64>,
    /// What it found against successors' signers.
    grievances: Grievances,
}

/// Prints the verdict, and saves any proof at `path`.
pub(super) fn conclude(
    AuditReport { conclusion, owed, notes }: AuditReport,
    asked: Scope,
    path: &Path,
    printer: &Printer,
) -> Result<Exit, Failure> {
    printer.warn(&notes);
    let (mut exit, mut document, mut lines) = match conclusion {
        Conclusion::Consistent { batches, transactions, from_checkpoint } => {
            let mut document = json!({ "verdict": "consistent", "blamed": [], "batches": batches, "transactions": transactions });
            if let Some(asked) = asked.from_checkpoint {
                document["from_checkpoint"] = json!(from_checkpoint);
                printer.warn((asked != from_checkpoint.0).then(|| format!("no source supplied checkpoint {asked}, so the audit began at genesis")).as_slice());
            }
            let scope = if from_checkpoint.0 > 0 {
                format!(" from checkpoint {from_checkpoint}")
            } else {
                String::new()
            };
            (
                Exit::Done,
                document,
                vec![format!(
                    "Consistent{scope}: one correct execution explains {} and the ledger up to index {transactions}, batch {batches}.",
                    crate::text::counted(asked.receipts as u64, "receipt")
                )],
            )
        }
        Conclusion::Misbehaviour(proof) => {
            printer.kept(files::save(path, files::Kind::Proof, |file| {
                std::io::copy(&mut proof.reader(), file).map(drop)
            })?);
            let (verdict, path) = (&proof.verdict, path.display());
            let document = json!({ "verdict": "misbehaviour", "blamed": verdict.blamed, "statements": verdict.statements, "reason": verdict.reason, "proof": path.to_string() });
            let closing = format!(
                "The proof is in {path}. Anyone can check it with `iaccf enforcer verify`."
            );
            (
                Exit::DoesNotVerify,
                document,
                std::iter::once("Misbehaviour.".into())
                    .chain(verdict.lines())
                    .chain([closing])
                    .collect(),
            )
        }
        Conclusion::Undecided(_) => {
            (Exit::NoAnswer, json!({ "verdict": "undecided", "blamed": [] }), Vec::new())
        }
    };
    if let Some(fact) = owed {
        (document["batch"], document["openers"]) = (json!(fact.batch()), json!(fact.openers()));
        document["owed_by_configuration"] = json!(fact.configuration());
        lines.push(undecided(&fact));
    }
    let Grievances { lost, false_starts } = &asked.grievances;
    if !lost.is_empty() || !false_starts.is_empty() {
        if exit == Exit::Done {
            let verdict = if false_starts.is_empty() { "lost" } else { "false_start" };
            (exit, document["verdict"]) = (Exit::DoesNotVerify, json!(verdict));
        }
        (document["lost"], document["false_starts"]) = (json!(lost), json!(false_starts));
        lines.extend(asked.grievances.lines());
        lines.push("What members signed is no proof against a replica.".into());
    }
    document["notes"] = json!(notes);
    printer.show(&document, lines).map(|_| exit)
}

fn undecided(fact: &Fact) -> String {
    let batch = fact.batch();
    format!(
        "Undecided: no source supplied the chain of batch {} in view {} of configuration {}, which {} opened. Add their data, or have an enforcer run `iaccf enforcer demand --batch {}` on the same receipts and sources: those who do not answer are then in default.",
        batch.seq,
        batch.view,
        fact.configuration(),
        fact.openers().join(", "),
        batch.id
    )
}
