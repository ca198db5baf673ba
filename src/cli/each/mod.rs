//! `iaccf call --each`: one call for each line of a file, in order, and each once only.
//!
//! One request is under way at a time, since a bundle may be cut, and the next must start where it ended.

mod input;
mod journal;

use super::output::{Exit, Failure, Printer, progress_bar};
use super::{answers, connect, excess, replica};
use crate::client::{Answer, Client, ClientError, next_size};
use crate::protocol::limits::{MAX_BUNDLE_CALLS, MAX_PROCEDURE_BYTES};
use crate::protocol::{Index, Refusal, Reply, Request, governs};
use crate::text::counted;
use indicatif::ProgressBar;
use input::{Input, Line};
use journal::{Job, Journal, Progress};
use std::path::PathBuf;
use std::time::{Duration, Instant};
use tokio::runtime::Handle;
use tokio::sync::{oneshot, watch};

/// How long the last answers get to be saved and printed after a signal.
const STOP_PATIENCE: Duration = Duration::from_secs(3);
const GO_ON: &str = "Run the same command again to go on; no line will run twice";

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct Options {
    /// Make one call for each line of JSON in FILE (- for stdin), in bundles. After an
    /// interruption, the same command goes on.
    #[arg(long, value_name = "FILE", conflicts_with_all = ["arguments", "receipt", "sign_only"])]
    pub each: Option<PathBuf>,
    /// With --each, save each receipt as DIR/INDEX.json
    #[arg(long, value_name = "DIR", requires = "each", conflicts_with_all = ["arguments", "receipt", "sign_only"])]
    receipts: Option<PathBuf>,
    /// With --each, keep the progress here, even after the end, so that a repeat runs nothing
    #[arg(long, value_name = "DIR", requires = "each", conflicts_with_all = ["arguments", "receipt", "sign_only"])]
    journal: Option<PathBuf>,
}

struct Load {
    client: Client,
    job: Job,
    min_index: Index,
    receipts: Option<PathBuf>,
    input: Input,
    journal: Journal,
    progress: Progress,
    printer: Printer,
    bar: ProgressBar,
}

pub(super) async fn run(
    procedure: String,
    options: Options,
    min_index: Index,
    connection: &connect::Options,
    printer: &Printer,
) -> Result<Exit, Failure> {
    let path = options.each.unwrap_or_default();
    if procedure.len() > MAX_PROCEDURE_BYTES {
        return Err(excess::too_large(&procedure, ""));
    }
    // It starts connecting only once the lines are checked, but a bad profile shows at once.
    let client = connection.connect()?;
    let (input, journal) = match Journal::of_file(&path, options.journal.as_deref())? {
        Some(journal) => (Input::check(&path, &procedure, journal.folder())?, journal),
        None => {
            let input = Input::check(&path, &procedure, &journal::state_folder()?)?;
            let journal = Journal::of_content(&input.digest)?;
            (input, journal)
        }
    };
    options.receipts.iter().try_for_each(|folder| answers::check_folder(folder))?;
    let service = *client.overview().lineage.service();
    let job = Job { service, client: client.key().public(), procedure, input: input.digest };
    let progress = journal.progress_of(&job, &client.overview().lineage)?;
    if progress.done > 0 && progress.done == input.count {
        printer.note(format!("Nothing is sent, since {journal} records that every line has run."));
    } else if progress.has_begun() {
        let (done, total) = (progress.done, counted(input.count, "call"));
        printer.note(format!("Going on after {done} of {total}, as {journal} records."));
    }
    let bar = progress_bar(input.count, "calls").with_position(progress.done);
    let mut load = Load {
        client: Client::clone(&client),
        job,
        min_index,
        receipts: options.receipts,
        input,
        journal,
        progress,
        printer: *printer,
        bar: bar.clone(),
    };

    // The load blocks on the disk and on stdout, which must hold up neither connections nor signals.
    let (signal, (stop, stopping)) = (replica::stop_signal()?, watch::channel(()));
    let (runtime, (report, mut ended)) = (Handle::current(), oneshot::channel());
    std::thread::Builder::new().name("each".into()).spawn(move || {
        let outcome = runtime.block_on(load.run(stopping));
        drop(report.send((outcome, load)));
    })?;
    let ended = tokio::select! {
        ended = &mut ended => ended.ok(),
        () = signal => {
            stop.send_replace(());
            tokio::time::timeout(STOP_PATIENCE, ended).await.ok().and_then(Result::ok)
        }
    };
    bar.finish_and_clear();
    drop(client);
    let failure = match ended {
        Some((Ok(()), load)) => return Ok(load.finish()),
        Some((Err(Failure { exit, message }), load)) => {
            let (done, total) = (load.progress.done, counted(load.input.count, "call"));
            Failure { exit, message: format!("stopped after {done} of {total}: {message}") }
        }
        None => interrupted(),
    };
    // Stdout has nothing but outcomes, so that the next run can add to it.
    Ok(Printer::new(false).fail(failure))
}

fn interrupted() -> Failure {
    Failure { exit: Exit::NoAnswer, message: format!("it was interrupted. {GO_ON}") }
}

