//! Reading a genesis, and the files that lie beside a successor's.

use super::{FileError, folder_of, is_lasting, parse_json, read_text};
use crate::crypto::Digest;
use crate::crypto::merkle::{Frontier, leaf_hash};
use crate::protocol::{
    Ancestry, BatchId, Descent, Epoch, Genesis, Lineage, Malformed, Receipt, SecondVersion, SeqNo,
};
use std::fs::File;
use std::io::{BufReader, Read as _};
use std::os::unix::fs::FileExt as _;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// Reads and checks a genesis. A successor's first state and history are later sought beside it.
pub fn read_genesis(path: &Path) -> Result<Lineage, FileError> {
    #[derive(serde::Deserialize)]
    struct Second {
        #[serde(rename = "version")]
        _version: SecondVersion,
        #[serde(rename = "successions")]
        _successions: serde::de::IgnoredAny,
    }
    let text = read_text(path)?;
    let refuse = |problem: String| FileError::content(path, problem);
    let lineage = if serde_json::from_str::<Second>(&text).is_ok() {
        parse_ancestry(path, &text)?.verify_in(is_lasting(path).then(|| folder_of(path)))
    } else {
        Lineage::new(parse_json::<Genesis>(&text).map_err(refuse)?)
    };
    lineage.map_err(|reason| refuse(reason.to_string()))
}

/// Reads a successor's genesis that may still lack signatures.
pub(crate) fn read_draft(path: &Path) -> Result<Descent, FileError> {
    let draft = parse_ancestry(path, &read_text(path)?)?.draft_in(Some(folder_of(path)));
    draft.map_err(|reason| FileError::content(path, reason))
}

fn parse_ancestry(path: &Path, text: &str) -> Result<Ancestry, FileError> {
    serde_json::from_str(text).map_err(|error| FileError::content(path, error))
}

/// The file that holds the first state of `successor`.
pub(crate) fn first_state_name(successor: &Digest) -> String {
    format!("state-{successor:.16}.snapshot")
}

/// That file, if it lies beside the genesis of `lineage`.
pub(crate) fn first_state_beside(lineage: &Lineage) -> Option<PathBuf> {
    Some(lineage.folder()?.join(first_state_name(lineage.service()))).filter(|path| path.is_file())
}

/// The ids of the batches that a successor keeps, from 0 to the one before the cut, 32 bytes each.
pub(crate) struct History {
    file: File,
    cut: (SeqNo, BatchId),
}

impl History {
    pub fn name(successor: &Digest) -> String {
        format!("history-{successor:.16}.ids")
    }

    pub fn path(descent: &Descent) -> Option<PathBuf> {
        Some(descent.predecessor().folder()?.join(History::name(descent.service())))
    }

    /// The one beside the genesis, if it is there and matches the cut.
    pub fn beside(descent: &Descent) -> Option<History> {
        let path = History::path(descent).filter(|path| path.is_file())?;
        let history = History::open(&path, descent);
        if history.is_none() {
            tracing::warn!("{} does not match the genesis; copy it again", path.display());
        }
        history
    }

    fn open(path: &Path, descent: &Descent) -> Option<History> {
        let (file, cut) = (File::open(path).ok()?, descent.cut());
        let (mut reader, mut tree, mut id) = (BufReader::new(&file), Frontier::default(), [0; 32]);
        for _ in 0..cut.seq.0 {
            reader.read_exact(&mut id).ok()?;
            tree.push(leaf_hash(&id));
        }
        (tree.root() == cut.history_root).then(|| History { file, cut: (cut.seq, cut.id()) })
    }

    /// The id of the batch that was kept in this place.
    pub fn id_at(&self, seq: SeqNo) -> Option<BatchId> {
        if seq >= self.cut.0 {
            return (seq == self.cut.0).then_some(self.cut.1);
        }
        let mut id = Digest::ZERO;
        self.file.read_exact_at(&mut id.0, seq.0 * 32).ok().map(|()| id)
    }
}

/// Like [`Receipt::verify`], but a receipt of an earlier service is also held to the history beside the
/// genesis.
pub fn verify_receipt(receipt: &Receipt, lineage: &Lineage) -> Result<Arc<Epoch>, Malformed> {
    receipt.verify_with(lineage, |descent| {
        Some(History::beside(descent)?.id_at(receipt.header.seq)? == receipt.header.id())
    })
}
