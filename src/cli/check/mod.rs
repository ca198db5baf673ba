//! `iaccf replica check`

mod ledger;

use super::output::{Exit, Failure, Printer};
use crate::actors::{ConnectionLimits, DataFolder, ReplicaSettings, StartError};
use crate::admin;
use crate::crypto::SecretKey;
use crate::data::Room;
use crate::disk::Folder;
use crate::ledger::Ledger;
use crate::net::{ConnectionError, Endpoint};
use crate::protocol::Lineage;
use serde::Serialize;
use std::io::Write as _;
use std::os::unix::fs::PermissionsExt as _;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

const LITTLE_ROOM: u64 = 1 << 30;

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Grade {
    Ok,
    Warning,
    Failed,
}

#[derive(Serialize)]
struct Finding {
    check: String,
    result: Grade,
    detail: String,
}

#[derive(Default, Serialize)]
struct Findings {
    checks: Vec<Finding>,
}

impl Findings {
    fn add(&mut self, check: &str, result: Grade, detail: impl ToString) {
        self.checks.push(Finding { check: check.into(), result, detail: detail.to_string() });
    }

    /// Records whether `attempt` worked, and passes on what it gave.
    fn attempt<T>(
        &mut self,
        check: &str,
        attempt: Result<T, impl ToString>,
        describe: impl FnOnce(&T) -> String,
    ) -> Option<T> {
        match &attempt {
            Ok(value) => self.add(check, Grade::Ok, describe(value)),
            Err(problem) => self.add(check, Grade::Failed, problem.to_string()),
        }
        attempt.ok()
    }
}

pub(super) async fn run(config: &Path, printer: &Printer) -> Result<Exit, Failure> {
    let mut findings = Findings::default();
    if let Some(settings) = findings
        .attempt("settings", ReplicaSettings::load(config), |_| config.display().to_string())
    {
        let identity = if DataFolder::at(&settings.data).retired_marker().exists() {
            Err(StartError::Retired(settings.data.clone()))
        } else {
            settings.identity().map_err(StartError::from)
        };
        let identity = findings.attempt("identity", identity, |(lineage, key)| {
            format!("key {} in service {}", key.public(), lineage.service())
        });
        for secret in std::iter::once(&settings.key).chain(&settings.key_passphrase_file) {
            if std::fs::metadata(secret).is_ok_and(|file| file.permissions().mode() & 0o077 != 0) {
                findings.add(
                    "key file",
                    Grade::Warning,
                    format!("others can read {}; run chmod 600 on it", secret.display()),
                );
            }
        }
        for (field, address) in [
            ("peer_listen", &settings.peer_listen),
            ("client_listen", &settings.client_listen),
            ("admin_listen", &settings.admin_listen),
        ] {
            findings
                .attempt(field, settings.listen(field, address), |_| format!("{address} is free"));
        }
        findings.attempt("admin access", admin::check(&settings), |()| settings.dashboard_url());
        if let Some((lineage, key)) = identity {
            let lineage = check_data(&settings, &lineage, &key, &mut findings).unwrap_or(lineage);
            check_descriptors(&settings, &lineage, &mut findings);
            check_peers(&settings, &lineage, &key, &mut findings).await;
        }
    }
    let line = |finding: &Finding| {
        format!(
            "{:7}  {}: {}",
            ["ok", "warning", "FAILED"][finding.result as usize],
            finding.check,
            finding.detail
        )
    };
    printer.show(&findings, findings.checks.iter().map(line))?;
    Ok(if findings.checks.iter().any(|finding| finding.result == Grade::Failed) {
        Exit::Error
    } else {
        Exit::Done
    })
}