fn resumable(failure: impl Into<Failure>) -> Failure {
    let Failure { exit, message } = failure.into();
    Failure { exit, message: format!("{message}. {GO_ON}") }
}

impl Load {
    async fn run(&mut self, mut stopping: watch::Receiver<()>) -> Result<(), Failure> {
        self.input.skip(self.progress.done).map_err(resumable)?;
        let mut most = MAX_BUNDLE_CALLS;
        while self.progress.done < self.input.count {
            self.input.read_ahead().map_err(resumable)?;
            let answer = tokio::select! {
                biased;
                _ = stopping.changed() => {
                    // Or the next run would print the last lines again.
                    self.journal.record(&self.job, &self.progress).map_err(resumable)?;
                    return Err(interrupted());
                }
                answer = self.next_answer(most) => answer?,
            };
            let ran: Vec<Answer> = answer.each().collect();
            let is_cut = ran.len() < answer.transaction().request.calls();
            most = next_size(if is_cut { ran.len() } else { most });
            self.deliver(&ran).map_err(resumable)?;
        }
        self.journal.record_end(&self.job, &self.progress).map_err(resumable)
    }

    /// Runs the next lines, `most` at most, or finds out what became of those that were sent.
    async fn next_answer(&mut self, most: usize) -> Result<Answer, Failure> {
        let started = Instant::now();
        loop {
            let request = match &self.progress.sent {
                Some(request) if self.is_next(request) => request.clone(),
                Some(_) => return Err(self.journal.damaged("its request is not the next lines")),
                None => {
                    let signed = self.sign(most).await;
                    // Even with nothing to send, the lines that were just printed count.
                    self.progress.sent = signed.as_ref().ok().cloned();
                    self.journal.record(&self.job, &self.progress).map_err(resumable)?;
                    signed.map_err(resumable)?
                }
            };
            match self.client.submit(request).await {
                Ok(answer) => return Ok(answer),
                // No other refusal shows that it can never run.
                Err(ClientError::Refused(Refusal::Expired))
                    if started.elapsed() < self.client.timeout() =>
                {
                    self.progress.sent = None
                }
                Err(error @ (ClientError::Timeout(_) | ClientError::Refused(Refusal::Expired))) => {
                    let line = self.input.ahead()[0].number;
                    let message = format!("{error}, so line {line} has no outcome yet");
                    return Err(resumable(Failure { exit: Exit::NoAnswer, message }));
                }
                Err(error) => return Err(resumable(error)),
            }
        }
    }

    fn calls(&self, most: usize) -> Vec<(&str, &str)> {
        let lines = self.input.ahead().iter().take(most);
        lines.map(|line| (&*self.job.procedure, &*line.text)).collect()
    }

    async fn sign(&self, most: usize) -> Result<Request, ClientError> {
        let calls = self.calls(most);
        let request = self.client.sign_many_at(&calls, self.min_index).await?;
        let is_slow = self.progress.done == 0 && calls.len() > 1 && !request.is_bundled();
        if is_slow && !governs(&self.job.procedure) && !self.client.has_bundles().await {
            let warning = "the service does not report rules 2, so each call goes by itself, which is far slower";
            self.bar.suspend(|| self.printer.warn(&[warning.into()]));
        }
        Ok(request)
    }

    /// Whether `request`, which was read from the journal, is ours and holds the next lines.
    fn is_next(&self, request: &Request) -> bool {
        let calls = self.calls(request.calls());
        let holds = |(position, expected): (usize, &(&str, &str))| {
            let call = request.call(position).unwrap_or_else(|| request.clone());
            (call.procedure(), call.arguments()) == *expected
        };
        calls.len() == request.calls()
            && calls.iter().enumerate().all(holds)
            && request.claim().holds()
    }

    /// Saves and prints the outcomes of the next lines, and only then counts them as done.
    fn deliver(&mut self, ran: &[Answer]) -> Result<(), Failure> {
        if let Some(folder) = &self.receipts {
            for kept in answers::save_all(ran, folder, &self.client.overview().lineage)? {
                self.bar.suspend(|| self.printer.kept(Some(kept)));
            }
        }
        let mut text = String::new();
        for (answer, Line { number, .. }) in ran.iter().zip(self.input.ahead()) {
            let printed = answers::Printed::of(answer);
            text += &self.printer.render(&printed, || format!("line {number}, {printed}"))?;
        }
        self.bar.suspend(|| self.printer.write(&text))?;
        let failed = ran.iter().filter(|answer| matches!(answer.reply(), Reply::Error(_))).count();
        self.progress = Progress {
            done: self.progress.done + ran.len() as u64,
            failed: self.progress.failed + failed as u64,
            sent: None,
        };
        self.input.advance(ran.len());
        self.bar.set_position(self.progress.done);
        Ok(())
    }

    fn finish(self) -> Exit {
        let Progress { done, failed, .. } = self.progress;
        let errors = counted(failed, "error outcome");
        self.printer.note(format!("Done: {}, with {errors}.", counted(done, "call")));
        // The very last step, since a run that is killed after it cannot be told from a finished one.
        if let Err(error) = self.journal.close() {
            self.printer.warn(&[error.message]);
        }
        if failed == 0 { Exit::Done } else { Exit::ErrorOutcome }
    }
}
