//! What the replicas run, and announcing later rules to them.

use super::{Answer, Client, ClientError};
use crate::crypto::PublicKey;
use crate::net::{ClientMessage, Release, ServerMessage};
use crate::protocol::{Request, Rules};
use std::collections::BTreeMap;
use std::time::Duration;

/// What the replicas say of their releases and their rules.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Releases {
    /// Of each current replica that answered.
    pub replicas: BTreeMap<PublicKey, Release>,
    /// The highest rules that f+1 replicas say are in force, if so many answered.
    pub rules: Option<Rules>,
}

impl Client {
    /// Asks each replica that is connected, and waits `patience` for them at most.
    pub async fn releases(&self, patience: Duration) -> Releases {
        let (epoch, mut asks) =
            (self.overview().lineage.current().clone(), tokio::task::JoinSet::new());
        for key in epoch.configuration.replicas.iter().map(|replica| replica.key) {
            let client = self.clone();
            asks.spawn(
                async move { (key, client.ask(key, ClientMessage::Release, patience).await) },
            );
        }
        let (mut replicas, mut in_force) = (BTreeMap::new(), Vec::new());
        for (key, answer) in asks.join_all().await {
            if let Some(ServerMessage::Release(release, rules)) = answer {
                replicas.insert(key, release);
                in_force.extend(rules.or((release.knows == Rules::FIRST).then_some(Rules::FIRST)));
            }
        }
        in_force.sort();
        Releases { replicas, rules: in_force.into_iter().nth_back(epoch.configuration.faults()) }
    }

    /// As a member, announces `rules`, so that they can be proposed. **From then on a replica that does
    /// not know them cannot follow the service,** whatever becomes of the proposal.
    pub async fn announce(&self, rules: Rules) -> Result<Answer, ClientError> {
        let body = self.body(Request::ANNOUNCE, "{}", self.min_index().await?);
        let signed = self.key().apart(move |key| Request::try_announce(body, rules, key)).await?;
        self.submit(signed).await
    }
}
