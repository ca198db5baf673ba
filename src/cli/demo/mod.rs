//! `iaccf demo`

mod cheat;
mod stage;

use super::output::{Exit, Failure, Printer};
use super::receipt::verify_file;
use crate::execution::governance::{Action, ProposalState, ProposalSummary};
use crate::files;
use crate::protocol::{Receipt, Reply};
use serde_json::json;
use stage::Stage;
use std::time::{Duration, Instant};

const TIME_LIMIT: Duration = Duration::from_secs(28);

pub(super) async fn run(printer: &Printer) -> Result<Exit, Failure> {
    let stop = super::replica::stop_signal()?;
    let mut stage = Stage::set_up()?;
    let ending = tokio::select! {
        ending = tokio::time::timeout(TIME_LIMIT, tell(&mut stage, printer)) => ending.unwrap_or_else(|_| Err(Failure::error("the demo took too long; is this machine very busy?"))),
        () = stop => Err(Failure::error("interrupted")),
    };
    stage.stop_all().await?;
    ending?;
    printer.show(
        &json!({ "demo": "done" }),
        [
            String::new(),
            "That is all. `iaccf local up` starts a service to try for yourself.".into(),
        ],
    )
}

async fn tell(stage: &mut Stage, printer: &Printer) -> Result<(), Failure> {
    printer.say("1. Four members each start a replica. Any one of them may fail or lie.");
    for number in 0..4 {
        printer.say(format!("   replica-{number} is process {}", stage.start(number)?));
    }
    receipts(stage, printer).await?;
    failover(stage, printer).await?;
    fifth_replica(stage, printer).await?;
    cheat::tell(stage, printer).await
}

fn chapter(printer: &Printer, heading: &str) {
    printer.say("");
    printer.say(heading);
}

async fn narrate(
    stage: &Stage,
    printer: &Printer,
    procedure: &str,
    arguments: serde_json::Value,
) -> Result<Receipt, Failure> {
    let receipt = stage.client.call(procedure, &arguments.to_string()).await?.receipt();
    printer.say(format!(
        "   index {}: {}",
        receipt.index,
        crate::protocol::DecodedTransaction::new(receipt.index, &receipt.transaction)
    ));
    Ok(receipt)
}

async fn receipts(stage: &Stage, printer: &Printer) -> Result<(), Failure> {
    chapter(printer, "2. A client moves money. Every answer comes with a receipt, even a refusal.");
    for (from, to, amount) in [(0, 1, 250), (1, 2, 400), (0, 2, 5000)] {
        narrate(
            stage,
            printer,
            "smallbank.send_payment",
            json!({ "from": from, "to": to, "amount": amount }),
        )
        .await?;
    }
    let mut receipt = narrate(stage, printer, "smallbank.balance", json!({ "account": 2 })).await?;

    chapter(printer, "3. The last receipt, checked offline with nothing but the genesis.");
    let (path, genesis) = (stage.path("receipt.json"), stage.genesis()?);
    files::write_json(&path, &receipt)?;
    let verified = verify_file(&path, &genesis)?;
    printer.say(format!(
        "   batch {} in view {}, transactions root {:.16}...",
        receipt.header.seq, receipt.header.view, receipt.header.transactions_root
    ));
    for (name, opening) in verified.signers.iter().zip(&receipt.commit.openings.0) {
        printer.say(format!(
            "   {name}: signature {:.16}..., nonce {:.16}...",
            opening.signature, opening.nonce
        ));
    }
    printer.say(format!("   It verifies: {}", verified.transaction));
    receipt.transaction.outcome.reply = Reply::Result(r#"{"balance":1000000}"#.into());
    let refusal = receipt
        .verify(&genesis)
        .err()
        .ok_or_else(|| Failure::error("a tampered receipt verified"))?;
    printer.say(format!("   A tampered copy, with a balance of 1000000, is refused: {refusal}."));
    Ok(())
}

async fn failover(stage: &mut Stage, printer: &Printer) -> Result<(), Failure> {
    let primary = stage.primary().await?;
    chapter(printer, &format!("4. The primary, replica-{primary}, is killed."));
    stage.kill(primary).await?;
    let killed = Instant::now();
    let receipt = narrate(
        stage,
        printer,
        "smallbank.send_payment",
        json!({ "from": 2, "to": 3, "amount": 100 }),
    )
    .await?;
    printer.say(format!(
        "   The others moved to view {} and answered after {:.1} s.",
        receipt.header.view,
        killed.elapsed().as_secs_f64()
    ));
    stage.start(primary)?;
    stage.caught_up(primary, receipt.index).await?;
    printer.say(format!("   replica-{primary} is started again, and catches up by itself."));
    Ok(())
}

async fn fifth_replica(stage: &mut Stage, printer: &Printer) -> Result<(), Failure> {
    chapter(printer, "5. The members vote a fifth replica in, while the service runs.");
    let (member, replica) = stage.prepare_newcomer(4)?;
    stage.start(4)?;
    let actions = [Action::AddMember(member), Action::AddReplica(replica)];
    let mut summary: ProposalSummary = stage
        .govern(
            0,
            "gov.propose",
            json!({ "configuration": stage.genesis()?.current().id, "actions": actions }),
        )
        .await?;
    printer.say(format!(
        "   member-0 proposes member-4 and replica-4; {} votes are needed.",
        summary.votes_needed
    ));
    for voter in 0..4 {
        if summary.state == ProposalState::Open {
            summary = stage
                .govern(voter, "gov.vote", json!({ "proposal": summary.proposal, "approve": true }))
                .await?;
            printer.say(format!("   member-{voter} votes yes: {}.", summary.state.as_str()));
        }
    }
    let receipt = narrate(stage, printer, "smallbank.balance", json!({ "account": 3 })).await?;
    stage.caught_up(4, receipt.index).await?;
    let epoch = receipt.verify(&stage.genesis()?)?;
    printer.say(format!(
        "   Receipts now need {} of {} replicas, and still verify from the genesis alone.",
        epoch.configuration.quorum(),
        epoch.configuration.replicas.len()
    ));
    Ok(())
}