/// Returns the configurations that the ledger knows.
fn check_data(
    settings: &ReplicaSettings,
    lineage: &Lineage,
    key: &SecretKey,
    findings: &mut Findings,
) -> Option<Lineage> {
    let data = DataFolder::at(&settings.data);
    let lock = || {
        data.check_runnable()?;
        data.check_state_format()?;
        Ok::<_, StartError>(crate::files::lock_folder(&settings.data)?)
    };
    let _lock = findings.attempt("data folder", lock(), |_| settings.data.display().to_string())?;
    let probe = || {
        let (mut file, started) = (tempfile::tempfile_in(&settings.data)?, Instant::now());
        file.write_all(&[0; 4096]).and_then(|()| file.sync_data())?;
        Ok::<_, std::io::Error>((started.elapsed(), Room::of(&data)?))
    };
    let (_, room) = findings.attempt("disk", probe(), |(sync, room)| {
        format!("{} MiB free; a sync took {:.1} ms", room.free >> 20, sync.as_secs_f64() * 1000.0)
    })?;
    if let Some(shortage) = room.shortage() {
        findings.add("disk", Grade::Warning, shortage);
    } else if room.free < LITTLE_ROOM && settings.cold.is_none() {
        findings.add("disk", Grade::Warning, "under 1 GiB is free, and the ledger only grows");
    }
    let cold = settings.cold_folder();
    let checked = ledger::check(&data, &cold, lineage, key.public());
    let (known, unread) = findings.attempt("ledger", checked, |(known, _)| {
        format!("in configuration {}", known.current().number)
    })?;
    // A replica starts and votes without it.
    if settings.cold.is_some() || unread.is_some() {
        let [log, folder] = [&data.ledger(), &cold].map(|path| Arc::new(Folder::read_only(path)));
        match Ledger::check_cold_folder(log, folder).err().or(unread.map(|away| away.to_string())) {
            Some(trouble) => findings.add("cold folder", Grade::Warning, trouble),
            None => findings.add("cold folder", Grade::Ok, cold.display()),
        }
    }
    Some(known)
}

fn check_descriptors(settings: &ReplicaSettings, lineage: &Lineage, findings: &mut Findings) {
    super::replica::raise_descriptor_limit();
    let replicas = lineage.current().configuration.replicas.len();
    let limits = ConnectionLimits::affordable(settings.max_clients, replicas);
    let (grade, detail) = match limits.map(|limits| limits.shortage()) {
        Ok(None) => (Grade::Ok, format!("enough for {} clients", settings.max_clients)),
        Ok(Some(shortage)) => (Grade::Warning, shortage),
        Err(problem) => (Grade::Failed, problem),
    };
    findings.add("descriptors", grade, detail);
}

async fn check_peers(
    settings: &ReplicaSettings,
    lineage: &Lineage,
    key: &SecretKey,
    findings: &mut Findings,
) {
    // Not our own key: that would displace the links of a replica that is running after all.
    let endpoint = Endpoint::new(&SecretKey::generate(), *lineage.service());
    let others = lineage
        .current()
        .configuration
        .replicas
        .iter()
        .filter(|replica| replica.key != key.public());
    let contacts = others.map(|replica| {
        (format!("peer {}", replica.name), replica.peer_address.clone(), Some(replica.key))
    });
    let joins = settings
        .join
        .iter()
        .filter(|_| lineage.replica(&key.public()).is_none())
        .map(|address| ("join".into(), address.clone(), None));
    let probe = |(name, address, pinned): (String, String, _)| {
        let endpoint = endpoint.clone();
        tokio::spawn(
            async move { (endpoint.connect(&address, pinned).await.map(drop), name, address) },
        )
    };
    for probe in contacts.chain(joins).map(probe).collect::<Vec<_>>() {
        match probe.await {
            Ok((Ok(()), name, address)) => {
                findings.add(&name, Grade::Ok, format!("answers at {address}"))
            }
            // Somebody has to start first.
            Ok((
                Err(problem @ (ConnectionError::Io(_) | ConnectionError::Silent)),
                name,
                address,
            )) => findings.add(&name, Grade::Warning, format!("no answer at {address}: {problem}")),
            Ok((Err(problem), name, address)) => {
                findings.add(&name, Grade::Failed, format!("at {address}, {problem}"))
            }
            Err(problem) => findings.add("peers", Grade::Failed, problem),
        }
    }
}
