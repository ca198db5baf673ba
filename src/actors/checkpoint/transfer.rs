//! Fetches one checkpoint, chunk by chunk, changing source whenever one fails or lies.

use crate::actors::messages::{Millis, Observation};
use crate::actors::runtime::Outbox;
use crate::crypto::PublicKey;
use crate::kv::{CheckpointId, Download, Snapshots, StoreError};
use crate::net::{CheckpointMessage, PeerMessage};

/// How long a source gets to answer. Each round through all sources adds as much again.
const PATIENCE: Millis = 500;
/// Rounds through all sources, without one good chunk, before replay takes over.
const ROUNDS: usize = 2;

pub(super) struct Transfer {
    pub id: CheckpointId,
    download: Option<Download>,
    /// The source asked, and until when it may answer.
    asked: Option<(PublicKey, Millis)>,
    turn: usize,
    failures: usize,
}

impl Transfer {
    pub fn new(id: CheckpointId) -> Transfer {
        Transfer { id, download: None, asked: None, turn: 0, failures: 0 }
    }

    /// Asks for the next part if it is time to. Says whether the transfer has ended, well or not.
    pub fn drive(&mut self, sources: &[PublicKey], now: Millis, out: &mut Outbox) -> bool {
        match self.asked {
            Some((_, deadline)) if now < deadline => return false,
            Some(_) => (self.turn, self.failures) = (self.turn + 1, self.failures + 1),
            None => {}
        }
        let question = match self.download.as_ref().map(Download::wanted) {
            Some(None) => return true,
            _ if self.failures >= ROUNDS * sources.len() => return true,
            Some(Some(position)) => CheckpointMessage::FetchChunk(self.id, position as u32),
            None => CheckpointMessage::FetchManifest(self.id),
        };
        let source = sources[self.turn % sources.len()];
        self.asked = Some((source, now + PATIENCE * (1 + self.failures / sources.len()) as Millis));
        out.send(Observation::Transfer(
            self.id.seq,
            Some(self.download.as_ref().map_or((0, 0), Download::progress)),
        ));
        out.send_to(source, PeerMessage::Checkpoint(question));
        false
    }

    /// Takes good data from anyone, since hashes vouch for it. A bad answer ends its source's turn.
    pub fn on_answer(
        &mut self,
        peer: PublicKey,
        answer: CheckpointMessage,
        snapshots: &Snapshots,
        now: Millis,
    ) -> Result<(), StoreError> {
        let good = match (answer, &mut self.download) {
            (CheckpointMessage::Manifest(id, manifest), None) if id == self.id => {
                self.download = manifest
                    .filter(|manifest| manifest.digest() == id.digest)
                    .map(|manifest| snapshots.download(id, manifest))
                    .transpose()?;
                self.download.is_some()
            }
            (CheckpointMessage::Chunk(id, position, chunk), Some(download))
                if id == self.id && download.wanted() == Some(position as usize) =>
            {
                chunk.map_or(Ok(false), |chunk| download.accept(&chunk))?
            }
            _ => return Ok(()),
        };
        match &mut self.asked {
            _ if good => (self.asked, self.failures) = (None, 0),
            Some((source, deadline)) if *source == peer => *deadline = now,
            _ => {}
        }
        Ok(())
    }

    /// The download, if every chunk came.
    pub fn into_complete(self) -> Option<Download> {
        self.download.filter(|download| download.wanted().is_none())
    }
}
