//! What `audit` and `enforcer demand` both take: receipts, and sources of chains.

use super::connect::{self, Connected};
use super::forebears::{Forebears, Grievances, OldReceipt};
use super::output::{Failure, progress_bar};
use super::receipt::{read_receipt, refusal};
use crate::audit::{
    Audit, AuditError, AuditReport, Conclusion, Fact, LiveReplica, OfflineLedger, Package, Source,
    Workbench,
};
use crate::client::Client;
use crate::files;
use crate::protocol::{Lineage, SeqNo};
use std::path::{Path, PathBuf};
use std::time::Duration;
use tokio::runtime::Handle;

const SURVEY_PATIENCE: Duration = Duration::from_secs(3);

#[derive(clap::Args, Clone)]
#[group(required = true, multiple = true)]
pub(super) struct Evidence {
    /// Receipts that the ledger must explain
    #[arg(value_name = "RECEIPT")]
    pub receipts: Vec<PathBuf>,
    /// A replica's data folder; once for each
    #[arg(long, value_name = "DIR")]
    data: Vec<PathBuf>,
    /// A package that answered an enforcer's demand; once for each
    #[arg(long, value_name = "FILE")]
    package: Vec<PathBuf>,
    /// Ask the live replicas of this client profile
    #[arg(long, value_name = "FILE")]
    profile: Option<PathBuf>,
}

/// Connects to the service of `lineage`, and waits until its replicas have answered or failed.
pub(super) async fn connect_to(
    profile: &Path,
    key: Option<PathBuf>,
    lineage: &Lineage,
) -> Result<Connected, Failure> {
    let client = connect::Options { profile: profile.to_owned(), key, timeout: None }.connect()?;
    connect::require_service(profile, &client.survey(SURVEY_PATIENCE).await.lineage, lineage)?;
    Ok(client)
}

impl Evidence {
    /// The facts in the receipts, each of which a quorum must have signed, and the receipts of earlier
    /// services.
    pub fn facts(&self, lineage: &Lineage) -> Result<(Vec<Fact>, Vec<OldReceipt>), Failure> {
        let (mut facts, mut older) = (Vec::new(), Vec::new());
        for path in &self.receipts {
            let receipt = read_receipt(path, lineage)?;
            match lineage.descent_after(receipt.founders()) {
                Some(descent) => older.push(OldReceipt::new(path, &receipt, descent)?),
                None => facts.extend(
                    Fact::of_receipt(&receipt, lineage).map_err(|reason| refusal(path, reason))?,
                ),
            }
        }
        Ok((facts, older))
    }

    /// Connects to the live replicas, if a profile was given.
    pub async fn connect(
        &self,
        key: Option<PathBuf>,
        lineage: &Lineage,
    ) -> Result<Option<Connected>, Failure> {
        match &self.profile {
            Some(profile) => connect_to(profile, key, lineage).await.map(Some),
            None => Ok(None),
        }
    }

    /// Audits `facts` against the sources. It blocks, so it must not run on the runtime's thread.
    pub fn audit(
        &self,
        bench: &Workbench,
        (facts, older): (Vec<Fact>, Vec<OldReceipt>),
        live: Option<Client>,
        from_checkpoint: Option<SeqNo>,
    ) -> Result<(AuditReport, Grievances), Failure> {
        let folder = |path: &Path| {
            Ok(Box::new(OfflineLedger::open(path, Some(&bench.lineage))?) as Box<dyn Source>)
        };
        let package = |path: &Path| {
            let package =
                Package::read(path.display().to_string(), files::open_records(path)?, bench)?;
            Ok::<_, AuditError>(Box::new(package) as Box<dyn Source>)
        };
        let folders = self.data.iter().map(|path| (path, folder(path)));
        let (mut sources, mut unreadable) = (Vec::new(), Vec::new());
        for (path, opened) in folders.chain(self.package.iter().map(|path| (path, package(path)))) {
            match opened {
                Ok(source) => sources.push(source),
                Err(reason) => {
                    unreadable.push(format!("{} was passed over: {reason}", path.display()))
                }
            }
        }
        if let Some(client) = live {
            let replicas = LiveReplica::all(&client, &Handle::current(), bench)?;
            sources
                .extend(replicas.into_iter().map(|replica| Box::new(replica) as Box<dyn Source>));
        }
        if sources.is_empty() && !unreadable.is_empty() {
            return Err(Failure::error(unreadable.join(". ")));
        }
        let bar = progress_bar(0, "batches");
        let progress = |reached: SeqNo, end: SeqNo| {
            bar.update(|state| (state.set_len(end.0), state.set_pos(reached.0)).1)
        };
        let given = sources.len() + older.len();
        let mut forebears = Forebears::audit(bench, &older, &mut sources);
        let is_all_older = given > 0 && facts.is_empty() && sources.is_empty();
        let own = Audit { bench, facts, sources, from_checkpoint, progress: &progress };
        let mut report = forebears.gravest((!is_all_older).then(|| Ok(own.run()?)))?;
        if !self.package.is_empty()
            && matches!(report.conclusion, Conclusion::Consistent { batches: SeqNo(0), .. })
        {
            return Err(Failure::error(
                "nothing was audited, since a package holds no commit certificate for its chain; also give the receipt or the data folder that it was demanded for",
            ));
        }
        report.notes.extend(unreadable);
        Ok((report, forebears.grievances))
    }
}
