//! `iaccf mirror`

use super::audit::{Scope, check_proof_path, conclude};
use super::connect;
use super::follow::{Noted, Stopping};
use super::output::{Exit, Failure, Printer, progress_bar};
use crate::audit::{AuditReport, Past, Workbench};
use crate::client::{Client, ClientError};
use crate::mirror::{Mirror, MirrorError};
use crate::protocol::Index;
use serde_json::json;
use std::path::PathBuf;
use std::time::{Duration, Instant};
use tokio::runtime::Handle;

/// How often progress is told where there is no terminal to show a bar on.
const REPORT_INTERVAL: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub(super) struct Options {
    /// The SQLite database to keep; its copy of the ledger goes in the folder FILE-audit
    #[arg(long, value_name = "FILE")]
    db: PathBuf,
    /// Exit once it has all that was committed when it started
    #[arg(long)]
    until_level: bool,
    /// A data folder of a service before this one, for the transactions up to the cut; once for each
    #[arg(long, value_name = "DIR")]
    past: Vec<PathBuf>,
    /// Where to write the proof, if there is misbehaviour
    #[arg(long, value_name = "FILE", default_value = "proof.json")]
    proof: PathBuf,
    #[command(flatten)]
    connection: connect::Options,
}

struct Run {
    mirror: Mirror,
    client: Client,
    /// Where to stop.
    level: Option<Index>,
    /// Whether a service that is out of reach ends the run.
    gives_up: bool,
    stopping: Stopping,
    printer: Printer,
}

pub(super) async fn run(options: Options, printer: &Printer) -> Result<Exit, Failure> {
    let connected = options.connection.connect()?;
    let (client, runtime, printer) = (connected.client.clone(), Handle::current(), *printer);
    let bench = Workbench::new(&client.overview().lineage)?;
    check_proof_path(&options.proof, &printer);
    let work = move || {
        let pasts = Past::open_all(&options.past, &bench.lineage)?;
        let mirror = Mirror::open(&options.db, &pasts, bench, client.clone(), runtime.clone())?;
        let level = options.until_level.then(|| runtime.block_on(client.level())).transpose()?;
        let gives_up = options.until_level || options.connection.timeout.is_some();
        let stopping = Stopping::listen()?;
        let mut run = Run { mirror, client, level, gives_up, stopping, printer };
        let (outcome, finished) = (run.follow(), run.mirror.finish());
        let (index, path) = (run.mirror.committed(), options.db.display());
        let held = format!("{path} has every transaction up to index {index}.");
        let Some(report) = outcome? else {
            finished?;
            return printer.show(&json!({ "index": index }), [held]);
        };
        printer.note(finished.map_or_else(|error| format!("warning: {error}"), |()| held));
        conclude(report, Scope::default(), &options.proof, &printer)
    };
    connected.remembering(tokio::task::spawn_blocking(work)).await?
}

impl Run {
    /// Gives a report only if something is wrong.
    fn follow(&mut self) -> Result<Option<AuditReport>, Failure> {
        let (mut noted, mut progress) = (Noted::default(), Progress::new(self.printer));
        let mut moved = (self.mirror.follower.position(), Instant::now());
        while !self.stopping.is_asked() {
            let mut notes = Vec::new();
            let position = self.mirror.follower.position();
            let is_level = self.level.is_some_and(|level| position.1 >= level);
            if is_level && self.mirror.has_resumed() {
                let report = self.mirror.follower.compare_all(&mut notes)?;
                noted.print(notes, &self.printer);
                return Ok(report);
            }
            if position != moved.0 {
                moved = (position, Instant::now());
            } else if is_level && moved.1.elapsed() >= self.client.timeout() {
                // The database has batches that no replica supplies.
                return Ok(Some(self.mirror.follower.report()?));
            }
            let outcome = self.mirror.step(&mut notes);
            let trouble = self.mirror.follower.take_trouble();
            let is_fatal =
                |error: &ClientError| self.gives_up || !matches!(error, ClientError::NoQuorum(_));
            // A finding matters more than the timeout that came with it.
            if let Some(error) = trouble.filter(is_fatal).filter(|_| matches!(outcome, Ok(None))) {
                return Err(error.into());
            }
            noted.print(notes, &self.printer);
            match outcome {
                Ok(None) => {}
                Err(MirrorError::Audit(error)) => return Err(error.into()),
                ending => return Ok(ending?),
            }
            let end = self.level.or(self.client.overview().min_index.map(|next| next - 1));
            progress.show(&self.mirror, end);
        }
        Ok(None)
    }
}

/// A bar while it catches up, and then a line now and then.
struct Progress {
    printer: Printer,
    bar: Option<indicatif::ProgressBar>,
    told: Option<(String, Instant)>,
}

impl Progress {
    fn new(printer: Printer) -> Progress {
        Progress { printer, bar: Some(progress_bar(0, "transactions")), told: None }
    }

    fn show(&mut self, mirror: &Mirror, end: Option<Index>) {
        let Some(end) = end else { return };
        let reached = mirror.follower.position().1;
        self.bar.take_if(|_| reached >= end);
        if let Some(bar) = self.bar.as_ref().filter(|bar| !bar.is_hidden()) {
            return bar.update(|state| (state.set_len(end.0), state.set_pos(reached.0)).1);
        }
        let line = match (mirror.has_resumed(), reached < end) {
            (false, _) => format!("Resuming: replayed index {reached} of {}.", mirror.committed()),
            (true, true) => format!("Catching up: at index {reached} of {end}."),
            (true, false) => format!("Mirrored up to index {}.", mirror.committed()),
        };
        if self
            .told
            .as_ref()
            .is_none_or(|(told, at)| *told != line && at.elapsed() >= REPORT_INTERVAL)
        {
            self.printer.note(&line);
            self.told = Some((line, Instant::now()));
        }
    }
}
