//! `iaccf genesis`

use super::output::{Exit, Failure, Printer, table};
use super::{excess, key, successor};
use crate::crypto::random_bytes;
use crate::execution::{Founding, apps};
use crate::files;
use crate::protocol::{
    Access, Configuration, Genesis, Lineage, Member, Parameters, Replica, Rules, Salt, Settings,
};
use serde_json::json;
use std::path::PathBuf;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Make a genesis from public files alone
    New(Box<New>),
    /// Print a genesis and the service's name, for members to compare
    Show { file: PathBuf },
}

#[derive(clap::Args)]
pub(super) struct New {
    /// A member's name and public key file; once for each
    #[arg(long = "member", value_name = "NAME=FILE", required = true, value_parser = named_path)]
    members: Vec<(String, PathBuf)>,
    /// A replica's endorsement.json; once for each, in the order in which they lead
    #[arg(long = "replica", value_name = "FILE", required = true)]
    replicas: Vec<PathBuf>,
    /// The public key file of a client to admit; once for each
    #[arg(long = "client", value_name = "FILE")]
    clients: Vec<PathBuf>,
    /// Let any key call and read
    #[arg(long)]
    open: bool,
    /// Votes that pass a proposal [default: a majority]
    #[arg(long, value_name = "VOTES")]
    threshold: Option<u32>,
    #[arg(long, value_name = "FILE", default_value = "genesis.json")]
    out: PathBuf,
    #[command(flatten)]
    service: ServiceOptions,
}

/// What `genesis new` and `local init` both let founders choose.
#[derive(clap::Args, Clone)]
pub(super) struct ServiceOptions {
    /// The built-in application
    #[arg(long, default_value = "kv", value_parser = ["kv", "smallbank"])]
    pub app: String,
    /// SmallBank's accounts
    #[arg(long, value_name = "N", default_value_t = 500_000)]
    pub accounts: u64,
    /// Batches between checkpoints
    #[arg(long, value_name = "C", default_value_t = Parameters::default().checkpoint_interval)]
    pub checkpoint_interval: u64,
    /// Batches in flight
    #[arg(long, value_name = "P", default_value_t = Parameters::default().pipeline_depth)]
    pub pipeline_depth: u64,
    /// Transactions for which a request stays valid
    #[arg(long, value_name = "W", default_value_t = Parameters::default().request_window)]
    pub request_window: u64,
    /// How long replicas wait before they replace the primary
    #[arg(long, value_name = "MS", default_value_t = Settings::default().view_timeout_ms)]
    pub view_timeout_ms: u64,
    /// The rules to start with; 1 lets replicas of release 0.1.0 take part
    #[arg(long, value_name = "VERSION", default_value_t = Rules::NEWEST.0, value_parser = clap::value_parser!(u32).range(1..=i64::from(Rules::NEWEST.0)))]
    pub rules: u32,
}

fn named_path(text: &str) -> Result<(String, PathBuf), String> {
    text.split_once('=')
        .map(|(name, path)| (name.into(), path.into()))
        .ok_or_else(|| "write it like alice=alice.pub".into())
}

impl ServiceOptions {
    pub fn genesis(
        &self,
        members: Vec<Member>,
        replicas: Vec<Replica>,
        threshold: Option<u32>,
        access: Access,
    ) -> Result<Genesis, Failure> {
        let ServiceOptions {
            checkpoint_interval,
            pipeline_depth,
            request_window,
            view_timeout_ms,
            ..
        } = *self;
        let application = apps::built_in(&self.app)
            .ok_or_else(|| Failure::error("no such application is built in"))?;
        let founding = Founding {
            salt: Salt(random_bytes()),
            parameters: Parameters {
                checkpoint_interval,
                pipeline_depth,
                request_window,
                ..Parameters::default()
            },
            configuration: Configuration {
                members,
                replicas,
                settings: Settings { threshold, view_timeout_ms, ..Settings::default() },
            },
            access,
            application_arguments: if self.app == "smallbank" {
                json!({ "accounts": self.accounts })
            } else {
                json!({})
            }
            .to_string(),
        };
        Ok(founding.under(Rules(self.rules)).genesis(&*application)?)
    }
}

pub(super) fn run(command: Command, printer: &Printer) -> Result<Exit, Failure> {
    let lineage = match command {
        Command::Show { file } => files::read_genesis(&file)?,
        Command::New(new) => {
            let read_key = |path: &PathBuf| key::read_public(path, printer);
            let member = |(name, path): &(String, PathBuf)| {
                excess::name(name)?;
                Ok::<_, Failure>(Member { name: name.clone(), key: read_key(path)? })
            };
            let members = new.members.iter().map(member).collect::<Result<_, _>>()?;
            let replicas =
                new.replicas.iter().map(|path| files::read_json(path)).collect::<Result<_, _>>()?;
            let keys = new.clients.iter().map(read_key).collect::<Result<_, _>>()?;
            let genesis = new.service.genesis(
                members,
                replicas,
                new.threshold,
                Access { open: new.open, keys },
            )?;
            files::create_text(&new.out, &files::pretty_json(&genesis))?;
            files::read_genesis(&new.out)?
        }
    };
    show(&lineage, printer)
}

/// Each replica with its member, addresses and key.
pub(super) fn replica_table(configuration: &Configuration) -> Vec<String> {
    let row = |replica: &Replica| {
        [
            format!("  {}", replica.name),
            configuration.member_name(replica).into(),
            replica.peer_address.clone(),
            replica.client_address.clone(),
            replica.key.to_string(),
        ]
    };
    table(&configuration.replicas.iter().map(row).collect::<Vec<_>>())
}

fn show(lineage: &Lineage, printer: &Printer) -> Result<Exit, Failure> {
    let genesis = lineage.genesis();
    let Genesis { parameters, configuration, access, application, .. } = genesis;
    let members = configuration
        .members
        .iter()
        .map(|member| [format!("  {}", member.name), member.key.to_string()]);
    let mut lines = vec![
        format!("Service {}", lineage.service()),
        format!("Rules: {}", genesis.rules()),
        format!("Application: {} {}", application.name, application.arguments),
        format!(
            "Access: {}",
            if access.open {
                "open to any key".into()
            } else if lineage.descent().is_some() {
                "members, and the client keys admitted at the cut".into()
            } else {
                format!("members and {} client keys", access.keys.len())
            }
        ),
        format!(
            "Pipeline depth {}, checkpoint interval {}, request window {}, view timeout {} ms",
            parameters.pipeline_depth,
            parameters.checkpoint_interval,
            parameters.request_window,
            configuration.settings.view_timeout_ms
        ),
        format!(
            "Members ({} of {} pass a proposal):",
            configuration.threshold(),
            configuration.members.len()
        ),
    ];
    lines.extend(table(&members.collect::<Vec<_>>()));
    lines.push(format!(
        "Replicas ({} of {} may fail):",
        configuration.faults(),
        configuration.replicas.len()
    ));
    lines.extend(replica_table(configuration));
    lines.extend(lineage.descents().flat_map(successor::term_lines));
    let successions: Vec<_> = lineage.descents().map(successor::terms).collect();
    printer.warn(&configuration.warnings());
    printer.show(&json!({ "service": lineage.service(), "rules": genesis.rules(), "genesis": lineage.document(), "successions": successions, "warnings": configuration.warnings() }), lines)
}
