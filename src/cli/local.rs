//! `iaccf local`

use super::genesis::ServiceOptions;
use super::output::{Exit, Failure, Printer};
use super::{key, replica};
use crate::actors::ReplicaSettings;
use crate::client::Profile;
use crate::files::{self, FileError};
use crate::protocol::{Access, Member, Replica};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;
use tokio::io::AsyncReadExt as _;
use tokio::process::{Child, Command as Process};

const GATEWAY_OFFSET: u16 = 3;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Write the genesis, keys and settings of a service on loopback
    Init(Init),
    /// Run all its replicas and a signing gateway in the foreground, after `init` if the folder is new
    Up(Init),
}

#[derive(clap::Parser)]
pub(super) struct Init {
    #[arg(long, default_value = "iaccf-local")]
    pub dir: PathBuf,
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = clap::value_parser!(u16).range(1..=64))]
    pub replicas: u16,
    /// Replica i has this + 10i for peers, then one port for clients and one for its dashboard. The gateway has this + 3
    #[arg(long, value_name = "PORT", default_value_t = 7400, value_parser = clap::value_parser!(u16).range(1..=64_890))]
    pub base_port: u16,
    #[command(flatten)]
    pub service: ServiceOptions,
}

pub(super) async fn run(command: Command, printer: &Printer) -> Result<Exit, Failure> {
    match command {
        Command::Init(options) => {
            let (service, dir) = (init(&options)?, options.dir.display());
            let lines = [
                format!(
                    "Service {service} is set up in {dir}, with {} replicas.",
                    options.replicas
                ),
                format!("Start it with `iaccf local up --dir {dir}`."),
            ];
            printer.show(&json!({ "service": service, "dir": dir.to_string() }), lines)
        }
        Command::Up(options) => up(&options, printer).await,
    }
}

/// Writes the whole service, and returns its name.
pub(super) fn init(options: &Init) -> Result<crate::crypto::Digest, Failure> {
    let dir = &options.dir;
    if dir.join("genesis.json").exists() {
        return Err(FileError::Exists(dir.join("genesis.json")).into());
    }
    files::create_folder(dir)?;
    // Made apart and then moved in, so that bad options leave nothing half done.
    let staging = tempfile::tempdir_in(dir)?;
    let (mut members, mut replicas) = (Vec::new(), Vec::new());
    for number in 0..options.replicas {
        let member = key::create(&staging.path().join(format!("member-{number}.key")))?;
        replicas.push(add_replica(staging.path(), &member, number, options.base_port, Vec::new())?);
        members.push(Member { name: format!("member-{number}"), key: member.public() });
    }
    let genesis = options.service.genesis(
        members,
        replicas,
        None,
        Access { open: true, ..Access::default() },
    )?;
    key::create(&staging.path().join("client.key"))?;
    files::create_text(
        &staging.path().join("client.toml"),
        &toml::to_string(&Profile::new("genesis.json".into(), "client.key".into()))?,
    )?;
    let names = std::fs::read_dir(staging.path())?
        .map(|entry| entry.map(|entry| entry.file_name()))
        .collect::<Result<Vec<_>, _>>()?;
    if let Some(taken) = names.iter().map(|name| dir.join(name)).find(|path| path.exists()) {
        return Err(FileError::Exists(taken).into());
    }
    names.iter().try_for_each(|name| std::fs::rename(staging.path().join(name), dir.join(name)))?;
    files::create_text(&dir.join("genesis.json"), &files::pretty_json(&genesis))?;
    Ok(genesis.service())
}

/// Makes the folder of `replica-<number>`.
pub(super) fn add_replica(
    dir: &Path,
    member: &crate::crypto::SecretKey,
    number: u16,
    base_port: u16,
    join: Vec<String>,
) -> Result<Replica, Failure> {
    let (name, addresses) = (
        format!("replica-{number}"),
        [0, 1, 2].map(|offset| format!("127.0.0.1:{}", base_port + 10 * number + offset)),
    );
    let mut settings = ReplicaSettings::new("../genesis.json".into(), addresses.clone());
    settings.join = join;
    replica::create(
        &dir.join(&name),
        &member.clone().into(),
        &name,
        [&addresses[0], &addresses[1]],
        &settings,
    )
}

/// Starts the replica in `folder`, logging to `replica.log` there.
pub(super) fn spawn(folder: &Path) -> Result<Child, Failure> {
    let mut process = child(&folder.join("replica.log"))?;
    Ok(process.args(["replica", "run", "--config"]).arg(folder.join("replica.toml")).spawn()?)
}

