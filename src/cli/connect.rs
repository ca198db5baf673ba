//! The flags that every client command shares.

use super::output::Failure;
use crate::client::{Client, ClientOptions, Overview, Profile};
use crate::files;
use crate::protocol::Lineage;
use std::path::{Path, PathBuf};
use std::time::Duration;

pub(super) const DEFAULT_PROFILE: &str = "iaccf-local/client.toml";

#[derive(clap::Args, Clone)]
pub(super) struct Options {
    /// The client's settings
    #[arg(
        long,
        value_name = "FILE",
        env = "IACCF_PROFILE",
        default_value = DEFAULT_PROFILE
    )]
    pub profile: PathBuf,
    /// Sign with this key, not the profile's: a private key, - for stdin, or the .pub file or fingerprint of one in ssh-agent
    #[arg(long, value_name = "FILE")]
    pub key: Option<PathBuf>,
    /// How long to keep trying [default: 30; 3 for status]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    pub timeout: Option<Duration>,
}

/// A client that, when dropped, caches the configurations that it has learnt of.
pub(super) struct Connected {
    pub client: Client,
    pub profile: Profile,
}

pub(super) fn seconds(text: &str) -> Result<Duration, String> {
    let seconds = text.parse::<f64>().ok().filter(|seconds| (0.001..=1e9).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or_else(|| "give a positive number of seconds".into())
}

/// Refuses the profile at `path` unless `its` service is the one that was `named` by a genesis.
pub(super) fn require_service(path: &Path, its: &Lineage, named: &Lineage) -> Result<(), Failure> {
    if its.service() == named.service() {
        return Ok(());
    }
    Err(Failure::error(format!("{} is for another service than the genesis", path.display())))
}

impl Options {
    pub fn connect(&self) -> Result<Connected, Failure> {
        self.connect_with(ClientOptions::default())
    }

    pub fn connect_with(&self, mut options: ClientOptions) -> Result<Connected, Failure> {
        let profile = self.load()?;
        options.timeout = self.timeout.unwrap_or(options.timeout);
        Ok(Connected { client: profile.connect_with(options)?, profile })
    }

    /// The profile, with the key of `--key`.
    pub fn load(&self) -> Result<Profile, Failure> {
        if !self.profile.exists() && self.profile.as_os_str() != "-" {
            return Err(Failure::error(format!(
                "there is no profile at {}; name one with --profile or IACCF_PROFILE, or start a local service with `iaccf local up`",
                self.profile.display()
            )));
        }
        let mut profile = Profile::load(&self.profile)?;
        // No cache can lie beside a pipe.
        if !files::is_lasting(&self.profile) {
            profile.cache.take_if(|cache| *cache == self.profile.with_extension("cache.json"));
        }
        if let Some(key) = &self.key {
            (profile.key, profile.key_passphrase_file) = (key.clone(), None);
        }
        Ok(profile)
    }
}

impl std::ops::Deref for Connected {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl Connected {
    /// Runs `work`, and caches each handover as it comes, since a long run may end with a kill.
    pub async fn remembering<T>(&self, work: impl Future<Output = T>) -> T {
        let (mut work, mut cached) = (std::pin::pin!(work), 0);
        loop {
            let is_news = |overview: &Overview| overview.lineage.current().number > cached;
            let overview = tokio::select! {
                done = &mut work => return done,
                overview = self.client.wait_until(Duration::MAX, is_news) => overview,
            };
            cached = overview.lineage.current().number;
            self.remember();
        }
    }

    fn remember(&self) {
        if let Err(error) = self.profile.remember(&self.client.overview().lineage, None) {
            tracing::warn!("{error}");
        }
    }
}

impl Drop for Connected {
    fn drop(&mut self) {
        self.remember();
    }
}
