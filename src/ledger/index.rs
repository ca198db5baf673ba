//! Fixed-size rows that say where batches lie in the log. They also hold the history tree, so
//! that neither memory nor restart time grows with the ledger.

use super::{LedgerError, Pending, Position};
use crate::crypto::{Digest, decode, encode, merkle};
use crate::disk::{Disk, DiskFile, read_if_present};
use crate::protocol::{BatchId, Index, SeqNo};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::marker::PhantomData;
use std::ops::Range;
use std::sync::Arc;

/// One committed batch.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct ChainRow {
    pub id: BatchId,
    /// The root of the largest perfect subtree of the history that ends with this batch.
    pub peak: Digest,
    pub next_index: Index,
    pub batch: Position,
    /// The record that committed it.
    pub commit: Position,
}

/// A file of checksummed rows of `BYTES` bytes each. Its name carries the format version.
pub(super) struct Table<Row, const BYTES: usize> {
    file: Arc<dyn DiskFile>,
    rows: u64,
    /// A view shares the file, so it may write a row again but never cut one off.
    is_view: bool,
    row: PhantomData<Row>,
}

pub(super) struct ChainIndex {
    /// Row s describes committed batch s.
    pub chain: Table<ChainRow, 96>,
    /// Stored batches on branches that lost.
    pub archive: Table<Pending, 96>,
}

impl<Row: Serialize + DeserializeOwned, const BYTES: usize> Table<Row, BYTES> {
    fn open(disk: &dyn Disk, name: &str) -> Result<Self, LedgerError> {
        let file = disk.open_or_create(name)?;
        let rows = file.size()? / BYTES as u64;
        Ok(Table { rows, file: file.into(), is_view: false, row: PhantomData })
    }

    fn view(&self) -> Self {
        Table { file: self.file.clone(), rows: self.rows, is_view: true, row: PhantomData }
    }

    pub fn rows(&self) -> u64 {
        self.rows
    }

    pub fn get(&self, number: u64) -> Result<Row, LedgerError> {
        let bytes = if number < self.rows {
            read_if_present(&*self.file, number * BYTES as u64, BYTES)?
        } else {
            None
        };
        let row = bytes.and_then(|bytes| decode::<(Row, u64)>(&bytes).ok());
        row.filter(|(row, sum)| *sum == checksum(number, row))
            .map(|(row, _)| row)
            .ok_or(LedgerError::DamagedIndex)
    }

    pub fn push(&mut self, row: &Row) -> Result<(), LedgerError> {
        self.file.write(self.rows * BYTES as u64, &encode(&(row, checksum(self.rows, row))))?;
        self.rows += 1;
        Ok(())
    }

    /// Keeps the first `rows` rows, which must all be there.
    pub fn keep(&mut self, rows: u64) -> Result<(), LedgerError> {
        if rows > self.rows {
            return Err(LedgerError::DamagedIndex);
        }
        self.rows = rows;
        if self.is_view { Ok(()) } else { Ok(self.file.truncate(rows * BYTES as u64)?) }
    }
}

fn checksum(number: u64, row: &impl Serialize) -> u64 {
    Digest::of_parts(&[&encode(&(number, row))]).prefix()
}

impl ChainIndex {
    pub fn open(disk: &dyn Disk) -> Result<ChainIndex, LedgerError> {
        Ok(ChainIndex {
            chain: Table::open(disk, "chain.v1.index")?,
            archive: Table::open(disk, "archive.v1.index")?,
        })
    }

    /// The rows that there are now, for another thread.
    pub fn view(&self) -> ChainIndex {
        ChainIndex { chain: self.chain.view(), archive: self.archive.view() }
    }

    pub fn sync(&self) -> Result<(), LedgerError> {
        self.chain.file.sync()?;
        Ok(self.archive.file.sync()?)
    }

    /// Where the newest commit that the index knows of lies in the log. Its last rows may be torn.
    pub fn last_commit(&self) -> Option<Position> {
        (0..self.chain.rows).rev().find_map(|row| Some(self.chain.get(row).ok()?.commit))
    }

    /// Forgets, for good, the commits at `end` and after.
    pub fn cut(&mut self, end: Position) -> Result<(), LedgerError> {
        while self.last_commit().is_some_and(|commit| commit >= end) {
            self.chain.keep(self.chain.rows - 1)?;
        }
        self.sync()
    }

    /// The committed batch that holds `index`, if one does.
    pub fn seq_of(&self, index: Index) -> Result<Option<SeqNo>, LedgerError> {
        let (mut low, mut high) = (0, self.chain.rows);
        while low < high {
            let middle = low.midpoint(high);
            if self.chain.get(middle)?.next_index <= index {
                low = middle + 1
            } else {
                high = middle
            }
        }
        Ok((low < self.chain.rows).then_some(SeqNo(low)))
    }

    /// The hash of a subtree of the history. `known` gives subtrees beyond the committed chain.
    pub fn subtree(
        &self,
        leaves: Range<u64>,
        known: &[(Range<u64>, Digest)],
    ) -> Result<Digest, LedgerError> {
        if let Some((_, hash)) = known.iter().find(|(range, _)| *range == leaves) {
            return Ok(*hash);
        }
        let width = leaves.end - leaves.start;
        if width == 1 {
            return Ok(merkle::leaf_hash(&self.chain.get(leaves.start)?.id.0));
        }
        if width == 1 << leaves.end.trailing_zeros() && leaves.end <= self.chain.rows {
            return Ok(self.chain.get(leaves.end - 1)?.peak);
        }
        let (left, right) = merkle::split(&leaves);
        Ok(merkle::node_hash(&self.subtree(left, known)?, &self.subtree(right, known)?))
    }
}
