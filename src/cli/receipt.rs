//! `iaccf receipt`

use super::connect;
use super::output::{Exit, Failure, Printer};
use crate::files;
use crate::protocol::{DecodedTransaction, Index, Lineage, Receipt, RequestFile};
use serde::Serialize;
use std::path::{Path, PathBuf};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Get the receipt of any committed transaction
    Fetch {
        #[arg(required_unless_present = "request", conflicts_with = "request")]
        index: Option<u64>,
        /// Look up this signed request; that never makes it run
        #[arg(long, value_name = "FILE")]
        request: Option<PathBuf>,
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
        #[command(flatten)]
        connection: connect::Options,
    },
    /// Check a receipt offline
    Verify {
        file: PathBuf,
        #[arg(long, value_name = "FILE")]
        genesis: PathBuf,
    },
}

#[derive(Serialize)]
pub(super) struct Verified {
    #[serde(flatten)]
    pub transaction: DecodedTransaction,
    pub time: u64,
    pub configuration: u64,
    pub signers: Vec<String>,
}

pub(super) async fn run(command: Command, printer: &Printer) -> Result<Exit, Failure> {
    let verified = match command {
        Command::Verify { file, genesis } => verify_file(&file, &files::read_genesis(&genesis)?)?.1,
        Command::Fetch { index, request, out, connection } => {
            let client = connection.connect()?;
            let receipt = match request {
                Some(path) => {
                    client.find(files::read_json::<RequestFile>(&path)?.request).await?.receipt()
                }
                None => client.receipt(Index(index.unwrap_or_default())).await?,
            };
            printer.kept(files::save_json(&out, files::Kind::Receipt, &receipt)?);
            verify(&receipt, &client.overview().lineage)?
        }
    };
    let Verified { transaction, signers, .. } = &verified;
    printer.show(
        &verified,
        [
            format!("The receipt verifies: index {}, {transaction}", transaction.index),
            format!("Requested by {}", transaction.client),
            format!("Signed by {}", signers.join(", ")),
        ],
    )
}

pub(super) fn verify_file(path: &Path, lineage: &Lineage) -> Result<(Receipt, Verified), Failure> {
    let receipt = files::read_json(path).map_err(Failure::of_evidence)?;
    let refuse = |reason| {
        Failure::does_not_verify(format!(
            "{} does not verify: {reason}. It was changed, or is from another service",
            path.display()
        ))
    };
    verify(&receipt, lineage).map(|verified| (receipt, verified)).map_err(refuse)
}

fn verify(receipt: &Receipt, lineage: &Lineage) -> Result<Verified, crate::protocol::Malformed> {
    let epoch = receipt.verify(lineage)?;
    let signers = receipt
        .commit
        .openings
        .signers()
        .map(|signer| Ok(epoch.configuration.replica(signer)?.name.clone()));
    Ok(Verified {
        transaction: DecodedTransaction::new(receipt.index, &receipt.transaction),
        time: receipt.header.time,
        configuration: epoch.number,
        signers: signers.collect::<Result<_, _>>()?,
    })
}
