//! `iaccf replica`

use super::key;
use super::output::{Exit, Failure, Printer};
use crate::actors::{
    DataFolder, Halt, ReplicaBuilder, ReplicaSettings, RunningReplica, StartError,
};
use crate::admin;
use crate::crypto::{SecretKey, Signer};
use crate::files::passphrase::Source;
use crate::files::{self, FileError};
use crate::protocol::{Replica, check_address};
use rustix::process::{Resource, Rlimit, Signal, getrlimit, setrlimit};
use std::path::{Path, PathBuf};
use std::time::Duration;
use tokio::signal::unix::{SignalKind, signal};

const SETTINGS_HEADING: &str = "# One replica's settings. Relative paths start at this file, and IACCF_REPLICA_<NAME> overrides any.\n";
/// How long a process that is ending waits for a stuck actor, or for stderr.
const GRACE: Duration = Duration::from_secs(10);

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Make a replica's key, settings and data folder, and its member's endorsement
    Init(Box<Init>),
    /// Run one replica until SIGTERM
    Run {
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
    },
    /// Test settings, keys, ports, disk and peers before a start
    Check {
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
    },
    /// Endorse a replica again, with its member's new key
    Endorse {
        /// The replica's folder
        #[arg(long)]
        dir: PathBuf,
        #[arg(long, value_name = "FILE")]
        member_key: PathBuf,
    },
}

#[derive(clap::Args)]
pub(super) struct Init {
    #[arg(long)]
    dir: PathBuf,
    #[arg(long)]
    name: String,
    /// The private key of the member that runs this replica, or the .pub file or fingerprint of one in ssh-agent
    #[arg(long, value_name = "FILE")]
    member_key: PathBuf,
    /// Encrypt the replica's key with this file's first line, which it then reads at each start
    #[arg(long, value_name = "FILE")]
    key_passphrase_file: Option<PathBuf>,
    /// Where other replicas reach this one
    #[arg(long, value_name = "HOST:PORT")]
    peer_addr: String,
    /// Where clients reach it
    #[arg(long, value_name = "HOST:PORT")]
    client_addr: String,
    /// Where the dashboard listens
    #[arg(long, value_name = "HOST:PORT")]
    admin_addr: String,
    /// Where to listen for peers, if that is not --peer-addr
    #[arg(long, value_name = "HOST:PORT")]
    peer_listen: Option<String>,
    /// Where to listen for clients, if that is not --client-addr
    #[arg(long, value_name = "HOST:PORT")]
    client_listen: Option<String>,
    /// The genesis of a running service to join; founders copy theirs into --dir later
    #[arg(long, value_name = "FILE")]
    genesis: Option<PathBuf>,
    /// The peer address of a live replica [default: the founders']
    #[arg(long, value_name = "HOST:PORT")]
    join: Vec<String>,
}

pub(super) async fn run(command: Command, printer: &Printer) -> Result<Exit, Failure> {
    let (dir, replica) = match command {
        Command::Run { config } => return serve(&config).await,
        Command::Check { config } => return super::check::run(&config, printer).await,
        Command::Init(options) => (options.dir.clone(), init(*options)?),
        Command::Endorse { dir, member_key } => {
            let old: Replica = files::read_json(&dir.join("endorsement.json"))?;
            let renewed = Replica::try_endorsed(
                &files::read_signer(&member_key)?,
                &old.name,
                old.key,
                &old.peer_address,
                &old.client_address,
            )?;
            printer.kept(files::save_json(
                &dir.join("endorsement.json"),
                files::Kind::Endorsement,
                &renewed,
            )?);
            (dir, renewed)
        }
    };
    let endorsement = dir.join("endorsement.json");
    let document = serde_json::json!({ "name": replica.name, "key": replica.key, "endorsement": endorsement.to_string_lossy() });
    printer.show(
        &document,
        [
            format!("Replica {} has key {}", replica.name, replica.key),
            format!("Give {} to the other members; it holds no secret.", endorsement.display()),
        ],
    )
}

fn init(options: Init) -> Result<Replica, Failure> {
    let member = files::read_signer(&options.member_key)?;
    let listen = [
        options.peer_listen.unwrap_or(options.peer_addr.clone()),
        options.client_listen.unwrap_or(options.client_addr.clone()),
        options.admin_addr,
    ];
    super::excess::name(&options.name)?;
    listen
        .iter()
        .chain([&options.peer_addr, &options.client_addr])
        .chain(&options.join)
        .try_for_each(|address| check_address(address))?;
    let lineage = options.genesis.as_deref().map(files::read_genesis).transpose()?;
    let copy = options.dir.join("genesis.json");
    if let Some(lineage) = lineage.as_ref().filter(|_| copy.exists())
        && !files::read_genesis(&copy).is_ok_and(|held| held.service() == lineage.service())
    {
        return Err(FileError::Exists(copy).into());
    }
    let mut settings = ReplicaSettings::new("genesis.json".into(), listen);
    settings.join = options.join;
    if let Some(file) = &options.key_passphrase_file {
        if !files::is_lasting(file) {
            let problem = "it is not a file, which the replica could read at each start; name one";
            return Err(FileError::content(file, problem).into());
        }
        settings.key_passphrase_file = Some(std::path::absolute(file)?);
    }
    if let Some(lineage) = lineage.as_ref().filter(|_| settings.join.is_empty()) {
        settings.join = lineage
            .genesis()
            .configuration
            .replicas
            .iter()
            .map(|replica| replica.peer_address.clone())
            .collect();
    }
    if !settings.admin_is_loopback() {
        settings.admin_token = Some("admin.token".into());
    }
    let replica = create(
        &options.dir,
        &member,
        &options.name,
        [&options.peer_addr, &options.client_addr],
        &settings,
    )?;
    if let Some(lineage) = lineage.filter(|_| !copy.exists()) {
        if let Some(state) = files::first_state_beside(&lineage) {
            files::copy(&state, &options.dir.join(files::first_state_name(lineage.service())))?;
        }
        files::write_json(&copy, &lineage.document())?;
    }
    Ok(replica)
}

