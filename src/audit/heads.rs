//! A follower gets the chain from one replica. This asks each of the others for a sample of its own,
//! whenever it has moved, so that a fork is seen whichever side the source is on.

use crate::client::Client;
use crate::crypto::PublicKey;
use crate::net::{ChainPiece, ClientMessage, ServerMessage};
use crate::protocol::{Index, Refusal, SeqNo};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;
use tokio::runtime::Handle;
use tokio::task::JoinSet;

const PATIENCE: Duration = Duration::from_secs(10);

/// A replica's name, and its unchecked batches or why there are none.
pub(super) type Sample = (String, Result<Arc<ChainPiece>, String>);

/// It asks in the background, so a replica that stalls holds nothing up.
#[derive(Default)]
pub(super) struct Heads {
    /// Where each was sampled last, and the index that it then claimed.
    sampled: BTreeMap<PublicKey, (SeqNo, Index)>,
    awaited: BTreeSet<PublicKey>,
    answers: JoinSet<(PublicKey, String, Option<ServerMessage>)>,
}

impl Heads {
    /// Asks each for its newest batch, or for the one after `ours` if it is further. Gives the reasons
    /// why some cannot be asked.
    pub fn ask(&mut self, client: &Client, runtime: &Handle, ours: SeqNo) -> Vec<Sample> {
        let mut unreachable = Vec::new();
        let overview = client.overview();
        // Only up to its end does a configuration's chain have to be ours.
        let end_of = |epoch: u64| {
            let next = overview.lineage.epochs().iter().find(|next| next.number > epoch)?;
            Some(next.handover.as_ref()?.header.seq)
        };
        for (replica, status) in overview.current() {
            let (key, name) = (replica.key, replica.name.clone());
            match status {
                Some(Ok(status)) if status.committed_seq.0 > 0 && !self.awaited.contains(&key) => {
                    let place = status.committed_seq.min(ours + 1);
                    let place = end_of(status.epoch).map_or(place, |end| end.min(place));
                    let mark = (place, status.committed_index);
                    if self.sampled.insert(key, mark) != Some(mark) {
                        let (client, question) =
                            (client.clone(), ClientMessage::FetchChain(place - 1));
                        let ask =
                            async move { (key, name, client.ask(key, question, PATIENCE).await) };
                        self.awaited.insert(key);
                        self.answers.spawn_on(ask, runtime);
                    }
                }
                Some(Err(reason)) => {
                    self.sampled.remove(&key);
                    unreachable.push((name, Err(reason.clone())));
                }
                _ => {}
            }
        }
        unreachable
    }

    /// The answers that have come.
    pub fn take(&mut self) -> Vec<Sample> {
        let mut samples = Vec::new();
        while let Some(Ok((key, name, answer))) = self.answers.try_join_next() {
            self.awaited.remove(&key);
            let trouble = match answer {
                Some(ServerMessage::Chain(_, Ok(piece))) => {
                    samples.push((name, Ok(piece)));
                    continue;
                }
                Some(ServerMessage::Chain(_, Err(Refusal::NotFound | Refusal::Busy))) => None,
                Some(ServerMessage::Chain(_, Err(refusal))) => Some(refusal.to_string()),
                _ => Some("it does not answer".into()),
            };
            self.sampled.remove(&key);
            samples.extend(trouble.map(|trouble| (name, Err(trouble))));
        }
        samples
    }

    pub fn is_waiting(&self) -> bool {
        !self.awaited.is_empty()
    }
}
