//! What is left of a service: the ledgers and receipts that `draft`, `check` and `sign` all take.

use crate::audit::{Exhibit, Fact, Loss, OfflineLedger, Source, Survey, Workbench};
use crate::cli::output::{Failure, Printer, progress_bar};
use crate::cli::receipt::{read_receipt, refusal};
use crate::protocol::{Lineage, SeqNo};
use std::path::{Path, PathBuf};

/// A refusal names so many losses, and counts the rest.
const NAMED_LOSSES: usize = 20;

#[derive(clap::Args)]
pub(super) struct Options {
    /// A replica's data folder, or an export; once for each
    #[arg(long, value_name = "DIR")]
    pub data: Vec<PathBuf>,
    /// Receipts that the successor must keep
    #[arg(long = "receipt", value_name = "FILE", num_args = 1..)]
    receipts: Vec<PathBuf>,
    /// Data folders and receipts of which the successor may lose what lies beyond the cut, or on another branch
    #[arg(long, value_name = "PATH", num_args = 1..)]
    give_up: Vec<PathBuf>,
}

pub(super) struct Remains {
    pub bench: Workbench,
    pub ledgers: Vec<OfflineLedger>,
    pub exhibits: Vec<Exhibit>,
}

impl Options {
    pub fn is_empty(&self) -> bool {
        self.data.is_empty() && self.receipts.is_empty() && self.give_up.is_empty()
    }

    /// A ledger that cannot be opened may reach beyond any cut, so it must be given up by name.
    pub fn open(&self, lineage: &Lineage, printer: &Printer) -> Result<Remains, Failure> {
        let place = |path: &Path| path.canonicalize().unwrap_or_else(|_| path.to_owned());
        let expendable: std::collections::BTreeSet<PathBuf> =
            self.give_up.iter().map(|it| place(it)).collect();
        let given =
            self.data.iter().map(|it| (it, true)).chain(self.receipts.iter().map(|it| (it, false)));
        let given = given.filter(|(path, _)| !expendable.contains(&place(path)));
        let given_up = self.give_up.iter().map(|path| (path, path.is_dir(), true));
        let mut remains =
            Remains { bench: Workbench::new(lineage)?, ledgers: Vec::new(), exhibits: Vec::new() };
        for (path, is_ledger, is_expendable) in
            given.map(|(path, kind)| (path, kind, false)).chain(given_up)
        {
            let exhibit = if is_ledger {
                match OfflineLedger::open(path, Some(lineage)) {
                    Ok(ledger) => remains.add_ledger(ledger, printer),
                    Err(reason) if is_expendable => {
                        printer.warn(&[format!("{} was passed over: {reason}", path.display())]);
                        None
                    }
                    Err(reason) => {
                        return Err(Failure::error(format!(
                            "{} cannot be read: {reason}. It may hold more than the successor keeps, so to go on without it, name it with --give-up",
                            path.display()
                        )));
                    }
                }
            } else {
                receipt(path, lineage, printer)?
            };
            remains.exhibits.extend(exhibit.map(|exhibit| Exhibit { is_expendable, ..exhibit }));
        }
        Ok(remains)
    }
}

fn receipt(path: &Path, lineage: &Lineage, printer: &Printer) -> Result<Option<Exhibit>, Failure> {
    let (receipt, name) = (read_receipt(path, lineage)?, path.display().to_string());
    if lineage.descent_after(receipt.founders()).is_some() {
        printer.warn(&[format!("{name} was passed over: it is from an earlier service")]);
        return Ok(None);
    }
    let facts = Fact::of_receipt(&receipt, lineage).map_err(|reason| refusal(path, reason))?;
    Ok(Some(Exhibit { name, facts, is_expendable: false }))
}

impl Remains {
    fn add_ledger(&mut self, mut ledger: OfflineLedger, printer: &Printer) -> Option<Exhibit> {
        let (name, lineage) = (ledger.name().to_owned(), &self.bench.lineage);
        let warn = |words: String| printer.warn(&[format!("{name} {words}")]);
        if ledger.ledger().lineage().service() != lineage.service() {
            warn("was passed over: it is of an earlier service".into());
            return None;
        }
        ledger
            .complaint()
            .inspect(|complaint| warn(format!("is used as far as it is good: {complaint}")));
        let exhibit = Exhibit::of_source(&mut ledger, lineage);
        self.ledgers.push(ledger);
        exhibit.inspect_err(|reason| warn(format!("shows no commit of its own: {reason}"))).ok()
    }

    /// Lends it all to `work`, with a progress bar.
    pub fn survey<T>(&self, work: impl FnOnce(&Survey) -> T) -> T {
        let sources: Vec<&dyn Source> = self.ledgers.iter().map(|ledger| ledger as _).collect();
        let bar = progress_bar(0, "batches");
        let progress = |reached: SeqNo, end: SeqNo| {
            bar.update(|state| (state.set_len(end.0), state.set_pos(reached.0)).1)
        };
        work(&Survey {
            bench: &self.bench,
            sources: &sources,
            exhibits: &self.exhibits,
            progress: &progress,
        })
    }
}

pub(super) fn describe(loss: &Loss) -> String {
    let Loss { source, batch, .. } = loss;
    let place = if loss.is_fork { "on another branch" } else { "beyond the cut" };
    let handover = if loss.has_handover && !loss.is_fork {
        ", with a handover, for which clients who know it will refuse the successor"
    } else {
        ""
    };
    format!("{source} shows batch {} (id {:.16}) {place}{handover}", batch.seq, batch.id)
}

/// Why the successor cannot go ahead, if it loses something that nobody has given up.
pub(super) fn objection(losses: &[Loss], cut: SeqNo) -> Option<String> {
    let unwanted: Vec<&Loss> = losses.iter().filter(|loss| !loss.is_given_up).collect();
    let mut named: Vec<String> =
        unwanted.iter().take(NAMED_LOSSES).map(|it| describe(it)).collect();
    let more = unwanted.len().saturating_sub(NAMED_LOSSES);
    named.extend((more > 0).then(|| format!("{more} more do so")));
    let remedy = if unwanted.iter().any(|loss| loss.is_fork) {
        "The sources fork: choose a branch, and name the ledgers and receipts of every other with --give-up"
    } else {
        "Find a ledger that has what is missing, or name these with --give-up"
    };
    (!named.is_empty())
        .then(|| format!("with the cut at batch {cut}, {}. {remedy}", named.join("; ")))
}
