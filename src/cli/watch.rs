//! `iaccf watch`

use super::connect;
use super::output::{Exit, Failure, Printer, write_lines};
use super::replica::{after_grace, stop_signal};
use crate::audit::Past;
use crate::client::{ClientError, Committed, Feed};
use crate::protocol::{DecodedTransaction, Index, Request};
use futures_util::FutureExt as _;
use std::path::PathBuf;
use std::pin::pin;
use tokio::task::JoinHandle;

/// What is printed in one write at most. Each transaction keeps its batch in memory until then.
const MAX_LINES: usize = 4096;
const MAX_BATCH_BYTES: usize = 4 << 20;

#[derive(clap::Args)]
pub(super) struct Options {
    /// The first index to print; the ledger starts at 1 [default: the next to commit]
    #[arg(long, value_name = "I")]
    from: Option<u64>,
    /// Print only the calls of this procedure
    #[arg(long, value_name = "P")]
    procedure: Option<String>,
    /// Print only what this public key signed, given in hex or as a file
    #[arg(long, value_name = "KEY")]
    client: Option<String>,
    /// Exit once it has all that was committed when it started
    #[arg(long)]
    until_level: bool,
    /// A data folder of a service before this one, for the transactions up to the cut; once for each
    #[arg(long, value_name = "DIR", requires = "from")]
    past: Vec<PathBuf>,
    #[command(flatten)]
    connection: connect::Options,
}

pub(super) async fn run(options: Options, printer: &Printer) -> Result<Exit, Failure> {
    let signer = options.client.map(|text| super::enrol::read_key(&text, printer)).transpose()?;
    let client = options.connection.connect()?;
    let level = if options.until_level || options.from.is_none() {
        client.level().await?
    } else {
        Index(0)
    };
    let (lineage, mut from) = (client.overview().lineage, options.from.map_or(level + 1, Index));
    let is_wanted = |request: &Request| {
        options.procedure.as_ref().is_none_or(|procedure| procedure == request.procedure())
            && signer.is_none_or(|signer| signer == request.head().client)
    };
    if !options.past.is_empty() {
        from =
            print_past(&Past::open_all(&options.past, &lineage)?, from.max(Index(1)), is_wanted)?;
        if from < lineage.first_index() {
            return Err(Failure::error(format!(
                "no folder given as --past has index {from}; add that of the service which ran it"
            )));
        }
    } else if from <= Index(1) && lineage.descent().is_some() {
        let first = lineage.first_index();
        printer.note(format!(
            "note: this successor starts at index {first}; --past adds what came before."
        ));
    }
    let mut feed = client.watch(from);
    if options.until_level {
        feed = feed.until(level);
    }
    if let Some(procedure) = options.procedure {
        feed = feed.procedure(procedure);
    }
    if let Some(signer) = signer {
        feed = feed.client(signer);
    }
    let (signal, gives_up) =
        (stop_signal()?, options.until_level || options.connection.timeout.is_some());
    if options.from.is_none() {
        printer.note(format!("Watching from index {}.", feed.cursor()));
    }
    let stop = tokio::spawn(async {
        signal.await;
        // The last write waits for ever if nobody reads it.
        after_grace(|| std::process::exit(Exit::Error as i32));
    });
    let outcome = client.remembering(print(&mut feed, stop, gives_up, printer)).await;
    outcome.map(|()| Exit::Done).map_err(|mut failure| {
        if failure.exit == Exit::NoAnswer {
            failure.message += &format!(". To go on, use --from {}", feed.cursor());
        }
        failure
    })
}

/// Prints what the `pasts` have at `from` and after, as far as there is no gap. Gives the next index.
fn print_past(
    pasts: &[Past],
    mut from: Index,
    is_wanted: impl Fn(&Request) -> bool,
) -> Result<Index, Failure> {
    for past in pasts {
        if !past.indices().contains(&from) {
            continue;
        }
        for batch in past.batches_from(from) {
            let batch = batch?;
            let wanted =
                batch.indexed().filter(|(index, it)| *index >= from && is_wanted(&it.request));
            let time = batch.header().time;
            let lines = wanted.map(|(index, it)| {
                serde_json::to_string(&DecodedTransaction::new(index, it).at(time))
            });
            write_lines(&lines.collect::<Result<Vec<_>, _>>()?);
        }
        from = past.indices().end;
    }
    Ok(from)
}

/// Prints on another thread, so that a slow reader of the output holds up no connection.
async fn print(
    feed: &mut Feed,
    stop: JoinHandle<()>,
    gives_up: bool,
    printer: &Printer,
) -> Result<(), Failure> {
    let (mut stop, mut printing) = (pin!(stop), None::<JoinHandle<Result<(), Failure>>>);
    loop {
        let mut chunk = Vec::new();
        let ending = tokio::select! {
            biased;
            _ = &mut stop => Some(Ok(())),
            ending = gather(feed, &mut chunk) => ending,
        };
        if let Some(earlier) = printing.take() {
            earlier.await??;
        }
        let writing = tokio::task::spawn_blocking(move || {
            let lines = chunk.iter().map(serde_json::to_string);
            write_lines(&lines.collect::<Result<Vec<_>, _>>()?);
            Ok(())
        });
        match ending {
            None => {}
            Some(Err(error @ ClientError::NoQuorum(_))) if !gives_up => {
                printer.warn(&[format!("{error}; still trying")])
            }
            Some(ending) => return writing.await?.and(ending.map_err(Failure::from)),
        }
        printing = Some(writing);
    }
}

/// Waits for one transaction, and adds those that are at hand. Gives how the feed ended, if it did.
async fn gather(feed: &mut Feed, chunk: &mut Vec<Committed>) -> Option<Result<(), ClientError>> {
    let (mut next, mut bytes) = (feed.next().await, 0);
    loop {
        let committed = match next {
            Some(Ok(committed)) => committed,
            ending => return Some(ending.transpose().map(drop)),
        };
        if chunk.last().is_none_or(|last| last.header().seq != committed.header().seq) {
            bytes += committed.batch().size();
        }
        chunk.push(committed);
        if chunk.len() == MAX_LINES || bytes >= MAX_BATCH_BYTES {
            return None;
        }
        next = feed.next().now_or_never()?;
    }
}
