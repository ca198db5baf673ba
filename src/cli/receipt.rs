//! `iaccf receipt`

use super::output::{Exit, Failure, Printer};
use super::{answers, connect};
use crate::audit::Past;
use crate::client::Profile;
use crate::crypto::Digest;
use crate::files;
use crate::protocol::{
    DecodedTransaction, Index, Lineage, Malformed, Receipt, Request, RequestFile,
};
use serde::Serialize;
use std::num::NonZeroUsize;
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
        /// Which call of that request, if it is a bundle, counted from 1 [default: 1]
        #[arg(long, value_name = "N", conflicts_with = "index")]
        call: Option<NonZeroUsize>,
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
        /// A data folder of a service before this one, for what happened there; once for each
        #[arg(long, value_name = "DIR")]
        past: Vec<PathBuf>,
        #[command(flatten)]
        connection: connect::Options,
    },
    /// Check a receipt offline
    Verify {
        file: PathBuf,
        #[arg(long, value_name = "FILE")]
        genesis: PathBuf,
        /// Also refuse what lies past the handovers in this profile's cache [default: IACCF_PROFILE,
        /// or iaccf-local/client.toml, if that is of the same service]
        #[arg(long, value_name = "FILE")]
        profile: Option<PathBuf>,
        /// The same, for a cache without its profile
        #[arg(long, value_name = "FILE", conflicts_with = "profile")]
        cache: Option<PathBuf>,
    },
}

#[derive(Serialize)]
pub(super) struct Verified {
    #[serde(flatten)]
    pub transaction: DecodedTransaction,
    pub time: u64,
    pub configuration: u64,
    pub signers: Vec<String>,
    /// The handovers that it was held against.
    pub known_handovers: u64,
    /// The service that ran it, which may be one before that of the genesis.
    pub service: Digest,
    #[serde(skip)]
    pub is_inherited: bool,
}

pub(super) async fn run(command: Command, printer: &Printer) -> Result<Exit, Failure> {
    let verified = match command {
        Command::Verify { file, genesis, profile, cache } => {
            let verified = verify_file(&file, &known_lineage(genesis, profile, cache)?)?;
            printer.note(caveat(&verified));
            verified
        }
        Command::Fetch { index, request, call, out, past, connection } => {
            let wanted = match request {
                Some(path) => {
                    let request = files::read_json::<RequestFile>(&path)?.request;
                    let position = position_in(&request, call, printer)?;
                    Wanted::Call(request, position)
                }
                None => Wanted::At(Index(index.unwrap_or_default())),
            };
            let client = connection.connect()?;
            let receipt = match inherited(&wanted, &past, &client.overview().lineage)? {
                Some(receipt) => receipt,
                None => match wanted {
                    Wanted::Call(request, position) => {
                        answers::require_run(&client.find(request).await?, position)?.receipt()
                    }
                    Wanted::At(index) => client.receipt(index).await?,
                },
            };
            printer.kept(files::save_json(&out, files::Kind::Receipt, &receipt)?);
            verify(&receipt, &client.overview().lineage).map_err(|reason| refusal(&out, reason))?
        }
    };
    let Verified { transaction, signers, .. } = &verified;
    let place = transaction.bundle.map(|(id, at)| format!(", as call {} of bundle {id}", at + 1));
    printer.show(
        &verified,
        [
            format!("The receipt verifies: index {}, {transaction}", transaction.index),
            format!("Requested by {}{}", transaction.client, place.unwrap_or_default()),
            format!("Signed by {}", signers.join(", ")),
        ],
    )
}

enum Wanted {
    At(Index),
    Call(Request, usize),
}

/// The receipt out of the `folders` of earlier services, if it is one of those that would have it.
fn inherited(
    wanted: &Wanted,
    folders: &[PathBuf],
    lineage: &Lineage,
) -> Result<Option<Receipt>, Failure> {
    let pasts = Past::open_all(folders, lineage)?;
    match wanted {
        Wanted::At(index) => {
            let past = pasts.iter().find(|past| past.indices().contains(index));
            Ok(past.map(|past| past.receipt(*index)).transpose()?.flatten())
        }
        Wanted::Call(request, position) => {
            let Some(descent) = lineage.descent_from(&request.head().service) else {
                return Ok(None);
            };
            let past = pasts.iter().find(|past| past.descent.service() == descent.service());
            let past = past.ok_or_else(|| {
                Failure::error("the request was signed for an earlier service, and cannot run in this one. To learn whether it ran there, give that service's data folder as --past")
            })?;
            let ran = past.find(request)?;
            let index = ran.get(*position).ok_or_else(|| match ran.len() {
                0 => Failure::error("the request did not run before the cut, and cannot run in the successor, so it is safe to sign it anew"),
                count => answers::cut_short(count, request.calls()),
            })?;
            Ok(past.receipt(*index)?)
        }
    }
}

