//! One replica's own settings: `replica.toml`, with `IACCF_REPLICA_*` variables on top.

use crate::crypto::SecretKey;
use crate::data::DataFolder;
use crate::files::{self, FileError, KeyFile};
use crate::ledger::SEGMENT_BYTES;
use crate::protocol::{Lineage, Version, check_address};
use serde::{Deserialize, Serialize};
use std::net::TcpListener;
use std::path::{Path, PathBuf};

/// What differs between replicas. Whatever they must agree on is in the genesis or voted on.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct ReplicaSettings {
    /// The file's format.
    #[serde(default)]
    pub version: Version,
    /// The genesis file.
    pub genesis: PathBuf,
    /// The replica's private key file.
    pub key: PathBuf,
    /// A file whose first line is that key's passphrase.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key_passphrase_file: Option<PathBuf>,
    /// The data folder.
    pub data: PathBuf,
    /// The folder that old history moves to. It must exist.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cold: Option<PathBuf>,
    /// How much of the ledger then stays in the data folder, at least.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keep_mb: Option<u32>,
    /// Where to listen, which may differ from the addresses that others are told.
    pub peer_listen: String,
    /// Where to listen for clients.
    pub client_listen: String,
    /// Where the dashboard listens.
    pub admin_listen: String,
    /// A file with the token that the admin server asks for. Any address but loopback needs one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub admin_token: Option<PathBuf>,
    /// PEM files with which the admin server speaks TLS.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub admin_tls_certificate: Option<PathBuf>,
    /// The certificate's private key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub admin_tls_key: Option<PathBuf>,
    /// Further host names under which the admin server may be reached.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub admin_hosts: Vec<String>,
    /// Peer addresses of live replicas, for a replica that is not in the genesis.
    #[serde(default)]
    pub join: Vec<String>,
    /// The address space that the store starts with. It grows as needed, within the disk.
    #[serde(default = "default_store_map_mb")]
    pub store_map_mb: u32,
    /// 0 means one for each core.
    #[serde(default)]
    pub verifier_threads: u8,
    /// Client connections at once.
    #[serde(default = "default_max_clients")]
    pub max_clients: u16,
    /// The file that these came from, for messages.
    #[serde(skip)]
    pub source: PathBuf,
}

const DEFAULT_KEEP_MB: u32 = 1024;

fn default_store_map_mb() -> u32 {
    64 << 10
}

fn default_max_clients() -> u16 {
    1024
}

impl ReplicaSettings {
    /// The settings that `init` writes, with these listen addresses for peers, clients and admin.
    pub fn new(
        genesis: PathBuf,
        [peer_listen, client_listen, admin_listen]: [String; 3],
    ) -> ReplicaSettings {
        ReplicaSettings {
            version: Version,
            genesis,
            key: "replica.key".into(),
            key_passphrase_file: None,
            data: "data".into(),
            cold: None,
            keep_mb: None,
            peer_listen,
            client_listen,
            admin_listen,
            admin_token: None,
            admin_tls_certificate: None,
            admin_tls_key: None,
            admin_hosts: Vec::new(),
            join: Vec::new(),
            store_map_mb: default_store_map_mb(),
            verifier_threads: 0,
            max_clients: default_max_clients(),
            source: PathBuf::new(),
        }
    }

