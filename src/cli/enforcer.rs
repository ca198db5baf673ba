//! `iaccf enforcer`

use super::evidence::{Evidence, connect_to};
use super::output::{Exit, Failure, Printer};
use super::successor::schism_lines;
use crate::audit::{
    AuditError, Case, CaseKind, Docket, Fact, LiveReplica, OfflineLedger, Response, Source as _,
    Verdict, Workbench, shows_rivals, verify_proof_from, verify_schism, write_package_as,
};
use crate::crypto::Digest;
use crate::files;
use crate::protocol::{Demand, Lineage};
use serde_json::json;
use std::panic::resume_unwind;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{Duration, SystemTime};
use tempfile::NamedTempFile;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Check a proof offline
    Verify {
        proof: PathBuf,
        #[arg(long, value_name = "FILE")]
        genesis: PathBuf,
    },
    /// Judge a proof and record the case; a bad proof counts against its auditor
    File {
        proof: PathBuf,
        /// Who filed it
        #[arg(long, value_name = "NAME")]
        auditor: String,
        #[command(flatten)]
        office: Office,
    },
    /// Demand the chain that an audit of this evidence lacks, from those who opened it
    Demand {
        #[command(flatten)]
        evidence: Evidence,
        /// The enforcer's private key, or the .pub file or fingerprint of one in ssh-agent
        #[arg(long, value_name = "FILE")]
        key: PathBuf,
        /// Demand this batch, which an undecided audit named
        #[arg(long, value_name = "ID")]
        batch: Option<Digest>,
        /// How long they have
        #[arg(long, value_name = "SECONDS", default_value = "604800", value_parser = super::connect::seconds)]
        deadline: Duration,
        #[arg(long, value_name = "FILE", default_value = "demand.json")]
        out: PathBuf,
        #[command(flatten)]
        office: Office,
    },
    /// Ask the running replicas to answer a demand
    Collect {
        case: Digest,
        #[arg(long, value_name = "FILE")]
        profile: PathBuf,
        /// Connect with this key, not the profile's
        #[arg(long, value_name = "FILE")]
        key: Option<PathBuf>,
        #[command(flatten)]
        office: Office,
    },
    /// As a member, answer a demand from your replica's data folder
    Answer(Answer),
    /// Take a member's package as its answer
    Accept {
        package: PathBuf,
        #[command(flatten)]
        office: Office,
    },
    /// Find who defaulted on a demand whose deadline has passed
    Close {
        case: Digest,
        #[command(flatten)]
        office: Office,
    },
    /// List the cases, and the penalties by member
    Record(Office),
}

#[derive(clap::Args)]
pub(super) struct Office {
    /// The enforcer's folder of cases
    #[arg(long, default_value = "iaccf-enforcer")]
    dir: PathBuf,
    /// Needed only the first time; the folder keeps a copy
    #[arg(long, value_name = "FILE")]
    genesis: Option<PathBuf>,
    /// The genesis is read once, since it may come from a pipe.
    #[arg(skip)]
    read: std::sync::OnceLock<Lineage>,
}

#[derive(clap::Args)]
pub(super) struct Answer {
    demand: PathBuf,
    #[arg(long, value_name = "FILE")]
    genesis: PathBuf,
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    /// The member's key, which may be in ssh-agent, or the replica's
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// Which replica to answer for, if the member runs several or has a new key
    #[arg(long, value_name = "NAME")]
    replica: Option<String>,
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
}

fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}

impl Office {
    fn lineage(&self) -> Result<Lineage, Failure> {
        if let Some(lineage) = self.read.get() {
            return Ok(lineage.clone());
        }
        let lineage =
            files::read_genesis(self.genesis.as_ref().unwrap_or(&self.dir.join("genesis.json")))?;
        Ok(self.read.get_or_init(|| lineage).clone())
    }

    fn open(&self) -> Result<Docket, Failure> {
        Ok(Docket::open(&self.dir, Workbench::new(&self.lineage()?)?)?)
    }

    fn wait(&self, lineage: &Lineage) -> Result<Docket, AuditError> {
        Docket::open_when_free(&self.dir, Workbench::new(lineage)?)
    }
}

