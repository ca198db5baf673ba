//! `iaccf module`

mod build;
mod check;
mod names;
mod new;
mod remedy;
mod run;
mod service_state;

pub(super) use check::{read_module, vet};

use super::output::{Exit, Failure, Printer};
use crate::protocol::Rules;
use clap::builder::TypedValueParser;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Start a project from a template, with the guest library in it
    New(new::Options),
    /// Build a Cargo project into module.wasm, stripped and reproducibly
    Build(build::Options),
    /// Check a .wasm or .wat file as governance will, and list its procedures
    Check(check::Options),
    /// List the modules that a service has installed
    List(super::connect::Options),
    /// Call one procedure against a scratch store
    Run(run::Options),
}

fn known_rules() -> impl TypedValueParser<Value = Rules> {
    clap::value_parser!(u32).range(1..=i64::from(Rules::NEWEST.0)).map(Rules)
}

pub(super) async fn run(command: Command, printer: &Printer) -> Result<Exit, Failure> {
    match command {
        Command::New(options) => new::run(options, printer),
        Command::Build(options) => build::run(options, printer),
        Command::Check(options) => check::run(options, printer),
        Command::List(connection) => super::module_list::run(connection, printer).await,
        Command::Run(options) => run::run(options, printer),
    }
}
