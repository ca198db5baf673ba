//! What is left of a service: the ledgers and receipts that `draft`, `check` and `sign` all take.

use crate::audit::{Exhibit, Fact, Loss, OfflineLedger, Source, Survey, Workbench};
use crate::cli::output::{Failure, Printer, progress_bar};
use crate::cli::receipt::{read_receipt, refusal};
use crate::protocol::{Header, Index, Lineage, SeqNo};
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

    /// A ledger that cannot be used may show more than the rest, so it too must be given up by name.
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
                match remains.add_ledger(path, printer) {
                    Ok(exhibit) => Some(exhibit),
                    Err(problem) if is_expendable => {
                        printer.warn(&[format!("{} {problem}", path.display())]);
                        None
                    }
                    Err(problem) => {
                        return Err(Failure::error(format!(
                            "{} {problem}. Check the path, or name it with --give-up",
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
    fn add_ledger(&mut self, path: &Path, printer: &Printer) -> Result<Exhibit, String> {
        let lineage = &self.bench.lineage;
        let opened = OfflineLedger::open(path, Some(lineage));
        let mut ledger = opened.map_err(|reason| format!("cannot be used: {reason}"))?;
        if ledger.ledger().lineage().service() != lineage.service() {
            return Err("cannot be used: it is of an earlier service".into());
        }
        let damage = |it| format!("{} is used as far as it is good: {it}", path.display());
        printer.warn(ledger.complaint().map(damage).as_slice());
        let exhibit = Exhibit::of_source(&mut ledger, lineage);
        self.ledgers.push(ledger);
        exhibit.map_err(|reason| format!("shows no commit of its own: {reason}"))
    }

    /// A replica gives out receipts before it has noted their proof, so its last batches may have some.
    pub fn warn_of_unproven(&self, cut: &Header, printer: &Printer) {
        for source in &self.ledgers {
            let later = source.ledger().uncommitted().filter(|it| it.header().seq > cut.seq);
            let end = later.map(|batch| batch.header().next_index()).max();
            let warning = |end: Index| {
                format!(
                    "{} also holds transactions up to index {}, which the cut leaves out. Clients may have receipts for them, so ask for their newest: a draft keeps what a --receipt proves",
                    source.name(),
                    end - 1
                )
            };
            printer.warn(end.filter(|end| *end > cut.next_index()).map(warning).as_slice());
        }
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