pub(super) async fn run(command: Command, printer: &Printer) -> Result<Exit, Failure> {
    let case = match command {
        Command::Verify { proof, genesis } => {
            let (lineage, mut reader) =
                (files::read_genesis(&genesis)?, files::open_records(&proof)?);
            let holds = std::iter::once("The proof holds.".to_owned());
            if shows_rivals(&mut reader)? {
                let schism =
                    verify_schism(reader, &lineage).map_err(|error| dismissal(&proof, error))?;
                let (document, lines) = schism_lines(&schism);
                return printer.show(&document, holds.chain(lines));
            }
            let verdict = verify_proof_from(reader, &Workbench::new(&lineage)?);
            let verdict = verdict.map_err(|error| dismissal(&proof, error))?;
            return printer.show(&verdict, holds.chain(verdict.lines()));
        }
        Command::Answer(options) => return answer(options, printer),
        Command::Record(office) => return record(&office.open()?, printer),
        Command::File { proof, auditor, office } => {
            office.open()?.file_proof(&proof, &auditor, now())?
        }
        Command::Demand { evidence, key, batch, deadline, out, office } => {
            files::check_output(&out, files::Kind::Demand)?;
            let fact = choose(evidence, batch, &office.lineage()?).await?;
            // Before the docket is locked, since a passphrase may be long in coming.
            let key = files::read_signer(&key)?;
            let case = office.open()?.demand_as(
                &fact,
                &key,
                now() + deadline.as_millis() as u64,
                now(),
            )?;
            if let CaseKind::Demand { demand, .. } = &case.kind {
                printer.kept(files::save_json(&out, files::Kind::Demand, demand)?);
                printer.note(format!("Send {} to each member named below.", out.display()));
            }
            case
        }
        Command::Collect { case, profile, key, office } => {
            collect(case, connect_to(&profile, key, &office.lineage()?).await?, office, *printer)
                .await?
        }
        Command::Accept { package, office } => {
            let (case, kept) = office.open()?.accept(&package, now())?;
            printer.note(format!("The package is kept as {}.", kept.display()));
            if Docket::is_false_package(&kept) {
                printer.note("It does not match the demand. If its member's key signed it, a true one that comes in time still counts.");
                return printer.show(&summary(&case), describe(&case)).map(|_| Exit::DoesNotVerify);
            }
            case
        }
        Command::Close { case, office } => office.open()?.close(&case, now())?,
    };
    printer.show(&summary(&case), describe(&case))?;
    Ok(match &case.kind {
        CaseKind::Dismissed { .. } => Exit::DoesNotVerify,
        CaseKind::Demand { responses, .. }
            if responses.iter().any(|(_, response)| response.is_default()) =>
        {
            Exit::DoesNotVerify
        }
        _ => Exit::Done,
    })
}

/// The certificate of `batch`; or that of the earliest configuration which the sources do not explain;
/// or, if they explain all, the highest.
async fn choose(
    evidence: Evidence,
    batch: Option<Digest>,
    lineage: &Lineage,
) -> Result<Fact, Failure> {
    let is_wanted = |fact: &Fact| batch.is_none_or(|id| fact.batch().id == id);
    let (facts, older) = evidence.facts(lineage)?;
    if !older.is_empty() {
        return Err(Failure::error(
            "a receipt is from an earlier service; for a demand on its replicas, use that service's own genesis, and another --dir",
        ));
    }
    let highest =
        facts.iter().filter(|fact| is_wanted(fact)).max_by_key(|fact| fact.order()).cloned();
    if let Some(named) = highest.clone().filter(|_| batch.is_some()) {
        return Ok(named);
    }
    let (bench, connected) = (Workbench::new(lineage)?, evidence.connect(None, lineage).await?);
    let live = connected.as_ref().map(|connected| connected.client.clone());
    let (report, _) =
        tokio::task::spawn_blocking(move || evidence.audit(&bench, (facts, older), live, None))
            .await??;
    report
        .owed
        .map(|fact| *fact)
        .filter(|fact| fact.is_of(lineage) && is_wanted(fact))
        .or(highest)
        .ok_or_else(|| {
            Failure::error(
                "no receipt holds a certificate for that batch, and no source lacks its chain",
            )
        })
}

pub(super) fn verify(proof: &Path, lineage: &Lineage) -> Result<Verdict, Failure> {
    verify_proof_from(files::open_records(proof)?, &Workbench::new(lineage)?)
        .map_err(|error| dismissal(proof, error))
}

fn dismissal(proof: &Path, error: AuditError) -> Failure {
    match error {
        AuditError::Unsound(reason) => Failure::does_not_verify(format!(
            "{} does not hold, and blames nobody: {reason}",
            proof.display()
        )),
        other => other.into(),
    }
}

/// Asks all the openers at once, and holds the docket only to record an answer. So one that stalls
/// costs no other its time.
async fn collect(
    id: Digest,
    connected: super::connect::Connected,
    office: Office,
    printer: Printer,
) -> Result<Case, Failure> {
    let (case, bench) = (office.open()?.case(&id)?, Workbench::new(&office.lineage()?)?);
    let replicas = LiveReplica::all(&connected, &tokio::runtime::Handle::current(), &bench)?;
    let work = move || {
        let (founding, turn) = (office.lineage()?, Mutex::new(()));
        let ask = |mut replica: LiveReplica| {
            let kept = case.fetch_answer(&mut replica, &founding).and_then(|answer| {
                let (arrived, _turn) = (now(), turn.lock());
                let accept =
                    |file: NamedTempFile| office.wait(&founding)?.accept(file.path(), arrived);
                answer.map(accept).transpose()
            });
            let name = replica.name();
            match kept {
                Ok(None) => {}
                Ok(Some((_, kept))) => {
                    printer.note(format!("The package of {name} is kept as {}.", kept.display()))
                }
                Err(AuditError::Unsound(reason)) => {
                    printer.note(format!("{name} gave no answer: {reason}"))
                }
                Err(local) => return Err(local),
            }
            Ok(())
        };
        std::thread::scope(|scope| {
            let asking: Vec<_> = replicas.into_iter().map(|it| scope.spawn(|| ask(it))).collect();
            asking
                .into_iter()
                .try_for_each(|thread| thread.join().unwrap_or_else(|panic| resume_unwind(panic)))
        })?;
        Ok(office.wait(&founding)?.case(&id)?)
    };
    tokio::task::spawn_blocking(work).await?
}

