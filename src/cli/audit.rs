//! `iaccf audit`

use super::connect;
use super::output::{Exit, Failure, Printer, progress_bar};
use super::receipt::verify_file;
use crate::audit::{
    Audit, AuditError, AuditReport, Conclusion, Fact, Follower, LiveReplica, OfflineLedger,
    Package, Source, Workbench,
};
use crate::client::Client;
use crate::files;
use crate::protocol::{Lineage, SeqNo};
use serde_json::json;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use tokio::runtime::Handle;

const SURVEY_PATIENCE: Duration = Duration::from_secs(3);
const FOLLOW_PAUSE: Duration = Duration::from_millis(100);
const FOLLOW_REPORTS: Duration = Duration::from_secs(1);

#[derive(clap::Args, Clone)]
#[command(group = clap::ArgGroup::new("sources").args(["data", "package", "profile"]).multiple(true).required(true))]
pub(super) struct Options {
    /// Receipts that the ledger must explain
    #[arg(value_name = "RECEIPT")]
    receipts: Vec<PathBuf>,
    #[arg(long, value_name = "FILE")]
    genesis: PathBuf,
    /// A replica's data folder; once for each
    #[arg(long, value_name = "DIR")]
    data: Vec<PathBuf>,
    /// A package that answered an enforcer's demand; once for each
    #[arg(long, value_name = "FILE")]
    package: Vec<PathBuf>,
    /// Ask the live replicas of this client profile
    #[arg(long, value_name = "FILE")]
    profile: Option<PathBuf>,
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

/// The facts in some receipt files, each of which must verify.
pub(super) fn read_facts(paths: &[PathBuf], lineage: &Lineage) -> Result<Vec<Fact>, Failure> {
    let facts =
        paths.iter().map(|path| Ok(Fact::of_receipt(&verify_file(path, lineage)?.0, lineage)?));
    Ok(facts.collect::<Result<Vec<_>, Failure>>()?.concat())
}

/// Connects to the service of `lineage`, and waits until its replicas have answered or failed.
pub(super) async fn connect_to(
    profile: &Path,
    key: Option<PathBuf>,
    lineage: &Lineage,
) -> Result<connect::Connected, Failure> {
    let client = connect::Options { profile: profile.to_owned(), key, timeout: None }.connect()?;
    if client.survey(SURVEY_PATIENCE).await.lineage.service() != lineage.service() {
        return Err(Failure::error(format!(
            "{} is for another service than the genesis",
            profile.display()
        )));
    }
    Ok(client)
}

pub(super) async fn run(options: Options, printer: &Printer) -> Result<Exit, Failure> {
    let lineage = files::read_genesis(&options.genesis)?;
    let interval = lineage.genesis().parameters.checkpoint_interval;
    if options.from_checkpoint.is_some_and(|seq| seq % interval != 0) {
        return Err(Failure::error(format!(
            "--from-checkpoint must be a multiple of the checkpoint interval, {interval}"
        )));
    }
    let (bench, facts) = (Workbench::new(&lineage)?, read_facts(&options.receipts, &lineage)?);
    if let Err(error) = files::check_output(&options.proof, files::Kind::Proof) {
        printer.warn(&[format!("a proof could not be saved: {error}")]);
    }
    let stopping = Arc::new(AtomicBool::new(false));
    if options.follow {
        let (signal, stopping) = (super::replica::stop_signal()?, stopping.clone());
        tokio::spawn(async move {
            signal.await;
            stopping.store(true, Ordering::Relaxed);
        });
    }
    let connected = match &options.profile {
        Some(profile) => Some(connect_to(profile, options.key.clone(), &lineage).await?),
        None => None,
    };
    let (client, runtime, printer) =
        (connected.as_ref().map(|connected| connected.client.clone()), Handle::current(), *printer);
    let work = move || {
        let report = match client {
            Some(client) if options.follow => follow(
                Follower::open(&options.state, bench.clone(), client, runtime, facts)?,
                &stopping,
                &printer,
            )?,
            client => audit_once(&options, &bench, facts, client.map(|client| (client, runtime)))?,
        };
        conclude(report, &options, &printer)
    };
    tokio::task::spawn_blocking(work).await?
}

fn audit_once(
    options: &Options,
    bench: &Workbench,
    facts: Vec<Fact>,
    live: Option<(Client, Handle)>,
) -> Result<AuditReport, Failure> {
    let folders = options.data.iter().map(|path| {
        (
            path,
            OfflineLedger::open(path, Some(&bench.lineage))
                .map(|folder| Box::new(folder) as Box<dyn Source>),
        )
    });
    let read_package = |path: &Path| {
        Ok::<_, AuditError>(Box::new(Package::read(
            path.display().to_string(),
            files::open_records(path)?,
            bench,
        )?) as Box<dyn Source>)
    };
    let (mut sources, mut unreadable) = (Vec::new(), Vec::new());
    for (path, opened) in
        folders.chain(options.package.iter().map(|path| (path, read_package(path))))
    {
        match opened {
            Ok(source) => sources.push(source),
            Err(reason) => unreadable.push(format!("{} was passed over: {reason}", path.display())),
        }
    }
    if let Some((client, runtime)) = live {
        sources.extend(
            LiveReplica::all(&client, &runtime, bench)?
                .into_iter()
                .map(|replica| Box::new(replica) as Box<dyn Source>),
        );
    }
    if sources.is_empty() {
        return Err(Failure::error(unreadable.join(". ")));
    }
    let bar = progress_bar(0, "batches");
    let progress = |reached: SeqNo, end: SeqNo| {
        bar.update(|state| (state.set_len(end.0), state.set_pos(reached.0)).1)
    };
    let mut report = Audit {
        bench,
        facts,
        sources,
        from_checkpoint: options.from_checkpoint.map(SeqNo),
        progress: &progress,
    }
    .run()?;
    report.notes.extend(unreadable);
    Ok(report)
}

fn follow(
    mut follower: Follower,
    stopping: &AtomicBool,
    printer: &Printer,
) -> Result<AuditReport, Failure> {
    let (mut told, mut told_at, mut noted) =
        (follower.position(), Instant::now(), std::collections::BTreeSet::new());
    printer.note(format!("Following from batch {}.", told.0));
    while !stopping.load(Ordering::Relaxed) {
        let (before, mut notes) = (follower.position(), Vec::new());
        if let Some(report) = follower.step(&mut notes)? {
            return Ok(report);
        }
        notes
            .into_iter()
            .filter(|note| noted.len() < 1024 && noted.insert(note.clone()))
            .for_each(|note| printer.note(note));
        if follower.position() != told && told_at.elapsed() >= FOLLOW_REPORTS {
            (told, told_at) = (follower.position(), Instant::now());
            printer.note(format!("Consistent up to batch {}, index {}.", told.0, told.1));
        }
        if follower.position() == before && follower.is_idle() {
            std::thread::sleep(FOLLOW_PAUSE);
        }
    }
    Ok(follower.report()?)
}

fn conclude(
    AuditReport { conclusion, notes }: AuditReport,
    options: &Options,
    printer: &Printer,
) -> Result<Exit, Failure> {
    printer.warn(&notes);
    let (exit, mut document, lines) = match conclusion {
        Conclusion::Consistent { batches, transactions, from_checkpoint } => {
            let mut document = json!({ "verdict": "consistent", "blamed": [], "batches": batches, "transactions": transactions });
            if let Some(asked) = options.from_checkpoint {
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
                    crate::text::counted(options.receipts.len() as u64, "receipt")
                )],
            )
        }
        Conclusion::Misbehaviour(proof) => {
            printer.kept(files::save(&options.proof, files::Kind::Proof, |file| {
                std::io::copy(&mut proof.reader(), file).map(drop)
            })?);
            let (verdict, path) = (&proof.verdict, options.proof.display());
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
        Conclusion::Undecided(fact) => {
            let (batch, openers) = (fact.batch(), fact.openers());
            let line = format!(
                "Undecided: no source supplied the chain of batch {} in view {}, which {} opened. Add their data, or have an enforcer run `iaccf enforcer demand --batch {}`: those who do not answer are then in default.",
                batch.seq,
                batch.view,
                openers.join(", "),
                batch.id
            );
            (
                Exit::NoAnswer,
                json!({ "verdict": "undecided", "blamed": [], "batch": batch, "openers": openers }),
                vec![line],
            )
        }
    };
    document["notes"] = json!(notes);
    printer.show(&document, lines).map(|_| exit)
}
