//! How much of its disk a replica takes, and whether enough is left.

use super::DataFolder;
use std::path::Path;

const MAX_MARGIN: u64 = 1 << 30;

/// In bytes.
#[derive(Clone, Copy, Default)]
pub(crate) struct Room {
    pub free: u64,
    pub disk: u64,
    pub store: u64,
}

/// The size of the files directly in `folder`.
pub(crate) fn folder_bytes(folder: &Path) -> u64 {
    let entries = std::fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.metadata().ok()).map(|file| file.len()).sum()
}

impl Room {
    pub fn of(data: &DataFolder) -> std::io::Result<Room> {
        let (free, disk) = data.space()?;
        Ok(Room { free, disk, store: folder_bytes(&data.store()) })
    }

    /// Catching up takes a snapshot and a second store, and the ledger needs a margin to grow in.
    pub fn shortage(&self) -> Option<String> {
        let wanted = 2 * self.store + (self.disk / 10).min(MAX_MARGIN);
        (self.free < wanted).then(|| {
            format!(
                "the disk is filling: {} MiB are free, and a store of {} MiB should have {} MiB; add space before a write fails",
                self.free >> 20,
                self.store.div_ceil(1 << 20),
                wanted.div_ceil(1 << 20)
            )
        })
    }
}
