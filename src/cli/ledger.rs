//! `iaccf ledger`

use super::output::{Exit, Failure, Printer, progress_bar};
use crate::actors::DataFolder;
use crate::audit::{OfflineLedger, Source as _, Workbench, verify_ledger};
use crate::files;
use crate::protocol::{DecodedTransaction, Index, SeqNo};
use crate::text::{counted, timestamp};
use std::path::{Path, PathBuf};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Check a ledger offline: its form, every signature, and a full replay
    Verify {
        /// A replica's data folder
        #[arg(long, value_name = "DIR")]
        data: PathBuf,
        #[arg(long, value_name = "FILE")]
        genesis: PathBuf,
    },
    /// Print transactions, without verifying them; with --json, one a line
    Show {
        /// A replica's data folder
        #[arg(long, value_name = "DIR")]
        data: PathBuf,
        #[arg(long, value_name = "I", default_value_t = 1)]
        from: u64,
        /// The last index to print
        #[arg(long, value_name = "I")]
        to: Option<u64>,
    },
    /// Write a consistent copy of a ledger, even while its replica runs
    Export {
        /// A replica's data folder
        #[arg(long, value_name = "DIR")]
        data: PathBuf,
        /// A new or empty folder, which `ledger verify` and `audit` take as --data
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
        /// If --out holds an earlier export of this ledger, copy only what is new
        #[arg(long)]
        add: bool,
    },
}

pub(super) fn run(command: Command, printer: &Printer) -> Result<Exit, Failure> {
    match command {
        Command::Verify { data, genesis } => verify(&data, &genesis, printer),
        Command::Show { data, from, to } => {
            show(&data, Index(from.max(1)), Index(to.unwrap_or(u64::MAX)), printer)
        }
        Command::Export { data, out, add } => export(&data, &out, add, printer),
    }
}

fn verify(data: &Path, genesis: &Path, printer: &Printer) -> Result<Exit, Failure> {
    let lineage = files::read_genesis(genesis)?;
    let offline = OfflineLedger::open(data, Some(&lineage))?;
    if let Some(flaw) = &offline.export_flaw {
        return Err(Failure::does_not_verify(format!("{}: {flaw}", data.display())));
    }
    let bar = progress_bar(offline.ledger().committed_seq().0, "batches");
    let summary = verify_ledger(&offline, &Workbench::new(&lineage)?, &|reached| {
        bar.set_position(reached.0)
    })?;
    drop(bar);
    printer.show(
        &summary,
        [
            format!(
                "The ledger verifies: {} in {}.",
                counted(summary.transactions.0, "transaction"),
                counted(summary.batches.0, "batch")
            ),
            format!("State digest {}", summary.state_digest),
        ],
    )
}

fn show(data: &Path, from: Index, to: Index, printer: &Printer) -> Result<Exit, Failure> {
    let offline = OfflineLedger::open(data, None)?;
    let ledger = offline.ledger();
    let mut seq = ledger.seq_of(from.max(ledger.lineage().first_index()))?.unwrap_or(SeqNo(0));
    while let Some(batch) = ledger.batch(seq)?.filter(|batch| batch.header().first_index <= to) {
        for (index, transaction) in batch.indexed().filter(|(index, _)| (from..=to).contains(index))
        {
            let timed = DecodedTransaction::new(index, transaction).at(batch.header().time);
            let line = || {
                let place = timed.transaction.bundle;
                let place = place.map(|(id, at)| format!(", call {} of bundle {id:.12}", at + 1));
                let time = timestamp(timed.time);
                format!("{index}: {} at {time}{}", timed.transaction, place.unwrap_or_default())
            };
            printer.show(&timed, std::iter::once_with(line))?;
        }
        seq = seq + 1;
    }
    match offline
        .complaint()
        .filter(|_| offline.is_cut_short() && ledger.committed().next_index() <= to)
    {
        Some(complaint) => Err(Failure::does_not_verify(format!(
            "{complaint}, so any later transactions are not shown"
        ))),
        None => Ok(Exit::Done),
    }
}

fn export(data: &Path, out: &Path, add: bool, printer: &Printer) -> Result<Exit, Failure> {
    let data = DataFolder::at(data);
    if add { data.add_to_export(out) } else { data.export(out) }?;
    let copy = OfflineLedger::open(out, None)?;
    if let Some(complaint) = copy.complaint() {
        return Err(Failure::does_not_verify(format!(
            "{complaint}; the copy in {} has that damage too",
            out.display()
        )));
    }
    let head = copy.ledger().committed();
    let transactions = head.next_index() - 1;
    printer.show(
        &serde_json::json!({ "transactions": transactions, "batches": head.seq }),
        [format!(
            "Exported {} in {} to {}.",
            counted(transactions.0, "transaction"),
            counted(head.seq.0, "batch"),
            out.display()
        )],
    )
}
