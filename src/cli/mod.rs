//! The command line: parsing and printing, one file for each command.

mod answers;
mod arguments;
mod audit;
mod bench;
mod call;
mod check;
mod connect;
mod demo;
mod each;
mod enforcer;
mod enrol;
mod evidence;
mod excess;
mod follow;
mod forebears;
mod gateway;
mod genesis;
mod gov;
mod key;
mod ledger;
mod local;
mod mirror;
mod module;
mod module_list;
mod output;
mod query;
mod receipt;
mod replica;
mod rules;
mod secrets;
mod status;
mod successor;
mod watch;

use crate::logging;
use clap::{CommandFactory as _, Parser, Subcommand};
use output::{Exit, Failure, Printer};
use std::io::Write as _;
use std::path::PathBuf;
use std::process::ExitCode;

/// A permissioned ledger whose receipts verify offline, and whose audits name who cheated.
#[derive(Parser)]
#[command(
    name = "iaccf",
    version,
    after_help = "Exit codes: 0 done, 1 error, 2 usage, 3 does not verify, 4 committed with an error outcome, 5 no answer in time."
)]
struct Cli {
    /// Print one JSON document on stdout
    #[arg(long, global = true)]
    json: bool,
    /// Write logs as JSON lines; IACCF_LOG sets the level
    #[arg(long, global = true, env = "IACCF_LOG_JSON", value_parser = clap::builder::BoolishValueParser::new())]
    log_json: bool,
    /// Take a key's passphrase from this file's first line, not from IACCF_PASSPHRASE_FILE, IACCF_PASSPHRASE or the terminal
    #[arg(long, global = true, value_name = "FILE")]
    passphrase_file: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Watch a short narrated run on real replica processes
    Demo,
    /// Set up and run a whole service on this machine
    #[command(subcommand)]
    Local(local::Command),
    /// Set up and run one replica
    #[command(subcommand)]
    Replica(replica::Command),
    /// Make, inspect and protect keys
    #[command(subcommand)]
    Key(key::Command),
    /// Make and inspect the founding document
    #[command(subcommand)]
    Genesis(genesis::Command),
    /// Ask every replica where it stands
    Status(connect::Options),
    /// Run a procedure, and verify its receipt
    Call(call::Call),
    /// Run a procedure without ordering it: no writes, no receipt, and nobody to blame
    Query(query::Options),
    /// Send a request that `call --sign-only` saved
    Submit(call::Submit),
    /// Fetch and verify receipts
    #[command(subcommand)]
    Receipt(receipt::Command),
    /// Print verified transactions as they commit, one JSON object a line
    Watch(watch::Options),
    /// Keep a SQLite database of every transaction, every change and the current state
    Mirror(mirror::Options),
    /// Serve calls, queries and receipts over HTTP, for curl and for other languages
    Gateway(gateway::Options),
    /// Propose and vote on changes to the service
    #[command(subcommand)]
    Gov(gov::Command),
    /// Write, check and try a stored procedure, or list those installed
    #[command(subcommand)]
    Module(module::Command),
    /// Read and check a replica's data folder
    #[command(subcommand)]
    Ledger(ledger::Command),
    /// Check receipts against ledgers, and name who cheated
    Audit(audit::Options),
    /// Judge proofs, demand ledgers, and keep the record of penalties
    #[command(subcommand)]
    Enforcer(enforcer::Command),
    /// Carry on with new replicas after a lost quorum or a fork
    #[command(subcommand)]
    Successor(successor::Command),
    /// Measure SmallBank's throughput and latency
    Bench(bench::Options),
    /// Print a shell's completions
    Completions { shell: clap_complete::Shell },
}

/// Runs the command that the process was started with.
pub fn main() -> ExitCode {
    // A broken invariant must end the process, whichever thread or task finds it.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        // The report blocks if nobody reads stderr.
        replica::after_grace(|| std::process::abort());
        logging::flush();
        report(panic);
        std::process::abort()
    }));
    let cli = Cli::parse();
    // SAFETY: this is the first thing that the process does, and no thread has been started yet.
    let given = unsafe { secrets::guard(cli.passphrase_file) };
    logging::start(matches!(cli.command, Command::Replica(_) | Command::Gateway(_)), cli.log_json);
    let printer = Printer::new(cli.json);
    let outcome = actix::System::new().block_on(dispatch(cli.command, given, &printer));
    logging::flush();
    let exit = outcome.unwrap_or_else(|failure| printer.fail(failure));
    ExitCode::from(exit as u8)
}

async fn dispatch(
    command: Command,
    given: secrets::Given,
    printer: &Printer,
) -> Result<Exit, Failure> {
    match command {
        Command::Demo => demo::run(printer).await,
        Command::Local(command) => local::run(command, printer).await,
        Command::Replica(command) => replica::run(command, printer).await,
        Command::Key(command) => key::run(command, given, printer),
        Command::Genesis(command) => genesis::run(command, printer),
        Command::Status(options) => status::run(options, printer).await,
        Command::Call(options) => call::call(options, printer).await,
        Command::Query(options) => query::run(options, printer).await,
        Command::Submit(options) => call::submit(options, printer).await,
        Command::Receipt(command) => receipt::run(command, printer).await,
        Command::Watch(options) => watch::run(options, printer).await,
        Command::Mirror(options) => mirror::run(options, printer).await,
        Command::Gateway(options) => gateway::run(options, printer).await,
        Command::Gov(command) => gov::run(command, printer).await,
        Command::Module(command) => module::run(command, printer).await,
        Command::Ledger(command) => ledger::run(command, printer),
        Command::Audit(options) => audit::run(options, printer).await,
        Command::Enforcer(command) => enforcer::run(command, printer).await,
        Command::Successor(command) => successor::run(command, printer),
        Command::Bench(options) => bench::run(options, printer).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "iaccf", &mut script);
            std::io::stdout().write_all(&script)?;
            Ok(Exit::Done)
        }
    }
}
