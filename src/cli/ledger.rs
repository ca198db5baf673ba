//! `iaccf ledger`

use super::output::{Exit, Failure, Printer, progress_bar};
use crate::audit::{AuditError, OfflineLedger, Replayer};
use crate::crypto::verify_each;
use crate::execution::{Application, Invalid, apps};
use crate::files;
use crate::ledger::LedgerError;
use crate::protocol::{ChainTip, DecodedTransaction, Index, Lineage, SeqNo};
use std::path::{Path, PathBuf};
use std::sync::Arc;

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
}

pub(super) fn run(command: Command, printer: &Printer) -> Result<Exit, Failure> {
    match command {
        Command::Verify { data, genesis } => verify(&data, files::read_genesis(&genesis)?, printer),
        Command::Show { data, from, to } => {
            show(&data, Index(from.max(1)), Index(to.unwrap_or(u64::MAX)), printer)
        }
    }
}

/// The built-in application that the genesis names.
pub(super) fn application(lineage: &Lineage) -> Result<Arc<dyn Application>, Failure> {
    let name = &lineage.genesis().application.name;
    apps::built_in(name).ok_or_else(|| {
        Failure::error(format!(
            "the application \"{name}\" is not built in; use the program that has it"
        ))
    })
}

fn open(data: &Path, lineage: Option<&Lineage>) -> Result<OfflineLedger, Failure> {
    OfflineLedger::open(data, lineage).map_err(|error| match error {
        AuditError::Ledger(LedgerError::DataGone(cause)) => Failure::does_not_verify(cause),
        AuditError::Ledger(LedgerError::Foreign(_) | LedgerError::Segment(..)) => {
            Failure::does_not_verify(error)
        }
        other => other.into(),
    })
}

fn check_whole(offline: &OfflineLedger) -> Result<(), Failure> {
    let problem = match (offline.inspection.damaged.first(), offline.inspection.missing) {
        (Some(place), _) => format!("the ledger is damaged in {place}"),
        (None, Some(id)) => format!("the ledger lacks batch {id}"),
        (None, None) => return Ok(()),
    };
    Err(Failure::does_not_verify(format!(
        "{problem}; start the replica, and it repairs itself from its peers"
    )))
}

fn verify(data: &Path, mut lineage: Lineage, printer: &Printer) -> Result<Exit, Failure> {
    let offline = open(data, Some(&lineage))?;
    check_whole(&offline)?;
    let (ledger, mut tip) = (&offline.ledger, ChainTip::genesis(lineage.genesis()));
    let mut replayer = Replayer::from_genesis(&lineage, application(&lineage)?)?;
    let bar = progress_bar(ledger.committed_seq().0, "batches");
    while let Some(batch) = ledger.batch(tip.seq() + 1)? {
        let refuse = |reason: &dyn std::fmt::Display| {
            Failure::does_not_verify(format!(
                "batch {} does not verify: {reason}",
                batch.header().seq
            ))
        };
        tip = tip.check(&batch, &mut lineage).map_err(|reason| refuse(&reason))?;
        let claims: Vec<_> = batch.requests().map(|request| request.claim()).collect();
        if let Some(at) = verify_each(&claims).iter().position(|holds| !holds) {
            return Err(refuse(&Invalid::Forged(batch.header().first_index + at as u64)));
        }
        replayer.apply(&batch)?.map_err(|reason| refuse(&reason))?;
        bar.inc(1);
    }
    drop(bar);
    let (transactions, batches, digest) =
        (tip.header().next_index() - 1, tip.seq(), replayer.executor().state_digest()?);
    printer.show(&serde_json::json!({ "transactions": transactions, "batches": batches, "state_digest": digest }), [format!("The ledger verifies: {transactions} transactions in {batches} batches."), format!("State digest {digest}")])
}

fn show(data: &Path, from: Index, to: Index, printer: &Printer) -> Result<Exit, Failure> {
    let offline = open(data, None)?;
    let mut seq = offline.ledger.seq_of(from)?.unwrap_or(SeqNo(0));
    while let Some(batch) =
        offline.ledger.batch(seq)?.filter(|batch| batch.header().first_index <= to)
    {
        for (index, transaction) in batch.indexed().filter(|(index, _)| (from..=to).contains(index))
        {
            let decoded = DecodedTransaction::new(index, transaction);
            printer.show(&decoded, std::iter::once_with(|| format!("{index}: {decoded}")))?;
        }
        seq = seq + 1;
    }
    if offline.inspection.missing.is_some() && offline.ledger.committed().next_index() <= to {
        check_whole(&offline)?;
    }
    Ok(Exit::Done)
}