/// The position of the `call` that is wanted.
fn position_in(
    request: &Request,
    call: Option<NonZeroUsize>,
    printer: &Printer,
) -> Result<usize, Failure> {
    let calls = request.calls();
    if call.is_none() && calls > 1 {
        printer.note(format!("note: this is a bundle of {calls} calls; --call N gets the receipt of another than the first."));
    }
    Some(call.map_or(0, |number| number.get() - 1))
        .filter(|position| *position < calls)
        .ok_or_else(|| Failure::error(format!("--call must be from 1 to {calls} for this request")))
}

/// The genesis, with the handovers of whichever cache is at hand.
pub(super) fn known_lineage(
    genesis: PathBuf,
    profile: Option<PathBuf>,
    cache: Option<PathBuf>,
) -> Result<Lineage, Failure> {
    let founding = files::read_genesis(&genesis)?;
    let cached = |cache: Option<PathBuf>| {
        Profile { cache, ..Profile::new(genesis.clone(), PathBuf::new()) }.cached_lineage(&founding)
    };
    match (profile, cache) {
        (_, Some(cache)) => {
            files::open(&cache)?;
            Ok(cached(Some(cache))?)
        }
        (Some(path), None) => {
            let profile = Profile::load(&path)?;
            let lineage = profile.lineage()?;
            if founding.descent_from(lineage.service()).is_some() {
                return Ok(cached(profile.cache)?);
            }
            if lineage.descent_from(founding.service()).is_some() {
                return Ok(lineage);
            }
            connect::require_service(&path, &lineage, &founding).map(|()| lineage)
        }
        (None, None) => {
            let path = std::env::var_os("IACCF_PROFILE").unwrap_or(connect::DEFAULT_PROFILE.into());
            Ok(cached(Profile::load(path.as_ref()).ok().and_then(|profile| profile.cache))?)
        }
    }
}

/// What no offline check can know.
fn caveat(
    &Verified { configuration, known_handovers, service, is_inherited, .. }: &Verified,
) -> String {
    if is_inherited {
        format!(
            "note: service {service:.16} ran it, and has since been succeeded. It lies before the cut and, if the successor's history file is beside the genesis, is among the batches that were kept."
        )
    } else if configuration < known_handovers {
        format!(
            "note: configuration {configuration} has since handed over. The receipt lies before that, but only the ledger shows whether its keys signed it then or afterwards; `iaccf audit` checks that."
        )
    } else {
        format!(
            "note: no handover by configuration {configuration} is known here. If there was one, its keys could have signed this afterwards; --profile checks against those that a client has seen."
        )
    }
}

pub(super) fn verify_file(path: &Path, lineage: &Lineage) -> Result<Verified, Failure> {
    verify(&read_receipt(path, lineage)?, lineage).map_err(|reason| refusal(path, reason))
}

pub(super) fn read_receipt(path: &Path, lineage: &Lineage) -> Result<Receipt, Failure> {
    files::read_with_handovers(path, lineage).map_err(Failure::of_evidence)
}

pub(super) fn refusal(path: &Path, reason: Malformed) -> Failure {
    let advice = match reason {
        Malformed::Lost { .. } => {
            "Keep it: it shows what the members gave up, though it is no proof against a replica"
        }
        Malformed::Contested => "Put that file, history-….ids, beside the genesis",
        Malformed::Request(_) | Malformed::Superseded(_) | Malformed::Premature(_) => {
            "A quorum signed it all the same, so keep it, and give it to `iaccf audit`"
        }
        _ => "It was changed, or is from another service",
    };
    Failure::does_not_verify(format!("{} does not verify: {reason}. {advice}", path.display()))
}

fn verify(receipt: &Receipt, lineage: &Lineage) -> Result<Verified, Malformed> {
    let (epoch, own) =
        (files::verify_receipt(receipt, lineage)?, lineage.generation_of(receipt.founders()));
    let signers = receipt
        .commit
        .openings
        .signers()
        .map(|signer| Ok(epoch.configuration.replica(signer)?.name.clone()));
    Ok(Verified {
        transaction: DecodedTransaction::new(receipt.index, &receipt.transaction),
        time: receipt.header.time,
        configuration: epoch.number,
        known_handovers: own.current().number,
        service: *own.service(),
        is_inherited: own.service() != lineage.service(),
        signers: signers.collect::<Result<_, _>>()?,
    })
}