fn answer(options: Answer, printer: &Printer) -> Result<Exit, Failure> {
    let (founding, key) =
        (files::read_genesis(&options.genesis)?, files::read_signer(&options.key)?);
    let demand: Demand = files::read_with_handovers(&options.demand, &founding)?;
    let lineage = demand.verify(&founding).map_err(|reason| {
        Failure::does_not_verify(format!("the demand does not verify: {reason}"))
    })?;
    let openers = demand
        .terms
        .openings
        .signers()
        .filter_map(|id| Some((id, lineage.current().configuration.replica(id).ok()?)));
    let ours = openers.filter(|(_, replica)| {
        options
            .replica
            .as_ref()
            .map_or([replica.key, replica.endorsement.member].contains(&key.public()), |name| {
                *name == replica.name
            })
    });
    let [(id, replica)] = ours.collect::<Vec<_>>()[..] else {
        return Err(Failure::error(
            "this key does not stand for exactly one of the replicas asked; check --key, or name one with --replica",
        ));
    };
    let source = OfflineLedger::open(&options.data, Some(&lineage))?;
    let mut unsigned = None;
    let saved = files::save(&options.out, files::Kind::Package, |file| {
        write_package_as(&demand, &source, id, &key, file).map_err(|reason| {
            if let AuditError::Signing(error) = &reason {
                unsigned = Some(Failure::error(error));
            }
            std::io::Error::other(format!("{}: {reason}", options.data.display()))
        })
    });
    printer.kept(saved.map_err(|error| unsigned.unwrap_or_else(|| error.into()))?);
    printer.show(
        &json!({ "case": demand.digest(), "replica": replica.name }),
        [format!(
            "Wrote the package of {} for enforcer {}. Send it {}.",
            replica.name,
            demand.terms.enforcer,
            options.out.display()
        )],
    )
}

fn record(docket: &Docket, printer: &Printer) -> Result<Exit, Failure> {
    let (cases, standings) = (docket.cases()?, docket.standings()?);
    let mut lines: Vec<String> = cases.iter().flat_map(describe).collect();
    lines.push(if standings.is_empty() { "No penalties." } else { "Penalties:" }.into());
    for standing in &standings {
        lines.push(format!(
            "  {} ({}): {}",
            standing.name,
            if standing.key.is_some() { "member" } else { "auditor" },
            standing.penalties.len()
        ));
        lines.extend(
            standing
                .penalties
                .iter()
                .map(|penalty| format!("    case {:.16}: {}", penalty.case, penalty.cause)),
        );
    }
    printer.show(
        &json!({ "cases": cases.iter().map(summary).collect::<Vec<_>>(), "penalties": standings }),
        lines,
    )
}

fn summary(case: &Case) -> serde_json::Value {
    match &case.kind {
        CaseKind::Upheld { auditor, verdict } => {
            json!({ "case": case.id, "state": "upheld", "auditor": auditor, "blamed": verdict.blamed })
        }
        CaseKind::TwoSuccessors { auditor, schism } => {
            json!({ "case": case.id, "state": "upheld", "auditor": auditor, "blamed": schism_lines(schism).0["blamed"] })
        }
        CaseKind::Dismissed { auditor, reason } => {
            json!({ "case": case.id, "state": "dismissed", "auditor": auditor, "reason": reason })
        }
        CaseKind::Demand { demand, responses } => {
            let open = responses.iter().any(|(_, response)| *response == Response::Awaited);
            let responses: Vec<_> = responses.iter().map(|(opener, response)| json!({ "replica": opener.replica, "member": opener.member, "response": response })).collect();
            json!({ "case": case.id, "state": if open { "open" } else { "closed" }, "deadline": demand.terms.deadline, "responses": responses })
        }
    }
}

fn describe(case: &Case) -> Vec<String> {
    let (heading, details) = match &case.kind {
        CaseKind::Upheld { auditor, verdict } => {
            (format!("the proof of {auditor} is upheld"), verdict.lines())
        }
        CaseKind::TwoSuccessors { auditor, schism } => {
            (format!("the proof of {auditor} is upheld"), schism_lines(schism).1)
        }
        CaseKind::Dismissed { auditor, reason } => {
            (format!("the proof of {auditor} is dismissed"), vec![reason.clone()])
        }
        CaseKind::Demand { demand, responses } => (
            format!("a demand for batch {}", demand.terms.batch.seq),
            responses
                .iter()
                .map(|(opener, response)| {
                    format!("{}, run by {}: {response}", opener.replica, opener.member)
                })
                .collect(),
        ),
    };
    std::iter::once(format!("Case {}: {heading}", case.id))
        .chain(details.into_iter().map(|line| format!("  {line}")))
        .collect()
}