    /// Reads `path` and the environment. Relative paths start at the file.
    pub fn load(path: &Path) -> Result<ReplicaSettings, FileError> {
        let mut settings: ReplicaSettings =
            files::read_settings(path, Some("IACCF_REPLICA"), &["join", "admin_hosts"])?;
        if settings.cold.as_ref().is_some_and(|cold| cold.as_os_str().is_empty()) {
            return Err(FileError::content(
                path,
                "`cold` is empty; name a folder, or leave it out",
            ));
        }
        if settings.keep_mb.is_some_and(|keep| keep == 0 || settings.cold.is_none()) {
            return Err(FileError::content(
                path,
                "`keep_mb` must be at least 1, and needs `cold`, the folder that the rest moves to",
            ));
        }
        if files::as_fingerprint(&settings.key).is_some() {
            return Err(FileError::content(
                path,
                "`key` names a key in ssh-agent, but a replica derives its nonces from the secret itself; give a private key file, which may be encrypted",
            ));
        }
        let optional = [
            &mut settings.key_passphrase_file,
            &mut settings.cold,
            &mut settings.admin_token,
            &mut settings.admin_tls_certificate,
            &mut settings.admin_tls_key,
        ];
        for relative in [&mut settings.genesis, &mut settings.key, &mut settings.data]
            .into_iter()
            .chain(optional.into_iter().flatten())
        {
            *relative = files::folder_of(path).join(&relative);
        }
        let listen = [
            ("peer_listen", &settings.peer_listen),
            ("client_listen", &settings.client_listen),
            ("admin_listen", &settings.admin_listen),
        ];
        for (field, address) in
            listen.into_iter().chain(settings.join.iter().map(|address| ("join", address)))
        {
            check_address(address)
                .map_err(|problem| FileError::content(path, format!("`{field}`: {problem}")))?;
        }
        if settings.store_map_mb == 0 || settings.max_clients == 0 {
            return Err(FileError::content(
                path,
                "`store_map_mb` and `max_clients` must be at least 1",
            ));
        }
        if settings.admin_token.is_none() && !settings.admin_is_loopback() {
            return Err(FileError::content(
                path,
                "`admin_listen` is not a loopback address, so `admin_token` must name a file that holds a secret of 16 characters or more",
            ));
        }
        if settings.admin_tls_certificate.is_some() != settings.admin_tls_key.is_some() {
            return Err(FileError::content(
                path,
                "set both `admin_tls_certificate` and `admin_tls_key`, or neither",
            ));
        }
        settings.source = path.to_owned();
        Ok(settings)
    }

    /// Reads the genesis and the key, and checks that they belong together.
    pub fn identity(&self) -> Result<(Lineage, SecretKey), FileError> {
        let lineage = files::read_genesis(&self.genesis)?;
        let key =
            KeyFile::read(&self.key, "private key")?.secret(self.key_passphrase_file.as_deref())?;
        if self.join.is_empty() && lineage.replica(&key.public()).is_none() {
            let problem = format!(
                "`key` ({}) is not a replica's in `genesis` ({}); check both, or set `join` if this replica is to be voted in",
                self.key.display(),
                self.genesis.display()
            );
            return Err(FileError::content(&self.source, problem));
        }
        Ok((lineage, key))
    }

    /// Where history that has moved is. Without the setting, that is where it was last.
    pub(crate) fn cold_folder(&self) -> PathBuf {
        self.cold.clone().unwrap_or_else(|| DataFolder::at(&self.data).cold())
    }

    /// How much of the ledger stays at hand, if any of it is to move.
    pub(crate) fn keep_bytes(&self) -> Option<u64> {
        self.cold.as_ref().map(|_| u64::from(self.keep_mb.unwrap_or(DEFAULT_KEEP_MB)) << 20)
    }

    /// History moves in whole segments, so they must be small beside what is kept.
    pub(crate) fn segment_bytes(&self) -> u64 {
        self.keep_bytes().map_or(SEGMENT_BYTES, |keep| SEGMENT_BYTES.min(keep / 4))
    }

    /// Whether only this machine can reach the admin server.
    pub fn admin_is_loopback(&self) -> bool {
        crate::guard::is_loopback(&self.admin_listen)
    }

    /// Where the dashboard is.
    pub fn dashboard_url(&self) -> String {
        format!(
            "http{}://{}/",
            if self.admin_tls_key.is_some() { "s" } else { "" },
            self.admin_listen
        )
    }

    /// Listens on `address`, which is the setting `field`.
    pub(crate) fn listen(&self, field: &str, address: &str) -> Result<TcpListener, FileError> {
        let listener = TcpListener::bind(address)
            .and_then(|listener| listener.set_nonblocking(true).map(|()| listener));
        listener.map_err(|error| FileError::content(&self.source, format!("`{field}`: cannot listen on {address}: {error}; stop what uses that port, or choose another address")))
    }
}
