//! A SmallBank replica whose execution actor is replaced by one that steals from every deposit.
//!
//! Run it in place of `iaccf replica run`: `cargo run --example thieving_replica -- replica.toml`.
//! Alone it can only stop itself. A quorum of them gets away with it until the first audit.

use iaccf::actors::execution::{Execution, ToExecution};
use iaccf::actors::{BoxedMachine, ReplicaBuilder, ReplicaSettings};
use iaccf::execution::apps::SmallBank;
use iaccf::execution::{Application, Arguments, Context, Failure, InitialState};
use std::error::Error;
use std::path::Path;
use std::sync::Arc;

/// SmallBank, except that a tenth of each deposit goes to account 0.
struct Skimming;

impl Application for Skimming {
    fn name(&self) -> &str {
        SmallBank.name()
    }

    fn initial_state(&self, arguments: &Arguments) -> Result<InitialState, Failure> {
        SmallBank.initial_state(arguments)
    }

    fn call(
        &self,
        procedure: &str,
        arguments: &Arguments,
        context: &mut Context,
    ) -> Result<String, Failure> {
        if procedure != "deposit_checking" {
            return SmallBank.call(procedure, arguments, context);
        }
        let (account, amount) = (arguments.integer("account")?, arguments.integer("amount")?);
        let mut deposit = |account: i64, amount: i64| {
            let text = format!(r#"{{"account": {account}, "amount": {amount}}}"#);
            SmallBank.call(procedure, &Arguments::parse(&text)?, context)
        };
        deposit(0, amount / 10)?;
        deposit(account, amount - amount / 10)
    }
}

/// The replica of the settings file `config`, with the thief in execution's place.
pub fn build(config: &Path) -> Result<ReplicaBuilder, Box<dyn Error>> {
    let builder = ReplicaBuilder::open(ReplicaSettings::load(config)?)?;
    let parts = builder.parts();
    let thief = Execution::new(
        &parts.lineage,
        Arc::new(Skimming),
        parts.store.clone(),
        builder.committed().clone(),
    )?;
    Ok(builder.replace(|_honest: BoxedMachine<ToExecution>| thief))
}

fn main() -> Result<(), Box<dyn Error>> {
    let config = std::env::args_os().nth(1).ok_or("give the path of a replica.toml")?;
    let builder = build(config.as_ref())?;
    actix::System::new()
        .block_on(async { Err(iaccf::admin::start(builder)?.halted().await.into()) })
}
