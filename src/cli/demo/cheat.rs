//! The paper's story. The cheats are ordinary replicas whose operators put back old data.

use super::stage::Stage;
use super::{chapter, narrate};
use crate::audit::{Audit, Conclusion, Fact, OfflineLedger, Source, Workbench};
use crate::cli::output::{Failure, Printer};
use crate::files;
use serde_json::json;
use std::path::Path;

const REPLICAS: std::ops::Range<u16> = 0..5;

fn copy_folder(from: &Path, to: &Path) -> std::io::Result<()> {
    std::fs::create_dir_all(to)?;
    for entry in std::fs::read_dir(from)? {
        let entry = entry?;
        let target = to.join(entry.file_name());
        if entry.file_type()?.is_dir() {
            copy_folder(&entry.path(), &target)?
        } else {
            std::fs::copy(entry.path(), target).map(drop)?
        }
    }
    Ok(())
}

/// Stops every replica, lets `meddle` at its data and its backup, and starts them all again.
async fn restart_all(
    stage: &mut Stage,
    meddle: impl Fn(&Path, &Path) -> std::io::Result<()>,
) -> Result<(), Failure> {
    stage.stop_all().await?;
    for number in REPLICAS {
        meddle(
            &stage.path(&format!("replica-{number}/data")),
            &stage.path(&format!("backup-{number}")),
        )?;
        stage.start(number)?;
    }
    // A client that remembered the deposit would ask to be ordered after it.
    stage.reconnect()
}

pub(super) async fn tell(stage: &mut Stage, printer: &Printer) -> Result<(), Failure> {
    chapter(printer, "6. Every member colludes. They copy their data, and then take a deposit.");
    restart_all(stage, copy_folder).await?;
    let deposit = narrate(
        stage,
        printer,
        "smallbank.deposit_checking",
        json!({ "account": 7, "amount": 1_000_000 }),
    )
    .await?;
    printer.say("   They all restore the old copy, and deny that the deposit ever happened:");
    restart_all(stage, |data, backup| {
        std::fs::remove_dir_all(data).and_then(|()| copy_folder(backup, data))
    })
    .await?;
    let mut denial = narrate(stage, printer, "smallbank.balance", json!({ "account": 7 })).await?;
    while denial.header.reference().rank()
        < deposit.commit.certified(&deposit.header).reference().rank()
    {
        denial = stage.client.call("smallbank.balance", r#"{"account": 7}"#).await?.receipt();
    }
    stage.stop_all().await?;

    chapter(printer, "7. The client has both receipts audited against the replicas' own ledgers.");
    let genesis = stage.genesis()?;
    let bench = Workbench::new(&genesis)?;
    let facts =
        [Fact::of_receipt(&deposit, &genesis)?, Fact::of_receipt(&denial, &genesis)?].concat();
    let open = |number| {
        OfflineLedger::open(&stage.path(&format!("replica-{number}/data")), Some(&genesis))
            .map(|folder| Box::new(folder) as Box<dyn Source>)
    };
    let sources = REPLICAS.map(open).collect::<Result<_, _>>()?;
    let Conclusion::Misbehaviour(proof) =
        (Audit { bench: &bench, facts, sources, from_checkpoint: None, progress: &|_, _| {} })
            .run()?
            .conclusion
    else {
        return Err(Failure::error("the audit found no misbehaviour"));
    };
    proof.verdict.lines().iter().for_each(|line| printer.say(format!("   {line}")));

    chapter(printer, "8. The enforcer checks the proof, with nothing but the genesis.");
    let path = stage.path("proof.json");
    files::write_with(&path, |file| std::io::copy(&mut proof.reader(), file).map(drop))?;
    let members: Vec<String> = crate::cli::enforcer::verify(&path, &genesis)?
        .blamed
        .into_iter()
        .map(|blame| blame.member)
        .collect();
    printer.say(format!(
        "   The proof has {} bytes, and is upheld against {}.",
        std::fs::metadata(&path)?.len(),
        members.join(", ")
    ));
    Ok(())
}