/// Makes a replica's folder: its key, its empty data, its settings and its endorsement.
pub(super) fn create(
    dir: &Path,
    member: &Signer,
    name: &str,
    [peer_address, client_address]: [&str; 2],
    settings: &ReplicaSettings,
) -> Result<Replica, Failure> {
    files::create_folder(dir)?;
    if let Some(taken) = ["replica.toml", "replica.key", "data"]
        .map(|name| dir.join(name))
        .into_iter()
        .find(|path| path.exists() && !(path.ends_with("data") && DataFolder::at(path).is_vacant()))
    {
        return Err(FileError::Exists(taken).into());
    }
    files::check_output(&dir.join("endorsement.json"), files::Kind::Endorsement)?;
    let (key, key_path) = (SecretKey::generate(), dir.join(&settings.key));
    let source = settings.key_passphrase_file.clone().map(Source::File);
    let passphrase =
        source.map(|source| source.fresh(&key_path, "--key-passphrase-file")).transpose()?;
    // Before anything is written, so that an agent's refusal leaves nothing in the way of another try.
    let replica = Replica::try_endorsed(member, name, key.public(), peer_address, client_address)?;
    key::write(&key_path, &key, passphrase.as_ref())?;
    if let Some(token) = &settings.admin_token {
        files::write_secret(
            &dir.join(token),
            &format!("{}\n", hex::encode(crate::crypto::random_bytes::<24>())),
        )?;
    }
    DataFolder::at(&dir.join(&settings.data)).create()?;
    files::create_text(
        &dir.join("replica.toml"),
        &format!("{SETTINGS_HEADING}{}", toml::to_string(settings)?),
    )?;
    Printer::new(false).kept(files::save_json(
        &dir.join("endorsement.json"),
        files::Kind::Endorsement,
        &replica,
    )?);
    Ok(replica)
}

/// Resolves at SIGTERM or SIGINT. Both are caught from this call on.
pub(super) fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
    })
}

/// Calls `end` if the process is still there once its grace is over.
pub(super) fn after_grace(end: impl FnOnce() + Send + 'static) {
    // Without a thread, the process just ends in its own time.
    let _ = std::thread::Builder::new().spawn(move || {
        std::thread::sleep(GRACE);
        end();
    });
}

/// Shells and service managers set a low soft limit, for the sake of programs that use `select`.
pub(super) fn raise_descriptor_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    // If the system refuses, the replica makes do with what it has.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}

/// A write past the limit on file sizes then fails, as on a full disk. tokio's handlers stay for good.
pub(super) fn survive_size_limit() -> std::io::Result<()> {
    signal(SignalKind::from_raw(Signal::XFSZ.as_raw())).map(drop)
}

/// Terminals and log rotation send these, and by default each would kill without a word.
pub(super) fn ignore_reload_signals() -> std::io::Result<()> {
    for (name, kind) in [
        ("SIGHUP", SignalKind::hangup()),
        ("SIGUSR1", SignalKind::user_defined1()),
        ("SIGUSR2", SignalKind::user_defined2()),
    ] {
        let mut arrivals = signal(kind)?;
        tokio::spawn(async move {
            while arrivals.recv().await.is_some() {
                tracing::info!("ignoring {name}; a change of settings needs a restart");
            }
        });
    }
    Ok(())
}

async fn serve(config: &Path) -> Result<Exit, Failure> {
    let mut replica = None;
    let outcome = run_until_stopped(config, &mut replica).await;
    let (exit, cause) = match &outcome {
        Ok(exit) => (*exit, String::new()),
        Err(failure) => (failure.exit, format!(": {}", failure.message)),
    };
    // Dropping the replica waits for its actors. Ending at any moment is safe, so that has a limit.
    after_grace(move || {
        tracing::warn!("ending without waiting for an actor that is busy or stuck{cause}");
        crate::logging::flush();
        std::process::exit(exit as i32);
    });
    outcome
}

async fn run_until_stopped(
    config: &Path,
    running: &mut Option<RunningReplica>,
) -> Result<Exit, Failure> {
    let stop = stop_signal()?;
    ignore_reload_signals()?;
    survive_size_limit()?;
    raise_descriptor_limit();
    let settings = ReplicaSettings::load(config)?;
    let builder = match ReplicaBuilder::open(settings.clone()) {
        // No failure, or a service manager would keep starting it.
        Err(retired @ StartError::Retired(_)) => {
            tracing::warn!("{retired}");
            return Ok(Exit::Done);
        }
        other => other?,
    };
    tracing::info!(
        "replica {} of service {} is starting; dashboard at {}",
        builder.parts().key.public(),
        builder.parts().lineage.service(),
        settings.dashboard_url()
    );
    let replica = running.insert(admin::start(builder)?);
    tokio::select! {
        () = stop => tracing::info!("stopping"),
        halt = replica.halted() => match halt {
            Halt::Retired => tracing::info!("this replica has retired and deleted its key; keep {} for audits", settings.data.display()),
            Halt::Failed(reason) => return Err(Failure::error(reason)),
        },
    }
    Ok(Exit::Done)
}
