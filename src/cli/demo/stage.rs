//! The demo's service: a temporary folder, free ports and real replica processes.

use crate::cli::output::Failure;
use crate::cli::{key, local};
use crate::client::{Client, Overview, Profile};
use crate::crypto::random_bytes;
use crate::files;
use crate::net::{ReplicaState, ReplicaStatus};
use crate::protocol::{Index, Lineage, Member, Replica, Reply};
use clap::Parser as _;
use std::collections::BTreeMap;
use std::net::TcpListener;
use std::path::PathBuf;
use std::time::Duration;
use tokio::process::Child;

const REPLICAS: u16 = 5;
const PATIENCE: Duration = Duration::from_secs(15);

pub(super) struct Stage {
    pub client: Client,
    children: BTreeMap<u16, Child>,
    base_port: u16,
    folder: tempfile::TempDir,
}

/// Looks below the range from which the system hands out ports to outgoing connections.
fn free_base_port() -> Result<u16, Failure> {
    let is_free = |base: &u16| {
        (0..REPLICAS).all(|number| {
            (0..3)
                .all(|offset| TcpListener::bind(("127.0.0.1", base + 10 * number + offset)).is_ok())
        })
    };
    let mut candidates = (0..100).map(|_| 10_000 + u16::from_le_bytes(random_bytes()) % 9000);
    candidates.find(is_free).ok_or_else(|| Failure::error("found no free ports on 127.0.0.1"))
}

fn status_of(overview: &Overview, number: u16) -> Option<&ReplicaStatus> {
    overview
        .current()
        .find(|(replica, _)| replica.name == format!("replica-{number}"))?
        .1?
        .as_ref()
        .ok()
}

impl Stage {
    pub fn set_up() -> Result<Stage, Failure> {
        let (folder, base_port) =
            (tempfile::Builder::new().prefix("iaccf-demo-").tempdir()?, free_base_port()?);
        let options =
            local::Init::try_parse_from(["init", "--app", "smallbank", "--accounts", "100"])?;
        local::init(&local::Init { dir: folder.path().to_owned(), base_port, ..options })?;
        let client = Profile::load(&folder.path().join("client.toml"))?.connect()?;
        Ok(Stage { client, children: BTreeMap::new(), base_port, folder })
    }

    /// Replaces the client with one that remembers nothing.
    pub fn reconnect(&mut self) -> Result<(), Failure> {
        self.client = Profile::load(&self.path("client.toml"))?.connect()?;
        Ok(())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn genesis(&self) -> Result<Lineage, Failure> {
        Ok(files::read_genesis(&self.path("genesis.json"))?)
    }

    /// Returns the process's id.
    pub fn start(&mut self, number: u16) -> Result<u32, Failure> {
        let child = local::spawn(&self.path(&format!("replica-{number}")))?;
        let id = child.id().unwrap_or_default();
        self.children.insert(number, child);
        Ok(id)
    }

    pub async fn kill(&mut self, number: u16) -> Result<(), Failure> {
        if let Some(mut child) = self.children.remove(&number) {
            child.kill().await?;
        }
        Ok(())
    }

    pub async fn stop_all(&mut self) -> Result<(), Failure> {
        for number in 0..REPLICAS {
            self.kill(number).await?;
        }
        Ok(())
    }

    pub async fn primary(&self) -> Result<u16, Failure> {
        let find = |overview: &Overview| {
            (0..REPLICAS)
                .find(|number| status_of(overview, *number).is_some_and(|status| status.primary))
        };
        find(&self.client.wait_until(PATIENCE, |overview| find(overview).is_some()).await)
            .ok_or_else(|| Failure::error("no replica is the primary"))
    }

    pub async fn caught_up(&self, number: u16, index: Index) -> Result<(), Failure> {
        let is_there = |overview: &Overview| {
            status_of(overview, number).is_some_and(|status| {
                status.committed_index >= index && status.state != ReplicaState::CatchingUp
            })
        };
        if is_there(&self.client.wait_until(PATIENCE, is_there).await) {
            return Ok(());
        }
        Err(Failure::error(local::last_words(&self.path(&format!("replica-{number}")))))
    }

    /// Makes the keys and the folder of a member and a replica that are not in the genesis.
    pub fn prepare_newcomer(&self, number: u16) -> Result<(Member, Replica), Failure> {
        let member = key::create(&self.path(&format!("member-{number}.key")))?;
        let replica = local::add_replica(
            self.folder.path(),
            &member,
            number,
            self.base_port,
            vec![format!("127.0.0.1:{}", self.base_port)],
        )?;
        Ok((Member { name: format!("member-{number}"), key: member.public() }, replica))
    }

    /// Calls a `gov.*` procedure as `member-<number>`.
    pub async fn govern<T: serde::de::DeserializeOwned>(
        &self,
        number: u16,
        procedure: &str,
        arguments: serde_json::Value,
    ) -> Result<T, Failure> {
        let key = files::read_secret_key(&self.path(&format!("member-{number}.key")))?;
        let request = self.client.sign_with(
            &key,
            procedure,
            &arguments.to_string(),
            self.client.min_index().await?,
        );
        match self.client.submit(request).await?.reply() {
            Reply::Result(result) => Ok(serde_json::from_str(result)?),
            Reply::Error(reason) => Err(Failure::error(reason)),
        }
    }
}
