//! A client's settings file, and its cache of what it has verified.

use super::{Client, ClientOptions};
use crate::crypto::Signer;
use crate::files::{self, FileError};
use crate::protocol::{Handover, Lineage, Receipt, Version, check_address};
use serde::{Deserialize, Serialize};
use std::path::{Path, PathBuf};

/// `client.toml`: which service to talk to, and as whom.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Profile {
    /// The file's format.
    #[serde(default)]
    pub version: Version,
    /// The genesis file.
    pub genesis: PathBuf,
    /// The key that signs requests, in any form that [`files::read_signer`] takes.
    pub key: PathBuf,
    /// A file whose first line is that key's passphrase.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key_passphrase_file: Option<PathBuf>,
    /// By default, the profile's name with `.cache.json` in place of `.toml`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cache: Option<PathBuf>,
    /// Client addresses of live replicas, for when all those that the client knows have retired.
    #[serde(default)]
    pub addresses: Vec<String>,
}

/// The governance sub-ledger as far as a client has followed it. It is verified again on reading.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Cache {
    version: Version,
    handovers: Vec<Handover>,
    governance: Vec<Receipt>,
}

impl Cache {
    /// A bad cache is used as far as it is good.
    fn lineage(&self, known: &Lineage) -> Lineage {
        known.follow(&self.handovers).unwrap_or_else(|_| {
            let mut lineage = known.founding();
            let _ = self.handovers.iter().try_for_each(|handover| lineage.push(handover.clone()));
            lineage
        })
    }
}

impl Profile {
    /// A profile with these files and no further addresses.
    pub fn new(genesis: PathBuf, key: PathBuf) -> Profile {
        Profile {
            version: Version,
            genesis,
            key,
            key_passphrase_file: None,
            cache: None,
            addresses: Vec::new(),
        }
    }

    /// Reads a profile. Relative paths start at the file.
    pub fn load(path: &Path) -> Result<Profile, FileError> {
        let mut profile: Profile = files::read_settings(path, None, &[])?;
        let is_file = files::as_fingerprint(&profile.key).is_none();
        let named = [
            Some(&mut profile.genesis),
            is_file.then_some(&mut profile.key),
            profile.key_passphrase_file.as_mut(),
            profile.cache.as_mut(),
        ];
        for relative in named.into_iter().flatten() {
            *relative = files::folder_of(path).join(&relative);
        }
        profile.cache.get_or_insert_with(|| path.with_extension("cache.json"));
        for address in &profile.addresses {
            check_address(address)
                .map_err(|problem| FileError::content(path, format!("`addresses`: {problem}")))?;
        }
        Ok(profile)
    }

    /// Connects with the default options. A tokio runtime must be running.
    pub fn connect(&self) -> Result<Client, FileError> {
        self.connect_with(ClientOptions::default())
    }

    /// Connects, starting from the newest configuration in the cache.
    pub fn connect_with(&self, mut options: ClientOptions) -> Result<Client, FileError> {
        options.addresses.extend(self.addresses.iter().cloned());
        Ok(Client::connect_as(self.lineage()?, self.signer()?, options))
    }

    pub(crate) fn signer(&self) -> Result<Signer, FileError> {
        files::read_signer_with(&self.key, self.key_passphrase_file.as_deref())
    }

    /// The genesis, with the cached handovers that verify.
    pub fn lineage(&self) -> Result<Lineage, FileError> {
        self.cached_lineage(&files::read_genesis(&self.genesis)?)
    }

    /// The same, for a genesis that is at hand. A successor that ignores a cached handover is refused.
    pub(crate) fn cached_lineage(&self, founding: &Lineage) -> Result<Lineage, FileError> {
        let cache = self.read_cache();
        for descent in founding.descents() {
            descent.check_against(&cache.lineage(descent.predecessor())).map_err(|reason| {
                let cache = self.cache.as_deref().unwrap_or(Path::new("")).display();
                let advice = format!("{cache} has that handover; delete it only if an audit has convicted the handover's signers");
                FileError::content(&self.genesis, format!("{reason}. {advice}"))
            })?;
        }
        Ok(cache.lineage(founding))
    }

    /// The cached governance receipts, as far as they verify and each names the one before.
    pub fn governance(&self, lineage: &Lineage) -> Vec<Receipt> {
        let mut previous = crate::protocol::Index(0);
        let linked = |receipt: &Receipt| {
            std::mem::replace(&mut previous, receipt.index) == receipt.header.last_governance
                && receipt.index >= lineage.first_index()
                && receipt.transaction.is_governance()
                && receipt.verify(lineage).is_ok()
        };
        self.read_cache().governance.into_iter().take_while(linked).collect()
    }

    /// Brings the cache up to `lineage` and, if they are given, the `governance` receipts.
    pub fn remember(
        &self,
        lineage: &Lineage,
        governance: Option<&[Receipt]>,
    ) -> Result<(), FileError> {
        // Another process may have got further meanwhile, and to forget a handover is to trust its
        // signers again. So the cached ones stay, and only what leads on from them is added.
        let old = self.read_cache();
        let mut kept = old.lineage(lineage);
        for handover in lineage.handovers_to(u64::MAX) {
            if handover.header.configuration == kept.current().id {
                kept.push_verified(handover);
            }
        }
        let (handovers, governance) =
            (kept.handovers_to(u64::MAX), governance.unwrap_or(&old.governance));
        let newer = handovers != old.handovers || governance != old.governance;
        match &self.cache {
            Some(path) if newer => files::save_json(
                path,
                files::Kind::Cache,
                &Cache { version: Version, handovers, governance: governance.to_vec() },
            )
            .map(drop),
            _ => Ok(()),
        }
    }

    /// The client wrote it itself, and it grows with the service's history, so it has no size limit.
    fn read_cache(&self) -> Cache {
        let Some(path) = self.cache.as_deref().filter(|path| path.exists()) else {
            return Cache::default();
        };
        let streamed = files::open(path).ok().and_then(|file| serde_json::from_reader(file).ok());
        streamed.map_or_else(|| files::read_json(path), Ok).unwrap_or_else(|error| {
            tracing::warn!("{error}; the handovers in this cache must be learnt again");
            Cache::default()
        })
    }
}