/// Starts the gateway of the service in `dir`, and gives its URL once it listens.
async fn spawn_gateway(dir: &Path) -> Result<(Child, String), Failure> {
    // `--base-port` counts only for a new folder.
    let genesis = files::read_genesis(&dir.join("genesis.json"))?;
    let replicas = genesis.current().configuration.replicas.iter();
    let ports =
        replicas.filter_map(|replica| replica.peer_address.rsplit(':').next()?.parse().ok());
    let base_port: u16 = ports.min().ok_or_else(|| Failure::error("no replica has a port"))?;
    let (address, log) = (
        format!("127.0.0.1:{}", base_port.saturating_add(GATEWAY_OFFSET)),
        dir.join("gateway.log"),
    );
    let mut gateway = child(&log)?
        .args(["gateway", "--sign", "--listen", &address, "--profile"])
        .arg(dir.join("client.toml"))
        .stdout(Stdio::piped())
        .spawn()?;
    // Its only output says that it listens.
    if gateway.stdout.as_mut().expect("it is piped").read_u8().await.is_err() {
        return Err(Failure::error(format!("Its log ends: {}", last_line(&log))));
    }
    Ok((gateway, format!("http://{address}")))
}

/// This program again, logging to `log`. It never outlives this process.
fn child(log: &Path) -> Result<Process, Failure> {
    let log = std::fs::File::options().create(true).append(true).open(log)?;
    let mut process = Process::new(std::env::current_exe()?);
    process.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log).kill_on_drop(true);
    #[cfg(target_os = "linux")]
    // SAFETY: the closure makes one system call, and neither allocates nor locks.
    unsafe {
        process
            .pre_exec(|| Ok(rustix::process::set_parent_process_death_signal(Some(Signal::TERM))?))
    };
    Ok(process)
}

/// Why the replica in `folder` stopped, as far as its log says.
pub(super) fn last_words(folder: &Path) -> String {
    format!(
        "{} has stopped. Its log ends: {}",
        folder.display(),
        last_line(&folder.join("replica.log"))
    )
}

fn last_line(log: &Path) -> String {
    files::read_text(log).unwrap_or_default().lines().next_back().unwrap_or("(nothing)").into()
}

async fn up(options: &Init, printer: &Printer) -> Result<Exit, Failure> {
    let mut stop = std::pin::pin!(replica::stop_signal()?);
    if !options.dir.join("genesis.json").exists() {
        init(options)?;
    }
    let mut folders: Vec<PathBuf> =
        std::fs::read_dir(&options.dir)?.flatten().map(|entry| entry.path()).collect();
    folders.retain(|folder| {
        folder.join("replica.toml").exists() && !folder.join("data/retired").exists()
    });
    folders.sort_by_key(|folder| (folder.as_os_str().len(), folder.clone()));
    let (mut children, mut dashboards) = (Vec::new(), Vec::new());
    for folder in folders {
        let address = ReplicaSettings::load(&folder.join("replica.toml"))?.dashboard_url();
        let child = spawn(&folder)?;
        dashboards.push((
            folder.file_name().unwrap_or_default().to_string_lossy().into_owned(),
            address,
            child.id().unwrap_or_default(),
        ));
        children.push((folder, child));
    }
    // The replicas are of use without it.
    let (mut gateway, url) = spawn_gateway(&options.dir)
        .await
        .inspect_err(|failure| printer.warn(&[format!("there is no gateway. {}", failure.message)]))
        .ok()
        .unzip();
    let (profile, gateway_pid) =
        (options.dir.join("client.toml"), gateway.as_ref().and_then(Child::id));
    let serving = url.as_ref().zip(gateway_pid);
    let document: Vec<_> = dashboards
        .iter()
        .map(|(name, url, pid)| json!({ "name": name, "dashboard": url, "pid": pid }))
        .collect();
    let lines = dashboards
        .iter()
        .map(|(name, url, pid)| format!("{name}: dashboard at {url} (process {pid})"))
        .chain(serving.map(|(url, pid)| {
            format!("gateway: at {url}, signing with the client's key (process {pid})")
        }));
    let document = json!({ "replicas": document, "gateway": url, "gateway_pid": gateway_pid });
    printer.show(&document, lines.chain([format!("Try `iaccf status --profile {}`. Each replica logs to replica.log in its folder. Ctrl-C stops them.", profile.display())]))?;
    while tokio::time::timeout(Duration::from_millis(100), &mut stop).await.is_err() {
        for (folder, mut child) in children
            .extract_if(.., |(_, child)| !matches!(child.try_wait(), Ok(None)))
            .collect::<Vec<_>>()
        {
            // One that is killed or retires is part of an experiment; one that gives up is an error.
            if child.wait().await?.code() == Some(Exit::Error as i32) {
                return Err(Failure::error(last_words(&folder)));
            }
            printer.note(last_words(&folder));
        }
        if gateway.take_if(|child| !matches!(child.try_wait(), Ok(None))).is_some() {
            let words = last_line(&options.dir.join("gateway.log"));
            printer.note(format!("The gateway has stopped. Its log ends: {words}"));
        }
        if children.is_empty() {
            return Err(Failure::error("no replica is running"));
        }
    }
    let mut children: Vec<Child> =
        gateway.into_iter().chain(children.into_iter().map(|(_, child)| child)).collect();
    // A child has an id only until it is reaped, so the id is no other process's.
    for pid in children.iter().filter_map(|child| Pid::from_raw(child.id()? as i32)) {
        let _ = kill_process(pid, Signal::TERM);
    }
    for child in &mut children {
        child.wait().await?;
    }
    Ok(Exit::Done)
}
